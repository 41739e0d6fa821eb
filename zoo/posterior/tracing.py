"""Tracing a tensor function once into machine code, or else into a flat graph, where that is valid."""

import logging
import math
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor
from torch.fx import GraphModule

from zoo.errors import cause_of
from zoo.posterior.folding import fold
from zoo.posterior.native.formulas import Uncovered
from zoo.posterior.native.recorder import DataDependent, Native, record

Function = Callable[[Tensor], tuple[Tensor, ...]]
_log = logging.getLogger(__name__)
# Relative changes of a point that alter little but the rounding, and how many times their effect is still rounding.
_NUDGE, _NUDGE_IN_SINGLE, _ROUNDING = 1e-14, 1.2e-7, 10
_NATIVE_DEVICES = ("cpu",)


def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Equal up to rounding, which is taken relative to each tensor's largest entry."""
    for one, other in zip(first, second, strict=True):
        if one.shape != other.shape:
            return False
        size = float(other.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(one, other, rtol=0, atol=1e-6 * size + 1e-12, equal_nan=True):
            return False
    return True


def reproduces(fast: Function, function: Function, point: Tensor, count: int | None = None) -> bool:
    """Whether their first `count` results `agree`, or differ by no more than the function's own rounding does.

    With a nearly singular matrix, two libraries round differently in the fifth digit, and so does one library at two
    points that are all but equal.
    """
    found, expected = fast(point)[:count], function(point)[:count]
    if agree(found, expected):
        return True
    nudge = _NUDGE_IN_SINGLE if isinstance(fast, Native) and fast.single else _NUDGE
    nudged = zip(*(function(point * (1 + times * nudge))[:count] for times in (-3, -2, -1, 1, 2, 3)), strict=True)
    for one, other, nearby in zip(found, expected, nudged, strict=True):
        noise = (torch.stack(nearby) - other).nan_to_num(0, 0, 0).abs().max()
        if not (agree([one], [other]) or (one.shape == other.shape and (one - other).abs().max() <= _ROUNDING * noise)):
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


def _graph(function: Function, point: Tensor, checked: bool) -> Function:
    from torch.fx.experimental.proxy_tensor import make_fx  # it takes a second, and few runs need it

    graph = make_fx(function)(point)
    _pin_dtypes(graph)
    if checked:
        _keep_checks(graph)
    fold(graph, point)

    def run(point: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad():
            return graph.forward(point)

    return run


def trace(
    function: Function, points: Sequence[Tensor], slower: Callable[[str], None] = _log.debug, *, checked: bool = False
) -> Function | None:
    """`function` without Pyro or autograd in it, or None if that changes it at any of `points`.

    On the CPU it is `Native`, and runs outside the global interpreter lock. Failing that, and on other devices, it is
    a graph of torch's operations. Threads can share either. `slower` gets a sentence wherever it had to fall back.
    A trace freezes branches and whatever passes through NumPy, hence the comparison.
    If `checked`, its first output is NaN where a factorisation fails.
    """

    def valid(fast: Function) -> bool:
        return all(reproduces(fast, function, point) for point in points)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            obstacle = ""
            if points[0].device.type in _NATIVE_DEVICES:
                try:
                    if valid(native := record(function, points[0], checked=checked)):
                        if names := ", ".join(native.in_torch):
                            slower(f"Some of the model's operations have no machine code ({names}), so torch ran them.")
                        return native
                    obstacle = "that gave other values"
                except DataDependent:
                    raise
                except Exception as error:  # a fault of the program's own recurs below
                    obstacle = str(error) if isinstance(error, Uncovered) else cause_of(error)
            if valid(graph := _graph(function, points[0], checked)):
                if obstacle:
                    slower(f"The model cannot run as machine code ({obstacle}), so torch ran its graph, more slowly.")
                return graph
        reason = "its graph differs from it, as after a call into NumPy"
    except Exception as error:  # whatever cannot be traced runs eagerly
        reason = reason_for(error)
    slower(f"The model cannot be traced ({reason}), so it ran as plain Python, which is several times slower.")
    return None
