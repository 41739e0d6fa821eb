"""The search for modes in ambient records: peaks are proposed, and kept if the likelihood needs them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from zoo_models.modal.ambient.peak import Peak, Segments, Whittle
from zoo_models.modal.poles import GUESS_TOLERANCE, Estimate, Wanted, claimed, distance, is_mains, scatter, selected
from zoo_models.modal.stabilisation import Diagram, principal, stabilise

_LEAST_GAIN, _MOST_SEEDS, _BROAD = 13.0, 120, 0.03


class Trial:
    """The fit of one mode among `others`."""

    def __init__(self, segments: Segments, pole: complex, others: np.ndarray) -> None:
        for _ in range(3):
            self.peak = peak = Peak(segments, pole, others)
            self.fit = Whittle(peak.cells(), np.append(pole, peak.mixed), peak.beside, segments.leakage)
            pole = self.fit.poles[0]
            self.inside = bool(peak.omega[1] < pole.imag < peak.omega[-2] and -pole.real < 0.5 * pole.imag)
            if not self.inside or distance(pole, peak.pole, segments.spacing) < 0.3:
                break
        self.pole = complex(pole if self.inside else peak.pole)
        self.fit.unsteadiness = peak.unsteadiness(self.fit)

    @cached_property
    def gain(self) -> float:
        """In log likelihood over the spectrum without it; 0 unless it is a peak, and not the edge of a step."""
        fit, peak = self.fit, self.peak
        cells, width = fit.cells, max(-self.pole.real, peak.segments.spacing)
        x = (cells.omega - self.pole.imag) / width
        if not self.inside or not (np.abs(x) <= 1).any():
            return 0.0
        neighbours = (np.concatenate([fit.poles[1:], peak.beside]).imag - self.pole.imag) / width
        for side in (-1, 1):
            flank, top = (side * x > 2) & (side * x < 6), np.abs(x) <= 1
            if flank.any() and not ((side * neighbours > 0) & (side * neighbours < 12)).any():
                levels = [np.average(cells.power[one], weights=cells.counts[one]) for one in (top, flank)]
                if levels[0] < 1.3 * levels[1]:
                    return 0.0
        rest = Whittle(cells, peak.mixed, peak.beside, peak.segments.leakage)
        return fit.log_likelihood - rest.log_likelihood

    @property
    def strength(self) -> float:
        """A pole inside another's peak, with its shape, needs more: an unsteady mode splits its own peak.

        One next to a peak needs less, as noise has far fewer such places to offer. A broad one needs more, as
        the hump between two antiresonances is broad too.
        """
        gap = distance(self.pole, self.fit.poles[1:], self.peak.segments.spacing).min(initial=1)
        broad = 1 + (self.pole.real / (_BROAD * self.pole.imag)) ** 2
        return self.gain / (
            self.fit.dispersion * broad * _LEAST_GAIN * (1.5 if gap < 0.6 else 0.65 if gap < 0.95 else 1)
        )


@dataclass(frozen=True)
class Found:
    """`estimates` are the modes to report, in rising order, each with its `peak` and `fit`. `tones` are in rad/s."""

    segments: Segments
    estimates: list[Estimate]
    peaks: list[Peak]
    fits: list[Whittle]
    tones: list[float]
    diagram: Diagram


def scan(segments: Segments, damping: float, chance: float = 1e-4, *, apart: bool = True) -> list[complex]:
    """Poles where the mean power in a window stands above that on both sides, the narrowest first.

    If they are to be `apart`, a wide window that holds a narrower one's pole is passed over.
    """
    omega, columns = segments.omega, []
    for values in segments.values:
        power = np.abs(principal(values / (np.median(np.abs(values), 0) + 1e-300), 8)) ** 2
        columns.append(power / (np.median(power, 0) + 1e-300))
    alike = len({one.shape for one in columns}) == 1
    power = np.mean(columns, 0) if alike else np.hstack(columns)
    power, repeats = np.column_stack([power, power.mean(1)]), len(columns) if alike else 1
    seeds: list[complex] = []
    size = 1
    while size * segments.spacing < 4 * damping * omega[-1] and len(power) > 8:
        # Cells of `size` lines. A window is two cells, and each flank lies one or two cells further out.
        gap, length = (1, 6) if size < 4 else (2, 4)
        padded = np.pad(power, ((gap + length, gap + length), (0, 0)), "reflect")
        means = np.lib.stride_tricks.sliding_window_view(padded, length, 0).mean(-1)
        flanks = np.maximum(means[: len(power) - 1], means[2 * gap + length + 2 :][: len(power) - 1])
        score = ((power[1:] + power[:-1]) / (2 * flanks + 1e-300)).max(1)
        threshold = max(stats.f.isf(chance, 4 * size * repeats, 4 * length * size * repeats), 1.3)
        tops = np.flatnonzero((score > threshold) & (score >= np.maximum(np.roll(score, 1), np.roll(score, -1))))
        for top in tops[np.argsort(-score[tops])]:
            pole = 1j * (omega[0] + ((top + 1) * size - 0.5) * segments.spacing) - 0.7 * size * segments.spacing
            clear = not apart or all(abs(one.imag - pole.imag) > -3 * pole.real for one in seeds)
            if clear and -pole.real < 2 * damping * pole.imag:
                seeds.append(pole)
        power, size = power[: len(power) // 2 * 2].reshape(-1, 2, power.shape[1]).mean(1), 2 * size
    return seeds[:_MOST_SEEDS] if apart else seeds[::-1][: 3 * _MOST_SEEDS]


def _reached(pole: complex, trial: Trial, spacing: float) -> bool:
    return abs(pole.imag - trial.pole.imag) < 24 * max(-trial.pole.real, 2.5 * spacing) - 2 * pole.real


def _refitted(segments: Segments, trials: list[Trial], which: list[int]) -> list[Trial]:
    trials = list(trials)
    for index in which:
        others = np.array([one.pole for n, one in enumerate(trials) if n != index], complex)
        trials[index] = Trial(segments, trials[index].pole, others)
    return trials


def _pruned(segments: Segments, trials: list[Trial]) -> list[Trial]:
    while trials and (worst := min(trials, key=lambda one: one.strength)).strength < 1:
        trials = [one for one in trials if one is not worst]
        near = [n for n, one in enumerate(trials) if _reached(worst.pole, one, segments.spacing)]
        trials = _refitted(segments, trials, near)
    return trials


def _added(segments: Segments, trials: list[Trial], seed: complex, *, strict: bool = True) -> list[Trial]:
    """With one more mode near `seed` if it and all that overlap it then stand out, or else the same list."""
    poles = np.array([one.pole for one in trials], complex)
    trial = Trial(segments, seed, poles)
    if not trial.inside or (strict and trial.gain < 0.5 * _LEAST_GAIN):
        return trials
    near: list[int] = np.flatnonzero(distance(trial.pole, poles, segments.spacing) < 0.97).tolist()
    more = [*trials, trial]
    if near:
        more = _refitted(segments, more, [*near, len(trials), *near])
    stand = all(more[index].strength >= 1 if strict else more[index].inside for index in [*near, len(trials)])
    return more if stand else trials


def _is_tone(trial: Trial) -> bool:
    """Narrower than the record can show, steady in its amplitude, or very narrow at a frequency of the mains."""
    segments, pole = trial.peak.segments, trial.pole
    width = -pole.real / segments.leakage
    own = np.abs(trial.peak.omega - pole.imag) < max(-6 * pole.real, 8 * segments.spacing)
    power = np.abs(np.fft.ifft([one[own] for one in trial.peak.signals])) ** 2
    kurtosis = np.average((power**2).mean(1) / power.mean(1) ** 2, weights=power.mean(1))  # 2 for a random signal
    mains = is_mains(pole.imag, segments.spacing) and (width < 3 or -pole.real < 5e-4 * pole.imag)
    return bool(
        mains or kurtosis < 1.2 or (width < 1 and trial.fit.sd[1] > -0.3 * pole.real and kurtosis < 1.6) or width < 0.4
    )


def _tones(trials: list[Trial]) -> np.ndarray:
    """A machine whose speed wanders gives peaks that are barely resolved, and far sharper than the modes'."""
    tones = np.array([_is_tone(one) for one in trials], bool)
    ratios = np.array([-one.pole.real / one.pole.imag for one in trials])
    narrow = np.array([-one.pole.real < 20 * one.peak.segments.leakage for one in trials], bool)
    return tones | (narrow & (ratios < 0.1 * np.median(ratios[~tones]))) if (~tones).sum() > 2 else tones


def _usable(trials: list[Trial], damping: float) -> np.ndarray:
    return ~_tones(trials) & np.array([-one.pole.real < damping * one.pole.imag for one in trials], bool)


def _poles(trials: list[Trial]) -> np.ndarray:
    return np.array([1j * one.pole.imag for one in trials], complex)


def _insisted(segments: Segments, trials: list[Trial], wanted: Wanted) -> list[Trial]:
    """With the best that the data offer for each guess that has no mode, and up to the count."""
    if not (wanted.guesses or wanted.count):
        return trials
    seeds = [one for one in scan(segments, wanted.damping, 0.01) if wanted.holds(one)]
    known = np.array([one.pole for one in trials], complex)
    seeds = [one for one in seeds if (distance(one, known, segments.spacing) > 0.8).all()]
    seeds.sort(key=lambda one: -Trial(segments, one, known).gain)
    for guess, index in zip(wanted.guesses, claimed(_poles(trials), wanted.guesses), strict=True):
        if index is None:
            near = [one for one in seeds if abs(one.imag / guess - 1) < GUESS_TOLERANCE]
            seed = near[0] if near else guess * (1j - 0.01)
            trials, seeds = _added(segments, trials, seed, strict=False), [one for one in seeds if one != seed]
    for seed in seeds if wanted.count else ():
        usable = _usable(trials, wanted.damping)
        if sum(own and wanted.holds(one.pole) for one, own in zip(trials, usable, strict=True)) < (wanted.count or 0):
            trials = _added(segments, trials, seed, strict=False)
    return trials


def _final(trial: Trial) -> tuple[Estimate, Whittle]:
    """The segments' peaks are moved onto one another where they scatter, as with the temperature between records."""
    peak, fit, segments = trial.peak, trial.fit, trial.peak.segments
    spread, error = (0.0, 0.0), (0.0, 0.0)
    if len(peak.signals) > 1:
        fixed = np.concatenate([fit.poles[1:], peak.beside])
        each = [Whittle(peak.cells([n]), fit.poles[:1], fixed, segments.leakage) for n in range(len(peak.signals))]
        poles, sd = np.array([one.poles[0] for one in each]), np.array([one.sd for one in each])
        clear = np.array([one.heights[0] > 10 for one in each]) & (distance(poles, trial.pole, segments.spacing) < 0.95)
        if clear.sum() > 1:
            omega, across, wider = scatter(poles.imag[clear], sd[clear, 0] ** 2)
            _, along, broader = scatter(np.log(-poles.real[clear]), (sd[clear, 1] / poles.real[clear]) ** 2)
            if across:  # shown beyond doubt
                trust = clear * across**2 / (across**2 + sd[:, 0] ** 2)
                shifts = np.round(trust * (poles.imag - omega) / segments.spacing).astype(int)
                fit = Whittle(peak.cells(shifts=shifts), fit.poles, peak.beside, segments.leakage)
                fit.unsteadiness = trial.fit.unsteadiness
            rate = -fit.poles[0].real
            spread, error = (across, along * rate), (wider, broader * rate)
    rate = max(-fit.poles[0].real - segments.leakage, 0.3 * segments.leakage)
    pole = -rate + 1j * np.sqrt(fit.poles[0].imag ** 2 - rate**2)
    return Estimate(pole, tuple(fit.sd), trial.strength, spread, error, fit.dispersion > 3), fit


def search(segments: Segments, wanted: Wanted) -> Found:
    diagram = stabilise(segments.omega, segments.values, wanted.damping, correlate=True)
    seeds = np.array(scan(segments, wanted.damping), complex)
    trials = [Trial(segments, seed, np.delete(seeds, index)) for index, seed in enumerate(seeds)]
    trials = [one for one in trials if one.inside]
    trials = _pruned(segments, _refitted(segments, trials, list(range(len(trials)))))
    guesses = np.array(wanted.guesses) * (1j - 0.01)
    tried: list[complex] = []
    windows = np.array(scan(segments, wanted.damping, 1e-3, apart=False), complex)
    for index, seed in enumerate(np.concatenate([diagram.seeds - segments.leakage, guesses, windows])):
        poles = np.array([one.pole for one in trials], complex)
        # A window on a known peak says nothing new, whatever its width.
        known = index >= len(diagram.seeds) + len(guesses) and (np.abs(poles.imag - seed.imag) < -poles.real).any()
        if not known and (distance(seed, np.append(poles, tried), segments.spacing) > 0.3).all():
            trials = _added(segments, trials, complex(min(seed.real, -segments.leakage), seed.imag))
            tried.append(seed)
    for pole in [one.pole for one in trials if not _is_tone(one)]:  # a peak that hides a second mode
        for side in (1, -1):
            if (more := _added(segments, trials, pole - side * 1.5j * pole.real)) is not trials:
                trials = more
                break
    trials = _insisted(segments, _pruned(segments, _refitted(segments, trials, list(range(len(trials))))), wanted)
    strengths = np.array([one.strength for one in trials])
    chosen = selected(_poles(trials), strengths, _usable(trials, wanted.damping), wanted)
    steady = [trials[index].pole for index in np.flatnonzero(_tones(trials)) if index not in chosen]
    finals = [_final(trials[index]) for index in chosen]
    tones = sorted(one.imag for one in steady if wanted.holds(one))
    peaks = [trials[index].peak for index in chosen]
    return Found(segments, [one for one, _ in finals], peaks, [fit for _, fit in finals], tones, diagram)
