"""Symmetric eigenpairs whose gradients stay finite at repeated eigenvalues."""

from typing import Any

import torch
from torch import Tensor

_REPEATED = 1e-9


def inverse_gaps(values: Tensor, chosen: Tensor) -> Tensor:
    """G[..., j, i] = 1 / (chosen_i − values_j), and 0 where the two are equal up to rounding.

    Dropping those terms is exact for any function that does not depend on how the vectors of a repeated
    eigenvalue are turned within their subspace. No other function has a gradient there.
    """
    gaps = chosen[..., None, :] - values[..., :, None]
    distinct = gaps.abs() > _REPEATED * chosen.abs()[..., None, :]
    return distinct / torch.where(distinct, gaps, 1.0)


class _Largest(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrix)
        return values.flip(-1), vectors.flip(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: tuple[Tensor, Tensor]) -> None:
        ctx.count = inputs[1]
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        count = ctx.count
        chosen = vectors[..., :count]
        turned = vectors @ (inverse_gaps(values, values[..., :count]) * (vectors.mT @ d_vectors[..., :count]))
        gradient = (turned + chosen * d_values[..., None, :count]) @ chosen.mT
        return (gradient + gradient.mT) / 2, None


def largest_eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues (..., count), descending, and unit eigenvectors (..., n, count) of arbitrary sign."""
    values, vectors = _Largest.apply(matrix, count)
    return values[..., :count], vectors[..., :count]
