"""The density of a zero-mean Gaussian, always by a dense Cholesky factor."""

import math
from typing import Any

import torch
from torch import Tensor


def root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = covariance (..., n, n). NaN where that is not positive definite, so a batch goes on."""
    lower, failed = torch.linalg.cholesky_ex(covariance)
    return lower * torch.where(failed == 0, 1.0, math.nan)[..., None, None]


def whiten(lower: Tensor, values: Tensor) -> Tensor:
    """L⁻¹ values, for values (..., n, columns)."""
    return torch.linalg.solve_triangular(lower, values, upper=False)


class _LogDensity(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(covariance: Tensor, values: Tensor, given: int) -> tuple[Tensor, Tensor, Tensor]:
        lower = root(covariance)
        white = whiten(lower, values[..., None])
        terms = -white[..., 0].square() / 2 - lower.diagonal(dim1=-2, dim2=-1).log() - math.log(2 * math.pi) / 2
        return terms[..., given:].sum(-1), lower, white

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: tuple[Tensor, Tensor, Tensor]) -> None:
        ctx.given = inputs[2]
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, d_density: Tensor, *_: Any) -> tuple[Tensor, Tensor, None]:
        lower, white = ctx.saved_tensors
        size, given = lower.shape[-1], ctx.given
        # The last rows of L⁻¹ hold the precision of the later values given the first.
        identity = torch.eye(size, dtype=lower.dtype, device=lower.device)[given:]
        rows = torch.linalg.solve_triangular(lower, identity, upper=False, left=False)
        weights = rows.mT @ white[..., given:, :]
        d_covariance = (weights * weights.mT - rows.mT @ rows) * (d_density[..., None, None] / 2)
        return d_covariance, -weights[..., 0] * d_density[..., None], None


def log_density(covariance: Tensor, values: Tensor, zeros: int = 0) -> Tensor:
    """log N(values (n,); 0, covariance (n, n)). The first `zeros` values must be zero, and are conditioned on.

    Its gradient, (α αᵀ − K⁻¹) / 2 with α = K⁻¹ values, costs less than autograd's way through the factorisation.
    """
    return _LogDensity.apply(covariance, values, zeros)[0]


def left_out(precision: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Each value's mean and variance (..., n) given all the others, from the precision (..., n, n)."""
    variance = 1 / precision.diagonal(dim1=-2, dim2=-1)
    return values - variance * (precision @ values[..., None])[..., 0], variance
