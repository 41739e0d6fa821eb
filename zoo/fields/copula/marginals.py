"""The marginal distributions of a Gaussian copula. A value y has the score z = Φ⁻¹(F(y)), which is standard normal.

Scores and densities are differentiable in the value and every parameter, and finite far beyond where F rounds to
0 or 1. Parameters broadcast against values.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from zoo.fields.copula.tails import log_normal_cdf, log_tail, normal_score, softplus

_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Marginal:
    """A choice of weibull, beta, lognormal, gamma or normal, and for beta its bounds if they are known."""

    family: str
    lower: float | None = None
    upper: float | None = None

    @property
    def support(self) -> tuple[float, float]:
        """The open interval that measured values must lie in."""
        if self.lower is not None and self.upper is not None:
            return self.lower, self.upper
        return -math.inf if self.family in ("normal", "beta") else 0.0, math.inf


@dataclass(frozen=True)
class Distribution(ABC):
    @abstractmethod
    def log_density(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def score(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def quantile(self, z: Tensor) -> Tensor:
        """The inverse of `score`, strictly inside the support. Gamma and beta have no gradient here."""


@dataclass(frozen=True)
class Normal(Distribution):
    mean: Tensor
    sd: Tensor

    def log_density(self, y: Tensor) -> Tensor:
        return -self.score(y).square() / 2 - self.sd.log() - _LOG_ROOT_2_PI

    def score(self, y: Tensor) -> Tensor:
        return (y - self.mean) / self.sd

    def quantile(self, z: Tensor) -> Tensor:
        return self.mean + self.sd * z


@dataclass(frozen=True)
class LogNormal(Distribution):
    median: Tensor
    log_sd: Tensor

    def log_density(self, y: Tensor) -> Tensor:
        return -self.score(y).square() / 2 - (self.log_sd * y).log() - _LOG_ROOT_2_PI

    def score(self, y: Tensor) -> Tensor:
        return (y / self.median).log() / self.log_sd

    def quantile(self, z: Tensor) -> Tensor:
        return self.median * (self.log_sd * z).clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()


@dataclass(frozen=True)
class Weibull(Distribution):
    """F = 1 − exp(−(y / scale)^shape)."""

    shape: Tensor
    scale: Tensor

    def _log_hazard(self, y: Tensor) -> Tensor:
        return (self.shape * (y / self.scale).log()).clamp(max=_LARGEST_LOG)

    def log_density(self, y: Tensor) -> Tensor:
        w = self._log_hazard(y)
        return (self.shape / y).log() + w - w.exp()

    def score(self, y: Tensor) -> Tensor:
        w = self._log_hazard(y)
        log_cdf = torch.where(w < -40, w, (-(-w.clamp(-41, 1).exp()).expm1()).log())
        z = normal_score(torch.where(w < 0, log_cdf, -w.exp()))
        return torch.where(w < 0, z, -z)

    def quantile(self, z: Tensor) -> Tensor:
        log_hazard = torch.where(z < -10, log_normal_cdf(z), (-log_normal_cdf(-z.clamp(min=-11))).log())
        return self.scale * (log_hazard / self.shape).clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()


@dataclass(frozen=True)
class Gamma(Distribution):
    shape: Tensor
    scale: Tensor

    def log_density(self, y: Tensor) -> Tensor:
        x = y / self.scale
        return self.shape * x.log() - x - self.shape.lgamma() - y.log()

    def score(self, y: Tensor) -> Tensor:
        tail, side = log_tail("gamma", (y / self.scale).log(), self.shape, y.new_ones(()))
        return -side * normal_score(tail - self.shape.lgamma())

    def quantile(self, z: Tensor) -> Tensor:
        x = _from_nearer_tail(scipy.special.gammaincinv, scipy.special.gammainccinv, z, self.shape)
        return self.scale * x.clamp(min=math.exp(-_LARGEST_LOG))


@dataclass(frozen=True)
class Beta(Distribution):
    """The density is proportional to (y − lower)^(alpha − 1) (upper − y)^(beta − 1)."""

    alpha: Tensor
    beta: Tensor
    lower: Tensor
    upper: Tensor

    def _log_norm(self) -> Tensor:
        return self.alpha.lgamma() + self.beta.lgamma() - (self.alpha + self.beta).lgamma()

    def log_density(self, y: Tensor) -> Tensor:
        below, above = (y - self.lower).log(), (self.upper - y).log()
        kernel = -self.alpha * softplus(above - below) - self.beta * softplus(below - above)
        return kernel - self._log_norm() + (self.upper - self.lower).log() - below - above

    def score(self, y: Tensor) -> Tensor:
        tail, side = log_tail("beta", ((y - self.lower) / (self.upper - y)).log(), self.alpha, self.alpha + self.beta)
        return -side * normal_score(tail - self._log_norm())

    def quantile(self, z: Tensor) -> Tensor:
        share = _from_nearer_tail(scipy.special.betaincinv, scipy.special.betainccinv, z, self.alpha, self.beta)
        y = self.lower + (self.upper - self.lower) * share
        return y.clamp(self.lower.nextafter(self.upper), self.upper.nextafter(self.lower))


def _from_nearer_tail(lower: Callable[..., Any], upper: Callable[..., Any], z: Tensor, *shapes: Tensor) -> Tensor:
    """SciPy's inverse of the CDF where z < 0, and of its complement elsewhere."""
    scores, *arguments = np.broadcast_arrays(*(one.detach().cpu().numpy() for one in (z, *shapes)))
    tail, result = scipy.special.ndtr(-np.abs(scores).clip(max=20)), np.empty(scores.shape)
    for inverse, chosen in ((lower, scores < 0), (upper, ~(scores < 0))):
        result[chosen] = inverse(*(one[chosen] for one in arguments), tail[chosen])
    return z.new_tensor(result)
