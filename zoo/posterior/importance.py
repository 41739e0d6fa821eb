"""Judging an approximation by its importance ratios (Yao, Vehtari, Simpson and Gelman 2018)."""

import contextlib
import math
import warnings

import numpy as np
from arviz_stats.base import array_stats
from torch import Tensor

from zoo.findings import Finding, judge
from zoo.posterior.density import Density
from zoo.posterior.transport import Guide
from zoo.posterior.variational import standard_normal, weigh

PARETO_LIMIT = 0.7


def smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights that sum to one, and the tail's shape k, capped at 10."""
    log_ratios = np.maximum(log_ratios - log_ratios.max(), -700)
    if np.ptp(log_ratios) < 1e-3:  # equal up to rounding: there is no tail to fit
        return log_ratios - np.logaddexp.reduce(log_ratios), 0.0
    weights, k = log_ratios, math.inf
    # With few draws or a tied tail it raises. With a tail at the clamp it gives NaN, and a k that looks good.
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")
        smoothed = array_stats.psislw(-log_ratios)  # it takes log-likelihoods, the ratios' negatives
        if not np.isnan(smoothed[0]).any():
            weights, k = smoothed
    return weights - np.logaddexp.reduce(weights), float(k) if k < 10 else 10.0


def draw_and_judge(
    density: Density, transport: Guide, count: int, advice: str
) -> tuple[Tensor, Finding, dict[str, float]]:
    """Draws (1, count, dim) from an approximation, the verdict on it, and the numbers behind that."""
    z, ratios = weigh(density, transport, standard_normal(density, count))
    log_ratios = ratios.clamp(min=-1e30).cpu().numpy()
    log_weights, k = smooth(log_ratios)
    efficiency = 1 / np.exp(2 * log_weights).sum() / count
    statistics = {"pareto_k": k, "importance_efficiency": float(efficiency), "elbo": float(log_ratios.mean())}
    # k sees only an approximation that is too narrow. One that is too wide wastes its draws instead.
    good = k <= PARETO_LIMIT and efficiency >= 0.25
    if good:
        statistics["log_evidence"] = float(np.logaddexp.reduce(log_ratios) - math.log(count))
    measured = (
        f"Against the true posterior the approximation has Pareto k = {k:.2f} (good up to {PARETO_LIMIT}) and an "
        f"importance efficiency of {efficiency:.0%} (good from 25%)."
    )
    return (
        z[None],
        judge("Approximation", good, measured, f"Its intervals may be wrong. {advice}"),
        statistics,
    )
