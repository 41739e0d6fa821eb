"""Triangle meshes with named boundaries."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np
import skfem
from scipy.spatial import Delaunay

from zoo.errors import InputError

_MOST_BYTES = 100_000_000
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


def read_gmsh(path: Path) -> skfem.MeshTri:
    """A plane Gmsh mesh in metres. Quadrilaterals are split, and only the corners of curved elements are kept."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise OSError(0, f"a mesh may have {_MOST_BYTES // 10**6} MB at most")
        with contextlib.redirect_stderr(io.StringIO()):
            source = meshio.gmsh.read(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except Exception:  # the parser fails in many ways on a file of another kind
        cause = "is not a Gmsh mesh of version 2.2 or 4.1, is damaged, or was saved with Mesh.SaveAll"
        raise InputError(f"{path}: {cause}.") from None
    parts = [block.data[:, corners] for block in source.cells for corners in _TRIANGLES.get(block.type, [])]
    if not parts or any(block.dim == 3 for block in source.cells):
        kinds = ", ".join(dict.fromkeys(block.type for block in source.cells)) or "no elements"
        raise InputError(f"{path}: needs to be a plane mesh of triangles or quadrilaterals, but holds {kinds}.")
    if not np.ptp(source.points[:, 2]) <= 1e-9 * np.ptp(source.points):
        raise InputError(f"{path}: the mesh does not lie in the x-y plane.")
    # An element is listed once for each group that it is in.
    triangles = np.unique(np.sort(np.vstack(parts), 1), axis=0)
    sides = source.points[triangles[:, 1:], :2] - source.points[triangles[:, :1], :2]
    if not (np.abs(np.linalg.det(sides)) > 1e-10 * np.square(sides).sum((1, 2))).all():
        raise InputError(f"{path}: an element has no area.")
    mesh, number = _mesh(source.points[:, :2], triangles)

    facets = {tuple(sorted(pair)): index for index, pair in enumerate(mesh.facets.T)}
    boundaries = {}
    for name, (tag, dimensions) in source.field_data.items():
        # Version 4.1 negates the tag of a reversed curve, which meshio then leaves out of its set.
        members = [np.abs(tags) == tag for tags in source.cell_data.get("gmsh:physical", [])]
        for member, listed in zip(members, source.cell_sets.get(name, []), strict=False):
            member[listed] = True
        lines = [block.data[rows, :2] for block, rows in zip(source.cells, members, strict=False) if block.dim == 1]
        pairs = {tuple(sorted(pair)) for line in lines for pair in number[line]} & facets.keys()
        if dimensions == 1 and pairs:
            boundaries[name] = np.array(sorted(facets[pair] for pair in pairs))
    return mesh.with_boundaries(boundaries)
