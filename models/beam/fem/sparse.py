"""The SciPy route of the solvers: sparse factorisations on the CPU, with adjoint gradients."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.fem.eigenpairs import inverse_gaps
from zoo_models.beam.fem.structure import Structure


class Factorisation:
    """The mixed form  −c σ + B u = 0,  Bᵀ σ = f  at one flexibility c (points,).

    Its condition number is about the square root of the stiffness matrix's, which a fine mesh of a slender
    beam needs, and the stresses σ come out in equilibrium to rounding.
    """

    def __init__(self, structure: Structure, flexibility: np.ndarray) -> None:
        self._structure = structure
        self._inertia = structure.mass @ structure.rigid
        strain = structure.strain[:, structure.unanchored]
        blocks = [[diags_array(-flexibility[structure.point]), strain], [strain.T, None]]
        self._factors = splu(block_array(blocks, format="csc"))

    def solve(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stresses (strains, ...) and displacements (dofs, ...) under loads (dofs, ...)."""
        structure = self._structure
        strains = len(structure.point)
        balanced = loads - self._inertia @ (structure.rigid.T @ loads)
        right = np.zeros((self._factors.shape[0], *loads.shape[1:]))
        right[strains:] = balanced[structure.unanchored]
        solution = self._factors.solve(right)
        moved = np.zeros(loads.shape)
        moved[structure.unanchored] = solution[strains:]
        return solution[:strains], moved - structure.rigid @ (self._inertia.T @ moved)


def _by_point(structure: Structure, products: np.ndarray) -> Tensor:
    return torch.from_numpy(np.bincount(structure.point, products.sum(1), structure.points))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, structure: Structure, flexibility: Tensor, loads: Tensor) -> Tensor:
        ctx.structure = structure
        ctx.factorisation = Factorisation(structure, flexibility.detach().numpy())
        ctx.stresses, displacements = ctx.factorisation.solve(loads.detach().numpy())
        return torch.from_numpy(displacements)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_displacements: Tensor) -> tuple[None, Tensor, Tensor]:
        stresses, adjoint = ctx.factorisation.solve(d_displacements.numpy())
        return None, _by_point(ctx.structure, stresses * ctx.stresses), torch.from_numpy(adjoint)


def _shape_adjoint(
    structure: Structure, flexibility: np.ndarray, values: Tensor, shapes: np.ndarray, d_shapes: np.ndarray
) -> np.ndarray:
    """v_i = Σ_{j≠i} φ_j φ_jᵀ g_i / (λ_i − λ_j): a sum over the known modes, a bordered solve for the rest."""
    known = np.hstack([structure.rigid, shapes])
    all_values = torch.cat([values.new_zeros(structure.rigid.shape[1]), values])
    adjoint = known @ (inverse_gaps(all_values, values).numpy() * (known.T @ d_shapes))
    stiffness = structure.strain.T @ diags_array(1 / flexibility[structure.point]) @ structure.strain
    for index in np.flatnonzero(d_shapes.any(0)):
        value = float(values[index])
        border = csr_array(value * (structure.mass @ known))
        bordered = block_array([[value * structure.mass - stiffness, border], [border.T, None]], format="csc")
        right = np.concatenate([d_shapes[:, index], np.zeros(known.shape[1])])
        adjoint[:, index] += splu(bordered).solve(right)[: structure.dofs]
    return adjoint


class _Modes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, structure: Structure, flexibility: Tensor, count: int) -> tuple[Tensor, Tensor]:
        factorisation = Factorisation(structure, flexibility.detach().numpy())
        inverse = LinearOperator(structure.mass.shape, lambda load: factorisation.solve(load)[1], dtype=float)
        # ARPACK would otherwise start from its own random state, and results would not repeat.
        start = np.random.default_rng(0).standard_normal(structure.dofs)
        # With OPinv given, the first argument only sets the size.
        values, shapes = eigsh(inverse, count, structure.mass, sigma=0.0, OPinv=inverse, v0=start)
        order = np.argsort(values)
        output = torch.from_numpy(values[order]), torch.from_numpy(shapes[:, order])
        ctx.structure = structure
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(flexibility, *output)
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_values: Tensor | None, d_shapes: Tensor | None) -> tuple[None, Tensor, None]:
        structure = ctx.structure
        flexibility, values, shapes = (saved.detach() for saved in ctx.saved_tensors)
        adjoint = np.zeros(shapes.shape) if d_values is None else (shapes * d_values).numpy()
        if d_shapes is not None:
            adjoint += _shape_adjoint(structure, flexibility.numpy(), values, shapes.numpy(), d_shapes.numpy())
        products = (structure.strain @ adjoint) * (structure.strain @ shapes.numpy())
        return None, -_by_point(structure, products) / flexibility**2, None


def solve(structure: Structure, flexibility: Tensor, loads: Tensor) -> Tensor:
    each = [_Solve.apply(structure, one, loads) for one in flexibility.reshape(-1, structure.points)]
    return torch.stack(each).reshape(*flexibility.shape[:-1], *loads.shape)


def modes(structure: Structure, flexibility: Tensor, count: int) -> tuple[Tensor, Tensor]:
    each = [_Modes.apply(structure, one, count) for one in flexibility.reshape(-1, structure.points)]
    values, shapes = (torch.stack(parts) for parts in zip(*each, strict=True))
    batch = flexibility.shape[:-1]
    return values.reshape(*batch, count), shapes.reshape(*batch, structure.dofs, count)
