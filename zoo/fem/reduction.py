"""Galerkin reduction of an affine system: bases that follow its parameters, and the small matrices on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.sparse import sparray
from torch import Tensor
from torch.nn.functional import pad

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


@dataclass(frozen=True, eq=False)
class ModalBasis:
    """`vectors` (unknowns, size): some `rigid` modes, then elastic ones with the eigenvalues `values`, and then
    directions in which those change, the strongest first. mass: (size, size), the constant mass on them."""

    vectors: np.ndarray
    rigid: int
    values: np.ndarray
    mass: np.ndarray

    @classmethod
    def of(
        cls, system: AffineSystem, solved: Solved, values: np.ndarray, shapes: np.ndarray, count: int, draws: np.ndarray
    ) -> Self:
        """For the first `count` of the modes, over the `draws` (draws, parameters).

        The rigid modes couple with the others only if the mass varies.
        """
        unit = shapes / np.sqrt(values)
        known = np.stack([unit, solved.mass @ unit * values])
        directions = derivative_directions(system, solved, known, unit[:, :count], values[:count], draws)
        rigid = solved.rigid[:, : None if system.mass_parts else 0]
        vectors = np.hstack([rigid / np.sqrt(values[0]), unit, directions])
        return cls(vectors, rigid.shape[1], values, vectors.T @ (system.mass @ vectors))


@dataclass(frozen=True, eq=False)
class ReducedModes:
    """The lowest `count` modes of an `AffineSystem` on the first vectors of a basis, batched and differentiable.

    The other directions may follow the modes statically. They are K₀-orthonormal, so near the reference their
    coordinates are z = −K_zy y / s, where s is the modes' stiffness over the reference's, and K_yy loses K_yz K_zy / s.
    That takes in their first-order effect with no larger eigenproblem.

    mixing: (basis vectors, coordinates), the vectors that the coordinates stand for.
    mass: None if it is the identity. Otherwise its first part is the constant one.
    coupling: (parts, 1 + other directions × modes), the parts of s and of K_zy; or None.
    """

    source: ModalBasis
    mixing: np.ndarray
    stiffness: ReducedMatrix
    mass: ReducedMatrix | None
    coupling: Tensor | None
    count: int

    @classmethod
    def of_parts(
        cls, basis: ModalBasis, stiffness: np.ndarray, mass: np.ndarray | None, count: int, device: torch.device
    ) -> Self:
        """From the projected parts of the `stiffness` (parts, rows, size) and of the `mass` (parts, size, size).

        Rows beyond the size are directions that follow statically, which needs a constant mass.
        """
        parts, rows, size = stiffness.shape
        mixing, varying, coupling = np.eye(len(basis.mass), rows), None, None
        if mass is None:
            mixing[:size, :size] = np.linalg.inv(np.linalg.cholesky(basis.mass[:size, :size])).T
        else:
            varying = ReducedMatrix.of(np.concatenate([[basis.mass[:size, :size]], mass]), device)
        if rows > size:
            modes = len(basis.values)
            level = stiffness[:, :modes, :modes].trace(0, 1, 2) / modes
            coupled = (stiffness[:, size:, :modes] * np.sqrt(basis.values)).reshape(parts, -1)
            coupling = torch.as_tensor(np.column_stack([level, coupled]), device=device)
        own = mixing[:size, :size]
        return cls(basis, mixing, ReducedMatrix.of(own.T @ stiffness[:, :size] @ own, device), varying, coupling, count)

    @classmethod
    def of(
        cls, system: AffineSystem, basis: ModalBasis, size: int, count: int, device: torch.device, *, static: bool
    ) -> Self:
        """On the first `size` vectors. The others follow if `static`."""
        vectors = np.ascontiguousarray(basis.vectors[:, : None if static else size])
        mass = None if system.mass_parts is None else system.mass_parts.project(vectors)
        return cls.of_parts(basis, system.stiffness.project(vectors, columns=size), mass, count, device)

    @property
    def size(self) -> int:
        """Of the eigenproblem."""
        return len(self.stiffness.entries)

    def read(self, probes: sparray) -> Tensor:
        """What the `probes` (sensors, unknowns) read of each coordinate: (sensors, coordinates)."""
        return self.stiffness.terms.new_tensor(probes @ self.source.vectors @ self.mixing)

    def expanded(self, coordinates: Tensor) -> np.ndarray:
        """(coordinates, modes) → (unknowns, modes)."""
        return np.asarray(self.source.vectors @ (self.mixing @ coordinates.cpu().numpy()))

    def matrices(self, parameters: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.mass is None:
            return self.stiffness(parameters), None
        parts = len(self.stiffness.terms)
        return self.stiffness(parameters[..., :parts]), self.mass(pad(parameters[..., parts:], (1, 0), value=1))

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """λ (..., count) in rad²/s², ascending, and the modes' coordinates (..., coordinates, count), of any sign."""
        stiffness, mass = self.matrices(parameters)
        if self.coupling is None:
            return dense_modes(stiffness, mass, self.count, self.source.rigid)
        modes, terms = len(self.source.values), parameters @ self.coupling
        coupled = terms[..., 1:].unflatten(-1, (-1, modes))
        following = coupled / -terms[..., :1, None]
        values, vectors = dense_modes(
            stiffness + pad(coupled.mT @ following, (0, self.size - modes) * 2), None, self.count
        )
        return values, torch.cat([vectors, following @ vectors[..., :modes, :]], -2)

    def eigenvalues(self, parameters: Tensor) -> Tensor:
        if self.mass is not None or self.coupling is not None:
            return self(parameters)[0]
        return torch.linalg.eigvalsh(self.stiffness(parameters))[..., : self.count]
