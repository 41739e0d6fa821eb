"""What makes a mesh unfit to compute on. Each fault is named in the file's own numbers."""

import numpy as np
import torch

from zoo.errors import InputError
from zoo.fem.cells import CELLS
from zoo.fem.elements import THEORIES
from zoo.fem.mesh import Mesh, Theory
from zoo.fem.topology import pieces


def element_name(mesh: Mesh, element: int) -> str:
    return f"element {element + 1 if mesh.element_labels is None else mesh.element_labels[element]}"


def _refuse_elements(mesh: Mesh, bad: np.ndarray, fault: str) -> None:
    if bad.any():
        others = f", and so are {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(f"{element_name(mesh, int(bad.argmax()))} is {fault}{others}. Correct the mesh.")


def _overlapping(mesh: Mesh, signs: list[np.ndarray]) -> np.ndarray:
    """Of two plane elements on the same side of their common edge, the one that turns against most of the mesh."""
    edges, owners, first = [], [], 0
    for (name, cells), sign in zip(mesh.cells.items(), signs, strict=True):
        corners = cells[:, : len(CELLS[name].linear.nodes)]
        corners = np.where(sign[:, None] > 0, corners, corners[:, ::-1])
        edges.append((len(mesh.points) * corners + np.roll(corners, 1, 1)).ravel())
        owners.append(first + np.arange(len(cells)).repeat(corners.shape[1]))
        first += len(cells)
    _, edge, counts = np.unique(np.concatenate(edges), return_inverse=True, return_counts=True)
    overlapping, sign = np.isin(np.arange(first), np.concatenate(owners)[counts[edge] > 1]), np.concatenate(signs)
    turned = overlapping & (sign * sign.sum() < 0)
    return turned if turned.any() else overlapping


def refuse_inverted(mesh: Mesh, theory: Theory) -> None:
    """A plane element may be numbered in either sense, if it does not fold over itself or a neighbour."""
    plane, smallest, signs = theory.startswith("plane"), [], []
    if plane and np.ptp(mesh.points[:, 2]) > 1e-6 * np.ptp(mesh.points, axis=0).max():
        raise InputError(f"the mesh does not lie in the x-y plane, which {theory} needs.")
    for cells in mesh.cells.values():
        elements = THEORIES[theory](torch.from_numpy(mesh.points), torch.from_numpy(cells))
        jacobians = elements.jacobians(elements.rule[0]).numpy()
        signs.append(np.sign(jacobians.sum(1)) if plane else np.ones(len(cells)))
        size = np.ptp(mesh.points[cells], axis=1).max(1) ** elements.dimensions
        smallest.append((jacobians * signs[-1][:, None]).min(1) - 1e-10 * size)
    _refuse_elements(mesh, ~(np.concatenate(smallest) > 0), "inverted or flat")
    if plane:
        _refuse_elements(mesh, _overlapping(mesh, signs), "folded over a neighbour")


def refuse_loose(mesh: Mesh, supported: np.ndarray) -> None:
    """Several pieces make one structure only if each has some of the `supported` nodes (a mask)."""
    piece = pieces(mesh)
    of_element = np.concatenate([piece[cells[:, 0]] for cells in mesh.cells.values()])
    sizes = np.bincount(of_element)
    if len(sizes) > 1 and len(loose := np.setdiff1d(piece, piece[supported])):
        smallest = loose[sizes[loose].argmin()]
        raise InputError(
            f"the mesh has {len(sizes)} pieces that share no node. The one with "
            f"{element_name(mesh, int((of_element == smallest).argmax()))} ({sizes[smallest]} in all) is loose. "
            "Merge the nodes where they touch, or remove it."
        )


def mechanism(mesh: Mesh, node: int) -> InputError:
    element = np.concatenate([(cells == node).any(1) for cells in mesh.cells.values()]).argmax()
    return InputError(
        f"the structure can move without straining, near {element_name(mesh, int(element))}. Look for parts that are "
        "joined at one node or edge only, or that lack a support."
    )
