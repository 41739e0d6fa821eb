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
