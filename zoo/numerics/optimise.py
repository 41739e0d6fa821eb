"""Local optimisers, one for each kind of thing that may be known of an objective.

| The objective gives                    | Use                       |
|----------------------------------------|---------------------------|
| a gradient                             | `maximise`                |
| values alone, at a high cost           | `maximise_by_differences` |
| residuals with derivatives             | `gauss_newton`            |
| residuals alone, within bounds         | `bounded_least_squares`   |
"""

import math
import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

WithGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A point (dim,) → the value and the gradient (dim,)."""
Batched = Callable[[np.ndarray], np.ndarray]
"""Points (n, dim) → values (n,) or residuals (n, rows)."""

_PENALTY = 1e100
_LARGEST_DENSE = 100
_WIDEST_STENCIL, _MOST_STENCILS = 0.15, 40
_MOST_STEPS, _MOST_HALVINGS, _SETTLED, _JACOBIAN_ROWS = 60, 20, 1e-4, 64


def maximise(
    function: WithGradient, start: np.ndarray, scale: np.ndarray | float = 1.0, *, tolerance: float = 1e-4
) -> tuple[np.ndarray, float]:
    """A local maximum and its value, by quasi-Newton steps (BFGS). They and the gradient are in units of `scale`.

    The search ends when the gradient is below `tolerance`. It backs away from points where the value or the gradient
    is not finite, and if it meets no others, the value is −∞.
    """

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(start + scale * step)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return _PENALTY, np.zeros_like(step)
        return -value, -gradient * scale

    method = "BFGS" if len(start) <= _LARGEST_DENSE else "L-BFGS-B"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # line searches overflow on their way back from the tails
        options = {"gtol": tolerance, "maxiter": 1000}
        result = scipy.optimize.minimize(loss, np.zeros(len(start)), jac=True, method=method, options=options)
    return start + scale * result.x, -float(result.fun) if result.fun < _PENALTY / 10 else -math.inf


def maximise_tensor(function: Callable[[Tensor], Tensor], start: Tensor, *, tolerance: float = 1e-4) -> Tensor:
    """`maximise` for a function that torch can differentiate, of a tensor of any shape."""

    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            point = start.new_tensor(flat).view(start.shape).requires_grad_()
            value = function(point)
            return value.item(), torch.autograd.grad(value, point)[0].flatten().cpu().numpy()

    found, _ = maximise(with_gradient, start.detach().flatten().cpu().numpy(), tolerance=tolerance)
    return start.new_tensor(found).view(start.shape)


def maximise_by_differences(log_density: Batched, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A point within about one sd of a local maximum, and axes (dim, dim) along which the sd is about 1.

    Newton steps in a trust region, from 0, for a posterior whose prior is standard normal. Each step takes one batch of
    (dim + 1)(dim + 2) / 2 points. A value below −1e299 marks a point as impossible.
    """
    unit, pairs = np.eye(dim), list(combinations(range(dim), 2))
    stencil = np.vstack([np.zeros(dim), unit, -unit, *(unit[i] + unit[j] for i, j in pairs)])
    centre, axes, radius = np.zeros(dim), unit, 0.5
    best_point, best = centre, -np.inf
    for _ in range(_MOST_STENCILS):
        steps = axes * np.minimum(1, _WIDEST_STENCIL / np.linalg.norm(axes, axis=0))
        points = centre + stencil @ steps.T
        values = log_density(points)
        if values.max() > best:
            best_point, best = points[values.argmax()], values.max()
        if values.max() < best - 0.5 or values.min() < -1e299:
            centre, axes, radius = best_point, steps / 2, radius / 3
            continue
        middle, ahead, behind, diagonal = np.split(values, [1, 1 + dim, 1 + 2 * dim])
        curvature = np.diag(2 * middle - ahead - behind)
        for (i, j), value in zip(pairs, diagonal, strict=True):
            curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - value - middle[0]
        inverse = np.linalg.inv(steps)
        precisions, turn = np.linalg.eigh(inverse.T @ curvature @ inverse)
        axes = turn / np.sqrt(np.maximum(precisions, 1))
        newton = axes.T @ inverse.T @ (ahead - behind) / 2
        move = axes @ newton
        centre = centre + move * min(1, radius / (np.linalg.norm(move) + 1e-300))
        radius *= 1.5 if np.linalg.norm(move) > radius else 1
        if np.linalg.norm(newton) < 1 and np.abs(np.linalg.solve(axes, steps)).max() < 4:
            break
    return centre, axes


def gauss_newton(residuals: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, bool]:
    """The minimum of |residuals(z)|² + |z|² from the start z (dim,), and whether it was reached."""

    def cost(z: Tensor) -> Tensor:
        return residuals(z).square().sum() + z @ z

    for _ in range(_MOST_STEPS):
        jacobian = torch.func.jacrev(residuals, chunk_size=_JACOBIAN_ROWS)(z)  # an adjoint solve a row
        gradient, curvature = residuals(z) @ jacobian + z, jacobian.T @ jacobian
        curvature.diagonal().add_(1)
        step = -torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(curvature))[:, 0]
        now = cost(z)
        if -gradient @ step < _SETTLED * (1 + now):
            return z, True
        trials = (z + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        if (better := next((trial for trial in trials if cost(trial) < now), None)) is None:
            break
        z = better
    return z, False


def bounded_least_squares(
    residuals: Batched, start: np.ndarray, *, scale: np.ndarray, differences: np.ndarray, steps: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """A local minimum (dim,) of the sum of squares within the unit cube, and the Jacobian (rows, dim) there.

    Gauss-Newton steps in a trust region, the first of which is at most one unit of `scale`. They end after `steps`,
    or when one gains less than the share `tolerance`. The Jacobian is one batch of inward `differences`.
    """

    def jacobian(point: np.ndarray) -> np.ndarray:
        inward = np.where(point < 0.5, differences, -differences)
        values = residuals(np.vstack([point, point + np.diag(inward)]))
        return np.asarray((values[1:] - values[0]).T / inward)

    # SciPy sizes its first step by the distance of the start from 0, so the unknown is the shift.
    result = scipy.optimize.least_squares(
        lambda shift: residuals(start[None] + shift)[0],
        np.zeros(len(start)),
        lambda shift: jacobian(start + shift),
        bounds=(-start - 1e-9, 1 - start + 1e-9),
        x_scale=scale,
        ftol=tolerance,
        max_nfev=steps,
    )
    return (start + result.x).clip(0, 1), result.jac
