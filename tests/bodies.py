"""Meshes of any cell type, and bodies on them."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

from helpers import double
from zoo.fem.body import Body
from zoo.fem.cells import CELLS
from zoo.fem.materials import isotropic
from zoo.fem.mesh import Mesh
from zoo.fem.refinement import converted


def _fillings(cell):
    """The corners (cells, corners, dimensions) of linear cells that fill the unit cube."""
    if cell.simplices == (3,):
        paths = np.array([np.vstack([np.zeros(3), np.eye(3)[[*order]].cumsum(0)]) for order in permutations(range(3))])
        return np.where(np.linalg.det(paths[:, 1:])[:, None, None] > 0, paths, paths[:, [1, 0, 2, 3]])
    corners = cell.linear.nodes.clip(0)
    if cell.simplices[0] == 1:
        return corners[None]
    return np.array([corners, np.hstack([1 - corners[:, :2], corners[:, 2:]])])


def box_mesh(name, counts, lengths=(1, 1, 1), distortion=0.0):
    """Inner corners move at random by up to `distortion` of an element. The faces are x0, x1, y0 and so on."""
    cell, counts = CELLS[name], np.array(counts)
    grid = np.array(list(product(*map(range, counts + 1))))
    corners = np.array(list(product(*map(range, counts))))[:, None, None] + _fillings(cell).astype(int)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), counts + 1).reshape(-1, corners.shape[2])
    moved = grid + distortion * np.random.default_rng(0).uniform(-1, 1, grid.shape) * ((grid > 0) & (grid < counts))
    points = np.pad(moved / counts * lengths[: len(counts)], ((0, 0), (0, 3 - len(counts))))
    faces = {
        f"{'xyz'[axis]}{end}": np.flatnonzero(grid[:, axis] == end * count)
        for axis, count in enumerate(counts)
        for end in (0, 1)
    }
    return converted(Mesh(points, {cell.linear.name: cells}, {}, faces), {cell.linear.name: name}).mesh


def body_of(mesh, theory, *, modulus=1.0, poisson=0.3, density=1.0, thickness=1.0, **fixed):
    """Of exactly these cells. Each of `fixed` names a boundary and its directions, as in x0=[0, 1]."""
    mask, ones = np.zeros((len(mesh.points), 6), bool), np.ones(mesh.elements)
    for name, directions in fixed.items():
        mask[np.ix_(mesh.boundaries[name], list(directions))] = True
    elasticity = isotropic(double([modulus]), poisson).numpy()
    return Body(
        mesh,
        theory,
        elasticity,
        0 * ones.astype(int),
        density * ones,
        None if theory == "solid" else thickness * ones,
        mask,
    )


def mapped(mesh, function):
    return replace(mesh, points=np.column_stack(function(*mesh.points.T)))


def write_deck(path, mesh, more=""):
    """Of bricks, in mm, with regions and boundaries as sets. Returns the settings that name it."""
    lines = ["*NODE", *(f"{n}, {x:.9g}, {y:.9g}, {z:.9g}" for n, (x, y, z) in enumerate(1000 * mesh.points, 1))]
    lines += ["*ELEMENT, TYPE=C3D8, ELSET=ALL"]
    lines += [", ".join(map(str, [n, *cell + 1])) for n, cell in enumerate(*mesh.cells.values(), 1)]
    for keyword, sets in (("ELSET", mesh.regions), ("NSET", mesh.boundaries)):
        for name, members in sets.items():
            lines += [f"*{keyword}, {keyword}={name}", *map(str, members + 1)]
    path.write_text("\n".join([*lines, more]))
    return {"mesh": str(path), "mesh_unit": "mm"}


def chain(masses, springs):
    """The mass matrix of points in a row, and the stiffness matrix of each spring between them."""
    stretches = np.diff(np.eye(len(masses)), axis=0)
    return np.diag(masses), [spring * np.outer(one, one) for spring, one in zip(springs, stretches, strict=True)]
