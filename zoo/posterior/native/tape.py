"""A list of instructions on arrays of doubles, and the `Routine` that runs it.

While a tape is written, NumPy arrays only stand for places in memory, so slicing and transposing them costs nothing
later. An array within one from `Tape.empty` varies from call to call. Any other is a constant.
"""

import math
from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zoo.posterior.native import kernels
from zoo.posterior.native.formulas import REDUCTIONS, Uncovered
from zoo.posterior.native.kernels import WIDTH, WORDS, Kernel

Array = np.ndarray
Operand = Array | complex
# Formulas that treat the two parts of complex numbers apart, and how many leading operands are such numbers.
_BY_PARTS = {"copy": 1, "neg": 1, "add": 2, "sub": 2, "take": 1, "put": 1, "put_add": 1}
_ALIGNMENT = 64


def address(array: Array) -> int:
    return array.__array_interface__["data"][0]


@dataclass
class _Instruction:
    """`rows` for a kernel, whose `columns` hold addresses in the `arrays`, or else a Python `function` of the arrays.

    It changes the first `written` of them.
    """

    arrays: Sequence[Array]
    written: int
    kernel: Kernel = ("", "")
    rows: Any = None
    columns: Sequence[int] = ()
    function: Callable[..., None] | None = None


class Tape:
    """`failed` and `outside` become non-zero if a factorisation fails, or an index lies outside its array."""

    def __init__(self) -> None:
        self._instructions: list[_Instruction] = []
        self._buffers: dict[int, Array] = {}
        self._starts: list[int] = []
        self.failed, self.outside = self.full((), 0), self.full((), 0)

    def empty(self, shape: Sequence[int], dtype: Any = float) -> Array:
        buffer = np.empty(max(1, math.prod(shape)), dtype)
        self._buffers[address(buffer)] = buffer
        insort(self._starts, address(buffer))
        return buffer[: math.prod(shape)].reshape(shape)

    def full(self, shape: Sequence[int], value: Operand) -> Array:
        return self.map("copy", self.empty(shape, np.result_type(value, float)), value)

    def owner(self, array: Array) -> int | None:
        """The address of the buffer that holds a varying array."""
        start = self._starts[bisect_right(self._starts, address(array)) - 1]
        return start if 0 <= address(array) - start < self._buffers[start].nbytes else None

    def apply(self, name: str, *operands: Operand) -> Array:
        """A formula's result, in a new array."""
        shape = np.broadcast_shapes(*map(np.shape, operands))
        return self.map(name, self.empty(shape, np.result_type(*operands, float)), *operands)

    def reduce(self, name: str, out: Array, *operands: Operand) -> Array:
        """Along the axes that `out` lacks, or on which it has length 1."""
        return self.map(name, self.map("copy", out, REDUCTIONS[name][0]), out, *operands)

    def map(self, name: str, out: Array, *operands: Operand, in_order: bool = False) -> Array:
        """out = formula(operands), all broadcast. `in_order`, an element may depend on those at lower indices."""
        arrays = [out, *(np.asarray(one, complex if np.iscomplexobj(one) else float) for one in operands)]
        if any(one.dtype == complex for one in arrays):
            self._map_complex(name, arrays, in_order)
            return out
        shape = np.broadcast_shapes(*(one.shape for one in arrays))
        if not math.prod(shape):
            return out
        axes = _axes(shape, arrays)
        scalar = in_order or name in ("take", "put", "put_add")
        length, inner = axes.pop(min(range(len(axes)), key=lambda index: _cost(*axes[index], scalar)))
        count, outer = axes.pop(max(range(len(axes)), key=lambda index: axes[index][0]))
        steps = "".join({0: "0", 8: "1"}.get(step, "s") for step in inner)
        if scalar or length < 2 * WIDTH or (steps[0] == "0" and not (name in REDUCTIONS and arrays[1] is out)):
            steps = "?" * len(steps)
        row = [0, count, length]
        for words in zip(map(address, arrays), outer, inner, strict=True):
            row += words
        self._add(_Instruction(arrays, 1, (name, steps), columns=range(3, len(row), 3)), row, axes)
        return out

    def _map_complex(self, name: str, arrays: list[Array], in_order: bool) -> None:
        out, *operands = arrays
        if name in _BY_PARTS or (name in ("mul", "div") and operands[1].dtype == float):
            count = _BY_PARTS.get(name, 1)
            for part in (np.real, np.imag)[: 2 if out.dtype == complex else 1]:
                target = part(out)
                parts = [target if one is out else part(one) for one in operands[:count]]
                self.map(name, target, *parts, *operands[count:], in_order=in_order)
        elif name == "add_product" and operands[0] is out:
            real, imag, a, b = out.real, out.imag, operands[1], operands[2]
            self.map("sub_product", self.map(name, real, real, a.real, b.real), real, a.imag, b.imag)
            self.map(name, self.map(name, imag, imag, a.real, b.imag), imag, a.imag, b.real)
        elif name == "mul":
            real, imag, (a, b) = out.real, out.imag, operands
            self.map("sub_product", self.map(name, real, a.real, b.real), real, a.imag, b.imag)
            self.map("add_product", self.map(name, imag, a.real, b.imag), imag, a.imag, b.real)
        elif name in ("div", "reciprocal"):
            b = operands[-1]
            square = self.apply("add_product", self.apply("mul", b.real, b.real), b.imag, b.imag)
            inverse = self.map("div", self.empty(b.shape, complex), self.conjugate(b), square)
            self.map("mul", out, inverse, operands[0] if name == "div" else 1)
        elif name in ("where", "masked_fill"):
            mask = operands[name != "where"]
            for part in (np.real, np.imag):
                self.map(name, part(out), *(one if one is mask else part(one) for one in operands))
        else:
            raise Uncovered(name)

    def conjugate(self, array: Array) -> Array:
        out = self.empty(array.shape, complex)
        self.map("copy", out.real, array.real)
        self.map("neg", out.imag, array.imag)
        return out

    def call(self, routine: int, batch: Sequence[int], arguments: Sequence[Any], written: Sequence[Array]) -> None:
        """A Fortran routine, for each index of `batch`. Arguments with more axes than that begin with its axes."""
        kinds: dict[type, Any] = {str: "S1", int: np.int32, float: complex if written[0].dtype == complex else float}
        arrays = [one if isinstance(one, np.ndarray) else np.array(one, kinds[type(one)]) for one in arguments]
        axes = [
            (length, [one.strides[axis] if one.ndim > len(batch) else 0 for one in arrays])
            for axis, length in enumerate(batch)
        ]
        columns = range(2, 2 + len(arrays))
        instruction = _Instruction([*written, *arrays], len(written), ("call", "?" * len(arrays)), columns=columns)
        self._add(instruction, [0, routine, *map(address, arrays)], axes)

    def in_python(self, function: Callable[..., None], written: Sequence[Array], read: Sequence[Array]) -> None:
        """`function` will get the arrays that are `written`, and then the others."""
        self._instructions.append(_Instruction([*written, *read], len(written), function=function))

    def _add(self, instruction: _Instruction, row: list[int], axes: list[tuple[int, list[int]]]) -> None:
        """The row is repeated along `axes`, which the kernel has no loops for."""
        rows = np.array([row + [0] * (WORDS - len(row))], np.int64)
        for length, steps in axes:
            if length != 1:
                step = np.zeros(WORDS, np.int64)
                step[list(instruction.columns)] = steps
                rows = (rows[:, None] + np.arange(length)[:, None] * step).reshape(-1, WORDS)
        instruction.rows = rows
        self._instructions.append(instruction)

    def finish(self, argument: Array, results: Sequence[Array]) -> "Routine":
        """Drops what no result needs. A buffer's place is given to another after its last use, to spare the cache."""
        ends = [argument, self.outside, *results]
        needed = {self.owner(one) for one in ends} - {None}
        lasting, kept = set(needed), []
        for instruction in reversed(self._instructions):
            owners = [self.owner(one) for one in instruction.arrays]
            if not needed.isdisjoint(owners[: instruction.written]):
                used = [one for one in dict.fromkeys(owners) if one is not None]
                kept.append((instruction, used, [one for one in used if one not in needed]))
                needed.update(used)
        kept.reverse()
        sizes = {start: -(-one.nbytes // _ALIGNMENT) * _ALIGNMENT for start, one in self._buffers.items()}
        places: dict[int, int] = {}
        free: dict[int, list[int]] = defaultdict(list)
        size = 0
        for _, used, released in [(None, [one for one in self._buffers if one in lasting], []), *kept]:
            for start in used:
                if start not in places:
                    places[start] = free[sizes[start]].pop() if free[sizes[start]] else size
                    size = max(size, places[start] + sizes[start])
            for start in released:
                free[sizes[start]].append(places[start])

        def placed(array: Array) -> _Placed:
            start = self.owner(array)
            if start is None:
                return lambda _: array
            layout = array.shape, array.dtype
            offset, strides = address(array) - start + places[start], array.strides
            return lambda memory: np.ndarray(*layout, memory, offset, strides)

        compiled = kernels.addresses(one.kernel for one, _, _ in kept if one.function is None)
        tables, masks, breaks, count = [], [], [], 0
        for instruction, _, _ in kept:
            if instruction.function is not None:
                breaks.append((count, instruction.function, [placed(one) for one in instruction.arrays]))
                continue
            rows, mask = instruction.rows.copy(), np.zeros(WORDS, bool)
            rows[:, 0] = compiled[instruction.kernel]
            for column, array in zip(instruction.columns, instruction.arrays[-len(instruction.columns) :], strict=True):
                if (owner := self.owner(array)) is not None:
                    rows[:, column] += places[owner] - owner
                    mask[column] = True
            tables.append(rows)
            masks.append(np.broadcast_to(mask, rows.shape))
            count += len(rows)
        constants = [array for one, _, _ in kept for array in one.arrays if self.owner(array) is None]
        return Routine(np.concatenate(tables), np.concatenate(masks), size, breaks, [*map(placed, ends)], constants)


def _axes(shape: tuple[int, ...], arrays: list[Array]) -> list[tuple[int, list[int]]]:
    """Two or more loops, as a length and each array's step. Axes that can run as one are joined."""
    axes = []
    for axis in range(-len(shape), 0):
        if shape[axis] > 1:
            steps = [one.strides[axis] if -axis <= one.ndim and one.shape[axis] > 1 else 0 for one in arrays]
            axes.append((shape[axis], steps))
    joined: list[tuple[int, list[int]]] = []
    for length, steps in sorted(axes, key=lambda axis: sum(map(abs, axis[1]))):
        if joined and steps == [joined[-1][0] * step for step in joined[-1][1]]:
            joined[-1] = length * joined[-1][0], joined[-1][1]
        else:
            joined.append((length, steps))
    return joined + [(1, [0] * len(arrays))] * (2 - len(joined))


def _cost(length: int, steps: list[int], scalar: bool) -> float:
    """Roughly the cycles an element takes if this axis is the inner loop."""
    scattered = sum(0.5 if abs(step) < 64 else 1 for step in steps if step not in (0, 8))
    if scalar or length < 2 * WIDTH:
        return 2 + scattered + 2 * (steps[0] == 0) + 12 / length
    return 0.5 + scattered + 0.5 * (steps[0] == 0) + (12 + 12 * (steps[0] == 0)) / length


_Placed = Callable[[Array], Array]
"""Gives an array's view of a workspace's memory."""


@dataclass
class Routine:
    """A finished tape. Threads may call it at the same time, since each call borrows a workspace of its own.

    Where `relative`, the `rows` count from the start of a workspace of `size` bytes. Each of the `breaks` is a
    function that runs before a given row. `ends` are the argument, `Tape.outside` and the results.
    """

    rows: Array
    relative: Array
    size: int
    breaks: list[tuple[int, Callable[..., None], list[_Placed]]]
    ends: list[_Placed]
    constants: list[Array]

    def __post_init__(self) -> None:
        self._idle: list[Callable[[Array], list[Array]]] = []

    def __call__(self, argument: Array) -> list[Array]:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._workspace()
        try:
            return workspace(argument)
        finally:
            self._idle.append(workspace)

    def _workspace(self) -> Callable[[Array], list[Array]]:
        memory = np.zeros(self.size + _ALIGNMENT, np.uint8)
        memory = memory[-address(memory) % _ALIGNMENT :]
        # The kernels step from row to row, and NumPy may lay a large sum out by columns.
        rows, run = np.ascontiguousarray(self.rows + address(memory) * self.relative), kernels.runner()
        first, last = address(rows), address(rows) + rows.nbytes
        breaks = [(first + 8 * WORDS * row, call, [one(memory) for one in arrays]) for row, call, arrays in self.breaks]
        slot, outside, *results = (one(memory) for one in self.ends)

        def workspace(argument: Array, _alive: Array = rows) -> list[Array]:
            slot[...], begin = argument, first
            for end, function, arrays in breaks:
                run(begin, end)
                function(*arrays)
                begin = end
            run(begin, last)
            if outside:
                raise IndexError("an index that the model computed is out of range")
            return [one.copy() for one in results]

        return workspace
