"""One mode's power spectrum, and its fit by Whittle's likelihood.

A spatial filter turns the channels into one signal that holds this mode and as little as possible of the others.
Its periodogram is exponentially distributed about a sum of resonances and a floor, times a slope.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

_HALF_WIDTH, _FEWEST_LINES, _CELL = 12.0, 30, 0.15
_COMPONENTS, _FOLDS, _LOADING = 8, 4, 0.01


@dataclass(frozen=True)
class Segments:
    """The transforms (lines, channels) of stretches of equal duration, at the even lines `omega` in rad/s.

    Under a white force a mode's spectrum is the `resonance` times ω to the `exponent`: 2 for an acceleration.
    """

    omega: np.ndarray
    values: Sequence[np.ndarray]
    exponent: float = 0.0

    @property
    def spacing(self) -> float:
        return float(self.omega[1] - self.omega[0])

    @property
    def leakage(self) -> float:
        """One over the duration, by which a finite record seems to raise each σ."""
        return self.spacing / (2 * np.pi)


def offsets(omega: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """x = (ω² − ωₙ²) / (2 σ ω) as (lines, poles). Here a pole is −σ + iωₙ, with σ as it appears."""
    return (omega[:, None] ** 2 - poles.imag**2) / (-2 * poles.real * omega[:, None])


def resonance(omega: np.ndarray, poles: np.ndarray) -> np.ndarray:
    return 1 / (1 + offsets(omega, poles) ** 2)


def _spread(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values.conj().T * weights) @ values / (weights.sum() + 1e-300)


def _filter(values: np.ndarray, peaks: np.ndarray, flanks: np.ndarray) -> tuple[np.ndarray, bool]:
    """Weights of the channels for the first of the overlapping `peaks` (lines, modes), and whether they null the rest.

    The channels are whitened by the `flanks`. Where each mode then has a direction of its own, the generalised
    eigenvectors of the peaks' spectral matrices part them.
    """
    around = _spread(values, flanks)
    loading = _LOADING + len(around) / (len(around) + flanks.sum()) / 4
    around += np.diag(loading * around.diagonal() + 1e-300)
    matrices = [_spread(values, one) for one in peaks.T]
    count = len(matrices)
    if 1 < count <= len(around):
        sizes = [np.trace(np.linalg.solve(around, one)).real for one in matrices]
        total = sum(one / size for one, size in zip(matrices, sizes, strict=True))
        shares, vectors = eigh(total, around)
        basis = vectors[:, -count:]
        if shares[-count] > 0.02 and max((basis[:, 0].conj() @ one @ basis[:, 0]).real for one in matrices) > 2.5:
            own, whole = (basis.conj().T @ one @ basis for one in (matrices[0], total))
            weights = eigh(own, whole)[1][:, -1]
            return basis @ weights / np.linalg.norm(weights), True
    return eigh(matrices[0], around)[1][:, -1], count == 1


@dataclass(frozen=True)
class Cells:
    """A periodogram in cells of `counts` values each, with their mean `omega` and `power`."""

    omega: np.ndarray
    power: np.ndarray
    counts: np.ndarray
    exponent: float

    @cached_property
    def across(self) -> np.ndarray:
        """log ω from −1 to 1."""
        logs = np.log(self.omega)
        return (2 * logs - logs[0] - logs[-1]) / np.ptp(logs)

    @cached_property
    def gain(self) -> np.ndarray:
        return (self.omega / np.sqrt(self.omega[0] * self.omega[-1])) ** self.exponent


class Peak:
    """The signal of the mode at `pole` in each segment, on the `lines` around it.

    `mixed` are the overlapping poles that the filter cannot null, and `beside` the further ones that reach the band.
    """

    def __init__(self, segments: Segments, pole: complex, others: np.ndarray) -> None:
        self.segments, self.pole = segments, pole
        reach = max(min(-_HALF_WIDTH * pole.real, 0.5 * pole.imag), _FEWEST_LINES * segments.spacing)
        self.lines = slice(
            *np.searchsorted(segments.omega, [max(pole.imag - reach, 0.4 * pole.imag), pole.imag + reach])
        )
        self.omega = segments.omega[self.lines]
        gaps = np.abs(others.imag - pole.imag)
        widths = np.maximum(-others.real, segments.spacing / 2) + max(-pole.real, segments.spacing / 2)
        near = np.array([index for index in np.argsort(gaps / widths)[:3] if gaps[index] < 3 * widths[index]], int)
        seen = (
            np.minimum(np.append(pole, others[near]).real, -segments.spacing) + 1j * np.append(pole, others[near]).imag
        )
        peaks = resonance(self.omega, seen)
        self.weights = peaks[:, 0]
        flanks = 1 / (1 + (10 * peaks.max(1)) ** 4)
        self.signals, votes = [], []
        for whole in segments.values:
            values = whole[self.lines] / (np.sqrt(np.mean(np.abs(whole[self.lines]) ** 2, 0)) + 1e-300)
            if values.shape[1] > _COMPONENTS:
                values = values @ np.linalg.eigh(_spread(values, peaks.sum(1) + 0.02))[1][:, -_COMPONENTS:]
            signal, parted = self._filtered(values, peaks, flanks)
            self.signals.append(signal)
            votes.append(parted)
        self.mixed = others[:0] if np.mean(votes) > 0.5 else others[near]
        far = np.delete(others, near)
        self.beside = far[np.abs(far.imag - pole.imag) < 2 * reach - 2 * far.real]

    @staticmethod
    def _filtered(values: np.ndarray, peaks: np.ndarray, flanks: np.ndarray) -> tuple[np.ndarray, bool]:
        """Each line goes through a filter made from other lines, because one made from itself finds peaks in noise."""
        whole, parted = _filter(values, peaks, flanks)
        if len(whole) == 1:
            return values @ whole, parted
        signal, reference = np.zeros(len(values), complex), values @ whole
        for fold in range(_FOLDS):
            own = np.arange(len(values)) % _FOLDS == fold
            weights = _filter(values[~own], peaks[~own] if parted else peaks[~own, :1], flanks[~own])[0]
            turn = np.vdot(values @ weights * peaks[:, 0], reference)
            signal[own] = values[own] @ weights * np.exp(1j * np.angle(turn))
        return signal, parted

    def shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's part in the mode's signal, by regression around the peak, and the variance of that."""
        means, variances = [], []
        for whole, signal in zip(self.segments.values, self.signals, strict=True):
            values, probe = whole[self.lines], self.weights * signal.conj()
            probe /= (probe @ signal).real
            means.append(probe @ values)
            rest = self.weights @ np.abs(values - signal[:, None] * means[-1]) ** 2 / max(self.weights.sum() - 1, 1)
            variances.append((rest + 1e-8 * self.weights @ np.abs(values) ** 2) * np.vdot(probe, probe).real)
        return np.concatenate(means), np.concatenate(variances)

    def unsteadiness(self, fit: "Whittle") -> float:
        """mean(v²) / mean(v)² of the force's variance v over time, from the kurtosis of the whitened signal.

        Gusts or traffic make neighbouring lines alike, so that this many count as one.
        """
        level = np.exp(np.interp(self.omega, fit.cells.omega, np.log(fit.model)) / 2)
        power = np.abs(np.fft.ifft(np.array(self.signals) / level)) ** 2
        return max(float(np.mean(power**2) / (2 * power.mean() ** 2) - 1 / np.sqrt(power.size)), 1.0)

    def cells(self, chosen: Sequence[int] | None = None, shifts: np.ndarray | None = None) -> Cells:
        """The mean periodogram of the `chosen` segments, each moved down by its `shifts` in lines.

        Lines are pooled where the spectrum changes slowly, so a long record costs no more than a short one.
        """
        chosen = range(len(self.signals)) if chosen is None else chosen
        moves = np.zeros(len(self.signals), int) if shifts is None else shifts
        power = np.mean([np.abs(np.roll(self.signals[index], -moves[index])) ** 2 for index in chosen], 0)
        poles = np.concatenate([[self.pole], self.mixed, self.beside])
        scale = np.abs(1j * self.omega[:, None] - poles).min(1)
        labels = np.cumsum(np.minimum(self.segments.spacing / (_CELL * scale), 1)).astype(int)
        starts = np.flatnonzero(np.diff(labels, prepend=-1))
        counts = np.diff(starts, append=len(labels))
        omega, power = (np.add.reduceat(one, starts) / counts for one in (self.omega, power))
        return Cells(omega, power + 1e-300, counts * float(len(chosen)), self.segments.exponent)


class Whittle:
    """The greatest likelihood of (floor + gain Σ height · resonance) exp(slope · across), by Fisher scoring.

    The poles `free` are fitted, and those `fixed` only get a height. The parameters are the logarithms of the floor
    and the heights, the slope, and each free pole's ω and log σ.
    """

    def __init__(self, cells: Cells, free: np.ndarray, fixed: np.ndarray, leakage: float) -> None:
        self.cells, self._fixed, self._count = cells, fixed, len(free)
        self.unsteadiness = 1.0
        self._limits = np.log([0.1 * leakage, np.ptp(cells.omega)])
        poles = np.concatenate([free, fixed])
        peaks = resonance(cells.omega, poles) * cells.counts[:, None]
        floor = np.quantile(cells.power, 0.2)
        heights = np.maximum(cells.power @ peaks / peaks.sum(0), floor)
        point = np.concatenate([np.log([floor, *heights]), [0], free.imag, np.log(-free.real)])
        value, damping = self._value(point), 0.01
        for _ in range(40):
            model, slopes = self._slopes(point)
            information = (slopes.T * cells.counts) @ slopes
            score = slopes.T @ (cells.counts * (cells.power / model - 1))
            units = np.ones(len(point))
            units[len(poles) + 2 : len(point) - len(free)] = np.maximum(
                np.exp(point[len(point) - len(free) :]), 3 * leakage
            )
            gain = 0.0
            while damping < 1e5:
                step = np.linalg.solve(
                    information + np.diag(damping * (information.diagonal() / 10 + 1 / units**2)), score
                )
                trial = self._bounded(point + np.clip(step, -1.5 * units, 1.5 * units))
                if (gain := self._value(trial) - value) > 0:
                    point, value, damping = trial, value + gain, damping / 5
                    break
                damping *= 8
            if not gain > 0.005:
                break
        self.point, self.log_likelihood = point, value
        self.model, slopes = self._slopes(point)
        self.information = (slopes.T * cells.counts) @ slopes + np.diag(0.04 / units**2)
        self.poles = self._poles(point)[: len(free)]
        self.heights, self.slope = np.exp(point[1 : len(poles) + 1] - point[0]), point[len(poles) + 1]

    def _bounded(self, point: np.ndarray) -> np.ndarray:
        if self._count:
            point[-self._count :] = point[-self._count :].clip(*self._limits)
        return point

    def _poles(self, point: np.ndarray) -> np.ndarray:
        omega, logs = point[len(point) - 2 * self._count :].reshape(2, -1)
        return np.concatenate([1j * omega - np.exp(logs), self._fixed])

    def _terms(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        poles, cells = self._poles(point), self.cells
        peaks = np.column_stack([np.ones(len(cells.omega)), cells.gain[:, None] * resonance(cells.omega, poles)])
        terms = peaks * np.exp(point[: len(poles) + 1])
        return terms, terms.sum(1) * np.exp(point[len(poles) + 1] * cells.across)

    def _value(self, point: np.ndarray) -> float:
        model = self._terms(point)[1]
        return float(-self.cells.counts @ (np.log(model) + self.cells.power / model))

    def _slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum, and the derivatives of its logarithm (cells, parameters)."""
        terms, model = self._terms(point)
        shares, free, omega = terms / terms.sum(1, keepdims=True), self._poles(point)[: self._count], self.cells.omega
        x = offsets(omega, free)
        common = shares[:, 1 : self._count + 1] * 2 * x / (1 + x**2)
        along = common * free.imag / (-free.real * omega[:, None])
        return model, np.column_stack([shares, self.cells.across, along, common * x])

    @property
    def dispersion(self) -> float:
        """How much more the periodogram scatters than a stationary Gaussian signal's, from the deviance."""
        ratio, counts = self.cells.power / self.model, self.cells.counts
        deviance = 2 * counts * (ratio - 1 - np.log(ratio)) / (1 + 1 / (6 * counts))
        return max(float(deviance.sum()) / max(len(ratio) - len(self.point), 1), self.unsteadiness)

    @property
    def background(self) -> np.ndarray:
        """The floor and the other resonances in each cell, over the floor."""
        terms = self._terms(self.point)[0]
        return np.delete(terms, 1, 1).sum(1) / terms[:, 0]

    @property
    def own(self) -> list[int]:
        """The places of the first pole's ω and log σ among the parameters."""
        return [len(self.point) - 2 * self._count, len(self.point) - self._count]

    @property
    def sd(self) -> np.ndarray:
        """Of the first pole's ω and σ."""
        variances = np.linalg.inv(self.information).diagonal()[self.own] * self.dispersion
        return np.sqrt(np.abs(variances)) * [1, -self.poles[0].real]
