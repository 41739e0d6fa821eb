"""Finding points in a mesh, to read a displacement there or to attach something."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from zoo.fem.cells import CELLS, Cell
from zoo.fem.mesh import Mesh

_STEPS = 14


@dataclass(frozen=True, eq=False)
class Located:
    """The `weights` (points, nodes) that interpolate at the nearest point of the body, and the `distances` to it.

    A point that no element comes near has no weights and an infinite distance.
    """

    weights: csr_array
    distances: np.ndarray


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


def locate(mesh: Mesh, points: np.ndarray, reach: float = 0.0) -> Located:
    """For `points` (points, 3) that lie in the mesh, or within `reach` of it."""
    distances, tree = np.full(len(points), np.inf), KDTree(points)
    widest = max(cells.shape[1] for cells in mesh.cells.values())
    weights, columns = np.zeros((len(points), widest)), np.zeros((len(points), widest), int)
    for name, cells in mesh.cells.items():
        nodes = mesh.points[cells]
        low, high = nodes.min(1), nodes.max(1)
        slack = reach + 0.1 * (high - low).max(1, keepdims=True)  # a curved face bulges beyond its nodes
        near = tree.query_ball_point((low + high) / 2, np.linalg.norm((high - low) / 2 + slack, axis=1))
        element = np.repeat(np.arange(len(cells)), [len(one) for one in near])
        point = np.concatenate(near).astype(int)
        gap = np.maximum(low[element] - points[point], points[point] - high[element]).clip(0)
        boxed = (gap <= slack[element]).all(1)
        if not boxed.any():
            continue
        element, point = element[boxed], point[boxed]
        values = CELLS[name].values(_nearest(CELLS[name], nodes[element], points[point]))
        found = np.linalg.norm((values[:, None] @ nodes[element])[:, 0] - points[point], axis=1)
        order = np.lexsort((found, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[found[best] < distances[point[best]]]
        rows, padding = point[best], ((0, 0), (0, widest - cells.shape[1]))
        distances[rows], weights[rows] = found[best], np.pad(values[best], padding)
        columns[rows] = np.pad(cells[element[best]], padding, "edge")
    matrix = csr_array(
        (weights.ravel(), columns.ravel(), widest * np.arange(len(points) + 1)), (len(points), len(mesh.points))
    )
    return Located(matrix, distances)
