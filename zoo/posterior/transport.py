"""Maps from a standard normal vector u to z, for use as a guide or to straighten a posterior."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

Family = Literal["mean-field", "full-rank", "flow"]
_LEADING, _LEADING_CUBIC = 8, 6


@dataclass(frozen=True)
class Transport:
    """z = centre + axes y,   y = shift + lower (u ⊙ exp(stretch v)) + bend H(v),   v = u[:leading].

    Each y_k depends on u_1 … u_k only, and is linear in u_k: an autoregressive flow. The axes run from the
    widest direction to the narrowest, so `bend` lets what the data pin down follow a cubic curve along what they
    leave open, and `stretch` opens funnels. Without those two it is a Gaussian.
    """

    centre: Tensor
    axes: Tensor
    shift: Tensor
    lower: Tensor
    stretch: Tensor | None = None
    bend: Tensor | None = None

    @classmethod
    def gaussian(cls, centre: Tensor, axes: Tensor) -> Self:
        """N(centre, axes axesᵀ)."""
        return cls(centre, axes, torch.zeros_like(centre), torch.ones_like(centre).diag())

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """z (..., dim) and log |det ∂z/∂u| (...,), less the constant `log_volume`."""
        if self.stretch is None or self.bend is None:
            return self.centre + (self.shift + u @ self.lower.T) @ self.axes.T, u.new_zeros(())
        v = u[..., : self.stretch.shape[1]]
        log_stretch = v @ self.stretch.T
        y = self.shift + (u * log_stretch.exp()) @ self.lower.T + polynomials(v) @ self.bend.T
        return self.centre + y @ self.axes.T, log_stretch.sum(-1)

    def log_volume(self) -> Tensor:
        return torch.linalg.slogdet(self.axes).logabsdet + self.lower.diagonal().log().sum()

    def inverse(self, z: Tensor) -> Tensor:
        """u (n, dim) of z (n, dim)."""
        y = torch.linalg.solve(self.axes, (z - self.centre).T).T - self.shift
        if self.stretch is None or self.bend is None:
            return torch.linalg.solve_triangular(self.lower, y.T, upper=False).T
        u, stretched = torch.zeros_like(y), torch.zeros_like(y)
        for k in range(y.shape[1]):
            v = u[:, : self.stretch.shape[1]]
            stretched[:, k] = (y[:, k] - stretched @ self.lower[k] - polynomials(v) @ self.bend[k]) / self.lower[k, k]
            u[:, k] = stretched[:, k] * (-v @ self.stretch[k]).exp()
        return u

    def weights(self, family: Family) -> Tensor:
        """What is free to change in `family`, as one unconstrained vector."""
        parts = [self.shift, self.lower.diagonal().log()]
        if family != "mean-field":
            parts.append(self.lower.tril(-1).flatten())
        if family == "flow":
            dim, leading = len(self.centre), min(len(self.centre), _LEADING)
            for given, width in (
                (self.stretch, leading),
                (self.bend, len(_products(leading, self.centre.device).last)),
            ):
                parts.append(self.shift.new_zeros(dim * width) if given is None else given.flatten())
        return torch.cat(parts)

    def with_weights(self, weights: Tensor, family: Family) -> Self:
        """The inverse of `weights`."""
        dim, leading = len(self.centre), min(len(self.centre), _LEADING)
        shift, lower = weights[:dim], weights[dim : 2 * dim].exp().diag()
        if family == "mean-field":
            return replace(self, shift=shift, lower=lower, stretch=None, bend=None)
        lower = lower + weights[2 * dim : (2 + dim) * dim].view(dim, dim).tril(-1)
        if family == "full-rank":
            return replace(self, shift=shift, lower=lower, stretch=None, bend=None)
        last = _products(leading, weights.device).last
        stretch, bend = weights[(2 + dim) * dim :].split([dim * leading, dim * len(last)])
        earlier = weights.new_ones(dim, leading).tril(-1)
        pairs = last < torch.arange(dim, device=weights.device)[:, None]
        return replace(
            self,
            shift=shift,
            lower=lower,
            stretch=stretch.view(dim, -1) * earlier,
            bend=bend.view(dim, -1) * pairs,
        )

    def state(self) -> dict[str, Tensor]:
        return {name: value.detach() for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class _Products:
    """The products of two or three entries of v, as `factors` (3, products) that index (v, 1).

    A product less (v, 1) @ `lower`, over `norm`, is an orthonormal Hermite polynomial. `last` is its highest index.
    """

    factors: tuple[Tensor, ...]
    lower: Tensor
    norm: Tensor
    last: Tensor


@cache
def _products(leading: int, device: torch.device) -> _Products:
    pairs = [(*pair, leading) for pair in combinations_with_replacement(range(leading), 2)]
    i, j, k = factors = np.array([*pairs, *combinations_with_replacement(range(min(leading, _LEADING_CUBIC)), 3)]).T
    lower = np.zeros((leading + 1, len(i)))
    for one, other, rest in ((i, j, k), (i, k, j), (j, k, i)):
        np.add.at(lower, (rest, np.arange(len(i))), one == other)
    norm = np.sqrt([1.0, 2.0, 6.0])[(factors[:-1] == factors[1:]).sum(0)]
    *rows, lower_terms, norms, last = (
        torch.tensor(one, device=device) for one in (i, j, k, lower, norm, np.where(k < leading, k, j))
    )
    return _Products(tuple(rows), lower_terms, norms, last)


def polynomials(v: Tensor) -> Tensor:
    """H(v) (..., products): Hermite polynomials of degree 2 and 3, which change neither the centre nor the slope."""
    products = _products(v.shape[-1], v.device)
    padded = torch.cat([v, torch.ones_like(v[..., :1])], -1)
    first, second, third = (padded.index_select(-1, row) for row in products.factors)
    return (first * second * third - padded @ products.lower) / products.norm
