"""Tracing a tensor function once into a flat graph, where that is valid."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from zoo.errors import cause_of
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


def reason_for(error: Exception) -> str:
    """Why a program cannot be traced or batched, in its author's terms."""
    text = str(error).lower()
    if any(words in text for words in ("data-dependent", "_local_scalar_dense", ".item()")):
        return "it branches on a latent value, or reads one as a Python number"
    return "it calls NumPy" if "numpy" in text or "data pointer" in text else cause_of(error)


def _pin_dtypes(graph: GraphModule) -> None:
    """`torch.ones(3)` is recorded without the default dtype that a user's program ran under."""
    for node in graph.graph.nodes:
        arguments = getattr(getattr(node.target, "_schema", None), "arguments", ())
        if not node.all_input_nodes and any(one.name == "dtype" and one.kwarg_only for one in arguments):
            node.update_kwarg("dtype", node.meta["val"].dtype)


def _keep_checks(graph: GraphModule) -> None:
    """A graph drops the checks by which `cholesky` and `solve` raise. Here they make the first output NaN instead."""
    aten, output = torch.ops.aten, graph.graph.output_node()
    first, *others = cast(tuple, output.args[0])
    with graph.graph.inserting_before(output):
        for check in graph.graph.find_nodes(op="call_function", target=aten._linalg_check_errors.default):
            failed = graph.graph.call_function(aten.any.default, (check.args[0],))
            first = graph.graph.call_function(aten.masked_fill.Scalar, (first, failed, math.nan))
    output.args = ((first, *others),)


def trace(
    function: Function, points: Sequence[Tensor], failed: Callable[[str], None] = _log.debug, *, checked: bool = False
) -> Function | None:
    """`function` without Python, Pyro or autograd in it, or None if that changes it at any of `points`.

    `failed` is then told why. A graph freezes branches and whatever passes through NumPy, hence the comparison.
    It runs without the global interpreter lock, so threads can share it.
    If `checked`, its first output is NaN where a factorisation fails.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = make_fx(function)(points[0])
            _pin_dtypes(graph)
            if checked:
                _keep_checks(graph)
            fold(graph, points[0])
            script = torch.jit.freeze(torch.jit.trace(graph, points[0], check_trace=False).eval())
            fast: Function = script.forward
            if all(agree(fast(point), function(point)) for point in points):
                return fast
        failed("its graph differs from it, as after a call into NumPy")
    except Exception as error:  # whatever cannot be traced runs eagerly
        failed(reason_for(error))
    return None
