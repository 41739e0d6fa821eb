"""Matrices that are affine in their coefficients, and the linear system that a stiffness and a mass make."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import bsr_array, csr_array, sparray

from zoo.fem.factorisation import Factorisation
from zoo.fem.ordering import Ordering
from zoo.fem.rigid import anchors, mass_normalised


class Affine(Protocol):
    """A(c) = Σ_p c_p A_p, with symmetric parts."""

    parts: int

    def __call__(self, coefficients: np.ndarray) -> bsr_array:
        """The matrix for c (parts,). Its pattern is the same for every c."""

    def apply(self, coefficients: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """A(c_s) v_s (unknowns, cases), for c (cases, parts) and v (unknowns, cases)."""

    def bilinear(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ_s l_sᵀ A_p r_s (parts,), for l and r (unknowns, cases)."""

    def project(
        self, basis: np.ndarray, coefficients: np.ndarray | None = None, columns: int | None = None
    ) -> np.ndarray:
        """Vᵀ A(c_s) V (cases, size, size), for V (unknowns, size) and c (cases, parts). Without c, each Vᵀ A_p V.

        Only the first `columns` are computed, if that is given.
        """


class StoredParts:
    """An `Affine` matrix whose parts are given as sparse matrices, with `width` unknowns at each node."""

    def __init__(self, parts: Sequence[sparray], width: int = 1) -> None:
        self.parts, blocked = len(parts), [bsr_array(part, blocksize=(width, width)) for part in parts]
        self._width, self._shape, nodes = width, parts[0].shape, parts[0].shape[0] // width
        pairs = [nodes * np.repeat(np.arange(nodes), np.diff(part.indptr)) + part.indices for part in blocked]
        pattern = np.unique(np.concatenate([(nodes + 1) * np.arange(nodes), *pairs]))
        rows, self._columns = np.divmod(pattern, nodes)
        self._starts = np.searchsorted(rows, np.arange(nodes + 1))
        entries = [(width**2 * np.searchsorted(pattern, one)[:, None] + np.arange(width**2)).ravel() for one in pairs]
        ends = np.cumsum([0, *map(len, entries)])
        values = np.concatenate([part.data.ravel() for part in blocked])
        self._entries = csr_array((values, np.concatenate(entries), ends), (len(parts), width**2 * len(pattern)))
        self._parts = [part.tocsr() for part in blocked]

    def __call__(self, coefficients: np.ndarray) -> bsr_array:
        blocks = (coefficients @ self._entries).reshape(-1, self._width, self._width)
        return bsr_array((blocks, self._columns, self._starts), self._shape)

    def apply(self, coefficients: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return np.sum([part @ vectors * one for part, one in zip(self._parts, coefficients.T, strict=True)], 0)

    def bilinear(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        right = np.ascontiguousarray(right)
        return np.array([np.vdot(left, part @ right) for part in self._parts])

    def project(
        self, basis: np.ndarray, coefficients: np.ndarray | None = None, columns: int | None = None
    ) -> np.ndarray:
        parts = np.array([basis.T @ (part @ basis[:, :columns]) for part in self._parts])
        return parts if coefficients is None else np.tensordot(coefficients, parts, 1)


class Solved(Protocol):
    """A system at given parameters: its `mass` M, and its `rigid` modes R (unknowns, modes) with Rᵀ M R = I."""

    mass: sparray
    rigid: np.ndarray

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """P K⁻¹ Pᵀ f (unknowns, cases), where P = I − R Rᵀ M: inertia balances the load, and u has no rigid part."""


class System(Protocol):
    """What the solvers need of a structure with parameters θ."""

    def at(self, parameters: np.ndarray) -> Solved: ...

    def stiffness_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ_s l_sᵀ (∂K/∂θ) r_s, for l and r (unknowns, cases)."""

    def mass_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray | float:
        """The same of the mass."""


def ordering_of(matrix: bsr_array) -> Ordering:
    width = matrix.blocksize[0]
    links = np.ones(len(matrix.indices), np.int8), matrix.indices, matrix.indptr
    return Ordering(csr_array(links, (matrix.shape[0] // width,) * 2), width)


class InertiaRelief(ABC):
    """A `Solved` system, given the `motions` (unknowns, any) that strain nothing.

    Springs at a few anchors make a free body's stiffness regular. They carry no force under a balanced load, so the
    solution is exact, and no shift has to be guessed.
    """

    def __init__(self, mass: sparray, motions: np.ndarray) -> None:
        self.mass, self.rigid = mass, mass_normalised(motions, mass)
        self._inertia = mass @ self.rigid

    @abstractmethod
    def _anchored(self, loads: np.ndarray) -> np.ndarray:
        """The displacements with the anchors' springs."""

    def solve(self, loads: np.ndarray) -> np.ndarray:
        if not self.rigid.size:
            return self._anchored(loads)
        moved = self._anchored(loads - self._inertia @ (self.rigid.T @ loads))
        moved -= self.rigid @ (self._inertia.T @ moved)
        return moved


class Factorised(InertiaRelief):
    """By the sparse Cholesky factorisation, on the unknowns that are `free` (a mask)."""

    def __init__(
        self, stiffness: bsr_array, mass: sparray, free: np.ndarray, motions: np.ndarray, ordering: Ordering
    ) -> None:
        super().__init__(mass, motions)
        self._factors = Factorisation(stiffness, ordering, free, anchors(self.rigid))

    def _anchored(self, loads: np.ndarray) -> np.ndarray:
        return self._factors.solve(loads)


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A `System` whose parameters are the coefficients of its `stiffness`, and then those of its `mass_parts` if any.

    mass: the part that is constant. free: (unknowns,) a mask. motions: (unknowns, any), those that strain nothing.
    """

    stiffness: Affine
    mass: sparray
    free: np.ndarray
    motions: np.ndarray
    ordering: Ordering
    mass_parts: Affine | None = None

    @property
    def parts(self) -> int:
        return self.stiffness.parts

    def at(self, parameters: np.ndarray) -> Factorised:
        mass = self.mass if self.mass_parts is None else self.mass + self.mass_parts(parameters[self.parts :])
        return Factorised(self.stiffness(parameters[: self.parts]), mass, self.free, self.motions, self.ordering)

    def stiffness_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.pad(self.stiffness.bilinear(left, right), (0, len(parameters) - self.parts))

    def mass_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.mass_parts is None else np.pad(self.mass_parts.bilinear(left, right), (self.parts, 0))
