"""Tail probabilities in logarithms, with gradients: what torch lacks for the normal, gamma and beta distributions."""

import math
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.special import erfcx, ndtri

from zoo.fields.copula.derivatives import with_derivatives

QUADRATURE_NODES = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(QUADRATURE_NODES)
# A tail is integrated until its density has fallen by this many powers of e.
_FALL = 34.0
_SMALLEST_LOG = -700.0


def _log_cdf_and_ratio(z: Tensor) -> tuple[Tensor, Tensor]:
    """log Φ(z) and Φ(z) / φ(z), for z below about 30."""
    scaled = erfcx(-z / math.sqrt(2))
    return (scaled / 2).log() - z.square() / 2, scaled * math.sqrt(math.pi / 2)


def log_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z), accurate in both tails. torch's own has no rule for `vmap`."""
    tail = _log_cdf_and_ratio(-z.abs())[0]
    return torch.where(z < 0, tail, torch.log1p(-tail.exp()))


def normal_score(log_tail: Tensor) -> Tensor:
    """The z with log Φ(z) = `log_tail`, however small the tail. It is accurate for tails up to about 0.999."""
    known = log_tail.detach()
    square = -2 * known.clamp(max=_SMALLEST_LOG)
    far = -(square - (2 * math.pi * (square - (2 * math.pi * square).log())).log()).sqrt()
    z = torch.where(known > _SMALLEST_LOG, ndtri(known.clamp(_SMALLEST_LOG, -1e-15).exp()), far)
    # One Newton step corrects the asymptotic start, and carries the gradient.
    reached, ratio = _log_cdf_and_ratio(z)
    return z + (log_tail - reached) * ratio


def log_tail(family: Literal["gamma", "beta"], t: Tensor, a: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """log ∫ exp(a s − c ψ(s)) ds from t away from the peak, and that side: −1 below, +1 above.

    With ψ = exp, s is the logarithm of a gamma variable of shape a and rate c. With ψ = softplus, s is the logit
    of a beta variable with parameters a and c − a. Both integrands are log-concave, so one Gauss rule serves for
    any shape and any distance from the peak.
    """
    t, a, c = torch.broadcast_tensors(t, a, c)
    return with_derivatives(partial(_integrate, family), t, a, c), _side(family, t, a, c)


def softplus(t: Tensor) -> Tensor:
    """log(1 + eᵗ) to full precision."""
    return torch.nn.functional.softplus(t, threshold=40)


def _slope(family: str, t: Tensor, a: Tensor, c: Tensor) -> Tensor:
    return a - c * (t.exp() if family == "gamma" else t.sigmoid())


def _side(family: str, t: Tensor, a: Tensor, c: Tensor) -> Tensor:
    return 1 - 2 * (_slope(family, t, a, c) > 0).to(t.dtype)


def _integrate(family: str, t: Tensor, a: Tensor, c: Tensor, *, derivatives: bool) -> tuple[Tensor, ...]:
    psi = torch.exp if family == "gamma" else softplus
    side, start, slope = _side(family, t, a, c), psi(t), _slope(family, t, a, c)
    curvature = c * (start if family == "gamma" else t.sigmoid() * (-t).sigmoid())
    # The reach of a parabola, but no further than where an exponential ψ alone would do; then Newton's method.
    reach = 2 * _FALL / (slope.abs() + (slope.square() + 2 * _FALL * curvature).sqrt())
    if family == "gamma":
        reach = torch.where(side > 0, reach.minimum(torch.log1p(4 * _FALL / curvature) + 1), reach)
    for _ in range(2):
        end = t + side * reach
        fall = c * (psi(end) - start) - a * side * reach
        reach = (reach + (_FALL - fall) / _slope(family, end, a, c).abs().clamp(min=1e-300)).maximum(reach / 10)
    # Small shapes have long tails with all their detail near the start, so the nodes are graded.
    span = torch.log1p(reach / 4)[..., None]
    graded = span * t.new_tensor((_NODES + 1) / 2)
    steps = 4 * side[..., None] * graded.expm1()
    rise = start[..., None] * steps.expm1() if family == "gamma" else psi(t[..., None] + steps) - start[..., None]
    terms = (a[..., None] * steps - c[..., None] * rise + graded).clamp(-100, 100).exp() * t.new_tensor(2 * _WEIGHTS)
    total = terms.sum(-1)
    value = a * t - c * start + (total * span[..., 0]).log()
    if not derivatives:
        return (value,)
    by_a, by_c = t + (terms * steps).sum(-1) / total, -start - (terms * rise).sum(-1) / total
    return value, -side / (total * span[..., 0]), by_a, by_c
