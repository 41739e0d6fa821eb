"""The closed surface in an STL file, as text or binary, meshed into a solid."""

import re
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from zoo.errors import InputError

from .cad import meshed
from .draft import Draft

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_FEWEST_FACETS = 100
# From which angle between facets an edge is a crease, the least share of the area in a patch between creases, and from
# which angle a bend in a crease is a corner. The first suits a drawing, and the others ever rougher scans.
_ATTEMPTS = ((35, 1e-7, 35), (35, 2e-3, 180), (15, 5e-3, 180), (180, 0, 180))


def is_binary(content: bytes) -> bool:
    """Its header may say anything, so only its length tells. Some writers add a few bytes."""
    count = int.from_bytes(content[80:84], "little")
    return count > 0 and 0 <= len(content) - 84 - _FACET.itemsize * count < _FACET.itemsize


def read(path: Path, content: bytes, size: float | None) -> Draft:
    points, triangles = _welded(_corners(path, content))
    points, triangles, shell = _subdivided(points, *_oriented(path, points, triangles))
    corners = points[triangles] - points.mean(0)
    volumes = np.abs(np.bincount(shell, np.linalg.det(corners))) / 6
    outer = volumes.argmax()
    for other in np.flatnonzero(np.arange(len(volumes)) != outer):
        if not _encloses(corners[shell == outer] - corners[shell == other][0].mean(0)):
            raise InputError(f"{path}: holds several separate bodies. Keep one, or join them into one surface.")
    volume = 2 * volumes[outer] - volumes.sum()  # the other shells are cavities
    if not volume > 1e-12 * np.ptp(points, axis=0).max() ** 3:
        raise InputError(f"{path}: the surface encloses no volume.")
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    area = np.linalg.norm(normals, axis=1).sum()
    surface = {"points": points, "triangles": triangles, "volume": volume, "area": area}
    return meshed(
        path,
        size,
        (
            surface | {"creases": _creases(triangles, normals, angle, share * area), "corner": corner}
            for angle, share, corner in _ATTEMPTS
        ),
    )


def _sides(triangles: np.ndarray) -> np.ndarray:
    return np.stack([triangles, np.roll(triangles, -1, 1)], -1).reshape(-1, 2)


def _creases(triangles: np.ndarray, normals: np.ndarray, angle: float, smallest: float) -> np.ndarray:
    """The edges between the smooth patches of a surface. `normals` are as long as their triangles' areas.

    Gmsh's own search fails on a crease that fades out, and makes slivers of the specks along a scan's edges. So only
    creases that part two patches count, and a patch of less than the `smallest` area joins its neighbours.
    """
    sides, areas = np.sort(_sides(triangles)), np.linalg.norm(normals, axis=1)
    pairs = np.lexsort(sides.T).reshape(-1, 2)
    first, second = pairs.T // 3
    cosines = np.nan_to_num((normals[first] * normals[second]).sum(1) / (areas[first] * areas[second]))
    smooth = cosines >= np.cos(np.radians(angle)) - 1e-6
    patch = _components(len(triangles), first[smooth], second[smooth])
    patch[np.bincount(patch, areas)[patch] <= smallest] = -1
    here, there, cosines = np.append(first, second), np.append(second, first), np.tile(cosines, 2)
    while len(front := np.flatnonzero((patch[here] < 0) & (patch[there] >= 0))):
        front = front[cosines[front] >= np.median(cosines[front])]  # the flattest joints first
        patch[here[front]] = patch[there[front]]
    return sides[pairs[patch[first] != patch[second], 0]]


def _corners(path: Path, content: bytes) -> np.ndarray:
    if is_binary(content):
        corners = np.frombuffer(content, _FACET, int.from_bytes(content[80:84], "little"), 84)["corners"]
    else:
        text = content.lower()
        corners = np.array(re.findall(rb"vertex\s+(\S+)\s+(\S+)\s+(\S+)", text), float)
        if not len(corners) or len(corners) != 3 * text.count(b"endfacet") or b"endsolid" not in text[-1000:]:
            raise InputError(f"{path}: this STL file is damaged or cut short.")
    if not np.isfinite(corners).all():
        raise InputError(f"{path}: a coordinate is not a number.")
    return corners.reshape(-1, 3).astype(float)


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(first)), (first, second)), (count, count)), directed=False)[1]


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each facet has corners of its own, which rounding may have set apart."""
    points, which = np.unique(corners, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(1e-6 * np.ptp(points, axis=0).max(), output_type="ndarray")
    _, first, group = np.unique(_components(len(points), *pairs.T), return_index=True, return_inverse=True)
    triangles = group[which].reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, 1)).all(1)]
    return points[first], triangles[np.sort(np.unique(np.sort(triangles), axis=0, return_index=True)[1])]


def _oriented(path: Path, points: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The triangles of a closed surface, each facing as its neighbours do, and the shell that each is in."""
    count, sides = len(triangles), _sides(triangles)
    if not count:
        raise InputError(f"{path}: the surface encloses no volume.")
    edges, which, uses = np.unique(np.sort(sides), axis=0, return_inverse=True, return_counts=True)
    for faulty, cause in ((uses == 1, "is not closed: {} edges border a hole"), (uses > 2, "branches at {} edges")):
        if faulty.any():
            place = ", ".join(f"{x:.6g}" for x in points[edges[faulty][0]].mean(0))
            raise InputError(f"{path}: the surface {cause.format(faulty.sum())}, one of them at ({place}).")
    first, second = np.argsort(which, kind="stable").reshape(-1, 2).T
    opposed = sides[first, 0] == sides[second, 0]
    # Each triangle has a front and a back; walking across edges sorts them into the inside and the outside.
    faces = _components(
        2 * count,
        np.concatenate([first // 3, first // 3 + count]),
        np.concatenate([second // 3 + count * opposed, second // 3 + count * ~opposed]),
    ).reshape(2, count)
    if (faces[0] == faces[1]).any():
        raise InputError(f"{path}: the surface has no inside: it passes through itself.")
    shell = np.unique(faces.min(0), return_inverse=True)[1]
    return np.where((faces[0] > faces[1])[:, None], triangles[:, ::-1], triangles), shell


def _subdivided(points: np.ndarray, triangles: np.ndarray, shell: np.ndarray) -> tuple[np.ndarray, ...]:
    """Quarter the triangles of shells that have few. Gmsh tries for ever to part a shell of four."""
    while (few := np.bincount(shell)[shell] < _FEWEST_FACETS).any():
        edges, which = np.unique(np.sort(_sides(triangles[few])), axis=0, return_inverse=True)
        nodes = np.hstack([triangles[few], len(points) + which.reshape(-1, 3)])
        points = np.vstack([points, points[edges].mean(1)])
        triangles = np.vstack([triangles[~few], nodes[:, [0, 3, 5, 3, 1, 4, 5, 4, 2, 3, 4, 5]].reshape(-1, 3)])
        shell = np.append(shell[~few], shell[few].repeat(4))
    return points, triangles, shell


def _encloses(corners: np.ndarray) -> bool:
    """Whether a closed shell surrounds the origin, by the solid angles of van Oosterom and Strackee."""
    unit = corners / np.linalg.norm(corners, axis=2, keepdims=True)
    halves = np.arctan2(np.linalg.det(unit), 1 + (unit * np.roll(unit, 1, 1)).sum((1, 2)))
    return bool(abs(halves.sum()) > np.pi)
