"""A mode's pole differs from blow to blow, with the force's level or a moved sensor's mass.

That scatter would pass for several close modes. So each blow is fitted on its own, its modes are shifted to the
common poles, and the scatter is kept to widen the result.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from zoo_models.modal.decay.band import Band, Fit, Mode, fit_poles, poles_of, response
from zoo_models.modal.decay.selection import settled
from zoo_models.modal.decay.spectra import Spectra
from zoo_models.modal.poles import distance, scatter

_MOST_SHIFT, _CLEAR, _JUDGES = 0.01, 40.0, 5
Scatter = dict[complex, tuple[tuple[float, float], tuple[float, float]]]
"""By pole: the sd of ω and of σ between blows, and what each adds to the sd of their mean."""


def _in_blow(modes: Sequence[Mode], own: np.ndarray) -> list[Mode]:
    return [Mode(one.pole, one.residues[:, own]) for one in modes]


def _families(poles: np.ndarray, least: float) -> list[np.ndarray]:
    """Poles that might be one mode's."""
    close = np.abs(poles.imag[:, None] - poles.imag) < _MOST_SHIFT * poles.imag
    labels = connected_components(close | (distance(poles[:, None], poles, least) < 0.95))[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _each_blow(common: Fit, count: int) -> list[Fit]:
    """Fits of `count` poles to each blow, from those of the `common` fit that are largest in it."""
    band, fits = common.band, []
    for blow in np.unique(band.spectra.blows):
        own = band.spectra.blows == blow
        sizes = (np.abs(common.residues[:, own]) ** 2 / common.noise[own]).sum(1) / -common.poles.real
        start = common.poles
        while len(start) > count:  # of the two nearest, the smaller goes
            gaps = np.abs(start[:, None] - start) + np.diag(np.full(len(start), np.inf))
            smaller = min(np.unravel_index(gaps.argmin(), gaps.shape), key=lambda one: sizes[one])
            start, sizes = np.delete(start, smaller), np.delete(sizes, smaller)
        fit = Band(band.spectra.of_blow(blow), start, _in_blow(band.others, own), band.lines).fit(start, 12)
        fits.append(fit if count == 1 else Fit(fit.band, fit.poles[np.argsort(fit.poles.imag)]))
    return fits


def _needed(common: Fit, damping: float) -> int:
    """The most poles that one of the clearest blows needs on its own."""
    spectra, counts = common.band.spectra, [1]
    sizes = np.bincount(spectra.blows, (np.abs(common.band.values) ** 2).sum(0) / common.noise)
    for blow in np.argsort(-sizes)[:_JUDGES]:
        others = _in_blow(common.band.others, spectra.blows == blow)
        fit = settled(spectra.of_blow(blow), common.poles, others, damping)
        counts.append(len(fit.poles) if fit else 0)
    return max(counts)


def _fewest(common: Fit, damping: float) -> list[Fit]:
    """The fits to each blow with as few poles as do about as well as `common`.

    Where even that leaves much more than noise, the blows themselves say how many they need.
    """
    count = len(common.poles)
    if count > 1 and common.roughness.max() > 4:
        count = _needed(common, damping)
    # With a shaker each pole has two transients too, which take up as much noise in each channel.
    allowed = common.threshold + 2 * len(common.noise) * (common.band.spectra.drives is not None)
    for fewer in range(1, count):
        fits = _each_blow(common, fewer)
        loss = (np.concatenate([one.squares for one in fits]) - common.squares) @ (1 / common.noise)
        if loss < (len(common.poles) - fewer) * allowed:
            return fits
    return _each_blow(common, count)


def _reach(centres: np.ndarray) -> np.ndarray:
    """How far a blow's pole may lie from each of these, and still be that one and not its neighbour."""
    gaps = np.abs(centres[:, None] - centres) + np.diag(np.full(len(centres), np.inf))
    return gaps.min(1) / 2


def aligned(spectra: Spectra, modes: list[Mode], damping: float) -> tuple[Spectra, list[Mode], Scatter]:
    """The spectra with one pole for each mode in all blows, those modes, and their scatter."""
    spectra = replace(spectra, values=spectra.values.copy())
    spreads: Scatter = {}
    groups = [[modes[index] for index in one] for one in _families(poles_of(modes), spectra.least)]
    for number, group in enumerate(groups):
        others = [one for rest in groups if rest is not group for one in rest]
        common = Fit(Band(spectra, poles_of(group), others), poles_of(group))
        fits = _fewest(common, damping)
        poles = np.array([one.poles for one in fits])
        clear = np.array([one.inside & (one.energies(one.noise) > _CLEAR + len(one.noise)) for one in fits])
        if (reduced := poles.shape[1] < len(group)) and not clear.any(0).all():
            continue
        # A blow that misses one of several poles may take the others in any order.
        clear &= clear.all(1, keepdims=True) | reduced
        centres = np.array(
            [
                np.median(one[own].real) + 1j * np.median(one[own].imag) if own.any() else 0
                for one, own in zip(poles.T, clear.T, strict=True)
            ]
        )
        centres = centres if reduced else common.poles[np.argsort(common.poles.imag)]
        variances = np.array([one.sd**2 for one in fits]) * (1 if len(fits) < 2 else _rough(fits, clear))
        found = {}
        clear &= np.abs(poles - centres) <= _reach(centres)
        for index in np.flatnonzero(clear.sum(0) > 1):
            own = clear[:, index]
            (omega, *across), (sigma, *along) = (
                scatter(part[own, index], variances[own, index]) for part in (poles.imag, -poles.real)
            )
            if across[1] or along[1] or reduced:
                centres[index], found[index] = -sigma + 1j * omega, ((across[0], along[0]), (across[1], along[1]))
        if not (found or reduced):
            continue
        for blow, fit, own in zip(np.unique(spectra.blows), fits, clear, strict=True):
            moved = [index for index in found if own[index]]
            before = [fit.modes[index] for index in moved]
            after = [_moved(fit.modes[index], centres[index], spectra) for index in moved]
            spectra.values[:, spectra.blows == blow] += response(fit.band.spectra, after) - response(
                fit.band.spectra, before
            )
        fit = fit_poles(spectra, centres, others)
        groups[number] = fit.modes
        spreads |= {complex(fit.poles[index]): one for index, one in found.items()}
    return spectra, [one for group in groups for one in group], spreads


def _moved(mode: Mode, pole: complex, spectra: Spectra) -> Mode:
    """With the same amplitude at the start of the record."""
    if not spectra.even or spectra.drives is not None:
        return Mode(pole, mode.residues)
    ends = np.expm1((np.array([pole, mode.pole]) - 1j * spectra.omega[0]) * 2 * np.pi / spectra.spacing)
    return Mode(pole, mode.residues * ends[0] / ends[1])


def _rough(fits: Sequence[Fit], clear: np.ndarray) -> np.ndarray:
    """How much more than white noise the poles meet, in a few of the clear blows."""
    judges = [one for one, own in zip(fits, clear, strict=True) if own.any()][:_JUDGES]
    return np.maximum(np.median([one.roughness for one in judges], 0), 1) if judges else np.ones(1)
