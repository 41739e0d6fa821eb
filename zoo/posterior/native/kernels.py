"""The loops that a tape calls. LLVM compiles each once in a process, in a few milliseconds, when it is first needed.

A kernel takes one row of `WORDS` 64-bit integers, the first of which is its own address. For a formula they go on:
the lengths of the outer and the inner loop, then for the result and each operand an address and its two steps in
bytes. For "call" they go on with the address of a Fortran routine, and those of its arguments.
"""

import ctypes
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any

from llvmlite import binding, ir

from zoo.posterior.native.formulas import DOUBLE, FORMULAS, INT64, REDUCTIONS, Number, from_lanes

WORDS, WIDTH = 16, 4
Kernel = tuple[str, str]
"""A name, and a letter for the result and each operand that gives its inner step: 0, 1 for one number, or s for any
other. With ? for each, the kernel uses no vectors, so a result may depend on the one before."""

_TAKES_ROW = ir.FunctionType(ir.VoidType(), [INT64])
_addresses: dict[Kernel, int] = {}
_lock = threading.Lock()


def addresses(kernels: Iterable[Kernel]) -> dict[Kernel, int]:
    with _lock:
        if missing := sorted(set(kernels) - set(_addresses)):
            engine, module = _engine(), ir.Module()
            for name, steps in missing:
                arguments = [INT64] * (2 if name == "run" else 1)
                function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), f"{name}.{steps}")
                function.attributes.add("nounwind")
                writer = _Writer(function)
                getattr(writer, name if name in ("run", "call") else "loops")(name, steps)
                writer.builder.ret_void()
            engine.add_module(binding.parse_assembly(str(module)))
            engine.finalize_object()
            _addresses.update({one: engine.get_function_address(".".join(one)) for one in missing})
        return dict(_addresses)


@cache
def runner() -> Callable[[int, int], None]:
    """Takes the addresses where some rows begin and end, and runs them. ctypes releases Python's lock for it."""
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(addresses([("run", "")])["run", ""])


@cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    features = binding.get_host_cpu_features().flatten()
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=1, jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


class _Writer:
    def __init__(self, function: ir.Function) -> None:
        self.builder, self._arguments = ir.IRBuilder(function.append_basic_block()), function.args

    def run(self, *_: str) -> None:
        with self._range(*self._arguments, 8 * WORDS) as (row, _carried):
            self.builder.call(self.builder.inttoptr(self._load(row, INT64), _TAKES_ROW.as_pointer()), [row])

    def call(self, _: str, steps: str) -> None:
        routine = ir.FunctionType(ir.VoidType(), [INT64] * len(steps)).as_pointer()
        arguments = [self._word(2 + index) for index in range(len(steps))]
        self.builder.call(self.builder.inttoptr(self._word(1), routine), arguments)

    def loops(self, name: str, steps: str) -> None:
        builder, length = self.builder, self._word(2)
        operands = [[self._word(3 + 3 * index + part) for part in range(3)] for index in range(len(steps))]
        inner = [{"0": INT64(0), "1": INT64(8)}.get(step, one[2]) for step, one in zip(steps, operands, strict=True)]
        whole = INT64(0) if "?" in steps else builder.and_(length, INT64(-WIDTH))
        with self._range(INT64(0), self._word(1), 1) as (outer, _):
            starts = [self._moved(address, outer, step) for address, step, _ in operands]
            for begin, end, width in [(INT64(0), whole, WIDTH), (whole, length, 1)]["?" in steps :]:
                if steps[0] == "0":
                    self._reduce(name, steps, starts, inner, begin, end, width)
                    continue
                with self._range(begin, end, width) as (index, _):
                    places = [self._moved(start, index, step) for start, step in zip(starts, inner, strict=True)]
                    self._element(name, list(zip(places, inner, steps, strict=True)), width)

    def _element(self, name: str, operands: list[Any], width: int) -> None:
        """take and put add their last operand, in bytes, to the address of what they read or write."""
        builder, (result, *inputs) = self.builder, operands
        if name in ("take", "put", "put_add"):
            shift = builder.fptosi(self._load(inputs[1][0]), INT64)
            source, target = inputs[0][0], result[0]
            source, target = (
                (builder.add(source, shift), target) if name == "take" else (source, builder.add(target, shift))
            )
            value = self._load(source)
            self._store(builder.fadd(self._load(target), value) if name == "put_add" else value, target)
            return
        number, (address, step, kind) = FORMULAS[name](*(self._read(*one, width=width) for one in inputs)), result
        for lane, value in enumerate([number.value] if kind == "1" else number.lanes()):
            self._store(value, self._moved(address, INT64(lane), step))

    def _reduce(
        self, name: str, steps: str, starts: list[Any], inner: list[Any], begin: Any, end: Any, width: int
    ) -> None:
        """The result, which is also the first operand, stays in a register."""
        builder, (neutral, join) = self.builder, REDUCTIONS[name]
        with self._range(begin, end, width, from_lanes(builder, [DOUBLE(neutral)] * width).value) as (index, carried):
            others = list(zip(starts, inner, steps, strict=True))[2:]
            inputs = [
                self._read(self._moved(start, index, step), step, kind, width=width) for start, step, kind in others
            ]
            total = Number(builder, carried[0])
            carried[0] = FORMULAS[name](total, *inputs).value
        parts = [Number(builder, one) for one in (*total.lanes(), self._load(starts[0]))]
        self._store(reduce(FORMULAS[join], parts).value, starts[0])

    def _read(self, address: ir.Value, step: ir.Value, kind: str, *, width: int) -> Number:
        if kind == "1" and width > 1:
            return Number(self.builder, self._load(address, ir.VectorType(DOUBLE, width)))
        if kind == "0":
            return from_lanes(self.builder, [self._load(address)] * width)
        return from_lanes(self.builder, [self._load(self._moved(address, INT64(lane), step)) for lane in range(width)])

    @contextmanager
    def _range(self, begin: ir.Value, end: ir.Value, step: int, *initial: ir.Value) -> Iterator[tuple[Any, list[Any]]]:
        """A loop. Its body gets the counter and a list of carried values, in which it puts the next ones."""
        builder, before = self.builder, self.builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        counter, *carried = variables = [builder.phi(one.type) for one in (begin, *initial)]
        builder.cbranch(builder.icmp_signed("<", counter, end), body, after)
        builder.position_at_end(body)
        yield counter, carried
        following = builder.add(counter, INT64(step)), *carried
        for variable, first, later in zip(variables, (begin, *initial), following, strict=True):
            variable.add_incoming(first, before)
            variable.add_incoming(later, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def _moved(self, address: ir.Value, count: ir.Value, step: ir.Value) -> ir.Value:
        return self.builder.add(address, self.builder.mul(count, step))

    def _word(self, index: int) -> ir.Value:
        return self._load(self.builder.add(self._arguments[0], INT64(8 * index)), INT64)

    def _load(self, address: ir.Value, kind: ir.Type = DOUBLE) -> ir.Value:
        return self.builder.load(self.builder.inttoptr(address, kind.as_pointer()), align=4)

    def _store(self, value: ir.Value, address: ir.Value) -> None:
        self.builder.store(value, self.builder.inttoptr(address, value.type.as_pointer()), align=4)
