"""Triangle meshes with named boundaries."""

from pathlib import Path

import numpy as np
import skfem
from scipy.spatial import Delaunay

from zoo.errors import InputError
from zoo.fem.formats import read_deck
from zoo.fem.formats.draft import MeshWithEdges

_TRIANGLES = {"triangle": [[0, 1, 2]], "triangle6": [[0, 1, 2]]}
_TRIANGLES |= {name: [[0, 1, 2], [0, 2, 3]] for name in ("quad", "quad8", "quad9")}


def _mesh(points: np.ndarray, triangles: np.ndarray) -> tuple[skfem.MeshTri, np.ndarray]:
    """The mesh without its unused points, and each point's new number or −1."""
    used = np.unique(triangles)
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    return skfem.MeshTri(np.ascontiguousarray(points[used].T), np.ascontiguousarray(number[triangles].T)), number


def plate_with_hole(width: float, height: float, radius: float, size: float) -> skfem.MeshTri:
    """[0, width] × [0, height] less a central disc, with the boundaries left, right, bottom, top and hole."""
    across, rows = max(2, round(width / size)), max(2, round(height / size / 0.87))
    even = np.linspace(0, width, across + 1)
    staggered = np.concatenate([[0], (even[1:] + even[:-1])[1:-1] / 2 if across > 2 else even[1:-1], [width]])
    lines = [staggered if row % 2 and row < rows else even for row in range(rows + 1)]
    points = np.vstack([np.column_stack([x, np.full(len(x), height * row / rows)]) for row, x in enumerate(lines)])
    centre = np.array([width, height]) / 2

    def distance(places: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(places - centre, axis=-1))

    if radius:
        angles = np.linspace(0, 2 * np.pi, max(12, round(2 * np.pi * radius / size)), endpoint=False)
        outer = np.isclose(np.abs(points - centre), centre).any(1)
        circle = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        points = np.vstack([points[outer | (distance(points) > radius + 0.55 * size)], circle])
    triangles = Delaunay(points).simplices
    mesh, _ = _mesh(points, triangles[distance(points[triangles]).max(1) > radius * (1 + 1e-9)])
    slack = 1e-9 * max(width, height)
    return mesh.with_boundaries(
        {
            "left": lambda x: x[0] < slack,
            "right": lambda x: x[0] > width - slack,
            "bottom": lambda x: x[1] < slack,
            "top": lambda x: x[1] > height - slack,
            **({"hole": lambda x: distance(x.T) < radius + slack} if radius else {}),
        }
    )


def read_triangles(path: Path) -> skfem.MeshTri:
    """A plane mesh, in metres unless the file states its unit, with its nodes in the file's order.

    Quadrilaterals are split, and only the corners of curved elements are kept. A boundary is the lines of a group, or
    else the outer edges between the nodes of a set.
    """
    deck = read_deck(path)
    source, points = deck.mesh, deck.mesh.points * (deck.unit or 1)
    if deck.theory == "solid":
        kinds = ", ".join(source.cells)
        raise InputError(f"{path}: needs to be a plane mesh of triangles or quadrilaterals, but holds {kinds}.")
    if not np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points):
        raise InputError(f"{path}: the mesh does not lie in the x-y plane.")
    parts = [nodes[:, corners] for kind, nodes in source.cells.items() for corners in _TRIANGLES[kind]]
    triangles = np.unique(np.sort(np.vstack(parts), 1), axis=0)
    sides = points[triangles[:, 1:], :2] - points[triangles[:, :1], :2]
    if not (np.abs(np.linalg.det(sides)) > 1e-10 * np.square(sides).sum((1, 2))).all():
        raise InputError(f"{path}: an element has no area.")
    mesh, number = _mesh(points[:, :2], triangles)

    lines, outer = source.edges if isinstance(source, MeshWithEdges) else {}, mesh.boundary_facets()
    code = np.array([mesh.nvertices, 1], np.int64)
    boundaries = {}
    for name, nodes in source.boundaries.items():
        if name in lines:
            facets = np.flatnonzero(np.isin(np.sort(mesh.facets.T) @ code, np.sort(number[lines[name]]) @ code))
        else:
            facets = outer[np.isin(mesh.facets[:, outer], number[nodes]).all(0)]
        if len(facets):
            boundaries[name] = facets
    return mesh.with_boundaries(boundaries)
