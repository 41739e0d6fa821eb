"""The torch route of the solvers: dense, batched, on any device."""

import torch
from torch import Tensor

from zoo.fem.eigenpairs import largest_eigenpairs

from .structure import Structure


def solve(structure: Structure, flexibility: Tensor, loads: Tensor) -> Tensor:
    """u = P K⁻¹ Pᵀ f, where P = I − R Rᵀ M removes rigid-body motion and K is anchored against it."""
    device = flexibility.device
    kept = torch.as_tensor(structure.unanchored, device=device)
    strain = flexibility.new_tensor(structure.strain.toarray())[:, kept]
    rigid = flexibility.new_tensor(structure.rigid)
    inertia = flexibility.new_tensor(structure.mass @ structure.rigid)
    stiffness = strain.T @ (strain / flexibility[..., torch.as_tensor(structure.point, device=device), None])
    balanced = (loads - inertia @ (rigid.T @ loads))[kept]
    anchored = torch.linalg.solve_ex(stiffness, balanced.expand(*stiffness.shape[:-2], -1, -1)).result
    moved = anchored.new_zeros(*anchored.shape[:-2], *loads.shape).index_copy(-2, kept, anchored)
    return moved - rigid @ (inertia.T @ moved)


def modes(structure: Structure, flexibility: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """With M = L Lᵀ, the largest eigenvalues of Lᵀ K⁻¹ L are 1 / λ.

    In this form rounding is relative to the lowest mode, not to the highest of the mesh.
    """
    root = torch.linalg.cholesky(flexibility.new_tensor(structure.mass.toarray()))
    response = solve(structure, flexibility, root)
    inverse, vectors = largest_eigenpairs(root.T @ response, count)
    return 1 / inverse, response @ vectors / inverse[..., None, :]
