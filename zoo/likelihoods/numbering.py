"""The peaks of a modal test as the numbered modes of a model, with that model's own error in their sigma.

A test misses some modes and finds others that the model does not have, such as a beam's torsion. Its frequencies are
also far more precise than any model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from zoo.data import peaks
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.likelihoods.pairing import PeakList

FREQUENCY_ERROR, SHAPE_ERROR = 0.005, 0.03
_MISSED, _SURE = 0.15, 0.9
_ADVICE = "Say which is which: --set data.modes=[1,3,4] takes the test's peaks 1, 3 and 4 as the modes 1, 2 and 3."
_PHASES = {"clamped": 0.25, "free": 0.25, "pinned": 0.0}


@dataclass(frozen=True)
class Nominal:
    """A model's modes before the fit.

    frequencies: (modes,) in Hz. Their common factor has the sd `level`, and each its own `tolerance`, both relative.
    error: (modes,) the relative error that the fitted model keeps.
    shapes: positions x (points,) ↦ (points, modes), if they are at hand.
    """

    frequencies: np.ndarray
    level: float
    tolerance: np.ndarray | float
    error: np.ndarray | float
    shapes: Callable[[np.ndarray], np.ndarray] | None = None


def wavenumbers(ends: Sequence[str], length: float, count: int) -> np.ndarray:
    """Of a uniform beam's bending modes, in rad/m, to about 0.5%."""
    if sorted(ends) == ["clamped", "free"]:
        return np.append(1.8751, np.pi * (np.arange(2, count + 1) - 0.5)) / length
    return np.pi * (np.arange(1, count + 1) + sum(_PHASES[one] for one in ends)) / length


def shear_share(wavenumber: np.ndarray, gyration: float) -> np.ndarray:
    """By how much shear and rotary inertia lower a thin beam's frequencies, for this radius of gyration and ν = 0.3."""
    return 1 - 1 / np.sqrt(1 + 4.1 * (wavenumber * gyration) ** 2)


def _shape_scores(data: Table, labels: np.ndarray, nominal: Nominal) -> np.ndarray:
    """(peaks, modes): how much each pair's modal assurance criterion speaks for it."""
    scores = np.zeros((len(labels), len(nominal.frequencies)))
    for row, label in enumerate(labels if nominal.shapes else ()):
        own = (data["quantity"] == "mode_shape") & (data["note"] == label)
        if nominal.shapes and own.sum() > 2:
            computed, measured = nominal.shapes(data["x"][own]), data["value"][own]
            mac = (measured @ computed) ** 2 / (measured @ measured * (computed**2).sum(0) + 1e-300)
            scores[row] = min(own.sum() - 2, 6) / 2 * np.log(0.2 / (1.03 - mac))
    return scores


def _pairs(measured: np.ndarray, scores: np.ndarray, nominal: Nominal) -> tuple[np.ndarray, float]:
    """Each peak's mode, or 0, at the most probable level; and the probability of the levels that agree with that."""
    logs, tolerance = np.log(measured), np.broadcast_to(nominal.tolerance, len(nominal.frequencies))
    levels = np.arange(-4 * nominal.level, 4 * nominal.level, tolerance.min() / 2)
    gaps = (logs[:, None] - np.log(nominal.frequencies) - levels[:, None, None]) / tolerance
    matches = torch.from_numpy(scores - gaps**2 / 2 - np.log(np.sqrt(2 * np.pi) * tolerance))
    totals, pairs = (one.numpy() for one in PeakList(logs)(matches, matches.new_full(levels.shape, _MISSED)))
    totals = totals - (levels / nominal.level) ** 2 / 2
    weights = np.exp(totals - np.logaddexp.reduce(totals))
    best, modes = pairs[weights.argmax()].copy(), np.zeros(len(logs), int)
    while best.max() > 0.3:
        peak, mode = np.unravel_index(best.argmax(), best.shape)
        modes[peak], best[peak], best[:, mode] = mode + 1, 0, 0
    # A lone peak at a repeated frequency, as a square plate has them, may be either mode or both merged.
    twins = np.abs(np.log(nominal.frequencies[:, None] / nominal.frequencies)) < tolerance / 2
    unseen = ~np.isin(np.arange(len(twins)) + 1, modes)
    modes[twins[modes - 1][:, unseen].any(1)] = 0
    paired = np.flatnonzero(modes)
    # Two peaks that lie within the tolerance of one mode are as good as each other.
    same = np.abs(logs[:, None] - logs[paired]) < tolerance[modes[paired] - 1]
    chances = (np.tensordot(weights, pairs, 1)[:, modes[paired] - 1] * same).sum(0)
    return modes, float(chances.min(initial=1))


def _numbers(data: Table, rows: np.ndarray, nominal: Nominal) -> tuple[dict[str, int], Finding]:
    """The mode of each peak among these `rows` of one specimen, by its note."""
    own = np.flatnonzero(rows & (data["quantity"] == "frequency"))
    own = own[np.argsort(data["value"][own])]
    labels, measured = data["note"][own], data["value"][own]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"{data.origins[own[-1]]}: these are the modes of several tests. Give all blows to one modal-test. For a "
            "model of damage, run the first state's test with --set specimen=intact."
        )
    modes, chance = _pairs(measured, _shape_scores(data.take(rows), labels, nominal), nominal)
    if not modes.any():
        raise InputError(
            f"{data.origins[own[0]]}: no peak of this test fits a mode of the model. Check the settings. {_ADVICE}"
        )
    text = (
        "The test's peaks are taken as "
        + ", ".join(f"mode {n} at {f:.5g} Hz" for n, f in zip(modes, measured, strict=True) if n)
        + "."
    )
    if not modes.all():
        rest = ", ".join(f"{one:.5g}" for one in measured[modes == 0])
        text += f" Left out, as no single mode of this model fits them: {rest} Hz."
    if chance < _SURE:
        finding = Finding(
            "Mode numbers", "failed", f"{text} But other numbers fit too. Give a modulus near the true one. {_ADVICE}"
        )
    elif not modes.all() or modes.max() > len(modes) or len(modes) < 3:
        finding = Finding("Mode numbers", "caution", f"{text} Is that wrong? {_ADVICE}")
    else:
        finding = Finding("Mode numbers", "passed", text)
    return dict(zip(labels, modes, strict=True)), finding


def most_modes(data: Table, highest: int) -> int:
    """How many of a model's modes to try."""
    own = peaks.are_peaks(data) & (data["quantity"] == "frequency")
    return int(min(highest, 2 * data["mode"][own].max(initial=1) + 4))


def numbered(data: Table, nominal: Nominal) -> tuple[Table, list[Finding]]:
    """The table with a test's rows numbered, widened and marked as such, and without peaks that are no modes."""
    tested, findings = peaks.are_peaks(data), []
    mode, notes, sigma, value = (data[name] for name in ("mode", "note", "sigma", "value"))
    unknown = tested & ~data.frame["note"].str.endswith(peaks.TOLD).to_numpy(bool)
    for specimen in dict.fromkeys(data["specimen"][unknown & (data["quantity"] == "frequency")]):
        rows = unknown & (data["specimen"] == specimen)
        numbers, finding = _numbers(data, rows, nominal)
        mode[rows] = [numbers.get(one, 0) for one in notes[rows]]
        findings.append(finding)
    errors = np.broadcast_to(nominal.error, len(nominal.frequencies))
    for label in dict.fromkeys(notes[tested]):
        frequency, shape = (
            tested & (notes == label) & (data["quantity"] == name) for name in ("frequency", "mode_shape")
        )
        error = errors[mode[frequency].astype(int).clip(1, len(errors)) - 1]
        sigma[frequency] = np.hypot(sigma[frequency], error * value[frequency])
        if shape.any():
            sigma[shape] = np.hypot(sigma[shape], SHAPE_ERROR * np.sqrt(np.mean(value[shape] ** 2)))
    if errors.any():
        text = f"It joins the sigmas: {errors.min():.2%} or more of a frequency, and {SHAPE_ERROR:.0%} of a shape."
        findings.append(Finding("The model's own error", "passed", text))
    notes[tested] = [f"from {one}" for one in notes[tested]]
    return data.assign(mode=mode, note=notes, sigma=sigma).take(~tested | (mode > 0)), findings
