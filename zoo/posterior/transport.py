"""Maps from a standard normal vector u to z, for use as a guide or to reparameterise a posterior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import Literal, Protocol, Self

import numpy as np
import torch
from torch import Tensor

Family = Literal["mean-field", "full-rank", "flow"]
_LEADING, _LEADING_CUBIC = 8, 6
_FURTHEST, _LARGEST_EXPONENT = 12, 20
# What run folders call these two.
_STORED_AS = {"log_scale": "stretch", "nonlinear_shift": "bend"}


class Guide(Protocol):
    """As much of a `Transport` as drawing from it and weighing the draws needs."""

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]: ...

    def log_volume(self) -> Tensor: ...


class Coordinates(Protocol):
    """As much of a `Transport` as sampling u in place of z needs."""

    def pull_back(self, log_density: Callable[[Tensor], Tensor], u: Tensor) -> Tensor: ...

    def inverse(self, z: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Transport:
    """z = centre + axes y,   y = shift + lower (u ⊙ exp(log_scale v)) + nonlinear_shift H(v),   v = u[:leading].

    Each y_k depends on u_1 … u_k only, and is linear in u_k: an autoregressive flow. The axes run from the
    widest direction to the narrowest, so `nonlinear_shift` lets what the data pin down follow a cubic curve along
    what they leave open, and `log_scale` opens funnels. Without those two it is a Gaussian.
    """

    centre: Tensor
    axes: Tensor
    shift: Tensor
    lower: Tensor
    log_scale: Tensor | None = None
    nonlinear_shift: Tensor | None = None

    @classmethod
    def gaussian(cls, centre: Tensor, axes: Tensor) -> Self:
        """N(centre, axes axesᵀ)."""
        return cls(centre, axes, torch.zeros_like(centre), torch.ones_like(centre).diag())

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """z (..., dim) and log |det ∂z/∂u| (...,), less the constant `log_volume`."""
        if self.log_scale is None or self.nonlinear_shift is None:
            return self.centre + (self.shift + u @ self.lower.T) @ self.axes.T, u.new_zeros(())
        v = u[..., : self.log_scale.shape[1]]
        exponent = v @ self.log_scale.T
        y = self.shift + (u * exponent.exp()) @ self.lower.T + polynomials(v) @ self.nonlinear_shift.T
        return self.centre + y @ self.axes.T, exponent.sum(-1)

    def log_volume(self) -> Tensor:
        return torch.linalg.slogdet(self.axes).logabsdet + self.lower.diagonal().log().sum()

    def pull_back(self, log_density: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        """The log density of u (dim,), less the constant `log_volume`."""
        z, volume = self(u)
        return log_density(z) + volume

    def bounded_inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """u (..., dim) and the volume that calling gives for it, with a gradient.

        Far out it is not the inverse, which would overflow, but u is still large. Each pass settles one more of v.
        """
        unmix = torch.linalg.inv(self.lower)
        u = linear = (z - self.centre) @ (unmix @ torch.linalg.inv(self.axes)).T - unmix @ self.shift
        if self.log_scale is None or self.nonlinear_shift is None:
            return u, torch.zeros_like(u[..., 0])
        leading, curve = self.log_scale.shape[1], unmix @ self.nonlinear_shift
        for size in [leading] * (leading - 1) + [len(self.centre)] * (len(self.centre) > leading):
            v = u[..., :leading].clamp(-_FURTHEST, _FURTHEST)
            exponent = (v @ self.log_scale[:size].T).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            u = (linear[..., :size] - polynomials(v) @ curve[:size].T) * (-exponent).exp()
        return u, exponent.sum(-1)

    def inverse(self, z: Tensor) -> Tensor:
        """u (n, dim) of z (n, dim)."""
        y = torch.linalg.solve(self.axes, (z - self.centre).T).T - self.shift
        if self.log_scale is None or self.nonlinear_shift is None:
            return torch.linalg.solve_triangular(self.lower, y.T, upper=False).T
        u, scaled = torch.zeros_like(y), torch.zeros_like(y)
        for k in range(y.shape[1]):
            v = u[:, : self.log_scale.shape[1]]
            scaled[:, k] = (y[:, k] - scaled @ self.lower[k] - polynomials(v) @ self.nonlinear_shift[k]) / self.lower[
                k, k
            ]
            u[:, k] = scaled[:, k] * (-v @ self.log_scale[k]).exp()
        return u

    def weights(self, family: Family) -> Tensor:
        """What is free to change in `family`, as one unconstrained vector."""
        parts = [self.shift, self.lower.diagonal().log()]
        if family != "mean-field":
            parts.append(self.lower.tril(-1).flatten())
        if family == "flow":
            dim, leading = len(self.centre), min(len(self.centre), _LEADING)
            for given, width in (
                (self.log_scale, leading),
                (self.nonlinear_shift, len(_products(leading, self.centre.device).last)),
            ):
                parts.append(self.shift.new_zeros(dim * width) if given is None else given.flatten())
        return torch.cat(parts)

    def with_weights(self, weights: Tensor, family: Family) -> Self:
        """The inverse of `weights`."""
        dim, leading = len(self.centre), min(len(self.centre), _LEADING)
        shift, lower = weights[:dim], weights[dim : 2 * dim].exp().diag()
        if family == "mean-field":
            return replace(self, shift=shift, lower=lower, log_scale=None, nonlinear_shift=None)
        lower = lower + weights[2 * dim : (2 + dim) * dim].view(dim, dim).tril(-1)
        if family == "full-rank":
            return replace(self, shift=shift, lower=lower, log_scale=None, nonlinear_shift=None)
        last = _products(leading, weights.device).last
        log_scale, nonlinear_shift = weights[(2 + dim) * dim :].split([dim * leading, dim * len(last)])
        earlier = weights.new_ones(dim, leading).tril(-1)
        pairs = last < torch.arange(dim, device=weights.device)[:, None]
        return replace(
            self,
            shift=shift,
            lower=lower,
            log_scale=log_scale.view(dim, -1) * earlier,
            nonlinear_shift=nonlinear_shift.view(dim, -1) * pairs,
        )

    def state(self) -> dict[str, Tensor]:
        return {_STORED_AS.get(name, name): value.detach() for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> Self:
        keys = {one.name: _STORED_AS.get(one.name, one.name) for one in fields(cls)}
        return cls(**{name: state[key] for name, key in keys.items() if key in state})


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
