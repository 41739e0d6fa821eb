"""The full model's modes at one point, and reduced models about it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.fem.affine import Solved
from zoo.fem.lanczos import lowest_modes
from zoo.fem.reduction import ModalBasis, ReducedModes

from ..structure import Structure

_SIZING_DRAWS = 5


def log_hertz(eigenvalues: Tensor) -> Tensor:
    return eigenvalues.log() / 2 - math.log(2 * math.pi)


def full_modes(solved: Solved, count: int, tolerance: float = 1e-4) -> tuple[np.ndarray, np.ndarray]:
    """λ and φ. One more solve gives unknowns without mass their values too."""
    values, shapes = lowest_modes(solved.solve, solved.mass, count, tolerance=tolerance)
    if not solved.mass.diagonal().all():
        shapes = solved.solve(solved.mass @ shapes) * values
    return values, shapes


@dataclass(frozen=True, eq=False)
class Reference:
    """The structure at `theta`, factorised, with its lowest modes: λ (modes,) and φ (unknowns, modes)."""

    theta: Tensor
    solved: Solved
    values: np.ndarray
    shapes: np.ndarray

    @classmethod
    def at(cls, structure: Structure, theta: Tensor, count: int) -> Self:
        solved = structure.solved(theta)
        return cls(theta, solved, *full_modes(solved, count))

    def with_modes(self, count: int) -> "Reference":
        return (
            self if count <= len(self.values) else Reference(self.theta, self.solved, *full_modes(self.solved, count))
        )

    def basis(self, structure: Structure, count: int, draws: Tensor) -> ModalBasis:
        """For its first `count` modes, and θ like the `draws` (draws, size)."""
        parameters = structure.coefficients(draws).cpu().numpy()
        return ModalBasis.of(structure.system, self.solved, self.values, self.shapes, count, parameters)


@dataclass(frozen=True)
class Tolerance:
    """The relative errors that are allowed: of each `frequency` (modes,), and of shapes at the `probes`."""

    frequency: np.ndarray
    shape: float = math.inf
    probes: csr_array | None = None


def _enough(
    structure: Structure, basis: ModalBasis, draws: Tensor, tolerance: Tolerance, static: bool
) -> tuple[int, np.ndarray]:
    """How many leading vectors do as the whole basis does, and the mean relative excess (modes,) of their frequencies.

    That excess can be taken off, so it may be a few times the tolerance. Errors count by their root mean square.
    """
    system, count, vectors = structure.system, len(tolerance.frequency), basis.vectors
    parameters, each = structure.coefficients(draws).cpu().numpy(), torch.from_numpy(np.eye(len(draws)))
    stiffness, mass = system.stiffness.project(vectors, parameters[:, : system.parts]), None
    if system.mass_parts is not None:
        mass, each = system.mass_parts.project(vectors, parameters[:, system.parts :]), each.repeat(1, 2)
    at_sensors = None if tolerance.probes is None else tolerance.probes @ vectors

    def modes(size: int) -> tuple[np.ndarray, np.ndarray]:
        parts = stiffness[:, : None if static else size, :size], None if mass is None else mass[:, :size, :size]
        reduced = ReducedModes.of_parts(basis, *parts, count, each.device)
        values, coordinates = reduced(each)
        return values.numpy(), reduced.mixing @ coordinates.numpy()

    values, shapes = modes(vectors.shape[1])
    for size in range(basis.rigid + len(basis.values), vectors.shape[1] + 1):
        found, own = modes(size)
        excess = np.log(found / values) / 2
        if not np.mean((excess.var(0, ddof=1) + (excess.mean(0) / 3) ** 2) / tolerance.frequency**2) <= 1:
            continue
        if at_sensors is None:
            break
        # Modes of nearly one frequency may turn into each other. Only what lies outside them all is lost.
        turned = own @ (own.mT @ (basis.mass + (0 if mass is None else mass)) @ shapes)
        lost = (at_sensors @ (shapes - turned))[..., : max(1, count - 1)]
        if np.linalg.norm(lost) <= tolerance.shape * np.linalg.norm(at_sensors @ shapes):
            break
    return size, excess.mean(0)


def reduced_model(
    structure: Structure, reference: Reference, draws: Tensor, tolerance: Tolerance, *, static: bool
) -> tuple[ReducedModes, np.ndarray]:
    """The smallest that meets the `tolerance` on some of the `draws` of θ, with a basis from the others; and the mean
    relative excess of its frequencies there. With `static`, the rest of the basis follows statically."""
    count = len(tolerance.frequency)
    basis = reference.basis(structure, count, draws[_SIZING_DRAWS:])
    size, excess = _enough(structure, basis, draws[:_SIZING_DRAWS], tolerance, static)
    return ReducedModes.of(structure.system, basis, size, count, structure.device, static=static), excess
