"""The two samplers of full rank, with one unknown a node. Equation numbers are those of Hoppe 2025."""

import math

import torch
from torch import Tensor

_JITTER = 1e-10


def block_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = the block covariance (2.66), so that L ζ is a sample: its Cholesky factor."""
    shortfall = float(torch.linalg.eigvalsh(covariance)[0].clamp(max=0))
    return torch.linalg.cholesky(covariance + (_JITTER - shortfall) * torch.ones_like(covariance[0]).diag())


def complex_sample(covariance: Tensor, zeta: Tensor) -> Tensor:
    """Two fields as the real and imaginary part of z = L₁₁ ζ + L₁₂ ζ*, equations (2.68) to (2.73).

    `covariance` (2n, 2n) is their block covariance, and ζ (n, ...) has standard normal real and imaginary parts.
    """
    size = len(covariance) // 2
    values, vectors = torch.linalg.eigh(covariance)
    root = ((vectors * values.clamp(min=0).sqrt()) @ vectors.T).to(zeta.dtype)
    turn = torch.kron(zeta.new_tensor([[1, 1j], [1, -1j]]), zeta.new_ones(size).diag()) / math.sqrt(2)
    augmented = turn @ root @ turn.mH
    return augmented[:size, :size] @ zeta + augmented[:size, size:] @ zeta.conj()


def complex_root(covariance: Tensor) -> Tensor:
    """`complex_sample` as a real matrix (2n, 2n), from the parts of ζ to the two fields."""
    identity = covariance.new_ones(len(covariance) // 2).diag()
    z = complex_sample(covariance, torch.cat([identity, 1j * identity], 1))
    return torch.cat([z.real, z.imag])
