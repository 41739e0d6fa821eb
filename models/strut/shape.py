"""Random hollow struts (section 3.2 of the paper), and the nodes of their meshes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

_FEWEST_STATIONS, _MOST_STATIONS = 30, 50
# As shares of the wall's thickness, which is 1 in the paper.
_RADIUS_RANGE, _LARGEST_OFFSET = 0.1, 0.05
# As a share of the length: one layer of the paper's mesh.
_SMALLEST_GAP = 1 / 400


class Mesh(NamedTuple):
    """Elements along the axis, around it and through the wall."""

    along: int
    around: int
    through: int


@dataclass(frozen=True)
class Shape:
    """A tube along x that is linear between stations at `x`, with radii (stations,) about a `centre` (stations, 2)."""

    x: np.ndarray
    outer: np.ndarray
    inner: np.ndarray
    centre: np.ndarray

    @classmethod
    def random(cls, length: float, outer: float, inner: float, rng: np.random.Generator) -> Self:
        """30 to 50 stations, the ends among them, each with uniform radii and a centre uniform in a disc."""
        count, wall = int(rng.integers(_FEWEST_STATIONS, _MOST_STATIONS + 1)), outer - inner
        gaps = _SMALLEST_GAP + (1 - (count - 1) * _SMALLEST_GAP) * rng.dirichlet(np.ones(count - 1))
        x = np.concatenate([[0], gaps.cumsum()])
        # A narrow bore varies with its own radius, so that it never closes.
        scales = np.array([[wall], [min(wall, inner)]])
        radii = np.array([[outer], [inner]]) + scales * rng.uniform(-_RADIUS_RANGE, _RADIUS_RANGE, (2, count))
        offset, angle = wall * _LARGEST_OFFSET * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
        centre = offset[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
        return cls(length * x / x[-1], radii[0], radii[1], centre)

    def planes(self, layers: int) -> np.ndarray:
        """x (layers + 1,) of the planes of nodes: one at every station, and the layers as even as that allows."""
        gaps = np.diff(self.x)
        counts = np.ones(len(gaps), dtype=int)
        for _ in range(layers - len(gaps)):
            counts[(gaps / (counts + 0.5)).argmax()] += 1
        return np.interp(np.arange(counts.sum() + 1), [0, *counts.cumsum()], self.x)

    def nodes(self, mesh: Mesh) -> np.ndarray:
        """(along + 1, around, through + 1, 3). Each ring is a polygon with the area of its circle."""
        x, step = self.planes(mesh.along), 2 * np.pi / mesh.around
        outer, inner, *centre = (np.interp(x, self.x, one) for one in (self.outer, self.inner, *self.centre.T))
        radii = np.sqrt(step / np.sin(step)) * np.linspace(inner, outer, mesh.through + 1, axis=1)[:, None]
        angles = step * np.arange(mesh.around)[:, None]
        y, z = (one[:, None, None] + radii * turn(angles) for one, turn in zip(centre, (np.cos, np.sin), strict=True))
        return np.stack([np.broadcast_to(x[:, None, None], y.shape), y, z], -1)
