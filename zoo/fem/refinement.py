"""Meshes made from another: with elements of half the size, or of a higher order. The geometry stays as it is."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from zoo.fem.cells import CELLS
from zoo.fem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Refinement:
    """A new `mesh`, the `interpolation` (new nodes, old nodes) onto it, and each new element's old one in `parents`."""

    mesh: Mesh
    interpolation: csr_array
    parents: np.ndarray

    def inherited(self, marks: np.ndarray) -> np.ndarray:
        """Which new nodes lie wholly between marked old ones, for a mask (old nodes, ...)."""
        return np.asarray(abs(self.interpolation) @ ~marks == 0)


def _resample(mesh: Mesh, plans: Mapping[str, tuple[str, np.ndarray]]) -> Refinement:
    """`plans` gives for each cell type the new one, and the nodes (children, nodes, dimensions) of its children.

    A new node is known by a hash of its old nodes and their weights, which neighbouring elements agree on. Positions
    would not do: the two faces of a crack have the same.
    """
    salt = np.random.default_rng(0).integers(0, 2**63, len(mesh.points), dtype=np.int64)
    keys, tables = [], []
    for name, cells in mesh.cells.items():
        weights = CELLS[name].values(plans[name][1].reshape(-1, CELLS[name].dimensions))
        tables.append(np.where(np.abs(weights) > 1e-9, weights, 0))
        # Odd factors keep all 64 bits. Powers of two would leave 40, and among a million nodes two could then merge.
        rounded = np.round(weights * 2**24).astype(np.int64)
        keys.append(salt[cells] @ (2 * rounded + (rounded != 0)).T)
    _, first, number = np.unique(np.concatenate([one.ravel() for one in keys]), return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[number]  # in the order of the elements, which keeps neighbours close
    first.sort()

    rows, blocks, parents, start, element = [], dict[str, list[np.ndarray]](), dict[str, list[np.ndarray]](), 0, 0
    for (name, cells), weights, key in zip(mesh.cells.items(), tables, keys, strict=True):
        owner, node = np.divmod(first[(start <= first) & (first < start + key.size)] - start, len(weights))
        ends = cells.shape[1] * np.arange(len(owner) + 1)
        rows.append(csr_array((weights[node].ravel(), cells[owner].ravel(), ends), (len(owner), len(mesh.points))))
        new, nodes = plans[name]
        blocks.setdefault(new, []).append(number[start : start + key.size].reshape(-1, nodes.shape[1]))
        parents.setdefault(new, []).append(element + np.arange(len(cells)).repeat(len(nodes)))
        start, element = start + key.size, element + len(cells)
    interpolation = csr_array(vstack(rows))
    interpolation.eliminate_zeros()
    parent = np.concatenate([part for parts in parents.values() for part in parts])
    reach = abs(interpolation)
    finer = Mesh(
        interpolation @ mesh.points,
        {name: np.vstack(parts) for name, parts in blocks.items()},
        {name: np.flatnonzero(np.isin(parent, members)) for name, members in mesh.regions.items()},
        {
            name: np.flatnonzero(reach @ ~np.isin(np.arange(len(mesh.points)), members) == 0)
            for name, members in mesh.boundaries.items()
        },
        element_labels=(np.arange(mesh.elements) + 1 if mesh.element_labels is None else mesh.element_labels)[parent],
    )
    return Refinement(finer, interpolation, parent)


def halved(mesh: Mesh) -> Refinement:
    """Each edge is cut in two, so a volume gets eight children and a surface four."""
    cells = [CELLS[name] for name in mesh.cells]
    return _resample(mesh, {cell.name: (cell.name, cell.linear.values(cell.nodes) @ cell.children) for cell in cells})


def converted(mesh: Mesh, names: Mapping[str, str]) -> Refinement:
    """With the cell types that `names` maps replaced by others of the same shape."""
    targets = {name: CELLS[names.get(name, name)] for name in mesh.cells}
    return _resample(mesh, {name: (cell.name, cell.nodes[None]) for name, cell in targets.items()})
