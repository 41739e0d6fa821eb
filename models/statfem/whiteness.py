"""How whitened innovations spread over frequency. If the model holds, their spectral density is 1 throughout.

To first order an estimate is a weighted sum of the innovations. So its variance is too small by at most the largest
density among the frequencies that it draws on, and a density below 1 only makes it too large.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.signal import fftconvolve
from scipy.stats import chi2

from zoo.statespace.belief import Rows

_UNLIKELY = 1e-3
_USUAL_LAGS, _PERIODS, _ROWS_A_LAG = 12, 3, 6
# That of a series whose neighbours are correlated by 0.5.
_HARMFUL_DENSITY = 3.0
# An oscillator's filter draws on so many half-widths about its mode, and on nothing above that multiple of it.
_HALF_WIDTHS, _HIGHEST = 10.0, 1.6
_FEWEST_BINS, _ENVELOPE_DEGREE, _SMOOTH = 4, 3, 0.7


@dataclass(frozen=True)
class Mode:
    """An oscillator's `frequency` in Hz, and the `gain` (rows,): the share of each innovation that its filter follows.

    If it `decays` freely, a wrong damping leaves innovations at that very frequency, and leaves the frequency right.
    """

    frequency: float
    gain: np.ndarray
    decays: bool

    def without_own(self, times: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """Less their least-squares fit by the mode with a smooth envelope."""
        elapsed = times - times[0]
        if not self.decays or len(times) < 10 * (_ENVELOPE_DEGREE + 1) or not elapsed[-1]:
            return innovations
        # An oversampled, filtered record leaves errors that look the same, and they do bias the frequency.
        if _correlation([innovations], 2)[0] > _SMOOTH:
            return innovations
        envelopes = legvander(2 * elapsed / elapsed[-1] - 1, _ENVELOPE_DEGREE)
        phase = math.tau * self.frequency * elapsed
        basis = np.hstack([envelopes * turn(phase)[:, None] for turn in (np.cos, np.sin)])
        return np.asarray(innovations - basis @ np.linalg.lstsq(basis, innovations)[0])

    def band(self, own: np.ndarray, step: float) -> tuple[float, float]:
        """In cycles a sample, for the rows `own`, `step` apart. The filter's poles have the radius √(1 − gain)."""
        centre = abs(self.frequency * step - round(self.frequency * step))
        half_width = -math.log(max(1 - np.median(self.gain[own]), 1e-9)) / (2 * math.tau)
        reach, least = _HALF_WIDTHS * half_width, _FEWEST_BINS / len(own)
        return centre - max(reach, least), centre + max(min(reach, (_HIGHEST - 1) * self.frequency * step), least)


@dataclass(frozen=True)
class Colour:
    """Of the `count` innovations of one `sensor`, or of all together if that is None.

    correlation: the one of the largest size, which is between samples `lag` apart.
    density: the largest spectral density where it matters. It is `harmful` if it is large and beyond chance.
    """

    sensor: int | None
    count: int
    correlation: float
    lag: int
    density: float
    harmful: bool

    def correlated(self, least: float) -> bool:
        """By more than `least`, and than chance."""
        return abs(self.correlation) > max(least, 4.5 / self.count**0.5)


def _correlation(series: list[np.ndarray], lags: int) -> tuple[float, int]:
    """About zero and not about the mean, because a constant error is the strongest correlation of all."""
    sums = np.sum([np.pad(fftconvolve(one, one[::-1])[len(one) - 1 :], (0, lags))[:lags] for one in series], 0)
    lag = 1 + int(np.abs(sums[1:]).argmax())
    return float(sums[lag] / (sums[0] + 1e-300)), lag


def _density(series: list[np.ndarray], lags: int, band: tuple[float, float]) -> tuple[float, float]:
    """The largest running mean of the periodogram within the `band`, and its degrees of freedom."""
    size, count = max(map(len, series)), sum(map(len, series))
    periodogram = np.sum([np.abs(np.fft.rfft(one, size)) ** 2 for one in series], 0) / count
    inside = periodogram[(np.fft.rfftfreq(size) >= band[0]) & (np.fft.rfftfreq(size) <= band[1])]
    width = min(max(size // lags, 1), len(inside))
    return float(np.convolve(inside, np.ones(width) / width, "valid").max()), (2 * width - 1) * count / size


def colours(rows: Rows, innovations: np.ndarray, mode: Mode | None = None) -> list[Colour]:
    """Of each sensor on its own, which shows one bad among many, and of all together, for short records.

    Every frequency matters, unless the structure has a single `mode`.
    """
    order, innovations = np.lexsort((rows.time, rows.sensor)), np.nan_to_num(innovations).clip(-1e50, 1e50)
    each, found = np.split(order, np.flatnonzero(np.diff(rows.sensor[order])) + 1), []
    for group in [[one] for one in each] + [each] * (len(each) > 1 and not mode):
        lags, band, own = _USUAL_LAGS, (0.0, 0.5), max(group, key=len)
        series = unexplained = [innovations[one] for one in group]
        if mode and len(own) > 1 and (step := float(np.median(np.diff(rows.time[own])))):
            lags, band = max(lags, round(_PERIODS / mode.frequency / step)), mode.band(own, step)
            unexplained = [mode.without_own(rows.time[own], innovations[own])]
        lags = max(min(lags, len(own) // _ROWS_A_LAG), 2)
        density, freedom = _density(unexplained, lags, band)
        chance = chi2.isf(_UNLIKELY / lags / len(each), freedom) / freedom
        sensor, count = int(rows.sensor[own[0]]) if len(group) == 1 else None, sum(map(len, group))
        harmful = bool(density > max(_HARMFUL_DENSITY, chance))
        found.append(Colour(sensor, count, *_correlation(series, lags), density, harmful))
    return found
