"""An expensive log-likelihood of a few parameters, interpolated wherever their posterior lies."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import qmc
from torch import Tensor

from zoo.errors import InputError
from zoo.numerics.optimise import maximise_by_differences

# The box reaches to where the log posterior has fallen by _EDGE. Falls beyond _FLOOR are flattened before fitting.
_EDGE, _FLOOR = 9.0, 14.0
_FURTHEST = 7.0
_TOLERANCE = 0.05
_MOST_ROUNDS = 14


class Tabulated:
    """log p(data | z) for z (dim,) with a standard normal prior, from some tens of calls of `function`.

    `function` maps points (n, dim) to values (n,), so each round of points can be one batch. Newton steps find the
    peak, and a box is laid along its axes. Points are added where the posterior has mass and the table has gaps,
    until a cubic radial basis with a quadratic part predicts the new ones. Outside the box the density only falls.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dim: int, device: torch.device) -> None:
        self._function, self._device = function, device
        self._z, self._log_densities = np.zeros((0, dim)), np.zeros(0)
        self._peak, self._axes = maximise_by_differences(self._evaluate, dim)
        self._box = self._reach()
        self._fit()
        for _ in range(_MOST_ROUNDS):
            if self._refine() < _TOLERANCE:
                break

    @property
    def calls(self) -> int:
        return len(self._z)

    @property
    def best(self) -> np.ndarray:
        """The most probable z (dim,) of those that were tried."""
        return np.asarray(self._z[self._log_densities.argmax()])

    def __call__(self, z: Tensor) -> Tensor:
        """(..., dim) → (...,), differentiable."""
        return self._relative((z - self._origin) @ self._to_axes) + self._top + z.square().sum(-1) / 2

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        """The log posterior, which is remembered."""
        log_densities = np.nan_to_num(self._function(z), nan=-1e300, neginf=-1e300, posinf=-1e300) - (z**2).sum(1) / 2
        self._z, self._log_densities = np.vstack([self._z, z]), np.append(self._log_densities, log_densities)
        if self._log_densities.max() < -1e299:
            raise InputError("the data have no probability under the model. Check values and units.")
        return log_densities

    def _reach(self) -> np.ndarray:
        """The box's lower and upper corner (2, dim), in units of the axes."""
        dim = len(self._peak)
        rays, lengths = np.vstack([-self._axes.T, self._axes.T]), np.full(2 * dim, 4.5)
        self._evaluate(np.vstack([self._peak, self._peak + 2.5 * rays]))
        open_ends = np.arange(2 * dim)
        while len(open_ends):
            ends = self._peak + lengths[open_ends, None] * rays[open_ends]
            high = self._evaluate(ends) > self._log_densities.max() - _EDGE
            open_ends = open_ends[high & (np.linalg.norm(ends, axis=1) < _FURTHEST)]
            lengths[open_ends] *= 1.5
        return lengths.reshape(2, dim) * [[-1], [1]]

    def _flattened(self, log_densities: np.ndarray) -> np.ndarray:
        below = np.maximum(self._top - _FLOOR - log_densities, 0)
        return np.maximum(log_densities - self._top, -_FLOOR) - 5 * np.log1p(np.minimum(below, 1e4) / 5)

    def _fit(self) -> None:
        self._top = float(self._log_densities.max())
        u = np.linalg.solve(self._axes, (self._z - self._peak).T).T
        inside = ((u >= 1.01 * self._box[0]) & (u <= 1.01 * self._box[1])).all(1)
        chosen: list[int] = []
        for index in sorted(np.flatnonzero(inside), key=lambda index: -self._log_densities[index]):
            if not chosen or cdist(u[[index]], u[chosen]).min() > 0.05:
                chosen.append(int(index))
        self._knots, self._origin, self._to_axes, self._low, self._high, log_densities = (
            torch.as_tensor(one, device=self._device)
            for one in (
                u[chosen],
                self._peak,
                np.linalg.inv(self._axes).T,
                *self._box,
                self._flattened(self._log_densities[chosen]),
            )
        )
        features = self._features(self._knots)
        tail = torch.nn.functional.pad(features[:, len(chosen) :].T, (0, features.shape[1] - len(chosen)))
        targets = torch.nn.functional.pad(log_densities, (0, len(tail)))
        self._weights = torch.linalg.pinv(torch.cat([features, tail]), rtol=1e-13) @ targets

    def _features(self, u: Tensor) -> Tensor:
        padded = torch.cat([u, torch.ones_like(u[..., :1])], -1)
        radial = ((u[..., None, :] - self._knots).square().sum(-1) + 1e-30) ** 1.5
        return torch.cat([radial, (padded[..., :, None] * padded[..., None, :]).flatten(-2)], -1)

    def _relative(self, u: Tensor) -> Tensor:
        """The log posterior below its top."""
        inside = torch.minimum(torch.maximum(u, self._low), self._high)
        return self._features(inside) @ self._weights - ((u - inside) * (u + inside)).sum(-1) / 2

    def _refine(self) -> float:
        """Add a round of points. Returns the error with which they were predicted, weighed by their probability."""
        dim = len(self._peak)
        shares = qmc.Sobol(dim, rng=self.calls).random(2 ** (8 + 2 * min(dim, 3)))
        u = qmc.scale(shares, *self._box)
        predicted = self._relative(self._knots.new_tensor(u)).cpu().numpy()
        gaps, chosen = cdist(u, self._knots.cpu().numpy()).min(1), []
        for _ in range(1 + 2 * dim**2):
            chosen.append(np.argmax(np.exp(np.minimum(predicted, 0) / 5) * gaps))
            gaps = np.minimum(gaps, np.linalg.norm(u - u[chosen[-1]], axis=1))
        found = self._flattened(self._evaluate(self._peak + u[chosen] @ self._axes.T))
        error = np.abs(found - predicted[chosen]) * np.exp(np.minimum(np.maximum(found, predicted[chosen]), 0) / 2)
        # A curved ridge can leave the box between its axes.
        high = shares[chosen][found > 3 - _EDGE]
        crowded = np.array([(high < 0.05).any(0), (high > 0.95).any(0)])
        self._box = self._box * np.where(crowded, 1.4, 1)
        self._fit()
        return np.inf if crowded.any() else float(error.max())
