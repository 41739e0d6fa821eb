"""Judging an approximation by its importance ratios (Yao, Vehtari, Simpson and Gelman 2018)."""

import math

import numpy as np
from scipy.special import exprel, softmax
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
    count = len(log_ratios)
    size = int(3 * math.sqrt(count) if count > 225 else count / 5)
    weights, k = log_ratios.copy(), math.inf
    order = np.argsort(log_ratios)[count - size - 1 :]
    cutoff, tail = math.exp(log_ratios[order[0]]), log_ratios[order[1:]]
    if size >= 5 and np.ptp(tail) > 0:
        with np.errstate(all="ignore"):
            shape, scale = _fit_pareto(np.exp(tail) - cutoff)
            exponential = -np.log1p(-(np.arange(size) + 0.5) / size)
            quantiles = np.log(cutoff + scale * exponential * exprel(shape * exponential))
        # A tail at the clamp gives NaN, with a shape that may look good.
        if scale > 0 and not np.isnan(quantiles).any():
            weights[order[1:]], k = np.minimum(quantiles, 0), shape
    return weights - np.logaddexp.reduce(weights), k if k < 10 else 10.0


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Shape and scale of a generalised Pareto distribution for a sorted sample (Zhang and Stephens 2009).

    The shape is drawn towards 0.5 with the weight of ten draws, as in Vehtari et al. (2024) and in ArviZ.
    """
    size = len(excess)
    nodes = 30 + math.isqrt(size)
    rates = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * excess[int(size / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = rates @ softmax(size * (np.log(-rates / shapes) - shapes))
    shape = np.log1p(-rate * excess).mean()
    return float((size * shape + 5) / (size + 10)), float(-shape / rate)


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
