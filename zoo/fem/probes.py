"""Finding points in a mesh, to read a displacement there or to attach something."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from zoo.fem.cells import CELLS, Cell
from zoo.fem.mesh import Mesh

_STEPS = 14
_POINTS_AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class Located:
    """The `weights` (points, nodes) that interpolate at the nearest point of the body, and the `distances` to it.

    A point that no element comes near has no weights and an infinite distance.
    Each lies in one of the `elements` (points,), at the `local` coordinates (points, 3).
    """

    weights: csr_array
    distances: np.ndarray
    elements: np.ndarray
    local: np.ndarray


def _nearest(cell: Cell, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The local coordinates (pairs, dimensions) closest to `points` (pairs, 3) in elements with `nodes` (pairs, n, 3).

    Gauss-Newton steps on the distance, with a heavy penalty on leaving the cell.
    """
    normals, limits = cell.bounds
    local = np.tile(cell.linear.nodes.mean(0), (len(points), 1))
    penalty = 1e7 * np.ptp(nodes, axis=1).max(1)[:, None] ** 2
    going = np.arange(len(points))
    for _ in range(_STEPS):
        here, corners = local[going], nodes[going]
        tangents = cell.slopes(here).mT @ corners
        miss = points[going] - (cell.values(here)[:, None] @ corners)[:, 0]
        beyond = here @ normals.T - limits
        weights = penalty[going] * (beyond > 0)
        matrix = tangents @ tangents.mT + (weights[:, None] * normals.T) @ normals
        matrix += 1e-20 * penalty[going, :, None] * np.eye(cell.dimensions)
        step = np.linalg.solve(matrix, tangents @ miss[..., None] - ((weights * beyond) @ normals)[..., None])[..., 0]
        length = np.abs(step).max(1)
        local[going] += step / np.maximum(length, 1)[:, None]
        if not len(going := going[length > 1e-11]):
            break
    # Whatever has not settled inside is drawn back towards the centre.
    centre = cell.linear.nodes.mean(0)
    excess = ((local - centre) @ normals.T / (limits - normals @ centre)).max(1, initial=1)
    return np.asarray(centre + (local - centre) / excess[:, None])


def _candidates(nodes: np.ndarray, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of an element and a point that lies near its box."""
    low, high = nodes.min(1), nodes.max(1)
    slack = reach + 0.1 * (high - low).max(1, keepdims=True)  # a curved face bulges beyond its nodes
    near = KDTree(points).query_ball_point((low + high) / 2, np.linalg.norm((high - low) / 2 + slack, axis=1))
    element = np.repeat(np.arange(len(nodes)), [len(one) for one in near])
    point = np.concatenate(near).astype(int)
    boxed = (np.maximum(low[element] - points[point], points[point] - high[element]) <= slack[element]).all(1)
    return element[boxed], point[boxed]


def _rows(mesh: Mesh, elements: np.ndarray, local: np.ndarray, values: Callable[..., np.ndarray]) -> csr_array:
    """(points, nodes), from `values`(cell, its nodes' positions, local) (points, nodes of one)."""
    widest, start = max(cells.shape[1] for cells in mesh.cells.values()), 0
    entries, columns = np.zeros((len(local), widest)), np.zeros((len(local), widest), np.int32)
    for name, cells in mesh.cells.items():
        cell, own = CELLS[name], np.flatnonzero((start <= elements) & (elements < start + len(cells)))
        for rows in np.split(own, np.arange(_POINTS_AT_ONCE, len(own), _POINTS_AT_ONCE)):
            nodes = cells[elements[rows] - start]
            entries[rows, : cells.shape[1]] = values(cell, mesh.points[nodes], local[rows, : cell.dimensions])
            columns[rows] = np.pad(nodes, ((0, 0), (0, widest - cells.shape[1])), "edge")
        start += len(cells)
    ends = widest * np.arange(len(local) + 1)
    return csr_array((entries.ravel(), columns.ravel(), ends), (len(local), len(mesh.points)))


def locate(mesh: Mesh, points: np.ndarray, reach: float = 0.0) -> Located:
    """For `points` (points, 3) that lie in the mesh, or within `reach` of it.

    Each point first tries the element with the nearest centre, and few need more.
    """
    distances, elements, local = np.full(len(points), np.inf), np.full(len(points), -1), np.zeros((len(points), 3))
    inside, start = 1e-9 * np.ptp(mesh.points, axis=0).max(), 0
    for name, cells in mesh.cells.items():
        cell, nodes, centres = CELLS[name], mesh.points[cells], mesh.points[cells].mean(1)
        element, point = _candidates(nodes, points, reach)
        order = np.lexsort((np.linalg.norm(centres[element] - points[point], axis=1), point))
        element, point = element[order], point[order]
        ranks = np.arange(len(point)) - np.searchsorted(point, point)
        gaps = np.maximum(nodes.min(1)[element] - points[point], points[point] - nodes.max(1)[element]).max(1)
        bulges = _bulges(cell, nodes)[element]
        for rank in range(ranks.max(initial=-1) + 1):
            pairs = np.flatnonzero(ranks == rank)
            pairs = pairs[distances[point[pairs]] > (gaps[pairs] - bulges[pairs]).clip(inside)]
            for some in np.split(pairs, np.arange(_POINTS_AT_ONCE, len(pairs), _POINTS_AT_ONCE)) if len(pairs) else ():
                rows, corners = point[some], nodes[element[some]]
                here = _nearest(cell, corners, points[rows])
                found = np.linalg.norm((cell.values(here)[:, None] @ corners)[:, 0] - points[rows], axis=1)
                rows = rows[better := found < distances[rows]]
                distances[rows], elements[rows] = found[better], start + element[some][better]
                local[rows, : cell.dimensions] = here[better]
        start += len(cells)
    return Located(_rows(mesh, elements, local, lambda cell, _, at: cell.values(at)), distances, elements, local)


def _bulges(cell: Cell, nodes: np.ndarray) -> np.ndarray:
    """How far each element may reach beyond the box of its nodes: not at all if its edges are straight."""
    straight = cell.linear.values(cell.nodes) @ nodes[:, : len(cell.linear.nodes)]
    return np.asarray(5 * np.abs(nodes - straight).max((1, 2)))


def gradients(mesh: Mesh, located: Located) -> list[csr_array]:
    """The weights (points, nodes) that give the derivatives along x, y and z there; on a surface, within it."""

    def along(axis: int, cell: Cell, nodes: np.ndarray, local: np.ndarray) -> np.ndarray:
        slopes = cell.slopes(local)
        tangents = slopes.mT @ nodes
        return np.asarray(slopes @ np.linalg.solve(tangents @ tangents.mT, tangents[..., axis, None]))[..., 0]

    return [_rows(mesh, located.elements, located.local, partial(along, axis)) for axis in range(3)]
