"""The posterior over no crack, one and two. Sums, not chains, weigh its peaks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from zoo.numerics.thinning import at_quantiles

from .likelihood import Likelihood

SHALLOWEST, DEEPEST = 0.05, 0.8
_POSITIONS, _DEPTHS, _DEPTH_NODES = 400, 100, 13
_PARTICLES, _MOVES = 20_000, 8


@dataclass(frozen=True)
class Hypothesis:
    """Weighted states with the same number of cracks, and the log evidence for that number.

    cells: (states, cracks) of the grid, the deeper crack first. level: (states,) the number of the noise level.
    """

    cells: np.ndarray
    level: np.ndarray
    weights: np.ndarray
    log_evidence: float

    def at(self, quantile: np.ndarray) -> np.ndarray:
        """The state at each quantile. The states are turned round so that the most probable lies at one half."""
        return at_quantiles(self.weights, quantile)


class Grid:
    """Cells of equal prior probability, with a crack's `position` (m) and `depth` (over the height) at their middles.

    `changes` (cells, entries + 1) are interpolated from a coarser grid. The depth runs fastest.
    """

    def __init__(self, likelihood: Likelihood, length: float, modes: int) -> None:
        self._likelihood = likelihood
        self.steps = length / _POSITIONS, (DEEPEST - SHALLOWEST) / _DEPTHS
        self.x = (np.arange(_POSITIONS) + 0.5) * self.steps[0]
        self.depths = SHALLOWEST + (np.arange(_DEPTHS) + 0.5) * self.steps[1]
        self.position, self.depth = self.x.repeat(_DEPTHS), np.tile(self.depths, _POSITIONS)
        x, depths = np.linspace(0, length, min(20 * modes + 21, 401)), np.linspace(SHALLOWEST, DEEPEST, _DEPTH_NODES)
        coarse = np.stack([likelihood.changes(x[:, None], np.full((len(x), 1), one)) for one in depths], 1)
        fine = CubicSpline(x, CubicSpline(depths, coarse, axis=1)(self.depths))(self.x)
        self.changes = fine.reshape(len(self.position), -1)

    def change(self, cells: np.ndarray) -> np.ndarray:
        """(n, cracks) → (n, entries + 1). The changes of two cracks add; what that misses is of second order."""
        return np.asarray(self.changes[cells].sum(1))

    def none(self) -> Hypothesis:
        level = np.arange(len(self._likelihood.log_prior))
        cells = np.zeros((len(level), 0), int)
        logs = self._likelihood(self.change(cells), level) + self._likelihood.log_prior
        return Hypothesis(cells, level, softmax(logs), float(logsumexp(logs)))

    def one(self) -> Hypothesis:
        """The sum over every cell and noise level."""
        count = len(self.changes)
        levels = enumerate(self._likelihood.log_prior)
        logs = np.column_stack([self._likelihood(self.changes, np.full(count, at)) + prior for at, prior in levels])
        cell, level = np.nonzero(logs > logs.max() - 20)
        return Hypothesis(cell[:, None], level, softmax(logs[cell, level]), float(logsumexp(logs) - math.log(count)))

    def two(self) -> Hypothesis:
        """Pairs of cells are too many to sum, so particles are tempered from the prior (sequential Monte Carlo)."""
        rng, prior = np.random.default_rng(0), self._likelihood.log_prior
        sizes = np.array([_POSITIONS, _DEPTHS, _POSITIONS, _DEPTHS, len(prior)])
        states = rng.integers(sizes, size=(_PARTICLES, 5))
        states[:, 4] = rng.choice(len(prior), _PARTICLES, p=softmax(prior))

        def cells(states: np.ndarray) -> np.ndarray:
            return np.asarray(states[:, [0, 2]] * _DEPTHS + states[:, [1, 3]])

        logs, left, log_evidence = self._likelihood(self.change(cells(states)), states[:, 4]), 1.0, 0.0
        while left > 0:
            step = left
            while np.sum(softmax(step * logs) ** 2) > 2.5 / _PARTICLES:
                step *= 0.7
            left, log_evidence = left - step, log_evidence + logsumexp(step * logs) - math.log(_PARTICLES)
            kept = np.searchsorted(np.cumsum(softmax(step * logs))[:-1], (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
            states, logs = states[kept], logs[kept]
            for _ in range(_MOVES):
                # Steps of every size, in a random few coordinates. They wrap round, which keeps them symmetric.
                reach = np.maximum(sizes * 10 ** rng.uniform(-2.7, -0.3, (_PARTICLES, 1)), 0.7)
                steps = np.rint(reach * rng.standard_normal(states.shape)) * (rng.random(states.shape) < 0.5)
                tried = (states + steps.astype(int)) % sizes
                new = self._likelihood(self.change(cells(tried)), tried[:, 4])
                gain = (1 - left) * (new - logs) + prior[tried[:, 4]] - prior[states[:, 4]]
                taken = -rng.exponential(size=_PARTICLES) < gain
                states[taken], logs[taken] = tried[taken], new[taken]
        pairs = np.where(states[:, [1]] >= states[:, [3]], cells(states), cells(states)[:, ::-1])
        found, counts = np.unique(np.column_stack([pairs, states[:, 4]]), axis=0, return_counts=True)
        return Hypothesis(found[:, :2], found[:, 2], counts / _PARTICLES, float(log_evidence))
