"""Reduced bases for static and eigenproblems, sized against the full model.

Both reduce the complementary energy, so the unknowns are stresses. A stress is one in equilibrium with the
load plus a few self-stresses taken from snapshots. Stresses and inertia forces change far less with the
material than strains do: this needs about half the vectors of a displacement basis, and it is exact for the
statics of a statically determinate structure.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.fem.eigenpairs import largest_eigenpairs

from . import solvers
from .mixed import MixedForm
from .structure import Structure


class ReducedStatics:
    """The response Pᵀ K(c)⁻¹ F = Σ_Pᵀ C Σ_F − Σ_Pᵀ C S (Sᵀ C S)⁻¹ Sᵀ C Σ_F, with C = diag(c).

    Σ_P (strains, probes) and Σ_F (strains, cases) are stresses in equilibrium with P and F, and
    S (strains, size) are self-stresses: Bᵀ S = 0.
    """

    def __init__(
        self,
        structure: Structure,
        probe: np.ndarray,
        load: np.ndarray,
        basis: np.ndarray,
        device: torch.device,
    ) -> None:
        self.size = basis.shape[1]
        left, right = np.hstack([basis, probe]), np.hstack([basis, load])
        self._shape = (left.shape[1], right.shape[1])
        strains = len(structure.point)
        gather = csr_array((np.ones(strains), (structure.point, np.arange(strains))))
        # One matrix product then assembles the whole batch.
        terms = gather @ (left[:, :, None] * right[:, None, :]).reshape(strains, -1)
        self._terms = torch.as_tensor(terms, device=device)

    def __call__(self, flexibility: Tensor) -> Tensor:
        """(..., points) → (..., probes, cases)."""
        energy = (flexibility @ self._terms).unflatten(-1, self._shape)
        size = self.size
        if not size:
            return energy
        redundant = torch.linalg.solve_ex(energy[..., :size, :size], energy[..., :size, size:]).result
        return energy[..., size:, size:] - energy[..., size:, :size] @ redundant


@dataclass(frozen=True)
class ReducedModes:
    """Vᵀ M K(c)⁻¹ M V y = y / λ on `size` mass-orthonormal vectors V, and φ = λ K⁻¹ M V y."""

    response: ReducedStatics
    size: int
    count: int

    def eigenvalues(self, flexibility: Tensor) -> Tensor:
        """λ (..., count) in rad²/s², ascending."""
        inverse = torch.linalg.eigvalsh(self.response(flexibility)[..., : self.size, :])
        return inverse[..., -self.count :].flip(-1).reciprocal()

    def __call__(self, flexibility: Tensor) -> tuple[Tensor, Tensor]:
        """λ (..., count), and the mass-normalised shapes at the probes (..., probes, count), of any sign."""
        response = self.response(flexibility)
        inverse, vectors = largest_eigenpairs(response[..., : self.size, :], self.count)
        return 1 / inverse, response[..., self.size :, :] @ vectors / inverse[..., None, :]


def _principal(snapshots: np.ndarray, weighted: np.ndarray, most: int) -> np.ndarray:
    """Principal directions of `snapshots` X, orthonormal in the product Xᵀ W X, where `weighted` is W X."""
    energy, mixing = np.linalg.eigh(snapshots.T @ weighted)
    keep = np.flatnonzero(energy > 1e-13 * energy[-1])[::-1][:most]
    mixing = mixing[:, keep] / np.sqrt(energy[keep])
    # The Gram matrix squares the condition number, so the weakest directions need a second pass.
    basis = snapshots @ mixing
    return np.linalg.solve(np.linalg.cholesky(basis.T @ (weighted @ mixing)), basis.T).T


def _stresses(structure: Structure, training: Tensor, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Stresses under `loads` at the mean flexibility, and the self-stresses that `training` adds to them."""
    reference = MixedForm(structure, training.mean(0).numpy()).stresses(loads)
    if not structure.redundancy:
        return reference, reference[:, :0]
    norms = np.linalg.norm(reference, axis=0) + np.finfo(float).tiny
    changes = np.hstack([(MixedForm(structure, one).stresses(loads) - reference) / norms for one in training.numpy()])
    directions, strengths, _ = np.linalg.svd(changes, full_matrices=False)
    return reference, directions[:, strengths > 1e-9][:, : structure.redundancy]


def _split(snapshots: Tensor) -> tuple[Tensor, Tensor]:
    """Three fifths to build a basis from, and the rest to measure its error on."""
    cut = max(1, 3 * len(snapshots) // 5)
    return snapshots[:cut], snapshots[min(cut, len(snapshots) - 1) :]


def reduce_statics(
    structure: Structure, flexibility: Tensor, probes: np.ndarray, loads: np.ndarray, *, tolerance: float
) -> ReducedStatics:
    """The smallest basis whose error on held-out draws is below `tolerance` times the largest response.

    flexibility: (draws, points), from the distribution that the basis has to serve.
    probes: (dofs, probes). loads: (dofs, cases). If no basis is good enough, the largest is returned.
    """
    training, held_out = _split(flexibility.cpu())
    stresses, basis = _stresses(structure, training, np.hstack([probes, loads]))
    probe, load = np.hsplit(stresses, [probes.shape[1]])
    size = 0
    if basis.shape[1]:
        full = torch.from_numpy(probes).T @ solvers.solve(structure, held_out, torch.from_numpy(loads))
        for size in range(basis.shape[1] + 1):
            reduced = ReducedStatics(structure, probe, load, basis[:, :size], held_out.device)(held_out)
            if ((reduced - full).abs() <= tolerance * full.abs().amax(-2, keepdim=True)).all():
                break
    return ReducedStatics(structure, probe, load, basis[:, :size], flexibility.device)


def reduce_modes(
    structure: Structure,
    flexibility: Tensor,
    probes: np.ndarray,
    *,
    frequency_tolerance: np.ndarray,
    shape_tolerance: np.ndarray,
) -> ReducedModes:
    """The smallest basis that meets both relative tolerances (modes,) on held-out draws.

    A shape's error is relative to its root mean square over the probes. Otherwise as `reduce_statics`.
    """
    count = len(frequency_tolerance)
    values, shapes = solvers.modes(structure, flexibility.cpu(), count)
    training, held_out = _split(flexibility.cpu())
    snapshots = np.hstack(list(_split(shapes)[0].numpy()))
    inertia = structure.mass @ _principal(snapshots, structure.mass @ snapshots, 3 * count + 10)
    stresses, basis = _stresses(structure, training, np.hstack([inertia, probes]))
    load, probe = np.hsplit(stresses, [inertia.shape[1]])
    full_values, full_shapes = _split(values)[1], torch.from_numpy(probes).T @ _split(shapes)[1]

    def build(size: int, device: torch.device) -> ReducedModes:
        left = np.hstack([load[:, :size], probe])
        return ReducedModes(ReducedStatics(structure, left, load[:, :size], basis[:, : 6 * size], device), size, count)

    for size in range(count, inertia.shape[1] + 1):
        reduced_values, reduced_shapes = build(size, held_out.device)(held_out)
        good = (((reduced_values / full_values).sqrt() - 1).abs().numpy() <= frequency_tolerance).all()
        if good and probes.shape[1]:
            aligned = reduced_shapes * (reduced_shapes * full_shapes).sum(-2, keepdim=True).sign()
            error = (aligned - full_shapes).abs().amax(-2).numpy()
            good = (error <= shape_tolerance * (full_shapes.square().mean(-2).sqrt().numpy() + 1e-12)).all()
        if good:
            break
    return build(size, flexibility.device)
