"""What the two models share: a process that is integrated out, and predicted as a mixture over the draws."""

import math
from abc import abstractmethod
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.model import Draws, Field, Model
from zoo.numerics import stratified
from zoo.numerics.covariance import square_root
from zoo.numerics.thinning import at_most, count_of

MOST_ROWS = 2500
_MOST_JOINT = 5000
# What a prediction may cost, in multiplications and in numbers held at once.
_WORK, _NUMBERS = 4e9, 2e7
_MOST_PARTS, _FEWEST_PARTS = 200, 8
_MOST_SCORES, _FEWEST_SCORES = 4000, 400


class Conditioned(Protocol):
    def __call__(self, points: Tensor, *, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The mean (draws, m) and squared scale (draws, m), or scale matrix (draws, m, m), at points (m, ...)."""


def grid(low: np.ndarray, high: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """points² nodes (x, y) over a rectangle, and their triangles."""
    axes = np.linspace(low, high, points).T
    corners = np.arange(points**2).reshape(points, points)[:-1, :-1].reshape(-1, 1)
    cells = corners + np.array([0, points, points + 1, 0, points + 1, 1])
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2), cells.reshape(-1, 3)


class ProcessModel(Model):
    """`workspace` is the size of the covariance matrix. With finite `freedom` the process is Student-t."""

    freedom = math.inf

    @abstractmethod
    def points(self, rows: Table) -> Tensor:
        """The rows as the kernel takes them. Refuses those that make no sense."""

    @abstractmethod
    def conditioned(self, draws: Draws) -> Conditioned:
        """The process given the data, for each draw."""

    def parts(self, draws: Draws, points: int) -> Draws:
        """As many of the draws as a prediction at so many points can afford."""
        affordable = min(_WORK / self.workspace / (points + self.workspace**0.5), _NUMBERS / self.workspace)
        count = int(np.clip(affordable, _FEWEST_PARTS, _MOST_PARTS))
        return at_most(draws, count)

    def margins(self, draws: Draws, points: Tensor, count: int) -> Tensor:
        """(count, points), right for each point on its own."""
        parts = self.parts(draws, len(points))
        given = self.conditioned(parts)
        at_once = max(1, int(_NUMBERS / 20 / self.workspace**0.5 / max(count_of(parts), 10)))
        mean, square = (torch.cat(each, 1) for each in zip(*map(given, points.split(at_once)), strict=True))
        return stratified.mixture(mean, square.clamp(min=0).sqrt(), count, self.freedom)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        return self.margins(draws, self.points(rows), _scores(len(rows)))

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        if len(rows) > _MOST_JOINT:
            raise InputError(f"joint draws take up to {_MOST_JOINT} rows, not {len(rows)}. Leave out --draws.")
        points, count = self.points(rows), count_of(draws)
        groups = np.array_split(np.arange(count), int(np.clip(_WORK / len(rows) ** 3, 1, min(count, _MOST_PARTS))))
        drawn = []
        for group in groups:
            one = {name: values[group[:1]] for name, values in draws.items()}
            mean, matrix = self.conditioned(one)(points, joint=True)
            offsets = points.new_empty(len(group), len(rows)).normal_() @ square_root(matrix[0]).T
            if math.isfinite(self.freedom):
                shares = points.new_empty(len(group), int(self.freedom)).normal_().square().mean(1, keepdim=True)
                offsets = offsets / shares.sqrt()
            drawn.append(mean + offsets)
        return torch.cat(drawn)

    def field_draws(self, draws: Draws, points: Tensor) -> Tensor:
        """(draws, ...) over points (..., m, ·): each point's margin, correlated along m as under the first draw."""
        count = count_of(draws) if count_of(draws) > 1 else _scores(points[..., 0].numel())
        margins = self.margins(draws, points.flatten(0, 1), count).unflatten(1, points.shape[:2])
        first = self.conditioned({name: values[:1] for name, values in draws.items()})
        roots = (square_root(first(one, joint=True)[1][0]) for one in points)
        return torch.stack([stratified.ranked(margins[:, index], root) for index, root in enumerate(roots)])

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        """None: the prior takes its scale from the data, so its band would say nothing."""
        return {}


def _scores(points: int) -> int:
    return int(np.clip(2_000_000 // points, _FEWEST_SCORES, _MOST_SCORES))
