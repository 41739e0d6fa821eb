"""Reference cells: their nodes in VTK's order, shape functions, quadrature rules, faces and subdivisions.

A cell is a product of simplices. A line spans [−1, 1], and a triangle or a tetrahedron has unit legs from the origin.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import block_diag
from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

Rule = tuple[np.ndarray, np.ndarray]
"""Quadrature points (points, dimensions) in a reference cell, and their weights (points,)."""


def _simplex_rule(dimensions: int, degree: int) -> Rule:
    if dimensions == 1:
        points, weights = leggauss(degree // 2 + 1)
        return points[:, None], weights
    if dimensions == 2:
        points, weights = get_quadrature_tri(degree + (degree == 3))
    else:  # the rules between these two have negative weights
        points, weights = get_quadrature_tet(2 if degree <= 2 else 6)
    return points.T, weights


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each row of `left` beside each row of `right`, which runs fastest."""
    return np.hstack([left.repeat(len(right), 0), np.tile(right, (len(left), 1))])


@dataclass(frozen=True, eq=False)
class Cell:
    """name: as in meshio. simplices: the dimensions of its factors, such as (2, 1) for a wedge.

    nodes: (nodes, dimensions), the corners first. exponents: the same shape, the monomials of its shape functions.
    """

    name: str
    simplices: tuple[int, ...]
    order: int
    nodes: np.ndarray
    exponents: np.ndarray

    @property
    def dimensions(self) -> int:
        return sum(self.simplices)

    @cached_property
    def linear(self) -> "Cell":
        """The cell of its corners."""
        return next(cell for cell in CELLS.values() if cell.simplices == self.simplices and cell.order == 1)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.inv(self._monomials(self.nodes, self.exponents))

    def _monomials(self, local: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        powers = [np.vander(one, self.order + 1, increasing=True) for one in local.T]
        return reduce(np.multiply, (table[:, column] for table, column in zip(powers, exponents.T, strict=True)))

    def values(self, local: np.ndarray) -> np.ndarray:
        """The shape functions (points, nodes) at `local` (points, dimensions)."""
        return np.asarray(self._monomials(local, self.exponents) @ self._coefficients)

    def slopes(self, local: np.ndarray) -> np.ndarray:
        """Their derivatives (points, nodes, dimensions)."""
        lowered = [np.maximum(self.exponents - unit, 0) for unit in np.eye(self.dimensions, dtype=int)]
        parts = [self._monomials(local, one) * power for one, power in zip(lowered, self.exponents.T, strict=True)]
        return np.stack([part @ self._coefficients for part in parts], -1)

    def rule(self, degree: int) -> Rule:
        """Exact up to that degree in each factor (up to 5 in a tetrahedron). The last factor runs fastest."""
        points, weights = zip(*(_simplex_rule(one, degree) for one in self.simplices), strict=True)
        return reduce(_times, points), reduce(np.kron, weights)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A (faces, dimensions) and b (faces,), with A ξ ≤ b inside the cell."""
        normals = [[[-1.0], [1.0]] if one == 1 else np.vstack([-np.eye(one), np.ones(one)]) for one in self.simplices]
        limits = [np.ones(2) if one == 1 else np.eye(one + 1)[-1] for one in self.simplices]
        return block_diag(*normals), np.concatenate(limits)

    @cached_property
    def faces(self) -> list[np.ndarray]:
        """The nodes on each face, or on each edge of a surface. Its corners come first."""
        normals, limits = self.bounds
        return [np.flatnonzero(on) for on in np.isclose(self.nodes @ normals.T, limits).T]

    @cached_property
    def children(self) -> np.ndarray:
        """The corners (children, corners, dimensions) of the cells of half its size that fill it."""
        corners = self.linear.nodes
        children = list((corners[:, None] + corners) / 2)
        if self.simplices[0] == 2:  # the middle triangle is the whole one, turned about its centroid
            middles = [np.hstack([(1 - corners[:, :2]) / 2, one[:, 2:]]) for one in children[::3]]
            children += middles
        if self.simplices == (3,):  # the inner octahedron, cut along one diagonal
            ring = [(0, 1), (1, 2), (2, 3), (0, 3)]
            for first, second in zip(ring, ring[1:] + ring[:1], strict=True):
                inner = corners[np.array([(0, 2), (1, 3), first, second])].mean(1)
                children.append(inner if np.linalg.det(inner[1:] - inner[0]) > 0 else inner[[1, 0, 2, 3]])
        return np.array(children)


def _cell(name: str, simplices: tuple[int, ...], order: int, corners: list, between: str = "") -> Cell:
    """`between` has a word for each further node: the digits of the corners whose mean it is."""
    nodes = np.array(corners, float)
    nodes = np.vstack([nodes, *(nodes[[int(digit) for digit in word]].mean(0) for word in between.split())])
    exponents = np.array(list(product(range(order + 1), repeat=nodes.shape[1])))
    degrees = np.stack([part.sum(1) for part in np.split(exponents, np.cumsum(simplices)[:-1], 1)], 1)
    kept = degrees.max(1) <= order
    if kept.sum() > len(nodes):  # serendipity cells are quadratic in one factor at a time
        kept &= (degrees == 2).sum(1) <= 1
    return Cell(name, simplices, order, nodes, exponents[kept])


_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_QUAD = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
_TETRA = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
_WEDGE, _BRICK = ([(*corner, z) for z in (-1, 1) for corner in base] for base in (_TRIANGLE, _QUAD))
_BRICK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
_THIRDS = [node for node in product((-1, -1 / 3, 1 / 3, 1), repeat=3) if node not in _BRICK]

CELLS = {
    cell.name: cell
    for cell in (
        _cell("line", (1,), 1, [(-1,), (1,)]),
        _cell("line3", (1,), 2, [(-1,), (1,)], "01"),
        _cell("triangle", (2,), 1, _TRIANGLE),
        _cell("triangle6", (2,), 2, _TRIANGLE, "01 12 20"),
        _cell("quad", (1, 1), 1, _QUAD),
        _cell("quad8", (1, 1), 2, _QUAD, "01 12 23 30"),
        _cell("quad9", (1, 1), 2, _QUAD, "01 12 23 30 02"),
        _cell("tetra", (3,), 1, _TETRA),
        _cell("tetra10", (3,), 2, _TETRA, "01 12 02 03 13 23"),
        _cell("wedge", (2, 1), 1, _WEDGE),
        _cell("wedge15", (2, 1), 2, _WEDGE, "01 12 20 34 45 53 03 14 25"),
        _cell("hexahedron", (1, 1, 1), 1, _BRICK),
        _cell("hexahedron20", (1, 1, 1), 2, _BRICK, _BRICK_EDGES),
        _cell("hexahedron27", (1, 1, 1), 2, _BRICK, f"{_BRICK_EDGES} 07 16 05 27 02 46 06"),
        # Only our own meshes have it, so the order of its further nodes is ours.
        _cell("hexahedron64", (1, 1, 1), 3, _BRICK + _THIRDS),
    )
}


def cell_with(dimensions: int, nodes: int) -> Cell:
    return next(cell for cell in CELLS.values() if cell.nodes.shape == (nodes, dimensions))
