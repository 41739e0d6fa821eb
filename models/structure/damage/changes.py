"""What changed between the two states, and the likelihood of that given a loss of stiffness."""

import math
from dataclasses import dataclass

import numpy as np

from zoo.errors import InputError

from .baseline import Baseline, State

SCORES = np.linspace(-2.0, 3.0, 8)
"""The grid of each unknown error, in prior standard deviations of its logarithm."""
USUAL_MODEL_ERROR, _MODEL_ERROR_LOG_SD, _NOISE_LOG_SD = 0.1, 0.6, 0.6
# How close modes share a change depends on how the real ones are turned, which the model does not know.
_CLOSE_GAIN = 25.0
# Now and then the shift is far wider, so that added mass is not taken for damage everywhere.
_SHIFT_WIDTHS, _SHIFT_SHARES = np.array([1.0, 8.0]), np.array([0.97, 0.03])
_FEWEST_SENSORS, _MOST_DIRECTIONS, _USUAL_SHAPE_NOISE = 3, 6, 0.02
# A shape's change is less sure than a frequency's, and lacks the kink that only far higher modes could show.
_MIXING_GAIN, _KINK_GAIN = 16.0, 100.0


@dataclass(frozen=True)
class ShapeChange:
    """One `mode`'s change along the few directions in which damage moves it most, at a root mean square of 1.

    A mixture y of the intact modes changes by (`across` y) / (`along` y). The `measured` change has the variance
    `noise`, and the model's error in each direction has the `gains`.
    """

    mode: int
    across: np.ndarray
    along: np.ndarray
    measured: np.ndarray
    noise: float
    gains: np.ndarray


def _shape(state: State, mode: int, sensors: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a mode's measured shapes and its stated variance (sensors,), with NaN where there is no sensor."""
    measured = state.measured
    values, variances = np.full((2, len(state.shapes), sensors), np.nan)
    where, sizes = (measured.shape_of_row, measured.sensors), measured.sizes[measured.shape_of_row]
    values[where] = measured.data["value"][measured.is_shape] / sizes
    variances[where] = np.nan_to_num(measured.data["sigma"][measured.is_shape] / sizes, nan=_USUAL_SHAPE_NOISE) ** 2
    values, variances = values[state.shapes == mode], variances[state.shapes == mode]
    signs = np.sign(np.nan_to_num(values) @ np.nan_to_num(values[0]))
    return signs @ values / len(values), variances.mean(0) / len(values)


def _shape_change(baseline: Baseline, mode: int) -> ShapeChange | None:
    (before, first), (after, second) = (
        _shape(state, mode, len(baseline.shapes)) for state in (baseline.before, baseline.after)
    )
    if (count := int((both := ~np.isnan(before + after)).sum())) < _FEWEST_SENSORS:
        return None
    before, after, computed, values = before[both], after[both], baseline.shapes[both], baseline.reference.values
    own = computed[:, mode] / np.linalg.norm(computed[:, mode]) * np.sign(computed[:, mode] @ before)
    along, others = own @ computed / math.sqrt(count), computed - np.outer(own, own @ computed)
    gaps = np.where(np.arange(len(values)) == mode, np.inf, values - values[mode])
    directions, sizes, _ = np.linalg.svd(others * np.sqrt(values * values[mode]) / gaps / along[mode], False)
    kept = min(_MOST_DIRECTIONS, count - 1, int((sizes > 1e-6 * sizes[0]).sum()))
    change = (after * (before @ before) / (before @ after) - before) / np.sqrt(np.mean(before**2))
    measured, stated = directions[:, :kept].T @ change, float(np.mean((first + second)[both]))
    # What lies outside those directions shows the noise.
    noise = max(stated, (change @ change - measured @ measured + 2 * stated) / (count - kept + 1))
    gains = _MIXING_GAIN * sizes[:kept] ** 2 + _KINK_GAIN
    return ShapeChange(mode, directions[:, :kept].T @ others, along, measured, noise, gains)


class Changes:
    """The change d_j = ln f_j(after) − ln f_j(before) of each of the `modes` that both states have:

        d_j = r_j + shift + κ s ε_j + noise_j,   ε_j ~ N(0, 1),   and as a rule shift ~ N(0, `shift`²).

    r is the computed change and s its root mean square, so an error of the model that both states share cancels, and
    what is left is in proportion to the damage. The noise has the stated variance plus η². Shapes enter likewise.
    κ and η are log-normal, on the grid of `SCORES`.
    """

    def __init__(self, baseline: Baseline, noise: float | None, shift: float) -> None:
        before, after = baseline.before.averaged(), baseline.after.averaged()
        both = before.index.intersection(after.index).sort_values()
        if len(both) < 2:
            raise InputError(
                f"the two states have {len(both)} mode(s) in common that could be paired, and vary = damage needs two "
                "or more. Give the mode numbers."
            )
        self.modes, self._values, self.shift = both.to_numpy(int), baseline.reference.values, shift
        self.measured = (after["log"] - before["log"])[both].to_numpy()
        self.stated = (after["variance"] + before["variance"])[both].to_numpy()
        close = np.bincount(baseline.cluster)[baseline.cluster] > 1
        self.gains = np.where(close, _CLOSE_GAIN, 1.0)[self.modes]
        shaped = sorted({*baseline.before.shapes} & {*baseline.after.shapes} - {-1})
        self.close_shapes = [mode for mode in shaped if close[mode]]
        self._by_shape = np.isin(self.modes, shaped) & ~close[self.modes]
        self.shapes = [one for mode in shaped if not close[mode] and (one := _shape_change(baseline, mode))]
        has_sigma = all(
            not np.isnan(state.measured.data["sigma"][~state.measured.is_shape]).any()
            for state in (baseline.before, baseline.after)
        )
        usual = 0.3 * math.sqrt(np.median(self.stated)) if has_sigma and not noise else math.sqrt(2) * (noise or 0.002)
        self.noises = usual * np.exp(_NOISE_LOG_SD * SCORES)
        self.model_errors = USUAL_MODEL_ERROR * np.exp(_MODEL_ERROR_LOG_SD * SCORES)

    def every_mode(self, softening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ΔK (n, modes, modes): r (n, modes) of every mode, and its mixture (n, modes, modes) of the intact ones.

        A measured shape follows its mode through a crossing. Other modes keep their place in the order.
        """
        roots = np.sqrt(self._values / self._values[0])
        matrices = (np.eye(len(roots)) - softening) * np.outer(roots, roots)
        if not self._by_shape.any() and not self.shapes:
            return np.log(np.linalg.eigvalsh(matrices).clip(1e-9)) / 2 - np.log(roots), matrices[:, :0]
        values, vectors = np.linalg.eigh(matrices)
        followed, order = np.abs(vectors).argmax(2), np.tile(np.arange(len(roots)), (len(values), 1))
        order[:, self.modes[self._by_shape]] = followed[:, self.modes[self._by_shape]]
        changes = np.log(np.take_along_axis(values, order, 1).clip(1e-9)) / 2 - np.log(roots)
        return changes, np.take_along_axis(vectors, followed[:, None], 2)

    def computed(self, softening: np.ndarray) -> np.ndarray:
        """The changes (n, features) of the `modes`' frequencies, and then those of the `shapes`."""
        changes, mixtures = self.every_mode(softening)
        parts = [(one, mixtures[..., one.mode]) for one in self.shapes]
        return np.hstack([changes[:, self.modes], *(y @ one.across.T / (y @ one.along)[:, None] for one, y in parts)])

    def variances(self, computed: np.ndarray, model_error: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
        """Of the frequencies' changes (n, modes), without the shift, for κ and η that are () or (n, 1)."""
        size = np.mean(computed[:, : len(self.modes)] ** 2, 1, keepdims=True)
        return np.asarray(self.stated + np.square(noise) + np.square(model_error) * size * self.gains)

    def _shifts(self, computed: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each width of its prior (2, n): the shift's mean and precision, and what it adds to the log density."""
        prior = (self.shift * _SHIFT_WIDTHS[:, None]) ** -2
        precision = (1 / variances).sum(1) + prior
        mean = ((self.measured - computed[:, : len(self.modes)]) / variances).sum(1) / precision
        return mean, precision, (precision * mean**2 - np.log(precision / prior)) / 2 + np.log(_SHIFT_SHARES[:, None])

    def shift_given(self, computed: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and the precision (n,) of the shift, under the more probable width."""
        mean, precision, gain = self._shifts(computed, variances)
        return np.choose(gain.argmax(0), mean), np.choose(gain.argmax(0), precision)

    def log_joint(self, computed: np.ndarray, coarseness: float) -> np.ndarray:
        """log p(changes, κ, η | `computed`) as (n, κ, η). `coarseness` is the relative error of the grid of losses."""
        count, prior = len(self.modes), -(SCORES**2) / 2 - np.logaddexp.reduce(-(SCORES**2) / 2)
        found = np.tile(prior[:, None] + prior, (len(computed), 1, 1))
        squares, size = (self.measured - computed[:, :count]) ** 2, np.mean(computed[:, :count] ** 2, 1, keepdims=True)
        for row, error in enumerate(np.hypot(self.model_errors, coarseness)):
            for column, noise in enumerate(self.noises):
                variances = self.variances(computed, error, noise)
                unshifted = -(squares / variances + np.log(2 * np.pi * variances)).sum(1) / 2
                found[:, row, column] += unshifted + np.logaddexp(*self._shifts(computed, variances)[2])
            if self.shapes:
                variances = np.hstack([one.noise + error**2 * size * one.gains for one in self.shapes])
                residuals = np.concatenate([one.measured for one in self.shapes]) - computed[:, count:]
                # Student's t with four degrees of freedom, so that one poor shape does not decide.
                terms = 2.5 * np.log1p(residuals**2 / variances / 4) + np.log(variances) / 2 - math.log(0.375)
                found[:, row] -= terms.sum(1, keepdims=True)
        return np.nan_to_num(found, nan=-np.inf)
