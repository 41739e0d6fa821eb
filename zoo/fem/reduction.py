"""Galerkin reduction of an affine system: bases that follow its parameters, and the small matrices on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from zoo.fem.affine import AffineSystem, Solved
from zoo.fem.eigenpairs import largest_eigenpairs
from zoo.fem.lanczos import orthonormal

_LOADS_AT_ONCE = 48


def derivative_directions(
    system: AffineSystem, solved: Solved, known: np.ndarray, states: np.ndarray, squares: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """The principal directions (unknowns, at most draws) in which the `states` change, the strongest first.

    A state v_j (unknowns, states) is a mode with ω² = `squares`, or a static displacement with 0, and has unit strain
    energy. With parameters θ it changes by −K₀⁻¹ (K(θ) − ω² M(θ)) v_j, to first order and apart from itself. Each of
    the `draws` (draws, parameters) takes one random mixture of the states. The directions are K₀-orthonormal, and
    K₀-orthogonal to what is `known`: a pair V and K₀ V (2, unknowns, any) with Vᵀ K₀ V = I.
    """
    mixing = np.random.default_rng(0).standard_normal((states.shape[1], len(draws)))
    moved, loads = np.empty((2, len(states), len(draws)))
    scale = 0.0
    for start in range(0, len(draws), _LOADS_AT_ONCE):
        some = slice(start, start + _LOADS_AT_ONCE)
        load = system.stiffness.apply(draws[some, : system.parts], states @ mixing[:, some])
        if system.mass_parts is not None:
            inertial = states * squares @ mixing[:, some]
            load -= system.mass @ inertial + system.mass_parts.apply(draws[some, system.parts :], inertial)
        explained = known[0].T @ load
        loads[:, some] = load = load - known[1] @ explained
        moved[:, some] = solved.solve(load)
        scale += float(np.square(explained).sum()) + float(np.vdot(load, moved[:, some]))
    strongest = np.linalg.eigvalsh(moved.T @ loads)[-1]
    return orthonormal(moved, loads, 1e-10 * scale / strongest)[0] if strongest > 1e-10 * scale else moved[:, :0]


@dataclass(frozen=True)
class ReducedMatrix:
    """Vᵀ A(c) V. `terms` (parts, entries) are the parts' lower triangles, and `entries` (size, size) index them."""

    terms: Tensor
    entries: Tensor

    @classmethod
    def of(cls, parts: np.ndarray, device: torch.device) -> Self:
        """From projected `parts` (parts, size, size)."""
        rows, columns = np.tril_indices(parts.shape[-1])
        entries = np.empty(parts.shape[1:], int)
        entries[rows, columns] = entries[columns, rows] = np.arange(len(rows))
        return cls(
            *(torch.as_tensor(np.ascontiguousarray(one), device=device) for one in (parts[:, rows, columns], entries))
        )

    def __call__(self, coefficients: Tensor) -> Tensor:
        """(..., parts) → (..., size, size)."""
        return (coefficients @ self.terms).index_select(-1, self.entries.flatten()).unflatten(-1, self.entries.shape)

    def scaled(self, factors: np.ndarray) -> Self:
        """diag(factors) A diag(factors)."""
        return replace(
            self, terms=self.terms * self.terms.new_tensor(np.outer(factors, factors)[np.tril_indices(len(factors))])
        )


def dense_modes(stiffness: Tensor, mass: Tensor | None, count: int, rigid: int = 0) -> tuple[Tensor, Tensor]:
    """λ (..., count) and mass-normalised vectors (..., size, count) of small matrices, above the `rigid` modes.

    Without a `mass` it is the identity. A given one may be singular, so the problem is inverted, about a shift.
    """
    if mass is None:
        values, vectors = largest_eigenpairs(-stiffness, count)
        return -values, vectors
    shift = (stiffness[..., rigid, rigid] / mass[..., rigid, rigid]).detach()[..., None]
    root = torch.linalg.cholesky_ex(stiffness + shift[..., None] * mass).L
    half = torch.linalg.solve_triangular(root, mass, upper=False)
    inverses, vectors = largest_eigenpairs(torch.linalg.solve_triangular(root, half.mT, upper=False), rigid + count)
    inverses, vectors = inverses[..., rigid:], vectors[..., rigid:]
    return 1 / inverses - shift, torch.linalg.solve_triangular(root.mT, vectors, upper=True) * inverses[
        ..., None, :
    ].rsqrt()


@dataclass(frozen=True)
class ReducedModes:
    """The lowest `count` modes of an `AffineSystem` on a `basis` V (unknowns, size), batched and differentiable.

    mass: None if Vᵀ M V = I whatever the parameters. Otherwise its first part is the constant one, and the basis starts
    with the `rigid` modes.
    """

    basis: np.ndarray
    stiffness: ReducedMatrix
    mass: ReducedMatrix | None
    rigid: int
    count: int

    @classmethod
    def of(cls, system: AffineSystem, basis: np.ndarray, rigid: int, count: int, device: torch.device) -> Self:
        basis = np.ascontiguousarray(basis)
        mass = None
        if system.mass_parts is not None:
            parts = np.concatenate([[basis.T @ (system.mass @ basis)], system.mass_parts.project(basis)])
            mass = ReducedMatrix.of(parts, device)
        return cls(basis, ReducedMatrix.of(system.stiffness.project(basis), device), mass, rigid, count)

    def matrices(self, parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.mass is None:
            return self.stiffness(parameters), None
        parts = len(self.stiffness.terms)
        return self.stiffness(parameters[..., :parts]), self.mass(
            torch.nn.functional.pad(parameters[..., parts:], (1, 0), value=1)
        )

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """λ (..., count) in rad²/s², ascending, and the modes' coordinates (..., size, count), of any sign."""
        return dense_modes(*self.matrices(parameters), self.count, self.rigid)

    def eigenvalues(self, parameters: Tensor) -> Tensor:
        if self.mass is not None:
            return self(parameters)[0]
        return torch.linalg.eigvalsh(self.stiffness(parameters))[..., : self.count]


def modal_basis(
    system: AffineSystem, solved: Solved, values: np.ndarray, shapes: np.ndarray, count: int, draws: np.ndarray
) -> tuple[np.ndarray, int]:
    """The modes, and then the directions in which the first `count` change over the `draws` (draws, parameters).

    Any leading columns are a basis for `ReducedModes`. Returns them, and how many rigid modes come first.
    """
    unit = shapes / np.sqrt(values)
    known = np.stack([unit, solved.mass @ unit * values])
    directions = derivative_directions(system, solved, known, unit[:, :count], values[:count], draws)
    if system.mass_parts is not None:
        return np.hstack([solved.rigid / np.sqrt(values[0]), unit, directions]), solved.rigid.shape[1]
    directions -= shapes @ (shapes.T @ (solved.mass @ directions))
    root = np.linalg.cholesky(directions.T @ (solved.mass @ directions))
    return np.hstack([shapes, directions @ np.linalg.inv(root).T]), 0
