"""What the kernels compute for each element, in LLVM's instructions. Truth values and integers are doubles too."""

import ctypes
import math
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from llvmlite import binding, ir

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
# ln 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, which then stands in the sum's lowest bits.
_ROUNDER = 1.5 * 2.0**52


class Uncovered(Exception):
    """There is no native form of this."""


class Number:
    """A double or a vector of them, in a kernel that is being written. Arithmetic on it writes instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.width = getattr(value.type, "count", 1)

    def new(self, value: ir.Value) -> "Number":
        return Number(self.builder, value)

    def typed(self, element: ir.Type) -> ir.Type:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def raw(self, other: "Number | float", element: ir.Type = DOUBLE) -> ir.Value:
        if isinstance(other, Number):
            return other.value
        number = float(other) if element is DOUBLE else other
        return ir.Constant(self.typed(element), number if self.width == 1 else [number] * self.width)

    def __add__(self, other: "Number | float") -> "Number":
        return self.new(self.builder.fadd(self.value, self.raw(other)))

    def __sub__(self, other: "Number | float") -> "Number":
        return self.new(self.builder.fsub(self.value, self.raw(other)))

    def __mul__(self, other: "Number | float") -> "Number":
        return self.new(self.builder.fmul(self.value, self.raw(other)))

    def __truediv__(self, other: "Number | float") -> "Number":
        return self.new(self.builder.fdiv(self.value, self.raw(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Number":
        return self.new(self.raw(other)) - self

    def __rtruediv__(self, other: float) -> "Number":
        return self.new(self.raw(other)) / self

    def __neg__(self) -> "Number":
        return self * -1

    def choose(self, relation: str, other: "Number | float", yes: "Number | float", no: "Number | float") -> "Number":
        """`yes` where the relation to `other` holds. Only != holds for NaN."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        holds = compare(relation, self.value, self.raw(other))
        return self.new(self.builder.select(holds, self.raw(yes), self.raw(no)))

    def intrinsic(self, name: str) -> "Number":
        name, module = f"llvm.{name}.{'' if self.width == 1 else f'v{self.width}'}f64", self.builder.module
        kind = ir.FunctionType(self.value.type, [self.value.type])
        return self.new(self.builder.call(module.globals.get(name) or ir.Function(module, kind, name), [self.value]))

    def bits(self, *steps: tuple[str, int]) -> "Number":
        """After these integer instructions on its bits."""
        value = self.builder.bitcast(self.value, self.typed(INT64))
        for name, operand in steps:
            value = getattr(self.builder, name)(value, self.raw(operand, INT64))
        return self.new(self.builder.bitcast(value, self.value.type))

    def lanes(self) -> list[ir.Value]:
        if self.width == 1:
            return [self.value]
        return [self.builder.extract_element(self.value, INT32(lane)) for lane in range(self.width)]


def from_lanes(builder: ir.IRBuilder, lanes: list[ir.Value]) -> Number:
    if len(lanes) == 1:
        return Number(builder, lanes[0])
    vector = ir.Constant(ir.VectorType(DOUBLE, len(lanes)), ir.Undefined)
    for index, lane in enumerate(lanes):
        vector = builder.insert_element(vector, lane, INT32(index))
    return Number(builder, vector)


def exported(module: Any, name: str, signature: str = "") -> int | None:
    """The address of a function that a Cython module of SciPy exports, if its signature starts like this."""
    api: Any = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    capsule = module.__pyx_capi__.get(name)
    if capsule is None or not name_of(capsule).startswith(signature.encode()):
        return None
    return pointer_of(capsule, name_of(capsule))


@cache
def _address(name: str) -> int:
    if name in _SCIPY.values():
        from scipy.special import cython_special

        names = name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}"
        found = [exported(cython_special, one, "double (double, int") for one in names]
    else:
        found = [binding.address_of_symbol(name)]
    if not any(found):
        raise Uncovered(f"no library has {name}")
    return next(one for one in found if one)


def _library(name: str, *arguments: Number) -> Number:
    """A function of C's mathematical library or of SciPy, one element at a time."""
    builder, flags = arguments[0].builder, [INT32(0)] * (name in _SCIPY.values())
    kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(arguments) + [INT32] * len(flags))
    function = builder.inttoptr(INT64(_address(name)), kind.as_pointer())
    lanes = zip(*(one.lanes() for one in arguments), strict=True)
    return from_lanes(builder, [builder.call(function, [*lane, *flags]) for lane in lanes])


def _polynomial(x: Number, coefficients: list[float]) -> Number:
    """By Estrin's scheme, whose products do not wait for each other. The constant term comes first."""
    terms = [x.new(x.raw(one)) for one in coefficients]
    while len(terms) > 1:
        paired = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


def _exp(x: Number) -> Number:
    """2^k exp(r) with |r| ≤ ln 2 / 2. The power comes in two halves, so that it overflows and underflows rightly."""
    if x.width == 1:
        return _library("exp", x)
    x = x.choose(">", 710, 710, x.choose("<", -746, -746, x))
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    half = (k * 0.5 + _ROUNDER) - _ROUNDER
    first, second = ((one + _ROUNDER).bits(("add", 1023), ("shl", 52)) for one in (half, k - half))
    return (1 + r * _polynomial(r, [1 / math.factorial(n) for n in range(1, 14)])) * first * second


def _log(x: Number) -> Number:
    """k ln 2 + 2 atanh((m − 1) / (m + 1)), where x = 2^k m and m lies within a factor √2 of 1."""
    if x.width == 1:
        return _library("log", x)
    normal = x.choose("<", 2.0**-1000, x * 2.0**100, x)
    k = normal.bits(("lshr", 52), ("or_", 1075 << 52)) - x.choose("<", 2.0**-1000, 2.0**52 + 1123, 2.0**52 + 1023)
    m = normal.bits(("and_", 2**52 - 1), ("or_", 1023 << 52))
    k, m = m.choose(">", math.sqrt(2), k + 1, k), m.choose(">", math.sqrt(2), m * 0.5, m)
    s = (m - 1) / (m + 1)
    value = k * _LN2_HIGH + (s * _polynomial(s * s, [2 / n for n in range(1, 23, 2)]) + k * _LN2_LOW)
    return x.choose(">", 0, x.choose("<", math.inf, value, x), x.choose("==", 0, -math.inf, math.nan))


def _log1p(x: Number) -> Number:
    """The log of the rounded sum, less what the rounding added to it."""
    total = 1 + x
    excess = ((total - 1) - x) / total
    return _log(total) - excess.choose("==", excess, excess, 0)


def _extreme(relation: str, a: Number, b: Number) -> Number:
    return a.choose(relation, b, a, a.choose("==", a, b, a))


def _logaddexp(a: Number, b: Number) -> Number:
    return _extreme(">", a, b) + _log1p(_exp(a.choose("==", b, 0, -(a - b).intrinsic("fabs"))))


def _remainder(a: Number, b: Number) -> Number:
    rest = _library("fmod", a, b)
    return (_sign(rest) * b).choose("<", 0, rest + b, rest)


def _sign(a: Number) -> Number:
    return a.choose(">", 0, 1, a.choose("<", 0, -1, 0))


def _from_int32(a: Number) -> Number:
    """The 32-bit integer that LAPACK wrote at this number's address."""
    low = a.builder.trunc(a.builder.bitcast(a.value, a.typed(INT64)), a.typed(INT32))
    return a.new(a.builder.sitofp(low, a.value.type))


def _to_single(a: Number) -> Number:
    return a.new(a.builder.fpext(a.builder.fptrunc(a.value, a.typed(ir.FloatType())), a.value.type))


def _times_log(x: Number, logarithm: Number, y: Number) -> Number:
    return y.choose("==", y, x.choose("==", 0, 0, x * logarithm), y)


def _relation(relation: str, a: Number, b: Number) -> Number:
    return a.choose(relation, b, 1, 0)


_C = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh expm1 erf erfc lgamma log2 log10 exp2"
_SCIPY = {"digamma": "psi", "erfinv": "erfinv"} | {f"special_{one}": one for one in ("ndtri", "log_ndtr", "erfcx")}
_INTRINSICS = {"abs": "fabs", "round": "rint"} | {name: name for name in ("sqrt", "floor", "ceil", "trunc")}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

# torch's operations of these names take the same arguments.
AS_IN_TORCH: dict[str, Callable[..., Number]] = {
    **{name: partial(_library, name) for name in [*_C.split(), "atan2", "hypot", "fmod"]},
    **{name: partial(_library, own) for name, own in _SCIPY.items()},
    **{name: partial(Number.intrinsic, name=own) for name, own in _INTRINSICS.items()},
    **{name: partial(_relation, relation) for name, relation in _RELATIONS.items()},
    "mul": operator.mul,
    "neg": operator.neg,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.intrinsic("sqrt"),
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "xlogy": lambda x, y: _times_log(x, _log(y), y),
    "special_xlog1py": lambda x, y: _times_log(x, _log1p(y), y),
    "remainder": _remainder,
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("maximum", "clamp_min"), partial(_extreme, ">")),
    **dict.fromkeys(("minimum", "clamp_max"), partial(_extreme, "<")),
    "relu": lambda a: a.choose("<", 0, 0, a),
    "sigmoid": lambda a: 1 / (1 + _exp(-a)),
    "sigmoid_backward": lambda slope, y: slope * (1 - y) * y,
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "threshold_backward": lambda slope, x, limit: x.choose("<=", limit, 0, slope),
    "softplus": lambda x, beta, limit: (x * beta).choose(">", limit, x, _log1p(_exp(x * beta)) / beta),
    "lerp": lambda a, b, share: a + share * (b - a),
    "where": lambda condition, a, b: condition.choose("!=", 0, a, b),
    "masked_fill": lambda a, mask, value: mask.choose("!=", 0, value, a),
    "isnan": lambda a: a.choose("==", a, 0, 1),
    "logical_not": lambda a: a.choose("==", 0, 1, 0),
    "logical_and": lambda a, b: a.choose("==", 0, 0, b.choose("==", 0, 0, 1)),
    "logical_or": lambda a, b: a.choose("!=", 0, 1, b.choose("!=", 0, 1, 0)),
}
FORMULAS: dict[str, Callable[..., Number]] = AS_IN_TORCH | {
    "copy": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "div": operator.truediv,
    "pow": partial(_library, "pow"),
    "add_product": lambda a, b, c: a + b * c,
    "sub_product": lambda a, b, c: a - b * c,
    "exp_difference": lambda a, b: _exp(a - b),
    "softplus_slope": lambda x, limit: x.choose(">", limit, 1, 1 / (1 + _exp(-x))),
    "finite_or": lambda a, other: (a * 0).choose("==", 0, a, other),
    "to_integer": lambda a: (a * 0).choose("==", 0, a.intrinsic("trunc"), -(2.0**63)),
    "wrapped": lambda index, size: index.choose("<", 0, index + size, index),
    "within": lambda index, size: index.choose(">=", 0, index.choose("<", size, index, 0), 0),
    "precedes": lambda a, b, tie: a.choose("<", b, 1, a.choose("==", b, tie, 0)),
    "to_single": _to_single,
    "from_int32": _from_int32,
    "to_int32": lambda a: (a + _ROUNDER).bits(("and_", 2**32 - 1)),
}
# Formulas that can run along an axis: where they start, and what joins two partial results.
REDUCTIONS = {
    "add": (0.0, "add"),
    "add_product": (0.0, "add"),
    "sub_product": (0.0, "add"),
    "mul": (1.0, "mul"),
    "maximum": (-math.inf, "maximum"),
    "minimum": (math.inf, "minimum"),
    "logical_or": (0.0, "logical_or"),
    "logical_and": (1.0, "logical_and"),
}
