"""Poles λ = −σ + iω in rad/s, whose mode has the natural frequency |λ| / 2π and the damping ratio σ / |λ|."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

_MAINS, _MAINS_DRIFT, _HARMONICS = (50.0, 60.0), 0.002, 20
GUESS_TOLERANCE = 0.1
CLEAR = 3.0
"""The strength from which a mode is no longer called weak."""


@dataclass(frozen=True)
class Wanted:
    """What the search is asked for: a `band` and `guesses` in rad/s, perhaps a `count`, and the most `damping`."""

    band: tuple[float, float]
    damping: float = 0.1
    count: int | None = None
    guesses: tuple[float, ...] = ()

    def holds(self, pole: complex) -> bool:
        return self.band[0] <= abs(pole) <= self.band[1]


def hertz(pole: complex) -> float:
    return abs(pole) / (2 * np.pi)


def widened(poles: np.ndarray | complex, least: float) -> np.ndarray:
    """With a σ of at least `least`, as a finite record shows them."""
    return np.minimum(np.real(poles), -least) + 1j * np.imag(poles)


def distance(first: np.ndarray | complex, second: np.ndarray | complex, least: float) -> np.ndarray:
    """|λ − μ| / |λ + μ*|, the sine of the angle between two decays: 0.71 if their half-power bands just touch."""
    one, other = widened(first, least), widened(second, least)
    return np.abs((one - other) / (one + other.conj()))


def clusters(poles: np.ndarray, least: float, reach: float = 0.9, largest: int = 4) -> list[list[int]]:
    """The indices of poles that overlap. A longer chain than `largest` is cut at its weakest links."""
    labels = connected_components(distance(poles[:, None], poles, least) < reach)[1]
    found = []
    for label in dict.fromkeys(labels):
        own = np.flatnonzero(labels == label)
        parts = [range(len(own))] if len(own) <= largest else clusters(poles[own], least, 0.95 * reach, largest)
        found += [[int(own[index]) for index in part] for part in parts]
    return found


def is_mains(omega: float, spacing: float) -> bool:
    """Whether it lies at a multiple of 50 or 60 Hz, within the grid's drift and half the `spacing` of the lines."""
    for base in 2 * np.pi * np.array(_MAINS):
        multiple = round(omega / base)
        if 1 <= multiple <= _HARMONICS and abs(omega - multiple * base) <= _MAINS_DRIFT * omega + spacing / 2:
            return True
    return False


def mac(first: np.ndarray, second: np.ndarray) -> float:
    """The modal assurance criterion: the squared cosine between two shapes."""
    return float(
        abs(np.vdot(first, second)) ** 2 / (np.vdot(first, first).real * np.vdot(second, second).real + 1e-300)
    )


def scatter(values: np.ndarray, variances: np.ndarray) -> tuple[float, float, float]:
    """Of repeated estimates: their mean, their sd beyond their own `variances`, and what that adds to the mean's sd.

    DerSimonian and Laird's estimate. The sd is given as 0 unless Cochran's Q shows it at the 5% level. The last is
    widened by Student's t, as a few repeats say little about their own spread, but at most twofold without that proof.
    """
    weights, count = 1 / variances, len(values)
    mean = weights @ values / weights.sum()
    q = weights @ (values - mean) ** 2
    if count < 2 or q <= count - 1:
        return float(mean), 0.0, 0.0
    between = (q - count + 1) / (weights.sum() - weights @ weights / weights.sum())
    shares = 1 / (variances + between)
    shown, widening = stats.chi2.sf(q, count - 1) < 0.05, stats.t.ppf(0.975, count - 1) / 1.96
    error = np.sqrt(1 / shares.sum() - 1 / weights.sum()) * (widening if shown else min(widening, 2))
    return float(shares @ values / shares.sum()), float(np.sqrt(between) * shown), float(error)


@dataclass(frozen=True)
class Estimate:
    """A mode as the search leaves it.

    sd: of ω and of σ, from the noise. spread: their sd between blows. error: what that spread adds to `sd`.
    strength: its evidence over the least that the search accepts unasked.
    distorted: whether its peak departs from that of one linear mode.
    """

    pole: complex
    sd: tuple[float, float]
    strength: float
    spread: tuple[float, float] = (0.0, 0.0)
    error: tuple[float, float] = (0.0, 0.0)
    distorted: bool = False


def with_shared_scatter(estimates: list[Estimate], blows: int) -> list[Estimate]:
    """Where most modes scatter between this many blows, one that seems not to has only been lucky, or was seen once."""
    usual = np.median([one.spread[0] / abs(one.pole) for one in estimates] or [0.0])
    return [
        replace(one, error=(max(one.error[0], usual * abs(one.pole) / np.sqrt(blows)), one.error[1]))
        for one in estimates
    ]


def selected(poles: np.ndarray, strengths: np.ndarray, usable: np.ndarray, wanted: Wanted) -> list[int]:
    """The modes to report, in rising order: one for each guess, then the strongest `usable` ones up to the count."""
    inside = [index for index in np.argsort(-strengths) if wanted.holds(poles[index])]
    kept = [index for index in claimed(poles, wanted.guesses) if index is not None]
    count = wanted.count or len(wanted.guesses) or len(poles)
    kept += [index for index in inside if usable[index] and index not in kept][: count - len(kept)]
    return sorted(map(int, kept), key=lambda index: abs(poles[index]))


def claimed(poles: np.ndarray, guesses: tuple[float, ...]) -> list[int | None]:
    """For each guess a pole of its own within a tenth of it, so that the sum of the distances is least."""
    gaps = np.abs(np.log(np.abs(poles) / np.array(guesses)[:, None]))
    found: list[int | None] = [None] * len(guesses)
    for guess, index in zip(*linear_sum_assignment(np.where(gaps > GUESS_TOLERANCE, 1.0, gaps**2)), strict=True):
        found[guess] = int(index) if gaps[guess, index] <= GUESS_TOLERANCE else None
    return found
