"""The likelihood of a crack, with all that the two states share integrated out."""

import itertools
import math

import numpy as np
import pandas as pd

from zoo.data.states import is_intact
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.likelihoods.shapes import Shapes

from .cards import CrackSettings
from .spring import SpringModel

CHANGE_ERROR = 0.03
"""The spring model's error in each frequency, over the root mean square change of the frequencies."""
# Wide, so that what the model gets wrong in both states cancels instead of passing for a crack.
_PAIRED_ERROR = {"frequency": 0.05, "mode_shape": 0.2}
_SHAPE_ERROR = 0.03
_USUAL_NOISE = {"frequency": 0.002, "mode_shape": 0.02}
_NOISE_SCORES, _NOISE_LOG_SD = np.linspace(-2.5, 2.5, 11), 0.9
# A stated sigma may leave out what mounting the beam again does. These relative scatters, and the odds of each.
_SCATTERS, _SCATTER_ODDS = np.array([0, *0.0005 * 2.0 ** np.arange(6)]), np.array([500, 1, 1, 1, 1, 1, 1])
# The temperature is as likely to have been nearly the same as not: the shift's sd, over the setting.
_SHIFT_SCALES = np.array([0.1, 1.0])
_MOST_ROWS = 600
NOISE_STEP = _NOISE_LOG_SD * float(_NOISE_SCORES[1] - _NOISE_SCORES[0])
"""Between the logarithms of two levels of the noise."""


def trend(mode: np.ndarray) -> np.ndarray:
    """The sd (rows, 2) of two errors that grow smoothly with the mode, as from a clamp or shear. `mode` is from 0."""
    return np.column_stack([0.01 * mode / 4, 0.005 * (mode / 4) ** 2])


class Likelihood:
    """A row's residual r is log(f / f_intact), or a shape's difference from the intact one at a root mean square of 1:

        r = Δ(crack) + A η + s(crack) G ζ + t T τ + noise,   η, ζ, τ ~ N(0, I).

    Δ is 0 in the baseline. The columns of A are the modulus, the uniform shift, the model's error as a trend over the
    modes, in each frequency and at each point of a shape, and each shape's amplitude. s G ζ is the error of Δ, in
    proportion to its size. t T τ is a `scatter` of each frequency in each state, beyond its stated sigma. That, the
    shift's sd and noise that is not stated take one of a grid of `levels`, whose log prior is `log_prior`.

    Rows that measure the same thing in either state have the same `entry`. Changes are given for each entry.
    """

    def __init__(self, settings: CrackSettings, data: Table, spring: SpringModel, shapes: list[Shapes]) -> None:
        """`shapes` are those of the baseline, if there is one, and of the other rows."""
        if len(data) > _MOST_ROWS:
            raise InputError(f"beam-crack takes at most {_MOST_ROWS} rows, not {len(data)}. Average the repeats.")
        self.damaged, self.is_shape = ~is_intact(data), data["quantity"] == "mode_shape"
        self._mode, self._spring = data["mode"].astype(int) - 1, spring
        keys = pd.DataFrame({"mode": self._mode, "x": np.where(self.is_shape, data["x"].round(9), -1.0)})
        self.entry = keys.groupby(["mode", "x"]).ngroup().to_numpy()
        self._first = np.unique(self.entry, return_index=True)[1]
        self._at = spring.shapes(np.where(self.is_shape, data["x"], 0.0)[self._first])
        self.paired = np.isin(self.entry, np.intersect1d(self.entry[self.damaged], self.entry[~self.damaged]))

        self.group = np.full(len(data), -1)
        for found, rows in zip(shapes[::-1], (self.damaged, ~self.damaged), strict=False):
            self.group[rows & self.is_shape] = found.of_row + self.group.max() + 1
        self._values, self.size = data["value"], data["value"].copy()
        self.intact = np.where(self.is_shape, self._at[self.entry, self._mode], spring.frequencies[self._mode])
        self.gain, amplitudes = np.ones(len(data)), []
        for number in range(self.group.max() + 1):
            own = self.group == number
            computed, measured = self.intact[own], self._values[own]
            self.gain[own] = 1 / max(np.sqrt(np.mean(computed**2)), 1e-12)
            self.size[own] = math.copysign(np.sqrt(np.mean(measured**2)), computed @ measured)
            amplitudes.append(0.3 * own * (self._values / self.size + self.intact * self.gain) / 2)
        ratio = np.where(self.is_shape, 1.0, self._values / np.where(self.is_shape, 1.0, self.intact))
        data.refuse(ratio <= 0, "a frequency must be positive, but the value is {value:g}.")
        self.residual = np.where(self.is_shape, self._values / self.size - self.intact * self.gain, np.log(ratio))

        member = np.eye(len(self._first))[self.entry]
        alone = np.where(self.is_shape, _SHAPE_ERROR, settings.model_error / 2)
        errors = np.where(self.paired, data.frame["quantity"].map(_PAIRED_ERROR), alone)
        level = (settings.level_variation or 0.5) / 2 * ~self.is_shape
        shift = settings.shift * (self.damaged & ~self.is_shape) * (~self.damaged & ~self.is_shape).any()
        smooth = trend(self._mode) * ~self.is_shape[:, None]
        self.shared = np.column_stack([level, shift, smooth, member * errors[:, None], *amplitudes])
        # A kink changes a shape by about twice its mode number times what it changes the frequencies by.
        self._own = member * (CHANGE_ERROR * self.damaged * np.where(self.is_shape, 4 * (self._mode + 1), 1))[:, None]
        self._spread = member * (self.damaged * self.gain)[:, None]

        alone = ~self.paired & ~self.is_shape
        scattered = alone if alone.any() else ~self.is_shape
        self._scattered = np.hstack([member * (scattered & own)[:, None] for own in (self.damaged, ~self.damaged)])
        self._choose_levels(settings, data, baseline=not alone.any())
        self._whitened = [self._whitening(number) for number in range(len(self.sigma))]

    def _choose_levels(self, settings: CrackSettings, data: Table, *, baseline: bool) -> None:
        """Each level's `sigma` (rows,), `sds` of η and `scatter`, which without a baseline is the model's error."""
        unstated, steps = np.isnan(data["sigma"]), np.exp(_NOISE_LOG_SD * _NOISE_SCORES)
        self.inferred = list(dict.fromkeys(data["quantity"][unstated]))
        self.usual = np.array([settings.noise or _USUAL_NOISE[name] for name in self.inferred])
        normal = np.exp(-(_NOISE_SCORES**2) / 2)
        axes = [(usual * steps, normal) for usual in self.usual]
        if "frequency" in self.inferred or self.is_shape.all():
            axes.append((np.zeros(1), np.ones(1)))
        else:
            axes.append((_SCATTERS, _SCATTER_ODDS) if baseline else (settings.model_error * steps, normal))
        scales = _SHIFT_SCALES if self.shared[:, 1].any() else np.ones(1)
        axes.append((scales, np.ones(len(scales))))
        values, odds = (np.array(list(itertools.product(*part))) for part in zip(*axes, strict=True))
        self.levels, self.scatter = values[:, :-2], values[:, -2]
        self.sds = np.where(np.arange(self.shared.shape[1]) == 1, values[:, -1:], 1.0)
        self.log_prior = np.log(odds.prod(1) / odds.prod(1).sum())
        takes = np.reshape([unstated & (data["quantity"] == name) for name in self.inferred], (-1, len(data)))
        self.sigma = np.nan_to_num(data["sigma"]) / np.abs(self.size) + self.levels @ takes

    def _whitening(self, level: int) -> tuple[np.ndarray, np.ndarray, float]:
        """W and g with W (A Aᵀ + t² T Tᵀ + σ² + s² G Gᵀ) Wᵀ = I + s² diag(g), and the log of the density's constant."""
        columns = np.hstack([self.shared * self.sds[level], self.scatter[level] * self._scattered])
        root = np.linalg.cholesky(columns @ columns.T + np.diag(self.sigma[level] ** 2))
        inverse = np.linalg.inv(root)
        gains, turn = np.linalg.eigh(inverse @ self._own @ self._own.T @ inverse.T)
        constant = -np.log(np.diagonal(root) * np.abs(self.size) * math.sqrt(2 * math.pi)).sum()
        return turn.T @ inverse, gains.clip(0), float(constant)

    def changes(self, positions: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """(..., entries + 1) for cracks (..., cracks): each entry's change, and last their size s."""
        frequencies, vectors = self._spring.cracked(positions, depths)
        mode, is_shape = self._mode[self._first], self.is_shape[self._first]
        shapes = np.einsum("ek,...ke->...e", self._at, vectors[..., mode])
        size = np.sqrt(np.mean(frequencies[..., np.unique(mode)] ** 2, -1, keepdims=True))
        return np.concatenate([np.where(is_shape, shapes, frequencies[..., mode]), size], -1)

    def __call__(self, changes: np.ndarray, level: np.ndarray) -> np.ndarray:
        """log p(data | changes (n, entries + 1), the numbers of the noise `level` (n,))."""
        found = np.empty(len(changes))
        for number in np.unique(level):
            (whitening, gains, constant), own = self._whitened[number], level == number
            variance = 1 + changes[own, -1:] ** 2 * gains
            residuals = whitening @ self.residual - changes[own, :-1] @ (whitening @ self._spread).T
            found[own] = constant - (residuals**2 / variance + np.log(variance)).sum(1) / 2
        return found

    def conditional(
        self, changes: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of η (n, columns of A) and of the noise-free residuals (n, rows), by Matheron's rule."""
        eta = self.sds[level] * rng.standard_normal((len(changes), self.shared.shape[1]))
        size = changes[:, -1:]
        fitted = changes[:, :-1] @ self._spread.T + eta @ self.shared.T
        fitted += size * (rng.standard_normal((len(changes), self._own.shape[1])) @ self._own.T)
        scatter = self.scatter[level, None]
        fitted += scatter * (rng.standard_normal((len(changes), self._scattered.shape[1])) @ self._scattered.T)
        missed = self.residual - fitted - self.sigma[level] * rng.standard_normal(fitted.shape)
        for number in np.unique(level):
            (whitening, gains, _), own = self._whitened[number], level == number
            weights = (missed[own] @ whitening.T / (1 + size[own] ** 2 * gains)) @ whitening
            step = weights @ self.shared * self.sds[number] ** 2
            eta[own] += step
            fitted[own] += step @ self.shared.T + size[own] ** 2 * (weights @ self._own @ self._own.T)
            fitted[own] += scatter[own] ** 2 * (weights @ self._scattered @ self._scattered.T)
        return eta, fitted

    def measured(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals (n, rows) as values of the table."""
        shapes = (self.intact * self.gain + residuals) * self.size
        return np.where(self.is_shape, shapes, self.intact * np.exp(residuals))
