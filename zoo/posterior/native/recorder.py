"""Recording one call of a tensor function on a tape.

It follows memory, not tensors: each storage that depends on the argument has a buffer of the same layout. So views
cost nothing, writing into a tensor needs no care, and whatever does not depend on the argument is a constant.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from zoo.posterior.native import algebra  # noqa: F401 (it registers its operations)
from zoo.posterior.native.formulas import Uncovered
from zoo.posterior.native.operations import OPERATIONS
from zoo.posterior.native.tape import Array, Routine, Tape

_SHAPE_ONLY = {f"{kind}_like" for kind in ("ones", "zeros", "full", "empty")} | {
    f"new_{kind}" for kind in ("ones", "zeros", "full", "empty", "empty_strided")
}
_CASTS = ("_to_copy", "copy", "fill")
_INDEXING = ("index", "index_put", "_index_put_impl")
_BITWISE = {f"bitwise_{kind}": f"logical_{kind}" for kind in ("and", "or", "not")}


class DataDependent(RuntimeError):
    """The function reads a number that depends on its argument, so no record of one call can stand for it."""


class Native:
    """A recorded function, on tensors or on `arrays`.

    `in_torch` names the operations that are left to torch. `single` is whether some are in single precision.
    """

    def __init__(self, arrays: Routine, dtypes: list[torch.dtype], in_torch: list[str], single: bool) -> None:
        self.arrays, self._dtypes, self.in_torch, self.single = arrays, dtypes, in_torch, single

    def __call__(self, point: Tensor) -> tuple[Tensor, ...]:
        results = self.arrays(point.detach().numpy())
        return tuple(torch.from_numpy(one).to(dtype) for one, dtype in zip(results, self._dtypes, strict=True))


def record(function: Callable[[Tensor], tuple[Tensor, ...]], point: Tensor, *, checked: bool = False) -> Native:
    """If `checked`, the first result is NaN where a factorisation fails. Raises `Uncovered` if no tape can serve."""
    recorder, point = _Recorder(), point.detach().clone()
    tape, argument = recorder.tape, recorder.follow(point)
    with recorder:
        tensors = function(point)
    first, *others = map(recorder.array, tensors)
    first = tape.apply("where", tape.failed, math.nan, first) if checked else first
    routine = tape.finish(argument, [first, *others])
    in_torch = sorted({one.name for _, one, _ in routine.breaks if isinstance(one, _InTorch)})
    return Native(routine, [one.dtype for one in tensors], in_torch, recorder.single)


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for one in value:
            yield from _tensors(one)


def _mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_mapped(function, one) for one in value]
    return function(value) if isinstance(value, Tensor) else value


def _storage(tensor: Tensor) -> int:
    """Its address, or 0 for a tensor that has none."""
    if tensor.layout != torch.strided or tensor._is_zerotensor() or not tensor.numel():
        return 0
    return tensor.untyped_storage().data_ptr()


def _doubles(tensor: Tensor) -> Array:
    return tensor.detach().to(torch.complex128 if tensor.is_complex() else torch.float64, copy=True).numpy(force=True)


def _laid_out(words: Array, tensor: Tensor, offset: int) -> Array:
    elements = (words.view(complex) if tensor.is_complex() else words)[offset:]
    return as_strided(elements, tensor.shape, [step * elements.itemsize for step in tensor.stride()])


class _InTorch:
    """An operation that has no native form. It is given the arrays for its results, and those that vary."""

    def __init__(self, function: Any, arguments: dict[str, Any], varying: list[Tensor]) -> None:
        self.name, self._function = function._opname.strip("_"), function
        slots = {id(one): index for index, one in enumerate(varying)}
        self._dtypes = [one.dtype for one in varying]
        self._arguments = {
            name: _mapped(lambda one: _Slot(slots[id(one)]) if id(one) in slots else one.detach().clone(), value)
            for name, value in arguments.items()
        }

    def __call__(self, *arrays: Array) -> None:
        count = len(arrays) - len(self._dtypes)
        given = [
            torch.from_numpy(one.copy()).to(dtype) for one, dtype in zip(arrays[count:], self._dtypes, strict=True)
        ]

        def filled(value: Any) -> Any:
            if isinstance(value, list):
                return [filled(one) for one in value]
            return given[value] if isinstance(value, _Slot) else value

        results = self._function(**{name: filled(value) for name, value in self._arguments.items()})
        for out, result in zip(arrays[:count], _tensors(results), strict=True):
            out[...] = result.numpy(force=True)


class _Slot(int):
    pass


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.tape, self.single = Tape(), False
        # Both keep their tensors, so that no address is used twice.
        self._varying: dict[int, tuple[Array, Tensor]] = {}
        self._constants: dict[int, dict[tuple, tuple[Array, Tensor]]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports its compiler, only to tell it to keep out."""
        return False

    def follow(self, tensor: Tensor) -> Array:
        """Give its storage a buffer."""
        if tensor.layout != torch.strided:
            raise Uncovered("a sparse tensor depends on a latent value")
        if _storage(tensor) and _storage(tensor) not in self._varying:
            words = tensor.untyped_storage().nbytes() // tensor.dtype.to_real().itemsize
            self._varying[_storage(tensor)] = self.tape.empty((words,)), tensor
        return self.array(tensor)

    def array(self, tensor: Tensor) -> Array:
        """A constant is copied as it is now."""
        if tensor.layout != torch.strided:
            raise Uncovered
        storage = _storage(tensor)
        if storage in self._varying:
            words, first = self._varying[storage]
            if first.dtype.to_real() != tensor.dtype.to_real():
                raise Uncovered("it reads a tensor's bits as another type")
            array = _laid_out(words, tensor, int(tensor.storage_offset()))
            array = self.tape.conjugate(array) if tensor.is_conj() else array
            return self.tape.apply("neg", array) if tensor.is_neg() else array
        if not storage:
            return np.zeros(tensor.shape, complex if tensor.is_complex() else float)
        span = 1 + sum((length - 1) * step for length, step in zip(tensor.shape, tensor.stride(), strict=True))
        known = self._constants.setdefault(storage, {})
        key = tensor.storage_offset(), span, tensor.dtype, tensor.is_conj(), tensor.is_neg()
        if key not in known:
            known[key] = _doubles(tensor.detach().as_strided((span,), (1,))).view(float), tensor
        return _laid_out(known[key][0], tensor, 0)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema, name = kwargs or {}, function._schema, function._opname
        given = dict(zip((one.name for one in schema.arguments), args, strict=False)) | kwargs
        written = [one.name for one in schema.arguments if one.alias_info and one.alias_info.is_write]
        changed = list(_tensors([given.get(one) for one in written]))
        storages = {_storage(one) for one in _tensors(list(given.values()))}
        if name in _SHAPE_ONLY or storages.isdisjoint(self._varying):
            for one in changed:
                self._constants.pop(_storage(one), None)
            return function(*args, **kwargs)
        if torch.Tag.inplace_view in function.tags and name not in ("resize_", "resize_as_", "set_"):
            return function(*args, **kwargs)
        if torch.Tag.data_dependent_output in function.tags:
            raise DataDependent(f"{name} is data-dependent")
        if written not in ([], ["self"]) or torch.Tag.inplace_view in function.tags:
            raise Uncovered(f"{name} writes into its arguments")
        for one in changed:
            self._start_to_vary(one)
        result = function(*args, **kwargs)
        outputs = [one for one in _tensors(result) if one.numel()]
        views = outputs and (storages - {0}).issuperset(map(_storage, outputs))
        if changed or not views:
            self._write(function, given, result, bool(changed))
        return result

    def _start_to_vary(self, tensor: Tensor) -> None:
        if tensor.is_conj() or tensor.is_neg():
            raise Uncovered("it writes into a conjugate")
        if _storage(tensor) and _storage(tensor) not in self._varying:
            whole = tensor.detach().as_strided((tensor.untyped_storage().nbytes() // tensor.itemsize,), (1,), 0)
            self.tape.map("copy", self.follow(whole), _doubles(whole))

    def _write(self, function: Any, given: dict[str, Any], result: Any, changes: bool) -> None:
        """An operation that changes a tensor computes its result apart, in case it reads what it overwrites."""
        tape, name, outputs = self.tape, function._opname.removesuffix("_"), list(_tensors(result))
        if not outputs and function._schema.returns:
            raise DataDependent(f"{name} is data-dependent")
        if outputs and not any(one.numel() for one in outputs):
            return
        if name in _INDEXING:
            given = given | {"indices": [part for one in given["indices"] for part in self._positions(one)]}
        elif torch.Tag.dynamic_output_shape in function.tags:
            raise Uncovered(f"the shape of {name} depends on a latent value")
        targets = [self.follow(one) for one in outputs]
        outs = [tape.empty(one.shape, one.dtype) for one in targets] if changes else targets
        try:
            self._write_natively(
                function, given, outputs, outs if isinstance(result, list | tuple) or not outs else outs[0]
            )
        except Uncovered:
            if not outs:
                raise Uncovered(f"it calls {name}") from None
            varying = [one for one in _tensors(list(given.values())) if _storage(one) in self._varying]
            tape.in_python(_InTorch(function, given, varying), outs, [self.array(one) for one in varying])
        for tensor, out in zip(outputs, outs, strict=True):
            if tensor.dtype.to_real() == torch.float32:
                self.single = True
                for part in (out.real, out.imag) if tensor.is_complex() else (out,):
                    tape.map("to_single", part, part)
        if changes:
            tape.map("copy", targets[0], outs[0])

    def _positions(self, index: Tensor | None) -> tuple[Tensor | None, ...]:
        if index is None or index.dtype not in (torch.bool, torch.uint8):
            return (index,)
        if _storage(index) in self._varying or not index.dim():
            raise Uncovered("it indexes with a mask that depends on a latent value")
        return index.nonzero(as_tuple=True)

    def _write_natively(self, function: Any, given: dict[str, Any], outputs: list[Tensor], out: Any) -> None:
        name, kind = function._opname.removesuffix("_"), outputs[0].dtype if outputs else None
        name = _BITWISE.get(name, name) if kind == torch.bool else name
        write = OPERATIONS.get(f"{name}.{function._overloadname}") or OPERATIONS.get(name)
        if write is None or function.namespace != "aten":
            raise Uncovered
        arguments = [given.get(one.name, one.default_value) for one in function._schema.arguments]
        write(self.tape, out, *_mapped(self.array, arguments))
        if kind == torch.bool and name in (*_CASTS, "add", "sum", "index_put", "masked_fill"):
            self.tape.map("ne", out, out, 0)
        elif kind is not None and name in _CASTS and not (kind.is_floating_point or kind.is_complex):
            self.tape.map("to_integer", out, out)
