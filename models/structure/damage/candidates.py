"""The places that may have lost stiffness, and what a loss in each does to the modes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from zoo.fem.affine import Affine
from zoo.fem.body import Body
from zoo.fem.parts import BodyStiffness

from ..modal.reference import Reference
from ..variation import even_points

_CENTRES, _SAMPLE, _SPOTS_AT_ONCE = 300, 12_000, 100
# In units of the distance between neighbouring centres.
_RADII = np.array([0.7, 1.0, 1.4, 2.0, 2.8])


@dataclass(frozen=True)
class Softening:
    """What a loss a of each candidate's stiffness K_c takes from the modes' own, which is I for U = Φ Λ^(−1/2):

        ΔK(a) = W diag(a / (1 − a β)) Wᵀ,   W Wᵀ = Uᵀ K_c U,   W diag(β) Wᵀ = (K_c U)ᵀ (K⁻¹ − U Uᵀ) K_c U.

    β is how far a softened place gives way beyond the modes. This Padé approximant is exact to second order in a,
    and wholly for a single spring. roots: W (candidates, modes, modes). yielding: β (candidates, modes).
    """

    roots: np.ndarray
    yielding: np.ndarray

    @classmethod
    def of_parts(cls, stiffness: Affine, parts: np.ndarray, reference: Reference) -> Self:
        """For the candidates whose coefficients in the `stiffness` are `parts` (candidates, parts)."""
        unit, roots, yielding = reference.shapes / np.sqrt(reference.values), [], []
        for part in parts:
            loads = stiffness.apply(np.tile(part, (unit.shape[1], 1)), unit)
            root = _root(own := unit.T @ loads)
            inverse = np.linalg.pinv(root, rcond=1e-5)
            values, turn = np.linalg.eigh(inverse @ (loads.T @ reference.solved.solve(loads) - own @ own) @ inverse.T)
            roots.append(root @ turn)
            yielding.append(values.clip(0, 1))
        return cls(np.array(roots), np.array(yielding))

    def __call__(self, candidates: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """ΔK (n, modes, modes) for sets of `candidates` (n, places) with their `losses` (n, places), which add."""
        roots, losses = self.roots[candidates], losses[..., None]
        return np.asarray((roots * (losses / (1 - losses * self.yielding[candidates]))[..., None, :] @ roots.mT).sum(1))


def _root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(values.clip(0))[..., None, :])


def weighted_stiffness(body: Body, weights: np.ndarray) -> tuple[BodyStiffness, np.ndarray]:
    """The body's stiffness under each of the `weights` (quadrature points, candidates), and their coefficients."""
    tensors = body.constitutive(torch.from_numpy(body.elasticity))[None]
    stiffness = BodyStiffness(body, tensors, torch.from_numpy(weights))
    return stiffness, np.eye(weights.shape[1], stiffness.parts)


def profile(distances: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The share of a spot's loss at these distances from its centre: nearly 1 inside its radius, and 0 outside."""
    return np.asarray(np.exp(-((distances / (1.03 * radius)) ** 4).clip(max=50)))


class Spots:
    """Balls of a few radii about evenly spread centres. For each spot: its `centre` (spots, 3) and its `radius`, the
    `scatter` (spots, 3) of the points that the centre stands for, and its `share` of the prior."""

    def __init__(self, body: Body) -> None:
        self._body, (positions, volumes, _) = body, body.quadrature
        sample = positions[np.random.default_rng(0).choice(len(volumes), _SAMPLE, p=volumes / volumes.sum())]
        centres, shares = (one.numpy() for one in even_points(sample, 1.0, min(_CENTRES, len(volumes) // 3 + 2)))
        tree = KDTree(centres)
        self.spacing = float(np.median(tree.query(centres, 3)[0][:, 1:]))
        nearest = tree.query(sample)[1]
        squares = [np.bincount(nearest, one**2, len(centres)) for one in (sample - centres[nearest]).T]
        scatter = np.sqrt(np.transpose(squares) / np.bincount(nearest, minlength=len(centres)).clip(1)[:, None])
        self.centre, self.scatter = (np.repeat(one, len(_RADII), 0) for one in (centres, scatter))
        self.radius = np.tile(self.spacing * _RADII, len(centres))
        self.share = np.repeat(shares, len(_RADII)) / len(_RADII)

    def softening(self, reference: Reference, modes: int) -> Softening:
        """A spot has one β, from one solve with a mixture of the lowest `modes`."""
        unit, roots, yielding = reference.shapes / np.sqrt(reference.values), [], []
        mixture, positions = unit[:, :modes].sum(1, keepdims=True), self._body.quadrature[0]
        for some in np.array_split(np.arange(len(self.radius)), -(-len(self.radius) // _SPOTS_AT_ONCE)):
            distances = cdist(positions, self.centre[some])
            stiffness, parts = weighted_stiffness(self._body, profile(distances, self.radius[some]))
            loads = stiffness.apply(parts, mixture.repeat(len(some), 1))
            beyond = (loads * reference.solved.solve(loads)).sum(0) - np.square(unit.T @ loads).sum(0)
            roots.append(_root(stiffness.project(unit)[: len(some)]))
            yielding.append((beyond / (mixture[:, 0] @ loads + 1e-300)).clip(0, 1))
        return Softening(np.concatenate(roots), np.concatenate(yielding)[:, None])
