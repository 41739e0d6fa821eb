"""The topology of the cell types, in VTK's node order."""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np


@dataclass(frozen=True)
class Cell:
    """Corners come first, then a node for each of the `edges` if the cell is quadratic, then faces and the centre."""

    dimension: int
    corners: int
    nodes: int
    edges: tuple[tuple[int, int], ...] = ()


def _ring(*corners: int) -> tuple[tuple[int, int], ...]:
    return tuple(zip(corners, corners[1:] + corners[:1], strict=True))


_TETRA = (*_ring(0, 1, 2), (0, 3), (1, 3), (2, 3))
_WEDGE = (*_ring(0, 1, 2), *_ring(3, 4, 5), (0, 3), (1, 4), (2, 5))
_HEXAHEDRON = (*_ring(0, 1, 2, 3), *_ring(4, 5, 6, 7), (0, 4), (1, 5), (2, 6), (3, 7))
CELLS = {
    "vertex": Cell(0, 1, 1),
    "line": Cell(1, 2, 2, ((0, 1),)),
    "line3": Cell(1, 2, 3, ((0, 1),)),
    "triangle": Cell(2, 3, 3, _ring(0, 1, 2)),
    "triangle6": Cell(2, 3, 6, _ring(0, 1, 2)),
    "quad": Cell(2, 4, 4, _ring(0, 1, 2, 3)),
    "quad8": Cell(2, 4, 8, _ring(0, 1, 2, 3)),
    "quad9": Cell(2, 4, 9, _ring(0, 1, 2, 3)),
    "tetra": Cell(3, 4, 4, _TETRA),
    "tetra10": Cell(3, 4, 10, _TETRA),
    "wedge": Cell(3, 6, 6, _WEDGE),
    "wedge15": Cell(3, 6, 15, _WEDGE),
    "wedge18": Cell(3, 6, 18, _WEDGE),
    "hexahedron": Cell(3, 8, 8, _HEXAHEDRON),
    "hexahedron20": Cell(3, 8, 20, _HEXAHEDRON),
    "hexahedron27": Cell(3, 8, 27, _HEXAHEDRON),
}
# The faces whose centres are nodes 20 to 25 of a hexahedron.
FACE_CENTRES = ({0, 3, 4, 7}, {1, 2, 5, 6}, {0, 1, 4, 5}, {2, 3, 6, 7}, {0, 1, 2, 3}, {4, 5, 6, 7})
_CUBE = np.array([[x, y, z] for z in (-1, 1) for x, y in ((-1, -1), (1, -1), (1, 1), (-1, 1))])
# For each number of corners: the linear and quadratic type that it collapses to, and which corners then coincide.
_COLLAPSES: dict[tuple[int, int], list[tuple[str, str, tuple[int, ...]]]] = {
    (2, 4): [("triangle", "triangle6", (0, 1, 2, 2))],
    (3, 8): [
        ("wedge", "wedge15", (0, 1, 2, 2, 3, 4, 5, 5)),
        ("tetra", "tetra10", (0, 1, 2, 2, 3, 3, 3, 3)),
    ],
}


def with_corners(kind: str, corners: list[int]) -> list[int]:
    """The order of the corners and mid-side nodes of a cell whose corners are taken in a new order."""
    cell = CELLS[kind]
    if cell.nodes == cell.corners:
        return corners
    sides = [set(edge) for edge in cell.edges]
    return corners + [cell.corners + sides.index({corners[a], corners[b]}) for a, b in cell.edges]


def face_nodes(kind: str, corners: set[int]) -> list[int]:
    """All nodes of the face or edge with these corners."""
    cell = CELLS[kind]
    middles = [cell.corners + index for index, edge in enumerate(cell.edges) if corners.issuperset(edge)]
    centre = [20 + FACE_CENTRES.index(corners)] if kind == "hexahedron27" else []
    return [node for node in (*sorted(corners), *middles, *centre) if node < cell.nodes]


@cache
def _rotations(corners: int) -> list[list[int]]:
    """The renumberings of a square's or cube's corners that keep its orientation."""
    if corners == 4:
        return [[(first + step) % 4 for step in range(4)] for first in range(4)]
    turns = (np.eye(3)[list(axes)] * signs for axes in permutations(range(3)) for signs in product((1, -1), repeat=3))
    return [(_CUBE @ turn @ _CUBE.T).argmax(1).tolist() for turn in turns if np.linalg.det(turn) > 0]


def collapsed(kind: str, nodes: list[int]) -> tuple[str, list[int]] | None:
    """The type that a cell with these repeated corner `nodes` is, and the columns that hold its nodes."""
    cell = CELLS[kind]
    for linear, quadratic, pattern in _COLLAPSES.get((cell.dimension, cell.corners), []):
        for rotation in _rotations(cell.corners):
            turned = [nodes[corner] for corner in rotation]
            distinct = list(dict.fromkeys(turned))
            if tuple(map(distinct.index, turned)) != pattern:
                continue
            columns = [nodes.index(node) for node in distinct]
            if cell.nodes == cell.corners:
                return linear, columns
            sides = [{nodes[a], nodes[b]} for a, b in cell.edges]
            return quadratic, columns + [
                cell.corners + sides.index({distinct[a], distinct[b]}) for a, b in CELLS[quadratic].edges
            ]
    return None
