"""Meshes of a block and of a cylinder, in hexahedra."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from zoo.fem.cells import cell_with
from zoo.fem.mesh import Mesh

Division = int | np.ndarray
"""A number of equal elements along a side, or where they end, from 0 to 1."""


def grid_cells(numbers: np.ndarray, order: int = 1) -> np.ndarray:
    """The cells (elements, nodes) of a three-dimensional array of node numbers. To close a ring, repeat a layer."""
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (order + 1,) * 3)[::order, ::order, ::order]
    nodes = np.round((cell_with(3, (order + 1) ** 3).nodes + 1) * order / 2).astype(int)
    return np.ascontiguousarray(windows[..., *nodes.T].reshape(-1, len(nodes)))


def _line(division: Division, order: int) -> np.ndarray:
    """The nodes from 0 to 1."""
    edges = division if isinstance(division, np.ndarray) else np.linspace(0, 1, division + 1)
    return np.asarray(np.interp(np.arange(order * (len(edges) - 1) + 1) / order, np.arange(len(edges)), edges))


def block(lengths: Sequence[float], divisions: Sequence[Division], order: int) -> Mesh:
    """From the origin to `lengths`, with the faces x0, x1, y0, y1, z0 and z1. In its numbering z runs fastest."""
    axes = [length * _line(division, order) for length, division in zip(lengths, divisions, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:3])
    faces = {f"{name}{end}": numbers.take(-end, axis).ravel() for axis, name in enumerate("xyz") for end in (0, 1)}
    return Mesh(points.reshape(-1, 3), {cell_with(3, (order + 1) ** 3).name: grid_cells(numbers, order)}, {}, faces)


def cylinder(length: float, diameter: float, divisions: Sequence[Division], order: int) -> Mesh:
    """Along x from the origin, which is the centre of its end x0. The other faces are x1 and side.

    divisions: along x, along a quarter of the circumference, and from the square core to the side.
    """
    along, around, radial = (_line(division, order) for division in divisions)
    across = 2 * around - 1
    edge, arc = 0.4 * (1 + 1j * across), np.exp(1j * np.pi / 4 * across)
    sector = edge + radial[:, None] * (arc - edge)
    patches = [0.4 * (across[:, None] + 1j * across), *(sector * 1j**turn for turn in range(4))]
    listed = np.concatenate([patch.ravel() for patch in patches])
    plane = np.column_stack([listed.real, listed.imag])
    first, number = np.unique([min(same) for same in KDTree(plane).query_ball_point(plane, 1e-9)], return_inverse=True)
    layers = len(first) * np.arange(len(along))[:, None, None]
    numbers = np.split(number, np.cumsum([patch.size for patch in patches])[:-1])
    cells = [grid_cells(layers + one.reshape(patch.shape), order) for one, patch in zip(numbers, patches, strict=True)]
    x, section = along.repeat(len(first)), np.tile(plane[first], (len(along), 1))
    faces = {"x0": x == 0, "x1": x == 1, "side": np.hypot(*section.T) > 1 - 1e-9}
    return Mesh(
        np.column_stack([length * x, diameter / 2 * section]),
        {cell_with(3, (order + 1) ** 3).name: np.vstack(cells)},
        boundaries={name: np.flatnonzero(on) for name, on in faces.items()},
    )
