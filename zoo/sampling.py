"""Thinning, and Gaussian draws whose margins carry no Monte Carlo error and are the same in every run."""

import numpy as np
from scipy.special import ndtri
from torch import Tensor


def spread(values: Tensor, count: int) -> Tensor:
    """At most `count` of the draws, evenly spaced."""
    return values[:: -(-len(values) // count)]


def _scores(count: int) -> np.ndarray:
    """Evenly spaced quantiles of the standard normal, scaled to an sd of exactly 1."""
    scores = ndtri((np.arange(count) + 0.5) / count)
    return np.asarray(scores / scores.std(ddof=1) if count > 1 else scores)


def independent(mean: Tensor, variance: Tensor, count: int) -> Tensor:
    """(count, rows), each row's margin on its own."""
    scores = np.random.default_rng(0).permuted(np.tile(_scores(count), (len(mean), 1)), axis=1)
    return mean + variance.clamp(min=0).sqrt() * mean.new_tensor(scores.T)


def correlated(mean: Tensor, root: Tensor, count: int) -> Tensor:
    """(count, points) with about the covariance root rootᵀ: random draws, each moved to the quantile of its rank."""
    normal = root.new_tensor(np.random.default_rng(0).standard_normal((count, root.shape[1])))
    order = (normal @ root.T).argsort(0)
    scores = root.new_empty(order.shape).scatter_(0, order, root.new_tensor(_scores(count))[:, None].expand_as(order))
    return mean + root.norm(dim=1) * scores
