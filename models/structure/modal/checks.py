"""Whether the pairing, the misfit, the mesh and the reduced basis allow a run to be trusted."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from zoo.findings import Finding, judge
from zoo.likelihoods.level import OPEN_LEVEL
from zoo.model import Draws
from zoo.numerics.thinning import at_most

from ..meshed import MeshedStructure
from .expected import Expected, expected
from .forward import ERROR_FACTOR, Forward
from .likelihood import Likelihood, misfit_of
from .measured import Computed, Measured, Misfit
from .reference import full_modes, log_hertz

_SURE, _MOST_OUTLIERS = 0.9, 0.25
_GOOD_ASSURANCE, _POOR_ASSURANCE = 0.8, 0.5
_LARGE_MISFIT, _GROSS_MISFIT = 0.01, 0.03
_LARGE_ERROR, _GROSS_ERROR = 0.02, 0.06


def _listed(names: Sequence[str]) -> str:
    return "; ".join(names[:5]) + (f"; and {len(names) - 5} more" if len(names) > 5 else "")


def _evidence_over_chance(measured: Measured, found: Expected, theta: Tensor) -> float:
    """The log odds that the model explains a list without numbers, against peaks that fall at random with its density.

    The model's side is its mean log likelihood, less what the data have taught about its unknowns.
    """
    logs = measured.logs[measured.listed].cpu().numpy()
    index = np.arange(len(logs))
    low, high = (index - 3).clip(min=0), (index + 3).clip(max=len(logs) - 1)
    chance = np.log((high - low) / (logs[high] - logs[low] + 1e-3)).sum() - len(logs) - logs.sum()
    if len(theta) > 2 * theta.shape[1]:
        covariance = torch.atleast_2d(theta.T.cov())
        learnt = float(theta.square().sum(1).mean() - covariance.logdet() - theta.shape[1]) / 2
    else:
        learnt = 3.0 * min(theta.shape[1], 5)
    return float(found.log_likelihood.mean()) - learnt - float(chance)


def check_pairing(measured: Measured, found: Expected, theta: Tensor) -> list[Finding]:
    data, rows = measured.data, np.flatnonzero(~measured.is_shape)
    pairs, findings = found.pairs.mean(0).cpu().numpy(), []
    names = np.array([f"{data['value'][row]:.6g} Hz ({data.origins[row]})" for row in rows], object)
    if (outliers := pairs.sum(1) < 0.5).any():
        many = outliers.sum() > max(_MOST_OUTLIERS * len(rows), 1)
        advice = (
            "That is too many. Check the geometry, supports and material. If a mode may have been missed, leave the "
            "mode numbers out."
            if many
            else "The result does not rest on them."
        )
        text = (
            f"No computed mode explains {outliers.sum()} of the {len(rows)} frequencies: {_listed([*names[outliers]])}."
        )
        findings.append(Finding("Outliers", "failed" if many else "caution", f"{text} {advice}"))
    if measured.left_out.any():
        left = [
            f"{data.origins[row]} ({data.label(row)})" for row in np.flatnonzero(measured.is_shape)[measured.left_out]
        ]
        text = f"{len(left)} row(s) of the shapes lie far off the others and were left out: {_listed(left)}."
        text += " Check those sensors' positions and directions."
        findings.append(Finding("Outliers", "failed" if measured.left_out.mean() > 0.1 else "caution", text))

    # Which of two modes with one frequency it is makes no difference.
    logs = found.frequencies.log().mean(0).cpu().numpy()
    alike = np.abs(logs[:, None] - logs) < 0.002
    shape_pairs = found.shape_pairs.mean(0).cpu().numpy()
    doubtful = [*names[measured.listed][((pairs @ alike).max(1) < _SURE)[measured.listed] & ~outliers[measured.listed]]]
    doubtful += [f"shape {number:.0f}" for number in measured.shape_numbers[(shape_pairs @ alike).max(1) < _SURE]]
    text = "Each measured mode is paired with one computed mode."
    if doubtful:
        text = f"It is in doubt which mode these are: {_listed(doubtful)}. The result weighs each pairing."
    if len(measured.listed):
        claimed = pairs.sum(0) + shape_pairs.sum(0)
        missed = np.flatnonzero(claimed[: pairs.argmax(1).max()] < 0.5) + 1
        text += f" The data lack mode {', '.join(map(str, missed))}." if len(missed) else ""
    if len(measured.listed) == len(data):
        if len(data) < 3:
            text, doubtful = "So few frequencies cannot show which modes they are. Give their mode numbers.", [text]
        elif (odds := _evidence_over_chance(measured, found, theta)) < math.log(20):
            text = (
                "Peaks at random frequencies could be paired about as well as these, so the result may be chance. "
                "Check the geometry and the material, and give mode numbers or the centres of the constants."
            )
            return [*findings, Finding("Pairing", "failed", text, {"log_odds_over_chance": odds})]
    return [*findings, Finding("Pairing", "caution" if doubtful else "passed", text)]


def check_misfit(measured: Measured, found: Expected, misfit: Misfit, usual: float) -> list[Finding]:
    """The discrepancy is inferred, so a wrong model would otherwise pass with a wide one."""
    findings = [] if len(measured.logs) else [OPEN_LEVEL]
    advice = "Check the geometry, the supports, the material's symmetry and the mode numbers."
    if len(measured.logs):
        size = float(misfit.frequency.median())
        text = f"Beyond their sigma, the frequencies differ from the model's by about {size:.2%}."
        if size > max(_GROSS_MISFIT, 3 * usual):
            findings.append(Finding("Discrepancy", "failed", f"{text} {advice} If that much is expected, raise noise."))
        elif size > max(_LARGE_MISFIT, 2 * usual):
            more = "The intervals treat that as chance, and are too narrow if one fault of the model causes it."
            findings.append(Finding("Discrepancy", "caution", f"{text} {more} {advice}"))
        else:
            findings.append(Finding("Discrepancy", "passed", f"{text} The intervals allow for that."))
    if len(measured.sensors):
        assurance = found.fitted_assurance.mean(0).cpu().numpy()
        text = f"The smallest modal assurance criterion (MAC) of a pair is {assurance.min():.3f}."
        if measured.weight < 0.8:
            text += (
                f" Their misfit is partly systematic, so the shapes count with {measured.weight:.0%} of their weight."
            )
        poor = ", ".join(f"{number:.0f}" for number in measured.shape_numbers[assurance < _GOOD_ASSURANCE])
        if poor:
            many = (assurance < _POOR_ASSURANCE).sum() > max(_MOST_OUTLIERS * len(assurance), len(assurance) > 2)
            text += f" No computed mode looks much like shape {poor}. Check the sensors' positions and directions."
            failed = many or np.median(assurance) < _GOOD_ASSURANCE
            findings.append(
                Finding("Shapes", "failed" if failed else "caution", text, {"mac_min": float(assurance.min())})
            )
        else:
            findings.append(Finding("Shapes", "passed", text, {"mac_min": float(assurance.min())}))
    return findings


def check_mesh(forward: Forward, found: Expected) -> list[Finding]:
    if not isinstance(structure := forward.structure, MeshedStructure):
        return []
    used = (found.pairs.mean(0).sum(0) + found.shape_pairs.mean(0).sum(0)) > 0.1
    errors = (-ERROR_FACTOR * forward.changes[used if used.any() else ~used]).cpu().numpy()
    largest = float(np.abs(errors).max())
    text = " ".join(
        [
            f"The mesh has {structure.body.free.sum():,} unknowns.",
            *structure.specimen.notes,
            f"By its own error its frequencies are {errors.min():.2%} to {errors.max():.2%} too high, judged by "
            "elements of half the size. That is taken off, and the intervals allow for what is uncertain of it.",
        ]
    )
    figures = {"mesh_error_max": largest}
    if largest < _LARGE_ERROR:
        return [Finding("Mesh", "passed", text, figures)]
    text += " So large an estimate is rough. Refine the mesh, and spread any support that acts on a point or a line."
    return [Finding("Mesh", "failed" if largest > _GROSS_ERROR else "caution", text, figures)]


def check_basis(likelihood: Likelihood, draws: Draws) -> Finding:
    """Solve the full model at a few of the draws, and compare what the two expect of the data."""
    forward, measured, probes = likelihood.forward, likelihood.measured, likelihood.probes
    structure = forward.structure
    some = at_most(draws, 2 if len(structure.system.free) > 20_000 else 4)
    theta = structure.joined(some)
    corrected = forward(theta, some.get("mesh_error"), None)
    values, vectors = forward.plain(structure.coefficients(theta))
    full = [full_modes(structure.solved(one), forward.plain.count, 3e-4) for one in theta]
    logs = (
        corrected.logs
        + log_hertz(theta.new_tensor(np.array([one[0] for one in full])))
        - log_hertz(values)
        + forward.excess
    )
    shapes: list[Tensor | None] = [None, None]
    if probes is not None:
        shapes = [forward.plain.read(probes) @ vectors, theta.new_tensor(np.array([probes @ one[1] for one in full]))]
    reduced, exact = (
        expected(measured, Computed(one, corrected.variance, own), misfit_of(some))
        for one, own in zip((corrected.logs, logs), shapes, strict=True)
    )
    # The frequencies keep the reduced model's pairing, as a near tie might otherwise fall the other way.
    paired = (reduced.pairs * (logs - corrected.logs)[:, None]).sum(-1) * reduced.mean[:, ~measured.is_shape]
    parts = [
        paired / reduced.sigma[:, ~measured.is_shape],
        ((exact.mean - reduced.mean) / reduced.sigma)[:, measured.is_shape],
    ]
    error = max(float(part.square().mean().sqrt()) for part in parts if part.numel())
    text = (
        f"On {len(full)} of the draws the reduced basis of {forward.plain.mixing.shape[1]} vectors differs from the "
        f"full finite element model by {error:.1g} of the noise."
    )
    return judge("Reduced basis", error < 0.35, text, "Lower basis_tolerance, or set centres nearer to the result.")
