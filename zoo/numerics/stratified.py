"""Gaussian draws whose margins carry no Monte Carlo error and are the same in every run."""

import math

import numpy as np
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor


def _scores(count: int) -> np.ndarray:
    """Evenly spaced quantiles of the standard normal, scaled to an sd of exactly 1."""
    scores = ndtri((np.arange(count) + 0.5) / count)
    return np.asarray(scores / scores.std(ddof=1) if count > 1 else scores)


def independent(mean: Tensor, variance: Tensor, count: int) -> Tensor:
    """(count, rows), each row's margin on its own."""
    scores = np.random.default_rng(0).permuted(np.tile(_scores(count), (len(mean), 1)), axis=1)
    return mean + variance.clamp(min=0).sqrt() * mean.new_tensor(scores.T)


def ranked(margins: Tensor, root: Tensor) -> Tensor:
    """Each column of `margins` (count, points), put in the order of random draws with the covariance root rootᵀ."""
    normal = root.new_tensor(np.random.default_rng(0).standard_normal((len(margins), root.shape[1])))
    return torch.empty_like(margins).scatter_(0, (normal @ root.T).argsort(0), margins.sort(0).values)


def correlated(mean: Tensor, root: Tensor, count: int) -> Tensor:
    """(count, points) with about the covariance root rootᵀ, and exact margins."""
    return ranked(mean + root.norm(dim=1) * root.new_tensor(_scores(count))[:, None], root)


def mixture(mean: Tensor, scale: Tensor, count: int, freedom: float = math.inf) -> Tensor:
    """(count, rows) from each row's equal mixture of normal or Student-t parts with mean and scale (parts, rows).

    Every row takes the same scores, so a map of the sd is smooth, and opposite scores go to the same part, so the
    mean is exact. The rows are not a joint draw.
    """
    scores = stdtrit(min(freedom, 1e12), (np.arange(count) + 0.5) / count)
    if count > 3 and freedom > 2:  # the two outermost scores stand for the tails' variance
        missing = (count - 1) / (1 - 2 / freedom) - np.sum(scores[1:-1] ** 2)
        scores[[0, -1]] = np.sqrt(missing / 2) * np.array([-1, 1])
    part = np.minimum(np.arange(count), np.arange(count)[::-1]) % len(mean)
    return mean[part] + scale[part] * mean.new_tensor(scores)[:, None]
