"""Coordinates in which a sampler can move the correlation length while precise data fix the field."""

from typing import Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

_JITTER = 1e-10


class Whitening:
    """θ ~ N(0, C) through a site v whose posterior hardly depends on C.

    With standard normal coefficients, a change of C moves the field off the data, and with θ itself, whatever the
    data leave open forms a funnel. Let the data have about the precision H = Q diag(h) Qᵀ in θ, h descending, and

        L Lᵀ = Qᵀ C Q,   R Rᵀ = I + √h L Lᵀ √h,   v ~ N(0, R Rᵀ),   θ = Q L R⁻¹ v.

    Then v is θ in units of the noise where h is large, and standard normal where it is small. The prior of θ is
    exact for any H; a poor one only slows the sampler.
    """

    def __init__(self, axes: Tensor, sharpness: Tensor) -> None:
        """Q and √h."""
        self._axes, self._sharpness = axes, sharpness
        self._eye = torch.ones_like(sharpness).diag()

    @classmethod
    def from_slopes(cls, slopes: Tensor) -> Self:
        """For H = J Jᵀ, where J (coefficients, rows) is the data's slope in θ over their noise."""
        values, vectors = torch.linalg.eigh(slopes @ slopes.T)
        return cls(vectors.flip(1), values.flip(0).clamp(min=0).sqrt())

    def sample(self, root: Tensor) -> Tensor:
        """θ for C = rootᵀ root. The sites are v, as "whitened", and R⁻¹ v, as "standard"."""
        turned = root @ self._axes
        covariance = turned.T @ turned + _JITTER * self._eye
        widened = self._eye + self._sharpness[:, None] * covariance * self._sharpness
        lower, spread = torch.linalg.cholesky_ex(torch.stack([covariance, widened])).L
        site = dist.MultivariateNormal(torch.zeros_like(self._sharpness), scale_tril=spread, validate_args=False)
        standard = torch.linalg.solve_triangular(spread, pyro.sample("whitened", site)[:, None], upper=False)[:, 0]
        return self._axes @ (lower @ pyro.deterministic("standard", standard))

    def state(self) -> dict[str, Tensor]:
        return {"axes": self._axes, "sharpness": self._sharpness}
