"""Islands of particles: weighing, resampling and moving them along a path of densities."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

_FREEDOM = 8


class Target(Protocol):
    """As much of a `Density` as particles need."""

    @property
    def dim(self) -> int: ...

    def terms(self, z: Tensor, /) -> Tensor: ...


@dataclass(frozen=True)
class Student:
    """A multivariate t for each island: centre (islands, 1, dim) and Cholesky root (islands, dim, dim)."""

    centre: Tensor
    root: Tensor

    @classmethod
    def around(cls, z: Tensor) -> "Student":
        """For each island of z (islands, n, dim), the fit to all the others.

        A proposal that is fitted to the very particles it moves would bias the evidence.
        """
        others = torch.stack([z.roll(-island, 0)[1:].flatten(0, 1) for island in range(len(z))])
        centre = others.mean(1, keepdim=True)
        covariance = (others - centre).mT @ (others - centre) / others.shape[1]
        jitter = 1e-10 * covariance.diagonal(dim1=1, dim2=2) + 1e-300
        return cls(centre, torch.linalg.cholesky_ex(covariance + jitter.diag_embed()).L)

    def whiten(self, z: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.mT, z - self.centre, upper=True, left=False)

    def colour(self, u: Tensor) -> Tensor:
        return self.centre + u @ self.root.mT

    def log_density(self, u: Tensor) -> Tensor:
        """Of z = colour(u)."""
        dim = u.shape[-1]
        constant = (
            math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2) - dim / 2 * math.log(_FREEDOM * math.pi)
        )
        volume = self.root.diagonal(dim1=1, dim2=2).log().sum(-1, keepdim=True)
        return constant - volume - (_FREEDOM + dim) / 2 * torch.log1p(u.square().sum(-1) / _FREEDOM)

    def sample(self, like: Tensor) -> Tensor:
        """u of the shape of `like`."""
        return torch.randn_like(like) * (_FREEDOM / _chi_square(like, _FREEDOM)).sqrt()

    def propose(self, u: Tensor, step: Tensor) -> Tensor:
        """A Crank-Nicolson step that leaves the t unchanged (Grumitt, Karamanis and Seljak 2024).

        A `step` of 1 is nearly an independent draw, and a small one a random walk.
        """
        spread = (_FREEDOM + u.square().sum(-1, keepdim=True)) / _chi_square(u, _FREEDOM + u.shape[-1])
        return (1 - step**2).sqrt() * u + step * spread.sqrt() * torch.randn_like(u)


def _chi_square(like: Tensor, freedom: int) -> Tensor:
    return like.new_empty(*like.shape[:-1], freedom).normal_().square().sum(-1, keepdim=True)


@dataclass(frozen=True)
class Path:
    """log π_s = base + Σ_i clamp(s − i, 0, 1) piece_i, from s = 0 to the number of pieces.

    From the prior, the pieces are the log-likelihood's terms in order, or their sum if `at_once`. From a
    `reference`, the one piece is the posterior's log ratio to it.
    """

    density: Target
    at_once: bool = False
    reference: Student | None = None

    def pieces(self, z: Tensor) -> Tensor:
        """(islands, n, dim) → (islands, n, 1 + pieces), the base first."""
        terms = self.density.terms(z.flatten(0, 1)).clamp(min=-1e300).unflatten(0, z.shape[:2])
        base, likelihood = terms[..., :2].sum(-1, keepdim=True), terms[..., 2:]
        if self.reference is not None:
            reference = self.reference.log_density(self.reference.whiten(z))[..., None]
            return torch.cat([reference, terms.sum(-1, keepdim=True) - reference], -1)
        return torch.cat([base, likelihood.sum(-1, keepdim=True) if self.at_once else likelihood], -1)


def powers(pieces: Tensor, position: float) -> Tensor:
    """What multiplies each of `pieces` at s = `position`."""
    return (position + 1 - torch.arange(pieces.shape[-1], dtype=pieces.dtype, device=pieces.device)).clamp(0, 1)


def effective_share(log_weights: Tensor) -> float:
    """The effective sample size of (islands, n) weights as a share of n, averaged over the islands."""
    weights = log_weights.softmax(-1)
    return float((1 / weights.square().sum(-1)).mean()) / weights.shape[-1]


def resample(log_weights: Tensor, count: int) -> Tensor:
    """Systematic resampling within each island: indices (islands, count, 1). Copies stay side by side."""
    offsets = log_weights.new_empty(len(log_weights), 1).uniform_()
    marks = (offsets + torch.arange(count, device=log_weights.device)) / count
    chosen = torch.searchsorted(log_weights.softmax(-1).cumsum(-1), marks)
    return chosen.clamp(max=log_weights.shape[1] - 1)[..., None]


def move(
    path: Path, position: float, proposal: Student, z: Tensor, pieces: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One Metropolis step of every particle, and the adapted step size. Nothing is read back from the device."""
    u = proposal.whiten(z)
    # Sizes vary among particles, so some get through however badly the t fits.
    proposed_u = proposal.propose(u, (step * 4 ** -torch.rand_like(u[..., :1])).clamp(max=1))
    proposed = proposal.colour(proposed_u)
    proposed_pieces = path.pieces(proposed)
    gain = (proposed_pieces - pieces) @ powers(pieces, position)
    accepted = torch.rand_like(gain).log() < gain + proposal.log_density(u) - proposal.log_density(proposed_u)
    step = (step * (2 * (accepted.double().mean() - 0.3)).exp()).clamp(1e-4, 4)
    keep = accepted[..., None]
    return torch.where(keep, proposed, z), torch.where(keep, proposed_pieces, pieces), step
