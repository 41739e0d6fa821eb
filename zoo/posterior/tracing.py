"""Tracing a tensor function once into a flat graph, where that is valid."""

import logging
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from zoo.posterior.folding import fold

Function = Callable[[Tensor], tuple[Tensor, ...]]
_log = logging.getLogger(__name__)


def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Equal up to rounding, which is taken relative to each tensor's largest entry."""
    for one, other in zip(first, second, strict=True):
        if one.shape != other.shape:
            return False
        size = float(other.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(one, other, rtol=0, atol=1e-6 * size + 1e-12, equal_nan=True):
            return False
    return True


def trace(function: Function, points: Sequence[Tensor]) -> Function | None:
    """`function` without Python, Pyro or autograd in it, or None if that changes it at any of `points`.

    A graph freezes branches and whatever passes through NumPy, hence the comparison. It runs without the
    global interpreter lock, so threads can share it.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = make_fx(function)(points[0])
            fold(graph, points[0])
            script = torch.jit.freeze(torch.jit.trace(graph, points[0], check_trace=False).eval())
            fast: Function = script.forward
            if all(agree(fast(point), function(point)) for point in points):
                return fast
        _log.debug("The traced graph differs from the eager model.")
    except Exception as error:  # whatever cannot be traced runs eagerly
        _log.debug("Tracing failed: %s", error)
    return None
