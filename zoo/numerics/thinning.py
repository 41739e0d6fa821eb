"""Evenly spaced subsets of draws."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor


def spread(values: Tensor, count: int) -> Tensor:
    """At most `count` of the draws, evenly spaced."""
    return values[:: -(-len(values) // count)]


def count_of(draws: Mapping[str, Tensor]) -> int:
    return len(next(iter(draws.values())))


def at_most(draws: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    return {name: spread(values, count) for name, values in draws.items()}


def picked(draws: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """Exactly `count` of the draws, evenly spaced. They repeat if there are fewer."""
    return {name: values[np.arange(count) * len(values) // count] for name, values in draws.items()}


def at_quantiles(weights: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Which of the `weights`, whose sum is 1, each quantile picks. They are turned so that the largest lies at 0.5."""
    total, best = np.cumsum(weights), weights.argmax()
    turned = (quantiles - 0.5 + total[best] - weights[best] / 2) % 1
    return np.asarray(np.searchsorted(total, turned, side="right").clip(max=np.flatnonzero(weights)[-1]))
