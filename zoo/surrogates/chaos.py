"""Polynomial chaos by least squares (Xiu and Karniadakis 2002)."""

import torch
from torch import Tensor

from zoo.surrogates.polynomials import Basis


class Chaos:
    """v(x) ≈ Σ_α a_α Ψ_α(x), fitted to `values` (points, outputs) at `points` (points, inputs).

    `coefficients` (terms, outputs) holds a. Everything is differentiable in x and in the values.
    """

    def __init__(self, basis: Basis, points: Tensor, values: Tensor) -> None:
        self.basis, self.points, self.values = basis, points, values
        left, singular, right = torch.linalg.svd(basis(points), full_matrices=False)
        if len(points) < len(basis) or singular[-1] < 1e-10 * singular[0]:
            raise ValueError(f"these {len(points)} points do not determine {len(basis)} coefficients")
        self._inverse = (right.T / singular) @ left.T
        self._slack = 1 - left.square().sum(1, keepdim=True)
        self.coefficients = self._inverse @ values

    def __call__(self, x: Tensor) -> Tensor:
        """(..., inputs) → (..., outputs)."""
        return self.basis(x) @ self.coefficients

    def mean(self) -> Tensor:
        return self.coefficients[0]

    def variance(self) -> Tensor:
        return self.coefficients[1:].square().sum(0)

    def covariance(self) -> Tensor:
        """(outputs, outputs)."""
        return self.coefficients[1:].T @ self.coefficients[1:]

    def sobol(self) -> tuple[Tensor, Tensor]:
        """The first-order and the total indices (inputs, outputs): the share of the variance in the terms that hold
        an input alone, and in all that hold it."""
        holds = self.basis.exponents.T > 0
        shares = self.coefficients.square() / self.variance()
        return shares.new_tensor(holds & (holds.sum(0) == 1)) @ shares, shares.new_tensor(holds) @ shares

    def left_out(self) -> Tensor:
        """The residual (points, outputs) at each point of the fit to all the others: r_i / (1 − h_ii), with the
        leverage h. It is infinite at a point without which there is no fit."""
        return torch.where(self._slack > 1e-9, (self.values - self(self.points)) / self._slack, torch.inf)

    def leave_one_out_error(self) -> Tensor:
        """The root mean square (outputs,) of `left_out`, in the unit of the values."""
        return self.left_out().square().mean(0).sqrt()

    def error_growth(self, x: Tensor, scales: Tensor) -> Tensor:
        """The error (...,) to expect at x (..., inputs), as a multiple of the leave-one-out error.

        The error is taken to come from the terms of the next degree, with independent coefficients of the size
        Π_i scales_i^α_i. So `scales` (inputs,) say how strongly each input acts, and only their ratios matter.
        """
        wider, known = Basis(self.basis.families, self.basis.order + 1, self.basis.device), len(self.basis)
        sizes = (scales / scales.max()).pow(scales.new_tensor(wider.exponents[known:])).prod(1)
        omitted = Chaos(self.basis, self.points, wider(self.points)[:, known:] * sizes)
        return (wider(x)[..., known:] * sizes - omitted(x)).norm(dim=-1) / omitted.leave_one_out_error().norm()
