"""Several unit-variance Gaussian fields as mixtures of independent ones: independent, ICM and SLFM structure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from zoo.fields.kernels import IsotropicKernel, fixed, gram, replaced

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


class Correlations:
    """The `values` of a kernel between two sets of points at known `distances`, and their derivative by its length."""

    def __init__(self, kernel: IsotropicKernel, left: Tensor, right: Tensor, distances: Tensor) -> None:
        self._kernel, self._distances = kernel, distances
        self.values = gram(kernel, left, right, pairs=distances)

    @cached_property
    def slope(self) -> Tensor:
        return self._kernel.slope(self._distances, self.values)


class RowPairs:
    """Between rows at the points `left` (..., n, d) and `right` (..., m, d), which lie `distances` (..., n, m) apart.

    `members` (..., n, properties) and `others` (..., m, properties) are 1 at each row's property. A row of zeros is
    padding, and has no covariance.
    """

    def __init__(self, left: Tensor, right: Tensor, distances: Tensor, members: Tensor, others: Tensor) -> None:
        self.left, self.right, self.distances, self.members, self.others = left, right, distances, members, others
        self.padding, self.same = 1 - members.sum(-1), members @ others.mT


class CoregionalKernel(Kernel):
    """A `Coregionalisation` without its nugget. An input is a point's coordinates, then its property's index."""

    def __init__(self, name: str, mixture: Coregionalisation) -> None:
        with mixture.nugget.device:
            super().__init__()
        self.mixture, self.base = mixture, fixed(IsotropicKernel, mixture.nugget.device, name)

    def given(self, mixture: Coregionalisation) -> Self:
        """The kernel for another mixture, such as that of one draw."""
        return replaced(self, mixture=mixture)

    def shared(self, left: Tensor, right: Tensor, distances: Tensor) -> Correlations:
        """Of the shared fields, (..., n, m)."""
        assert self.mixture.shared_length is not None
        return Correlations(self.base.given(self.mixture.shared_length.reshape(1)), left, right, distances)

    def own(self, points: Tensor, distances: Tensor) -> Correlations:
        """Of each property's own field, (..., properties, n, n), among points (..., 1, n, d)."""
        assert self.mixture.lengths is not None
        return Correlations(self.base.given(self.mixture.lengths[:, None]), points, points, distances)

    def by_rows(self, pairs: RowPairs) -> tuple[Tensor, dict[str, Correlations]]:
        """The covariance (..., n, m), and the correlations in it: "shared" (..., n, m) and "own" (..., n, 1, m)."""
        mixture, terms, parts = self.mixture, [], {}
        if mixture.loadings is not None:
            parts["shared"] = self.shared(pairs.left, pairs.right, pairs.distances)
            loadings = pairs.members @ mixture.loadings @ (pairs.others @ mixture.loadings).mT
            terms.append(loadings * parts["shared"].values)
        if mixture.variances is not None and mixture.lengths is not None:
            # Each row is a batch of its own, with its property's length.
            each = self.base.given((pairs.members @ mixture.lengths + pairs.padding)[..., None])
            left, right, distances = pairs.left[..., None, :], pairs.right.unsqueeze(-3), pairs.distances[..., None, :]
            parts["own"] = Correlations(each, left, right, distances)
            terms.append(pairs.same * (pairs.members @ mixture.variances)[..., None] * parts["own"].values[..., 0, :])
        return sum(terms[1:], terms[0]), parts

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        identity, left, right = torch.ones_like(self.mixture.nugget).diag(), x1[..., :-1], x2[..., :-1]
        members = identity[x1[..., -1].long()], identity[x2[..., -1].long()]
        return self.by_rows(RowPairs(left, right, self.base.pairs(left, right), *members))[0]

    def sample(self, inputs: Tensor, count: int) -> Tensor:
        """(count, rows): joint draws at `inputs`, with the nugget. Each latent field is drawn on its own."""
        mixture, properties = self.mixture, inputs[:, -1].long()
        total = mixture.nugget[properties].sqrt() * _normal(inputs, count, len(inputs))
        if mixture.loadings is not None and mixture.shared_length is not None:
            fields = self._latent(inputs[:, :-1], mixture.shared_length, count, mixture.loadings.shape[1])
            total += (fields * mixture.loadings[properties].T).sum(1)
        if mixture.variances is not None and mixture.lengths is not None:
            for index in properties.unique():
                rows = properties == index
                field = self._latent(inputs[rows, :-1], mixture.lengths[index], count, 1)[:, 0]
                total[:, rows] += mixture.variances[index].sqrt() * field
        return total

    def _latent(self, points: Tensor, length: Tensor, count: int, fields: int) -> Tensor:
        distinct, index = points.unique(dim=0, return_inverse=True)
        matrix = gram(self.base.given(length.reshape(1)), distinct, distinct)
        matrix.diagonal().add_(_JITTER)
        return (_normal(points, count, fields, len(distinct)) @ torch.linalg.cholesky(matrix).T)[..., index]


def _normal(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(shape, dtype=like.dtype, device=like.device)
