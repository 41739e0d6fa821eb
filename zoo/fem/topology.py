"""The outer faces of a mesh, its pieces, and simplices that draw it."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from zoo.fem.cells import CELLS, Cell, cell_with
from zoo.fem.mesh import Mesh


def pieces(mesh: Mesh) -> np.ndarray:
    """The piece (nodes,) that each node belongs to, counted from 0. Pieces share no node."""
    links = np.hstack([[cells[:, 0].repeat(cells.shape[1]), cells.ravel()] for cells in mesh.cells.values()])
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), (len(mesh.points),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def outer_faces(mesh: Mesh) -> Iterator[tuple[Cell, int, np.ndarray]]:
    """For each cell type and each of its faces, the cells (elements, nodes) in which no other element shares it."""
    salt = np.random.default_rng(0).integers(0, 2**60, len(mesh.points))
    sides = [(CELLS[name], face, cells) for name, cells in mesh.cells.items() for face in range(len(CELLS[name].faces))]
    keys = [salt[cells[:, cell.linear.faces[face]]].sum(1) for cell, face, cells in sides]
    unique, counts = np.unique(np.concatenate(keys), return_counts=True)
    for (cell, face, cells), key in zip(sides, keys, strict=True):
        yield cell, face, cells[np.isin(key, unique[counts == 1])]


def _face_map(cell: Cell, face: int) -> tuple[Cell, np.ndarray]:
    """A face's own linear cell, and its corners (corners, dimensions) in the order of that cell."""
    corners = cell.nodes[cell.linear.faces[face]]
    if len(corners) == 4 and not np.allclose(corners[0] + corners[2], corners[1] + corners[3]):
        corners = corners[[0, 1, 3, 2]]
    return cell_with(cell.dimensions - 1, len(corners)), corners


def boundary_areas(mesh: Mesh, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (points, 3) on a boundary, and at each the outward normal (points, 3) times the area or length that it
    stands for. A surface element's normal follows its nodes by the right-hand rule.

    The boundary is the surface elements or outer faces whose nodes are all among `nodes`; if there are none, the outer
    edges of a surface. The rule is fine enough for elements of half the size.
    """
    member = np.isin(np.arange(len(mesh.points)), nodes)
    whole = [(CELLS[name], cells[member[cells].all(1)]) for name, cells in mesh.cells.items()]
    patches: list[tuple[Cell, int | None, np.ndarray]] = [
        (one, None, cells) for one, cells in whole if one.dimensions == 2
    ]
    if not any(len(cells) for *_, cells in patches):
        faces = outer_faces(mesh)
        patches = [(cell, face, cells[member[cells[:, cell.faces[face]]].all(1)]) for cell, face, cells in faces]
    points, areas = [], []
    for cell, face, cells in patches:
        flat, corners = (cell.linear, cell.linear.nodes) if face is None else _face_map(cell, face)
        on_face, weights = flat.rule(4 * cell.order)
        local = flat.values(on_face) @ corners
        axes = cell.slopes(local).mT @ mesh.points[cells][:, None]
        tangents = flat.slopes(on_face).mT @ corners @ axes
        if face is None:
            normals = np.cross(axes[..., 0, :], axes[..., 1, :])
        else:
            normals = np.linalg.pinv(axes) @ cell.bounds[0][face]
        sizes = np.sqrt(np.linalg.det(tangents @ tangents.mT).clip(0)) * weights
        points.append((cell.values(local) @ mesh.points[cells]).reshape(-1, 3))
        areas.append((normals * (sizes / np.linalg.norm(normals, axis=-1).clip(1e-300))[..., None]).reshape(-1, 3))
    return np.vstack(points), np.vstack(areas)


def boundary_rule(mesh: Mesh, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points (points, 3) on a boundary, and the share (points,) of it that each stands for.

    They are those of `boundary_areas`, or the nodes themselves if they make no face or edge.
    """
    points, areas = boundary_areas(mesh, nodes)
    if not len(points):
        return mesh.points[nodes], np.full(len(nodes), 1 / len(nodes))
    sizes = np.linalg.norm(areas, axis=1)
    return points, sizes / sizes.sum()


@cache
def _simplices(cell: Cell, face: int | None) -> np.ndarray:
    """Simplices between the nodes of a cell, or of one of its faces."""
    nodes = np.arange(len(cell.nodes)) if face is None else cell.faces[face]
    local = cell.nodes[nodes] - cell.nodes[nodes].mean(0)
    if face is not None:
        local = local @ np.linalg.svd(local)[2][:-1].T
    found = Delaunay(local).simplices if len(nodes) > local.shape[1] + 1 else np.arange(len(nodes))[None]
    volumes = np.linalg.det(local[found[:, 1:]] - local[found[:, :1]])
    found = np.where(volumes[:, None] < 0, found[:, [1, 0, *range(2, found.shape[1])]], found)
    return nodes[found[np.abs(volumes) > 1e-9]]


def simplices(mesh: Mesh) -> np.ndarray:
    """Tetrahedra (n, 4) or triangles (n, 3) between the nodes, which fill the mesh. They need not conform."""
    parts = [cells[:, _simplices(CELLS[name], None)] for name, cells in mesh.cells.items()]
    return np.vstack([part.reshape(-1, part.shape[-1]) for part in parts])


def surface_triangles(mesh: Mesh) -> np.ndarray:
    """Triangles (n, 3) between the nodes, which cover what can be seen of the mesh."""
    if CELLS[next(iter(mesh.cells))].dimensions == 2:
        return simplices(mesh)
    return np.vstack([cells[:, _simplices(cell, face)].reshape(-1, 3) for cell, face, cells in outer_faces(mesh)])
