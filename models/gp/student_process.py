"""A simulator's emulator: a Gaussian process whose linear trend and variance are integrated out (O'Hagan 2006).

    η(x) = h(x)ᵀ β + σ Z(x),   corr(Z) = exp(−Σ (Δx_k / l_k)²) + nugget [Δx = 0],   p(β, σ²) ∝ 1/σ²

Given l and the nugget, η(x) is Student-t with n − q degrees of freedom, for n runs and a trend of rank q.
"""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from zoo.fields.gaussian import root, whiten
from zoo.fields.kernels import AnisotropicKernel, fixed, gram

# Keeps the logarithm finite for outputs that lie exactly on the trend.
_LEAST_SQUARES = 1e-22


@dataclass(frozen=True)
class _Regression:
    """Generalised least squares:  A = lower lowerᵀ,  lower⁻¹ H = basis upper,  lower⁻¹ y = basis along + residual."""

    lower: Tensor
    basis: Tensor
    upper: Tensor
    along: Tensor
    residual: Tensor

    @classmethod
    def of(cls, correlation: Tensor, trend: Tensor, outputs: Tensor) -> Self:
        lower = root(correlation)
        white = whiten(lower, torch.cat([trend, outputs[..., None]], -1))
        basis, upper = torch.linalg.qr(white[..., :-1])
        along = basis.mT @ white[..., -1:]
        return cls(lower, basis, upper, along, white[..., -1:] - basis @ along)

    @property
    def squares(self) -> Tensor:
        """(n − q − 2) σ̂²."""
        return self.residual.square().sum((-2, -1)) + _LEAST_SQUARES

    def precision(self) -> tuple[Tensor, Tensor]:
        """P = A⁻¹ − A⁻¹ H (Hᵀ A⁻¹ H)⁻¹ Hᵀ A⁻¹ (..., n, n), and P y (..., n, 1)."""
        identity = torch.eye(self.lower.shape[-1], dtype=self.lower.dtype, device=self.lower.device)
        inverse = whiten(self.lower, identity)
        projected = inverse - self.basis @ (self.basis.mT @ inverse)
        return projected.mT @ projected, inverse.mT @ self.residual


class _LogLikelihood(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(correlation: Tensor, trend: Tensor, outputs: Tensor) -> tuple[Tensor, ...]:
        fit = _Regression.of(correlation, trend, outputs)
        volume = fit.lower.diagonal().log().sum() + fit.upper.diagonal().abs().log().sum()
        return -volume - (trend.shape[0] - trend.shape[1]) / 2 * fit.squares.log(), *vars(fit).values()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, d_likelihood: Tensor, *_: Any) -> tuple[Tensor, None, None]:
        fit = _Regression(*ctx.saved_tensors)
        precision, weights = fit.precision()
        freedom = fit.basis.shape[0] - fit.basis.shape[1]
        return d_likelihood / 2 * (freedom / fit.squares * weights * weights.mT - precision), None, None


class Emulator:
    """Runs at `inputs` (n, inputs) with `outputs` (n,), both scaled to the order of 1."""

    def __init__(self, inputs: Tensor, outputs: Tensor) -> None:
        self.inputs, self.outputs = inputs, outputs
        _, values, right = torch.linalg.svd(torch.nn.functional.pad(inputs, (1, 0), value=1), full_matrices=False)
        self._independent = right[values > 1e-9 * values[0]].T
        self.freedom = len(inputs) - self._independent.shape[1]
        self._trend = self.trend(inputs)
        self.kernel = fixed(AnisotropicKernel, inputs.device, inputs.shape[1])
        self._pairs = self.kernel.pairs(inputs, inputs)

    def trend(self, points: Tensor) -> Tensor:
        """h(x) (points, q): as many combinations of 1 and the inputs as the runs tell apart."""
        return self._independent[0] + points @ self._independent[1:]

    def _matrix(self, log_lengths: Tensor, nugget: Tensor) -> Tensor:
        diagonal = (nugget[..., None] * torch.ones_like(self.outputs)).diag_embed()
        return gram(self.kernel.given(log_lengths, log=True), self.inputs, self.inputs, pairs=self._pairs) + diagonal

    def log_likelihood(self, log_lengths: Tensor, nugget: Tensor) -> Tensor:
        """log of  |A|^−½ |Hᵀ A⁻¹ H|^−½ σ̂^−(n − q),  up to a constant, for one draw."""
        return _LogLikelihood.apply(self._matrix(log_lengths, nugget), self._trend, self.outputs)[0]

    def given(self, log_lengths: Tensor, nugget: Tensor) -> "Emulation":
        """For log l (draws, inputs) and the nugget (draws,)."""
        fit = _Regression.of(self._matrix(log_lengths, nugget), self._trend, self.outputs)
        return Emulation(self, self.kernel.given(log_lengths, log=True), nugget, fit)


@dataclass(frozen=True)
class Emulation:
    emulator: Emulator
    kernel: AnisotropicKernel
    nugget: Tensor
    fit: _Regression

    def at(self, points: Tensor, *, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The t's mean (draws, m) and squared scale (draws, m), or its scale matrix (draws, m, m), at new points."""
        fit = self.fit
        white = whiten(fit.lower, gram(self.kernel, self.emulator.inputs, points))
        trend = whiten(fit.upper.mT, self.emulator.trend(points).T)
        mean = (trend * fit.along).sum(-2) + (white * fit.residual).sum(-2)
        unexplained, variance = trend - fit.basis.mT @ white, fit.squares / self.emulator.freedom
        if joint:
            same = (points[:, None] == points).all(-1)
            prior = gram(self.kernel, points, points) + self.nugget[:, None, None] * same
            return mean, variance[:, None, None] * (prior - white.mT @ white + unexplained.mT @ unexplained)
        left = 1 + self.nugget[:, None] - white.square().sum(-2) + unexplained.square().sum(-2)
        return mean, variance[:, None] * left

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each run from the others (Dubrule 1983): mean and squared scale (draws, n) of a t with one freedom less."""
        precision, weights = self.fit.precision()
        diagonal, weights = precision.diagonal(dim1=-2, dim2=-1), weights[..., 0]
        squares = (self.fit.squares[:, None] - weights.square() / diagonal).clamp(min=_LEAST_SQUARES)
        return self.emulator.outputs - weights / diagonal, squares / (self.emulator.freedom - 1) / diagonal
