"""The search for modes: poles are added where the fit leaves something, and dropped unless the data need them."""

from dataclasses import dataclass, replace

import numpy as np

from zoo_models.modal.decay.band import Band, Fit, Mode, fit_poles, poles_of, response
from zoo_models.modal.decay.fading import fading
from zoo_models.modal.decay.repeats import Scatter, aligned
from zoo_models.modal.decay.scan import scan
from zoo_models.modal.decay.selection import added, overtones, pruned
from zoo_models.modal.decay.spectra import Spectra
from zoo_models.modal.poles import GUESS_TOLERANCE, Estimate, Wanted, claimed, clusters, distance, is_mains, selected
from zoo_models.modal.stabilisation import Diagram, stabilise

_ROUNDS, _SEEDS = 6, 40


@dataclass(frozen=True)
class Found:
    """`estimates` are the modes to report, in rising order, and `fits` hold them. `tones` (rad/s) do not decay.

    `modes` are all the poles that were fitted, also tones and those outside the band.
    """

    spectra: Spectra
    estimates: list[Estimate]
    fits: list[Fit]
    modes: list[Mode]
    tones: list[float]
    diagram: Diagram


def _left(spectra: Spectra, modes: list[Mode], damping: float, chance: float = 1e-4) -> np.ndarray:
    return scan(*spectra.as_responses(spectra.values - response(spectra, modes)), damping, chance)


def _grown(spectra: Spectra, modes: list[Mode], first: np.ndarray, damping: float) -> list[Mode]:
    tried: list[complex] = []
    for count in range(_ROUNDS):
        before = modes
        left = _left(spectra, modes, damping)
        seeds = [one for one in left if (distance(one, np.array(tried), spectra.least) > 0.5).all()][:_SEEDS]
        for seed in [*seeds, *(first if count < 2 else ())]:
            if seed not in seeds and distance(seed, poles_of(modes), spectra.least).min(initial=1) < 0.3:
                continue
            if (more := added(spectra, modes, seed, damping)) is modes:
                tried.append(seed)
            else:  # what failed beside an unknown mode may pass now
                tried = [one for one in tried if distance(one, seed, spectra.least) > 0.995]
            modes = more
        if count in (1, 2):  # a peak that hides a second mode
            for fit in _fits(spectra, modes):
                for pole in fit.poles[fit.roughness > 1.8]:
                    modes = added(spectra, modes, pole + 1j * fit.band.scale(pole), damping)
        if modes is before and count:
            break
    return modes


def _fits(spectra: Spectra, modes: list[Mode]) -> list[Fit]:
    """One for each cluster."""
    modes, fits = list(modes), []
    for own in clusters(poles_of(modes), spectra.least):
        fits.append(fit_poles(spectra, poles_of(modes)[own], [one for n, one in enumerate(modes) if n not in own]))
        for index, mode in zip(own, fits[-1].modes, strict=True):
            modes[index] = mode
    return fits


def _is_tone(estimate: Estimate, spectra: Spectra) -> bool:
    """It does not decay beyond doubt, or hardly does so at a frequency of the mains."""
    decay, duration = -estimate.pole.real, 2 * np.pi / spectra.spacing
    # A window, or averaging, makes hum look damped in a frequency response.
    doubt, lines = (1.0, spectra.spacing) if spectra.processed else (0.3, 6 * estimate.sd[0])
    if is_mains(estimate.pole.imag, lines) and decay * duration < min(doubt + 3 * estimate.sd[1] * duration, 3):
        return True
    return decay * duration < 1.5 and (decay < 3 * estimate.sd[1] or decay * duration < 0.011)


def _estimates(fits: list[Fit], spreads: Scatter) -> list[Estimate]:
    found = []
    for fit in fits:
        for pole, sd, strength, rough in zip(fit.poles, fit.sd, fit.strengths, fit.roughness, strict=True):
            nearest = min(spreads, key=lambda one: abs(one - pole), default=None)
            own = nearest is not None and distance(nearest, pole, fit.band.spectra.least) < 0.2
            spread, error = spreads[nearest] if own and nearest is not None else ((0.0, 0.0), (0.0, 0.0))
            sd *= np.sqrt(max(rough, 1))
            found.append(Estimate(pole, (sd, sd), strength, spread, error, rough > 4 and strength < 100))
    return found


def _usable(fits: list[Fit], spectra: Spectra, wanted: Wanted) -> np.ndarray:
    estimates, least = _estimates(fits, {}), 0.0 if wanted.count else 0.8
    decaying = [not _is_tone(one, spectra) and -one.pole.real < wanted.damping * abs(one.pole) for one in estimates]
    clear = np.array([one.strength for one in estimates]) > least
    return np.array(decaying, bool) & clear & ~overtones([one for fit in fits for one in fit.modes], spectra.least)


def _insisted(spectra: Spectra, modes: list[Mode], wanted: Wanted) -> list[Mode]:
    """With the best that the data offer for each guess that has no mode, and up to the count."""
    for guess, index in zip(wanted.guesses, claimed(poles_of(modes), wanted.guesses), strict=True):
        if index is None:
            seeds = [
                one for one in _left(spectra, modes, wanted.damping, 0.2) if abs(one.imag / guess - 1) < GUESS_TOLERANCE
            ]
            modes = _with_one(spectra, modes, [*seeds[:3], guess * (1j - 0.01)], wanted)
    while wanted.count:
        fits = _fits(spectra, modes)
        inside = np.array([wanted.holds(pole) for fit in fits for pole in fit.poles], bool)
        if (inside & _usable(fits, spectra, wanted)).sum() >= wanted.count:
            break
        seeds = [one for one in _left(spectra, modes, wanted.damping, 0.05) if wanted.holds(one)]
        if (more := _with_one(spectra, modes, seeds[:10], wanted)) is modes or len(more) > 2 * wanted.count + 20:
            break
        modes = more
    return modes


def _with_one(spectra: Spectra, modes: list[Mode], seeds: list[complex], wanted: Wanted) -> list[Mode]:
    for strict in (True, False):
        for seed in seeds:
            if (more := added(spectra, modes, seed, wanted.damping, strict=strict)) is not modes:
                return more
    return modes


def _without_tones(spectra: Spectra, modes: list[Mode]) -> tuple[Spectra, list[complex]]:
    """A tone owes nothing to a shaker's force, so it is looked for in what the modes leave, as in a free decay."""
    modes = [one for one in modes if not is_mains(one.pole.imag, spectra.spacing) or -one.pole.real > spectra.spacing]
    rest = Spectra(spectra.omega, spectra.values - response(spectra, modes), spectra.blows)
    tones: list[Mode] = []
    for seed in scan(rest.omega, rest.values, 0.01, 1e-7)[:_SEEDS]:
        if -seed.real < spectra.spacing:
            fit = fit_poles(rest, np.array([seed]), tones)
            steady = fit.inside and -fit.poles[0].real < 0.05 * spectra.spacing
            # What is left of a mode has sharp lines too, but none that outweighs all around it.
            least = fit.threshold + (0 if is_mains(fit.poles[0].imag, 0) else 3 * fit.freedom * len(fit.noise))
            tones += fit.modes if steady and fit.energies(fit.noise)[0] > least else []
    return replace(spectra, values=spectra.values - response(rest, tones)), list(poles_of(tones))


def search(spectra: Spectra, wanted: Wanted) -> Found:
    omega, responses = spectra.as_responses(spectra.values)
    diagram = stabilise(omega, [responses], wanted.damping, correlate=False)
    first = np.append(diagram.seeds, np.array(wanted.guesses) * (1j - 0.01))
    modes = _grown(spectra, [], first, wanted.damping)
    spreads: Scatter = {}
    hum: list[complex] = []
    if spectra.drives is not None:
        spectra, hum = _without_tones(spectra, modes)
        modes = _grown(spectra, [], first, wanted.damping) if hum else modes
    elif spectra.even and not spectra.fade:
        spectra = replace(spectra, fade=fading(spectra.values - response(spectra, modes), spectra.spacing))
    modes = pruned(spectra, modes, wanted.damping)
    if modes and np.ptp(spectra.blows):
        spectra, modes, spreads = aligned(spectra, modes, wanted.damping)
        modes = pruned(spectra, _grown(spectra, modes, first[:0], wanted.damping) if spreads else modes, wanted.damping)
    fits = _fits(spectra, _insisted(spectra, modes, wanted))
    estimates, modes = _estimates(fits, spreads), [one for fit in fits for one in fit.modes]
    strengths = np.array([one.strength for one in estimates])
    chosen = selected(poles_of(modes), strengths, _usable(fits, spectra, wanted), wanted)
    steady = [one.pole for n, one in enumerate(estimates) if n not in chosen and _is_tone(one, spectra)]
    # What mends the lines next to a narrow peak is no tone.
    beside = [
        np.abs(poles_of(modes)[chosen].imag - one.imag).min(initial=np.inf) < 3 * spectra.spacing for one in steady
    ]
    steady = [one for one, near in zip(steady, beside, strict=True) if not near or is_mains(one.imag, 0)]
    fits = []
    for own in clusters(poles_of(modes)[chosen], spectra.least):
        members = [chosen[index] for index in own]
        poles, others = poles_of(modes)[members], [one for n, one in enumerate(modes) if n not in members]
        fits.append(Fit(Band(spectra, poles, others), poles))
    tones = sorted(one.imag for one in steady + hum if wanted.holds(one))
    return Found(spectra, [estimates[index] for index in chosen], fits, modes, tones, diagram)
