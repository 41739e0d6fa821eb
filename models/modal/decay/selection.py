"""Which poles are modes: each must stand out from the noise, and be more than the distortion of a neighbour."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from zoo_models.modal.decay.band import Fit, Mode, fit_poles, poles_of
from zoo_models.modal.decay.spectra import Spectra
from zoo_models.modal.poles import clusters, distance, mac

_VISIBLE, _PASSES = 0.04, 6


def _distorts(fit: Fit, weak: int, strong: int) -> bool:
    """Whether one pole only mends another's peak, as where the frequency or the damping changes with the amplitude.

    It then has the same shape and lies within that peak, or low on its side. Two modes of like damping that
    together explain the peak down to the noise are let through.
    """
    shapes = fit.residues[[weak, strong]] / np.sqrt(fit.noise)
    rates = np.maximum(-fit.poles.real[[weak, strong]], fit.band.spectra.least)
    heights = np.linalg.norm(shapes, axis=1) / rates
    if heights[0] > heights[1] or mac(*shapes) < 0.9:
        return False
    gap = abs(fit.poles[weak].imag - fit.poles[strong].imag)
    alike = rates.max() < 2.5 * rates.min() and gap > max(0.4 * rates.sum(), 0.7 * fit.band.spectra.spacing)
    turn = np.vdot(*shapes)  # two normal modes move in phase or against it
    spacing = fit.band.spectra.spacing
    # An analyser's window spreads a peak that its lines do not resolve over the lines to either side.
    blurred = fit.band.spectra.processed and gap < 2.5 * spacing and rates[1] < spacing
    apart = gap > 1.5 * rates.sum() and not blurred
    normal = apart or (abs(turn.imag) < 0.4 * abs(turn) and heights[0] > 0.08 * heights[1])
    crowded = blurred and (np.abs(fit.poles.imag - fit.poles[strong].imag) < 2.5 * spacing).sum() > 2
    if alike and normal and not crowded and fit.roughness[[weak, strong]].max() < 2.5:
        return False
    within = blurred or (gap < 0.7 * rates.sum() and rates.max() < 5 * rates.min())
    flank = heights[1] * rates[1] / np.hypot(gap, rates[1])
    return bool(within or (gap < 6 * rates.max() and rates[0] > 0.4 * rates[1] and heights[0] < 0.3 * flank))


def distortions(fit: Fit) -> list[int]:
    return [weak for weak, strong in permutations(range(len(fit.poles)), 2) if _distorts(fit, weak, strong)]


def visible(fit: Fit) -> np.ndarray:
    """Whether each pole's peak is more than a ripple on the response there, and is not cancelled by another."""
    spectra, scale = fit.band.spectra, np.sqrt(fit.noise)
    lines = np.abs(fit.band.omega[:, None] - fit.poles.imag).argmin(0)
    own = fit.kernels[lines, np.arange(len(lines)), None] * fit.residues
    if spectra.drives is not None:
        own = own * spectra.drives[fit.band.lines][lines][:, spectra.blows]
    total = spectra.values[fit.band.lines][lines]
    sizes, whole = (np.linalg.norm(one / scale, axis=1) for one in (own, total))
    largest = np.linalg.norm(spectra.values[fit.band.lines] / scale, axis=1).max()
    return (sizes > _VISIBLE * whole) & (sizes < 10 * largest)


def _plausible(fit: Fit, damping: float) -> np.ndarray:
    omega = fit.band.omega
    inside = (fit.poles.imag > omega[1]) & (fit.poles.imag < omega[-2])
    return inside & (-fit.poles.real < 2 * damping * np.abs(fit.poles)) & visible(fit)


def added(spectra: Spectra, modes: list[Mode], seed: complex, damping: float, *, strict: bool = True) -> list[Mode]:
    """`modes` with one more near `seed`, or else the same list. Unless `strict`, it need not stand out.

    The test is lenient, as neighbours that are still to be found would pass for noise.
    """
    gaps = distance(seed, poles_of(modes), spectra.least)
    near = [index for index in np.argsort(gaps)[:3] if gaps[index] < 0.97]
    others = [one for index, one in enumerate(modes) if index not in near]
    if gaps.min(initial=1) < 0.05:
        seed += 0.5j * max(-seed.real, spectra.least)
    fit = fit_poles(spectra, np.append(poles_of(modes)[near], seed), others)
    if not (fit.inside and _plausible(fit, damping).all()):
        return modes
    noise = np.minimum(fit.noise, 1.7 * np.median(np.abs(fit.residual) ** 2, 0) + fit.band.floor)
    if strict and fit.energies(noise).min() < fit.threshold:
        return modes
    return others + fit.modes


def settled(spectra: Spectra, poles: np.ndarray, others: Sequence[Mode], damping: float) -> Fit | None:
    """The fit of as many of these overlapping poles as are modes. The least likely goes first."""
    while len(poles):
        fit = fit_poles(spectra, poles, others)
        scores = np.where(_plausible(fit, damping), fit.strengths, -1.0)
        if scores.min() >= 1 and (mending := distortions(fit)):
            scores[mending] = -1 / scores[mending] - 1
        if scores.min() >= 1:
            return fit
        poles = np.delete(fit.poles if fit.inside else poles, scores.argmin())
    return None


def pruned(spectra: Spectra, modes: list[Mode], damping: float) -> list[Mode]:
    """Every cluster `settled` in turn, until none loses a pole and no pole has wandered into another cluster."""

    def grouped() -> list[list[Mode]]:
        return [[modes[index] for index in one] for one in clusters(poles_of(modes), spectra.least, 0.987, 6)]

    for _ in range(_PASSES):
        groups = grouped()
        for index, group in enumerate(groups):
            others = [one for rest in groups if rest is not group for one in rest]
            fit = settled(spectra, poles_of(group), others, damping)
            groups[index] = fit.modes if fit else []
        count, modes = len(modes), [one for group in groups for one in group]
        if len(modes) == count and len(grouped()) >= len(groups):
            break
    return modes


def overtones(modes: Sequence[Mode], least: float) -> np.ndarray:
    """Whether each is the product of far stronger modes, as any slight nonlinearity makes.

    Its σ is then the sum of theirs, and its ω their sum or difference.
    """
    poles = poles_of(modes)
    sizes = np.array([np.linalg.norm(one.residues[0]) for one in modes])
    found = np.zeros(len(modes), bool)
    for index, pole in enumerate(poles):
        parents = poles[[one for one in np.argsort(-sizes)[:8] if sizes[one] > 10 * sizes[index]]]
        signed = np.concatenate([parents, parents.conj()])
        pairs = (parents[:, None] + signed).ravel()
        found[index] = (distance(pole, np.append(pairs, pairs[:, None] + signed), least) < 0.3).any()
    return found
