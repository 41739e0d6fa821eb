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
from zoo.fem.reduction import ReducedModes, dense_modes, modal_basis

from ..structure import Structure

_SIZING_DRAWS = 6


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

    def basis(self, structure: Structure, count: int, extra: int, draws: Tensor) -> tuple[np.ndarray, int]:
        """`modal_basis` of `count` modes and a few `extra` ones, for θ like the `draws` (draws, size)."""
        kept = slice(count + extra)
        parameters = structure.coefficients(draws).cpu().numpy()
        return modal_basis(structure.system, self.solved, self.values[kept], self.shapes[:, kept], count, parameters)


@dataclass(frozen=True)
class Tolerance:
    """The relative errors that are allowed: of each `frequency` (modes,), and of shapes at the `probes`."""

    frequency: np.ndarray
    shape: float = math.inf
    probes: csr_array | None = None


def _enough(
    structure: Structure, basis: np.ndarray, rigid: int, draws: Tensor, tolerance: Tolerance
) -> tuple[int, np.ndarray]:
    """How many leading vectors do as the whole basis does, and the mean relative excess (modes,) of their frequencies.

    That excess can be taken off, so it may be a few times the tolerance. Errors count by their root mean square.
    """
    system, count = structure.system, len(tolerance.frequency)
    parameters = structure.coefficients(draws).cpu().numpy()
    stiffness, mass = torch.from_numpy(system.stiffness.project(basis, parameters[:, : system.parts])), None
    if system.mass_parts is not None:
        varying = system.mass_parts.project(basis, parameters[:, system.parts :])
        mass = torch.from_numpy(basis.T @ (system.mass @ basis) + varying)
    values, vectors = dense_modes(stiffness, mass, count, rigid)
    at_sensors = None if tolerance.probes is None else torch.from_numpy(tolerance.probes @ basis)
    for size in range(rigid + count, basis.shape[1] + 1):
        found, own = dense_modes(
            stiffness[:, :size, :size], None if mass is None else mass[:, :size, :size], count, rigid
        )
        excess = (found / values).log().numpy() / 2
        if np.mean((excess.var(0, ddof=1) + (excess.mean(0) / 3) ** 2) / tolerance.frequency**2) > 1:
            continue
        if at_sensors is None:
            break
        # Modes of nearly one frequency may turn into each other. Only what lies outside them all is lost.
        turns = own.mT @ (vectors if mass is None else mass @ vectors)[:, :size]
        shapes, turned = at_sensors @ vectors, at_sensors[:, :size] @ own @ turns
        if (shapes - turned)[..., : max(1, count - 1)].norm() <= tolerance.shape * shapes.norm():
            break
    return size, excess.mean(0)


def reduced_model(
    structure: Structure, reference: Reference, draws: Tensor, tolerance: Tolerance
) -> tuple[ReducedModes, np.ndarray]:
    """The smallest that meets the `tolerance` on some of the `draws` of θ, with a basis from the others; and the mean
    relative excess of its frequencies there."""
    count = len(tolerance.frequency)
    basis, rigid = reference.basis(structure, count, len(reference.values) - count, draws[_SIZING_DRAWS:])
    size, excess = _enough(structure, basis, rigid, draws[:_SIZING_DRAWS], tolerance)
    return ReducedModes.of(structure.system, basis[:, :size], rigid, count, structure.device), excess
