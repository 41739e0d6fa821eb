"""The rows' changes as polynomials on a box about each peak: cheap, smooth and differentiable."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from zoo.numerics import chebyshev
from zoo.progress import stage

from .forward import Forward
from .likelihood import Likelihood
from .search import Peak
from .specimen import Region

_SDS = 5.5
_MOST_NODES, _MOST_POINTS = 9, 5000
# A face is moved out if the log likelihood on it comes this close to the top.
_FACE, _WIDENINGS = 6.0, 2
_GRID = 13
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes from `low` to `high` (boxes, 4) in the prior's unit cube.

    A change is a Chebyshev `series` (boxes, four axes of terms, rank) times `patterns` (boxes, rank, rows).
    """

    low: Tensor
    high: Tensor
    series: Tensor
    patterns: Tensor

    def __len__(self) -> int:
        return len(self.low)

    def points(self, local: Tensor) -> Tensor:
        """The point (..., boxes, 4) of each box at the `local` coordinates (..., 4), which run from −1 to 1."""
        return self.low + (self.high - self.low) * (local[..., None, :] + 1) / 2

    def change(self, local: Tensor) -> Tensor:
        """(..., 4) → (..., boxes, rows)."""
        counts = self.series.shape[1:5]
        terms = chebyshev.polynomials(local, max(counts))
        a, b, c, d = (terms[..., axis, :count] for axis, count in enumerate(counts))
        position, size = ((one[..., None] * other[..., None, :]).flatten(-2) for one, other in ((a, b), (c, d)))
        weights = (position[..., None] * size[..., None, :]).flatten(-2)
        return torch.stack([weights @ s.flatten(0, 3) @ p for s, p in zip(self.series, self.patterns, strict=True)], -2)

    def log_volumes(self) -> Tensor:
        return (self.high - self.low).log().sum(-1)


def _merged(boxes: list[np.ndarray]) -> list[np.ndarray]:
    """Boxes (2, 4) that overlap become one, or their common part would count twice."""
    for i, j in combinations(range(len(boxes)), 2):
        if (np.maximum(boxes[i][0], boxes[j][0]) < np.minimum(boxes[i][1], boxes[j][1])).all():
            union = np.array([np.minimum(boxes[i][0], boxes[j][0]), np.maximum(boxes[i][1], boxes[j][1])])
            return _merged([union if index == i else box for index, box in enumerate(boxes) if index != j])
    return boxes


def _cube(lines: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 4)


def _fit(boxes: list[np.ndarray], region: Region, forward: Forward, likelihood: Likelihood) -> Boxes:
    assert forward.waves
    tensor, weights = forward.intact.new_tensor, likelihood.weights()
    ends = region.defect(tensor(np.array(boxes))).cpu().numpy()
    # How far the scattered wave's phase turns, and its logarithm grows, from the middle of a box to its faces.
    turns = np.diff(ends, axis=1)[:, 0] * forward.waves.wavenumber * [1, 1, 0.5, 0]
    turns[:, 2:] += np.log(ends[:, 1, 2:] / ends[:, 0, 2:]) * [1, 2]
    counts = np.minimum(np.ceil(turns.max(0)).astype(int) + 3, _MOST_NODES)
    while len(boxes) * counts.prod() > _MOST_POINTS:
        counts[counts.argmax()] -= 1
    local = (_cube([chebyshev.nodes(count) for count in counts]) + 1) / 2
    factors = []
    for low, high in boxes:
        changes = forward.change(region.defect(tensor(low + (high - low) * local))) * weights
        factors.append(torch.linalg.svd(changes, full_matrices=False))
    rank = max(1, *(int((sizes > _NEGLIGIBLE * math.sqrt(len(local))).sum()) for _, sizes, _ in factors))
    values = [(left * sizes)[:, :rank].cpu().numpy().reshape(*counts, rank) for left, sizes, _ in factors]
    series = tensor(np.array([chebyshev.coefficients(one, 4) for one in values]))
    low, high = tensor(np.array(boxes)).unbind(1)
    return Boxes(low, high, series, torch.stack([right[:rank] / weights for _, _, right in factors]))


def tabulate(peaks: list[Peak], region: Region, forward: Forward, likelihood: Likelihood) -> Boxes:
    """Boxes of some standard deviations each way, widened where the likelihood reaches a face."""
    boxes = [(one.point + np.outer([-_SDS, _SDS], np.sqrt(one.covariance.diagonal()))).clip(0, 1) for one in peaks]
    grid = forward.intact.new_tensor(_cube([np.linspace(-1, 1, _GRID)] * 4))
    with stage("Tabulating the waves"):
        for _ in range(_WIDENINGS + 1):
            boxes = _merged(boxes)
            table = _fit(boxes, region, forward, likelihood)
            log_likelihoods = torch.cat([likelihood(table.change(some)) for some in grid.split(512)]).cpu().numpy()
            log_likelihoods = log_likelihoods.T.reshape(-1, *[_GRID] * 4) - log_likelihoods.max()
            wider = []
            for box, one in zip(boxes, log_likelihoods, strict=True):
                faces = np.array([[one.take(end, axis).max() for axis in range(4)] for end in (0, -1)])
                wider.append((box + (faces > -_FACE) * np.outer([-0.4, 0.4], box[1] - box[0])).clip(0, 1))
            if np.array_equal(wider, boxes):
                break
            boxes = wider
    return table
