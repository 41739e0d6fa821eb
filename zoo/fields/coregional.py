"""Several unit-variance Gaussian fields as mixtures of independent ones: independent, ICM and SLFM structure."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from zoo.fields.kernels import gram, kernel

# Beyond this exponent a correlation is nothing, and its products would be subnormal numbers, which are slow.
_LARGEST_EXPONENT = 50.0
_JITTER = 1e-9


@dataclass(frozen=True)
class Coregionalisation:
    """cov(z_p(x), z_q(x')) = (A Aᵀ)_pq k(r / shared_length) + δ_pq variances_p k(r / lengths_p), with r = |x − x'|.

    A are the `loadings` (properties, shared fields). Each value also has an independent part of variance
    `nugget` (properties,). A structure lacks the parts that are None.
    """

    nugget: Tensor
    variances: Tensor | None = None
    lengths: Tensor | None = None
    loadings: Tensor | None = None
    shared_length: Tensor | None = None

    @classmethod
    def independent(cls, lengths: Tensor, nugget: Tensor) -> Self:
        return cls(nugget, 1 - nugget, lengths)

    @classmethod
    def icm(cls, root: Tensor, length: Tensor, nugget: Tensor) -> Self:
        """The intrinsic coregionalisation model, for the correlation matrix root rootᵀ."""
        return cls(nugget, loadings=(1 - nugget).sqrt()[..., None] * root, shared_length=length)

    @classmethod
    def slfm(cls, weights: Tensor, lengths: Tensor, shared_length: Tensor, nugget: Tensor) -> Self:
        """The semiparametric latent factor model: `weights` (properties,) in (−1, 1) of one shared field."""
        loadings = ((1 - nugget).sqrt() * weights)[..., None]
        return cls(nugget, (1 - nugget) * (1 - weights.square()), lengths, loadings, shared_length)

    def parts(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def correlation(self) -> Tensor:
        """(properties, properties): between the fields at one point, the nugget aside."""
        covariance = 0 if self.loadings is None else self.loadings @ self.loadings.mT
        own = torch.diag_embed(torch.zeros_like(self.nugget) if self.variances is None else self.variances)
        sd = (1 - self.nugget).sqrt()
        return (covariance + own) / (sd[..., None] * sd[..., None, :])


class CoregionalKernel(Kernel):
    """A `Coregionalisation` without its nugget. An input is a point's coordinates, then its property's index."""

    def __init__(self, name: str, mixture: Coregionalisation) -> None:
        with mixture.nugget.device:
            super().__init__()
        self.mixture, self.base = mixture, kernel(name, 1.0, mixture.nugget.device)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        mixture, left, right = self.mixture, x1[..., -1].long(), x2[..., -1].long()
        terms = []
        if mixture.loadings is not None and mixture.shared_length is not None:
            shared = gram(self.base, x1[..., :-1] / mixture.shared_length, x2[..., :-1] / mixture.shared_length)
            terms.append(mixture.loadings[left] @ mixture.loadings[right].mT * shared)
        if mixture.variances is not None and mixture.lengths is not None:
            scaled = x1[..., :-1] / mixture.lengths[left, None], x2[..., :-1] / mixture.lengths[right, None]
            same = left[..., None] == right[..., None, :]
            terms.append(same * mixture.variances[left, None] * gram(self.base, *scaled))
        total = sum(terms[1:], terms[0])
        return total.diagonal(dim1=-2, dim2=-1) if diag else total

    def sample(self, inputs: Tensor, count: int) -> Tensor:
        """(count, rows): joint draws at `inputs`, with the nugget. Each latent field is drawn on its own."""
        mixture, properties = self.mixture, inputs[:, -1].long()
        total = mixture.nugget[properties].sqrt() * _normal(inputs, count, len(inputs))
        if mixture.loadings is not None and mixture.shared_length is not None:
            fields = self._latent(inputs[:, :-1] / mixture.shared_length, count, mixture.loadings.shape[1])
            total += (fields * mixture.loadings[properties].T).sum(1)
        if mixture.variances is not None and mixture.lengths is not None:
            for index in properties.unique():
                rows = properties == index
                field = self._latent(inputs[rows, :-1] / mixture.lengths[index], count, 1)[:, 0]
                total[:, rows] += mixture.variances[index].sqrt() * field
        return total

    def _latent(self, points: Tensor, count: int, fields: int) -> Tensor:
        distinct, place = points.unique(dim=0, return_inverse=True)
        matrix = gram(self.base, distinct, distinct).clamp(min=math.exp(-_LARGEST_EXPONENT))
        matrix.diagonal().add_(_JITTER)
        return (_normal(points, count, fields, len(distinct)) @ torch.linalg.cholesky(matrix).T)[..., place]


def _normal(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def profile(name: str, distances: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """The kernel k(r / l) of `zoo.fields.kernels`, and its derivative by l, from distances r that are known."""
    if name == "squared-exponential":
        s = (distances / length).square().clamp(max=_LARGEST_EXPONENT)
        k = (-s).exp()
        return k, s * k * (2 / length)
    order = {"exponential": 1, "matern-3/2": 3, "matern-5/2": 5}[name]
    s = (distances * (math.sqrt(order) / length)).clamp(max=_LARGEST_EXPONENT)
    decay = (-s).exp()
    linear = s * decay
    if order == 1:
        return decay, linear / length
    square = s * linear
    if order == 3:
        return decay + linear, square / length
    return decay + linear + square / 3, square * (1 + s) / (3 * length)
