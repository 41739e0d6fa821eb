"""The displacements on a reduced basis, with the mesh's own error allowed for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array, kron
from torch import Tensor

from zoo.fem.convergence import Finer
from zoo.fem.lanczos import conjugate_gradients
from zoo.fem.reduction import ReducedMatrix
from zoo.fem.refinement import halved
from zoo.progress import stage

from ..meshed import MeshedStructure
from .loads import Loads

# The mesh's error is this multiple of the change that halving its elements brings, with this sd.
ERROR_FACTOR, ERROR_SD = 1.15, 0.25
_CASES_AT_ONCE = 48


class Meshes:
    """The structure's mesh with its `forces` (unknowns, cases), and the `fine` one on which all results are read."""

    def __init__(self, structure: MeshedStructure, loads: Loads) -> None:
        self.structure, self.loads, body = structure, loads, structure.body
        refinement = halved(body.mesh)
        self.fine, self.forces = body.on(refinement), loads.on(body)
        self.interpolation = csr_array(kron(refinement.interpolation, eye_array(len(body.directions))))

    def changes(self, theta: Tensor) -> np.ndarray:
        """What elements of half the size add to the displacements (fine unknowns, cases), without any field."""
        with stage("Estimating the mesh's error"):
            plain = self.structure.without_field()
            solved = plain.solved(theta[: plain.size])
            finer = Finer(plain.body_at(theta[: plain.size]), solved)
            coarse = finer.interpolated(solved.solve(self.forces))
            return np.asarray(finer.corrected(coarse, self.loads.on(finer.body)) - coarse)


class Reference:
    """The full model at one θ, whose factorisation also serves the solves at others."""

    def __init__(self, meshes: Meshes, theta: Tensor) -> None:
        self._structure = structure = meshes.structure
        self._stiffness = structure.system.stiffness(structure.coefficients(theta).cpu().numpy())
        self._solved = solved = structure.body.factorised(self._stiffness)
        self._forces = meshes.forces - solved.mass @ solved.rigid @ (solved.rigid.T @ meshes.forces)
        self.displacements = solved.solve(self._forces)
        self._mixing = self._principal(self.displacements / self._sizes(self.displacements), 1e-13)
        self._mixing /= self._sizes(self.displacements)[:, None]
        self.own = self.displacements @ self._mixing

    def _sizes(self, vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("nc,nc->c", vectors, self._stiffness @ vectors))

    def _principal(self, vectors: np.ndarray, smallest: float) -> np.ndarray:
        """The mixtures of the vectors that are orthonormal in strain energy, the strongest first."""
        energy, mixing = np.linalg.eigh(vectors.T @ (self._stiffness @ vectors))
        kept = np.flatnonzero(energy > max(smallest, 1e-13 * energy[-1]))[::-1]
        return np.asarray(mixing[:, kept] / np.sqrt(energy[kept]))

    def _solve(self, theta: Tensor, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """u (unknowns, draws × cases), by conjugate gradients."""
        coefficients = self._structure.coefficients(theta).cpu().numpy().repeat(forces.shape[1], 0)
        forces, parts = np.tile(forces, len(theta)), []
        for some in np.array_split(np.arange(len(coefficients)), -(-len(coefficients) // _CASES_AT_ONCE)):
            own = coefficients[some]
            parts.append(
                conjugate_gradients(
                    lambda vectors, own=own: self._structure.system.stiffness.apply(own, vectors),  # type: ignore[misc]
                    np.ascontiguousarray(forces[:, some]),
                    precondition=self._solved.solve,
                    tolerance=tolerance,
                    steps=60,
                )
            )
        return np.hstack(parts)

    def at(self, theta: Tensor) -> np.ndarray:
        """The displacements (unknowns, draws, cases) at θ (draws, size)."""
        return self._solve(theta, self._forces, 1e-13).reshape(len(self._forces), len(theta), -1)

    def snapshots(self, theta: Tensor, tolerance: float) -> np.ndarray:
        """How the displacements at θ (draws, size) differ in shape. Cases that are multiples of another count once."""
        found = self._solve(theta, self._forces @ self._mixing, tolerance)
        return np.asarray(found / self._sizes(found))

    def basis(self, snapshots: np.ndarray) -> np.ndarray:
        """Its own displacements, and then the principal directions of the snapshots."""
        for smallest in (1e-15, 0.0):
            snapshots = snapshots - self.own @ (self.own.T @ (self._stiffness @ snapshots))
            if smallest:
                snapshots = snapshots @ self._principal(snapshots, smallest)
        return np.hstack([self.own, snapshots])


@dataclass(frozen=True, eq=False)
class Forward:
    """Vᵀ K(θ) V a = Vᵀ f, and u = V a + γ d with the `changes` d of a finer mesh.

    The unknowns x are θ and, last, a standard normal number for the mesh's error. A case's coordinates are a and γ,
    which grows with the work of its loads, of which `works` (cases,) is that at which d was found.
    """

    meshes: Meshes
    basis: np.ndarray
    parts: np.ndarray
    changes: np.ndarray
    works: np.ndarray

    @classmethod
    def of(cls, meshes: Meshes, basis: np.ndarray, changes: np.ndarray, works: np.ndarray) -> "Forward":
        basis = np.ascontiguousarray(basis)
        return cls(meshes, basis, meshes.structure.system.stiffness.project(basis), changes, works)

    def cut(self, size: int) -> "Forward":
        basis = np.ascontiguousarray(self.basis[:, :size])
        return Forward(self.meshes, basis, self.parts[:, :size, :size], self.changes, self.works)

    @cached_property
    def _reduced(self) -> tuple[ReducedMatrix, Tensor, Tensor]:
        structure, forces = self.meshes.structure, self.basis.T @ self.meshes.forces
        tensors = [structure.centre.new_tensor(one) for one in (forces, forces / self.works)]
        return ReducedMatrix.of(self.parts, structure.device), tensors[0], tensors[1]

    def __call__(self, theta: Tensor, mesh_error: Tensor) -> Tensor:
        """The coordinates (..., cases, size + 1), for θ (..., size) and `mesh_error` (...)."""
        stiffness, forces, relative = self._reduced
        matrix = stiffness(self.meshes.structure.coefficients(theta))
        fixed = matrix.detach()
        root = torch.linalg.cholesky_ex(fixed).L
        # One step of refinement has the exact gradient, and spares autograd the factorisation's.
        amounts = torch.cholesky_solve(forces.expand(*root.shape[:-1], -1), root)
        amounts = amounts + torch.cholesky_solve(forces - matrix @ amounts, root)
        share = (relative * amounts).sum(-2) * (ERROR_FACTOR + ERROR_SD * mesh_error[..., None])
        return torch.cat([amounts.mT, share[..., None]], -1)

    def at(self, unknowns: np.ndarray) -> np.ndarray:
        """The coordinates for x (draws, size + 1)."""
        x = self.meshes.structure.centre.new_tensor(unknowns)
        parts = [self(part[:, :-1], part[:, -1]) for part in x.split(max(1, 2_000_000 // self.basis.shape[1] ** 2))]
        return torch.cat(parts).cpu().numpy()

    def linearised(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates (cases, size + 1) at one x, and their slopes (cases, size + 1, unknowns)."""
        steps = 1e-4 * np.eye(len(unknowns))
        found = self.at(unknowns + np.vstack([0 * steps[:1], steps, -steps]))
        ahead, behind = np.split(found[1:], 2)
        return found[0], np.moveaxis(ahead - behind, 0, -1) / 2e-4

    def vectors(self, coordinates: np.ndarray) -> np.ndarray:
        """(draws, cases, size + 1) → u (fine unknowns, cases, draws)."""
        amounts = coordinates.T
        coarse = self.basis @ amounts[:-1].reshape(len(amounts) - 1, -1)
        fine = (self.meshes.interpolation @ coarse).reshape(-1, *amounts.shape[1:])
        return np.asarray(fine + self.changes[..., None] * amounts[-1])

    def design(self, matrix: csr_array, case: int) -> np.ndarray:
        """What the rows of `matrix` (rows, fine unknowns) read of each of that case's coordinates."""
        return np.column_stack([matrix @ self.meshes.interpolation @ self.basis, matrix @ self.changes[:, case]])
