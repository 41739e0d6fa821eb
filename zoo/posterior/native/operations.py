"""torch's elementwise operations, reductions and indexing, written on a tape.

Each takes the tape, the array or arrays for its result, and then torch's own arguments, with arrays for tensors.
It raises `Uncovered` for a case that it does not know.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from zoo.posterior.native.formulas import AS_IN_TORCH, Uncovered
from zoo.posterior.native.tape import Array, Operand, Tape

OPERATIONS: dict[str, Callable[..., Any]] = {}
# Sorting compares every pair, which beats a call of torch up to about this length.
_LONGEST_SORT = 200
Axes = int | Sequence[int] | None


def operation(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers it under these names, each with or without an overload."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        OPERATIONS.update(dict.fromkeys(names, function))
        return function

    return register


def _formula(name: str, tape: Tape, out: Array, *operands: Operand) -> None:
    tape.map(name, out, *operands)


OPERATIONS |= {name: partial(_formula, name) for name in AS_IN_TORCH if name != "round"}
OPERATIONS |= {"round.default": partial(_formula, "round")}


@operation("clone", "_to_copy", "lift_fresh_copy")
def _clone(tape: Tape, out: Array, x: Array, *_: Any) -> None:
    tape.map("copy", out, x)


@operation("copy", "fill", "zero")
def _overwrite(tape: Tape, out: Array, _: Array, value: Operand = 0, *__: Any) -> None:
    tape.map("copy", out, value)


def _scaled(tape: Tape, x: Operand, factor: float) -> Operand:
    return x if factor == 1 else tape.apply("mul", x, factor)


@operation("add")
def _add(tape: Tape, out: Array, a: Operand, b: Operand, alpha: float) -> None:
    tape.map("add", out, a, _scaled(tape, b, alpha))


@operation("sub")
def _sub(tape: Tape, out: Array, a: Operand, b: Operand, alpha: float) -> None:
    tape.map("sub", out, a, _scaled(tape, b, alpha))


@operation("rsub")
def _rsub(tape: Tape, out: Array, a: Operand, b: Operand, alpha: float) -> None:
    _sub(tape, out, b, a, alpha)


@operation("div.Tensor", "div.Scalar")
def _div(tape: Tape, out: Array, a: Operand, b: Operand) -> None:
    tape.map("div", out, a, b)


@operation("addcmul")
def _addcmul(tape: Tape, out: Array, a: Array, b: Array, c: Array, factor: float) -> None:
    tape.map("add_product", out, a, _scaled(tape, b, factor), c)


@operation("addcdiv")
def _addcdiv(tape: Tape, out: Array, a: Array, b: Array, c: Array, factor: float) -> None:
    tape.map("add_product", out, a, tape.apply("div", b, c), factor)


@operation("pow")
def _pow(tape: Tape, out: Array, x: Operand, power: Operand) -> None:
    """Small whole and half powers are products, which take a fraction of the time."""
    if not isinstance(power, int | float) or power not in (0.5, -0.5, *range(-8, 9)):
        tape.map("pow", out, x, power)
    elif abs(power) == 0.5:
        tape.map("sqrt" if power > 0 else "rsqrt", out, x)
    elif power in (0, 1):
        tape.map("copy", out, x if power else 1)
    else:
        product = x
        for _ in range(int(abs(power)) - 1 - (power > 0)):
            product = tape.apply("mul", product, x)
        tape.map("mul" if power > 0 else "div", out, x if power > 0 else 1, product)


@operation("clamp", "hardtanh")
def _clamp(tape: Tape, out: Array, x: Array, low: Operand | None, high: Operand | None) -> None:
    if low is not None:
        x = tape.map("maximum", out, x, low)
    if high is not None:
        tape.map("minimum", out, x, high)


@operation("softplus_backward")
def _softplus_backward(tape: Tape, out: Array, slope: Array, x: Array, beta: float, limit: float) -> None:
    tape.map("mul", out, slope, tape.apply("softplus_slope", _scaled(tape, x, beta), limit))


@operation("nan_to_num")
def _nan_to_num(tape: Tape, out: Array, x: Array, nan: float | None, high: float | None, low: float | None) -> None:
    largest = float(np.finfo(float).max)
    tape.map("where", out, tape.apply("isnan", x), nan or 0, x)
    for infinity, given in ((math.inf, high), (-math.inf, low)):
        value = math.copysign(largest, infinity) if given is None else given
        tape.map("where", out, tape.apply("eq", x, infinity), value, out)


@operation("complex")
def _complex(tape: Tape, out: Array, real: Array, imag: Array) -> None:
    tape.map("copy", out.real, real)
    tape.map("copy", out.imag, imag)


@operation("abs")
def _abs(tape: Tape, out: Array, x: Array) -> None:
    if x.dtype == complex:
        tape.map("hypot", out, x.real, x.imag)
    else:
        tape.map("abs", out, x)


# Reductions


def _kept(x: Array, axes: Axes) -> tuple[int, ...]:
    """The shape of a reduction that keeps its axes. No axes mean all."""
    chosen = {axis % max(x.ndim, 1) for axis in ([axes] if isinstance(axes, int) else axes or range(x.ndim))}
    return tuple(1 if axis in chosen else length for axis, length in enumerate(x.shape))


def _reduction(name: str, tape: Tape, out: Array, x: Array, axes: Axes = None, *_: Any) -> None:
    tape.reduce(name, out.reshape(_kept(x, axes), copy=False), x)


def _reduced(tape: Tape, name: str, axes: Axes, *operands: Array) -> Array:
    return tape.reduce(name, tape.empty(_kept(operands[0], axes), operands[0].dtype), *operands)


for _formula_name, _names in {
    "add": ("sum",),
    "mul": ("prod",),
    "maximum": ("amax", "max.default"),
    "minimum": ("amin", "min.default"),
    "logical_or": ("any.default", "any.dim"),
    "logical_and": ("all.default", "all.dim"),
}.items():
    operation(*_names)(partial(_reduction, _formula_name))


@operation("mean")
def _mean(tape: Tape, out: Array, x: Array, axes: Axes = None, *_: Any) -> None:
    _reduction("add", tape, out, x, axes)
    tape.map("div", out, out, x.size / max(out.size, 1))


@operation("linalg_vector_norm")
def _norm(tape: Tape, out: Array, x: Array, order: float, axes: Axes, *_: Any) -> None:
    if order != 2 or x.dtype == complex:
        raise Uncovered
    tape.map("sqrt", out, _reduced(tape, "add_product", axes, x, x).reshape(out.shape))


def _exponentials(tape: Tape, x: Array, axes: Axes) -> tuple[Array, Array, Array]:
    """The largest, exp(x − largest) and its sum."""
    largest = tape.apply("finite_or", _reduced(tape, "maximum", axes, x), 0)
    terms = tape.apply("exp_difference", x, largest)
    return largest, terms, _reduced(tape, "add", axes, terms)


@operation("logsumexp")
def _logsumexp(tape: Tape, out: Array, x: Array, axes: Axes, _: bool) -> None:
    largest, _terms, total = _exponentials(tape, x, axes)
    tape.map("add", out.reshape(total.shape, copy=False), largest, tape.apply("log", total))


@operation("_softmax")
def _softmax(tape: Tape, out: Array, x: Array, axis: int, _: bool) -> None:
    tape.map("div", out, *_exponentials(tape, x, axis)[1:])


@operation("_log_softmax")
def _log_softmax(tape: Tape, out: Array, x: Array, axis: int, _: bool) -> None:
    largest, _terms, total = _exponentials(tape, x, axis)
    tape.map("sub", out, tape.apply("sub", x, largest), tape.apply("log", total))


@operation("_softmax_backward_data")
def _softmax_backward(tape: Tape, out: Array, slope: Array, y: Array, axis: int, _: Any) -> None:
    tape.map("mul", out, y, tape.apply("sub", slope, _reduced(tape, "add_product", axis, slope, y)))


@operation("_log_softmax_backward_data")
def _log_softmax_backward(tape: Tape, out: Array, slope: Array, y: Array, axis: int, _: Any) -> None:
    tape.map("sub_product", out, slope, tape.apply("exp", y), _reduced(tape, "add", axis, slope))


def _scan(name: str, tape: Tape, out: Array, x: Array, axis: int, *_: Any) -> None:
    if x.dtype == complex and name == "mul":
        raise Uncovered
    out, x = (np.moveaxis(np.atleast_1d(one), axis, 0) for one in (out, x))
    tape.map("copy", out[:1], x[:1])
    tape.map(name, out[1:], out[:-1], x[1:], in_order=True)


OPERATIONS |= {"cumsum": partial(_scan, "add"), "cumprod": partial(_scan, "mul")}


def _extreme(name: str, tape: Tape, outs: Any, x: Array, axis: int | None, _: bool) -> None:
    """The values and the first indices at which they stand, or the indices alone."""
    if axis is None or not x.ndim:
        x, axis = tape.apply("copy", x).reshape(-1), 0
    best, length = _reduced(tape, name, axis, x), x.shape[axis]
    reached = tape.apply("logical_or", tape.apply("eq", x, best), tape.apply("isnan", x))
    first = _reduced(tape, "minimum", axis, tape.apply("where", reached, _along(np.arange(length), x, axis), length))
    for out, value in zip(outs, (best, first), strict=True) if isinstance(outs, list) else [(outs, first)]:
        tape.map("copy", out, value.reshape(out.shape))


OPERATIONS |= {name: partial(_extreme, "maximum") for name in ("max.dim", "argmax")}
OPERATIONS |= {name: partial(_extreme, "minimum") for name in ("min.dim", "argmin")}


@operation("topk")
def _topk(tape: Tape, outs: list[Array], x: Array, count: int, axis: int, largest: bool, _: bool = True) -> None:
    """An element's rank is the number of those that precede it."""
    if not x.ndim or x.shape[axis] > _LONGEST_SORT:
        raise Uncovered
    x, values, indices = (np.moveaxis(one, axis, -1) for one in (x, *outs))
    key = _scaled(tape, tape.apply("where", tape.apply("isnan", x), math.inf, x), -1 if largest else 1)
    assert isinstance(key, np.ndarray)
    before = tape.apply("precedes", key[..., :, None], key[..., None, :], np.tri(x.shape[-1], k=-1).T.copy())
    ranks, order = _reduced(tape, "add", -2, before)[..., 0, :], tape.empty(x.shape)
    tape.map("put", _pinned(order, -1), np.arange(x.shape[-1]), tape.apply("mul", ranks, 8))
    tape.map("copy", indices, order[..., :count])
    tape.map("take", values, _pinned(x, -1), tape.apply("mul", order[..., :count], x.strides[-1]))


@operation("sort.default")
def _sort(tape: Tape, outs: list[Array], x: Array, axis: int, descending: bool) -> None:
    _topk(tape, outs, x, x.shape[axis] if x.ndim else 1, axis, descending)


@operation("sort.stable")
def _stable_sort(tape: Tape, outs: list[Array], x: Array, _: bool, axis: int, descending: bool) -> None:
    _sort(tape, outs, x, axis, descending)


@operation("searchsorted.Tensor")
def _searchsorted(tape: Tape, out: Array, edges: Array, x: Array, _: bool, right: bool, side: Any, sorter: Any) -> None:
    """By bisection, in which every element takes each step."""
    if sorter is not None or edges.ndim != 1:
        raise Uncovered
    tape.map("copy", out, 0)
    for power in reversed(range(len(edges).bit_length())):
        tried = tape.apply("minimum", tape.apply("add", out, 2**power), len(edges))
        shift = tape.apply("add_product", -edges.strides[0], tried, edges.strides[0])
        edge = tape.map("take", tape.empty(out.shape), _pinned(edges, 0).reshape(()), shift)
        tape.map("where", out, tape.apply("gt" if right or side == "right" else "ge", edge, x), out, tried)


@operation("bucketize.Tensor")
def _bucketize(tape: Tape, out: Array, x: Array, edges: Array, narrow: bool, right: bool) -> None:
    _searchsorted(tape, out, edges, x, narrow, right, None, None)


# Rearranging


def _part(x: Array, axis: int, index: slice | int) -> Array:
    return x[(*[slice(None)] * (axis % x.ndim), index, ...)]


def _diagonal(x: Array, offset: int = 0, first: int = -2, second: int = -1) -> Array:
    return np.diagonal(x, offset, first, second)


@operation("cat")
def _cat(tape: Tape, out: Array, parts: list[Array], axis: int) -> None:
    start = 0
    for part in parts:
        if part.size:
            tape.map("copy", _part(out, axis, slice(start, start := start + part.shape[axis])), part)


@operation("stack")
def _stack(tape: Tape, out: Array, parts: list[Array], axis: int) -> None:
    for index, part in enumerate(parts):
        tape.map("copy", _part(out, axis, index), part)


@operation("slice_backward")
def _slice_backward(tape: Tape, out: Array, x: Array, _: Any, axis: int, start: int, end: int, step: int) -> None:
    _slice_scatter(tape, out, 0, x, axis, start, end, step)


@operation("slice_scatter")
def _slice_scatter(tape: Tape, out: Array, rest: Operand, x: Array, axis: int, start: int, end: int, step: int) -> None:
    if x.size < out.size:
        tape.map("copy", out, rest)
    tape.map("copy", _part(out, axis, slice(start, end, step)), x)


@operation("select_backward")
def _select_backward(tape: Tape, out: Array, x: Array, _: Any, axis: int, index: int) -> None:
    tape.map("copy", _part(tape.map("copy", out, 0), axis, index), x)


@operation("diag_embed")
def _diag_embed(tape: Tape, out: Array, x: Array, offset: int, first: int, second: int) -> None:
    tape.map("copy", _diagonal(tape.map("copy", out, 0), offset, first, second), x)


@operation("diagonal_backward")
def _diagonal_backward(tape: Tape, out: Array, x: Array, _: Any, offset: int, first: int, second: int) -> None:
    _diag_embed(tape, out, x, offset, first, second)


@operation("trace")
def _trace(tape: Tape, out: Array, x: Array) -> None:
    tape.reduce("add", out, _diagonal(x))


@operation("flip")
def _flip(tape: Tape, out: Array, x: Array, axes: Sequence[int]) -> None:
    tape.map("copy", out, np.flip(x, tuple(axes)) if x.ndim else x)


@operation("tril")
def lower_triangle(tape: Tape, out: Array, x: Array, offset: int = 0) -> None:
    mask = np.tri(x.shape[-2], x.shape[-1], offset)
    tape.map("where", out, np.asfortranarray(mask) if out.strides[-2] < out.strides[-1] else mask, x, 0)


@operation("triu")
def upper_triangle(tape: Tape, out: Array, x: Array, offset: int = 0) -> None:
    lower_triangle(tape, out.mT, x.mT, -offset)


@operation("constant_pad_nd")
def _pad(tape: Tape, out: Array, x: Array, widths: Sequence[int], value: float) -> None:
    """A negative width cuts."""
    inner = tape.map("copy", out, value)
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        x = _part(x, -axis, slice(max(-before, 0), x.shape[-axis] + min(after, 0)))
        inner = _part(inner, -axis, slice(max(before, 0), inner.shape[-axis] - max(after, 0)))
    tape.map("copy", inner, x)


@operation("repeat")
def _repeat(tape: Tape, out: Array, x: Array, counts: Sequence[int]) -> None:
    x = x[(*[None] * (len(counts) - x.ndim), ...)]
    shape = [length for pair in zip(counts, x.shape, strict=True) for length in pair]
    tape.map("copy", out.reshape(shape, copy=False), np.expand_dims(x, tuple(range(0, len(shape), 2))))


@operation("roll")
def _roll(tape: Tape, out: Array, x: Array, shifts: Sequence[int], axes: Sequence[int]) -> None:
    places = np.roll(np.arange(x.size).reshape(x.shape), shifts, axes or None)
    tape.map("take", out, tape.apply("copy", x).reshape(-1)[:1].reshape(()), places * x.itemsize)


@operation("unfold_backward")
def _unfold_backward(tape: Tape, out: Array, x: Array, _: Any, axis: int, size: int, step: int) -> None:
    strides = [*out.strides, out.strides[axis]]
    strides[axis % out.ndim] *= step
    windows = as_strided(tape.map("copy", out, 0), x.shape, strides)
    tape.map("add", windows, windows, x, in_order=True)


# Indexing. An index becomes a shift in bytes from the first element along its axis.


def _pinned(x: Array, axis: int) -> Array:
    return _part(x, axis, slice(1))


def _along(index: Array, x: Array, axis: int) -> Array:
    """A vector, to be broadcast along that axis of x."""
    return np.moveaxis(index[(..., *[None] * (x.ndim - index.ndim))], 0, axis)


def _shift(tape: Tape, index: Array, x: Array, axis: int, *, wraps: bool = False) -> Array:
    """torch has checked a constant index. One that varies is checked in every call, and kept within the array."""
    if tape.owner(index) is None:
        return np.asarray(index % x.shape[axis] * x.strides[axis])
    index = tape.apply("wrapped", index, x.shape[axis]) if wraps else index
    safe = tape.apply("within", index, x.shape[axis])
    tape.map("logical_or", tape.outside, tape.outside, tape.apply("ne", safe, index))
    return tape.apply("mul", safe, x.strides[axis])


def _facing(x: Array, index: Array, axis: int) -> Array:
    """The part of x that `gather` and `scatter` pair with an index, which may be the smaller."""
    return _pinned(x, axis)[tuple(map(slice, index.shape))]


@operation("gather")
def _gather(tape: Tape, out: Array, x: Array, axis: int, index: Array, _: bool) -> None:
    out, x, index = np.atleast_1d(out, x, index)
    tape.map("take", out, _facing(x, index, axis), _shift(tape, index, x, axis))


def _scatter(name: str, tape: Tape, out: Array, x: Array, axis: int, index: Array, source: Operand) -> None:
    out, index = np.atleast_1d(tape.map("copy", out, x), index)
    if isinstance(source, np.ndarray) and source.ndim:
        source = source[tuple(map(slice, index.shape))]
    tape.map(name, _facing(out, index, axis), source, _shift(tape, index, out, axis))


OPERATIONS |= {name: partial(_scatter, "put") for name in ("scatter.src", "scatter.value")}
OPERATIONS |= {"scatter_add": partial(_scatter, "put_add")}


@operation("index_select")
def _index_select(tape: Tape, out: Array, x: Array, axis: int, index: Array) -> None:
    out, x = np.atleast_1d(out, x)
    tape.map("take", out, _pinned(x, axis), _along(_shift(tape, index, x, axis), x, axis))


@operation("index_add")
def _index_add(tape: Tape, out: Array, x: Array, axis: int, index: Array, source: Array, alpha: float) -> None:
    out = np.atleast_1d(tape.map("copy", out, x))
    shift = _along(_shift(tape, index, out, axis), out, axis)
    tape.map("put_add", _pinned(out, axis), _scaled(tape, source, alpha), shift)


def _indexed(tape: Tape, x: Array, indices: list[Array | None]) -> tuple[Array, Array]:
    """A view of x and shifts, which broadcast to x[indices]. The indices' axes lead unless they are neighbours."""
    chosen = {axis: index for axis, index in enumerate(indices) if index is not None}
    shift, *others = (_shift(tape, index, x, axis, wraps=True) for axis, index in chosen.items())
    for other in others:
        constant = tape.owner(shift) is None and tape.owner(other) is None
        shift = np.asarray(shift + other) if constant else tape.apply("add", shift, other)
    rest = x[(*(0 if axis in chosen else slice(None) for axis in range(x.ndim)), ...)]
    leading = min(chosen) if max(chosen) - min(chosen) < len(chosen) else 0
    view = np.expand_dims(rest, tuple(range(leading, leading + shift.ndim)))
    return view, shift[(..., *[None] * (rest.ndim - leading))]


@operation("index.Tensor")
def _index(tape: Tape, out: Array, x: Array, indices: list[Array | None]) -> None:
    tape.map("take", out, *_indexed(tape, x, indices))


@operation("index_put", "_index_put_impl")
def _index_put(tape: Tape, out: Array, x: Array, indices: list[Any], values: Array, adds: bool, *_: Any) -> None:
    view, shift = _indexed(tape, tape.map("copy", out, x), indices)
    tape.map("put_add" if adds else "put", view, values, shift)
