"""The static solve and the eigenproblem of a `System`, differentiable in its parameters by their adjoints.

The sparse work is done on the CPU, one set of parameters at a time. Results are on the parameters' device.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.fem.affine import Solved, System
from zoo.fem.eigenpairs import inverse_gaps
from zoo.fem.lanczos import conjugate_gradients, lowest_modes


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: System, parameters: Tensor, loads: Tensor) -> Tensor:
        ctx.system, ctx.parameters, ctx.loads = system, parameters.detach().numpy().copy(), loads.detach().numpy()
        ctx.solved = system.at(ctx.parameters)
        ctx.displacements = ctx.solved.solve(ctx.loads)
        return torch.from_numpy(ctx.displacements.copy())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_displacements: Tensor) -> tuple[None, Tensor, Tensor]:
        slope, rigid = d_displacements.numpy(), ctx.solved.rigid
        adjoint = ctx.solved.solve(slope)
        gradient = ctx.system.stiffness_slopes(ctx.parameters, adjoint, ctx.displacements)
        # The mass of a free body decides which inertia balances a load.
        motions = rigid @ (rigid.T @ np.hstack([slope, ctx.loads]))
        gradient = gradient + ctx.system.mass_slopes(ctx.parameters, motions, np.hstack([ctx.displacements, adjoint]))
        return None, torch.from_numpy(-gradient), torch.from_numpy(adjoint)


def _shape_adjoint(solved: Solved, values: np.ndarray, shapes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """v_i = Σ_{j≠i} φ_j φ_jᵀ g_i / (λ_i − λ_j): a sum over the known modes, and conjugate gradients for the rest.

    On the higher modes I − λ_i K⁻¹ M is positive definite, so the factorisation at hand serves.
    """
    known, inertia = np.hstack([solved.rigid, shapes]), solved.mass @ shapes
    every = np.append(np.zeros(solved.rigid.shape[1]), values)
    gaps = inverse_gaps(torch.from_numpy(every), torch.from_numpy(values)).numpy()

    def higher(loads: np.ndarray) -> np.ndarray:
        moved = solved.solve(loads - inertia @ (shapes.T @ loads))
        return np.asarray(moved - shapes @ (inertia.T @ moved))

    used = slopes.any(0)
    adjoint = np.asarray(known @ (gaps * (known.T @ slopes)))
    adjoint[:, used] -= conjugate_gradients(
        lambda vectors: vectors - values[used] * higher(solved.mass @ vectors),
        higher(slopes[:, used]),
        weigh=solved.mass.dot,
        tolerance=1e-18,
        steps=200,
    )
    return adjoint


class _Modes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, system: System, parameters: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ctx.system, ctx.parameters = system, parameters.detach().numpy().copy()
        ctx.solved = system.at(ctx.parameters)
        ctx.values, ctx.shapes = lowest_modes(ctx.solved.solve, ctx.solved.mass, count)
        ctx.set_materialize_grads(False)
        return torch.from_numpy(ctx.values.copy()), torch.from_numpy(ctx.shapes.copy())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_values: Tensor | None, d_shapes: Tensor | None) -> tuple[None, Tensor, None]:
        """dλ = φᵀ (dK − λ dM) φ, and gᵀ dφ = vᵀ (dK − λ dM) φ − (gᵀ φ)(φᵀ dM φ) / 2."""
        values, shapes = ctx.values, ctx.shapes
        adjoint, scaling = np.zeros_like(shapes) if d_values is None else shapes * d_values.numpy(), 0.0
        if d_shapes is not None and d_shapes.any():
            adjoint += _shape_adjoint(ctx.solved, values, shapes, d_shapes.numpy())
            scaling = shapes * (shapes * d_shapes.numpy()).sum(0) / 2
        gradient = ctx.system.stiffness_slopes(ctx.parameters, adjoint, shapes)
        gradient = gradient - ctx.system.mass_slopes(ctx.parameters, adjoint * values + scaling, shapes)
        return None, torch.from_numpy(gradient), None


def solve(system: System, parameters: Tensor, loads: Tensor) -> Tensor:
    """Displacements u (..., unknowns, cases) with K(θ) u = f, for θ (..., parameters) and f (unknowns, cases).

    On a free structure the load is balanced by inertia, and u holds no rigid-body motion.
    """
    each = [_Solve.apply(system, one, loads.cpu()) for one in parameters.cpu().reshape(-1, parameters.shape[-1])]
    return torch.stack(each).reshape(*parameters.shape[:-1], *loads.shape).to(parameters.device)


def modes(system: System, parameters: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The lowest elastic modes of K(θ) φ = λ M(θ) φ, for θ (..., parameters).

    Returns λ = ω² (..., count) in rad²/s², ascending, and φ (..., unknowns, count) with φᵀ M φ = 1 and arbitrary sign.
    """
    each = [_Modes.apply(system, one, count) for one in parameters.cpu().reshape(-1, parameters.shape[-1])]
    values, shapes = (torch.stack(parts).to(parameters.device) for parts in zip(*each, strict=True))
    return values.reshape(*parameters.shape[:-1], -1), shapes.reshape(*parameters.shape[:-1], *shapes.shape[1:])
