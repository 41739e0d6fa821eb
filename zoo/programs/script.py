"""Loading a user's program, and calling it with its arguments."""

import contextlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pyro
import torch

from zoo.devices import computing
from zoo.errors import InputError, unknown

Program = str | Callable[..., Any]
DTYPES = (torch.float64, torch.float32)


@contextlib.contextmanager
def defaults(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """What a tensor gets that is made without them."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with contextlib.nullcontext() if torch.get_default_device() == device else device:
            yield
    finally:
        torch.set_default_dtype(before)


class Script:
    """A function, or "FILE.py:FUNCTION". The file runs once for each dtype and device that it is needed with."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.name = Path(program).name if isinstance(program, str) else getattr(program, "__name__", "")
        self.name = self.name or type(program).__name__
        self._loaded: dict[tuple[torch.dtype, torch.device], tuple[Callable[..., Any], Any]] = {}

    def load(self, dtype: torch.dtype, device: torch.device) -> tuple[Callable[..., Any], Any]:
        """The function, and the parameter store as the file leaves it. A file that seeds itself does so in private."""
        if (dtype, device) not in self._loaded:
            with computing(0, device), defaults(dtype, device), pyro.get_param_store().scope() as store:
                function = self._program if callable(self._program) else _from_file(self._program)
            self._loaded[dtype, device] = function, store
        return self._loaded[dtype, device]

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        for dtype in DTYPES:
            try:
                function, _ = self.load(dtype, torch.device("cpu"))
                break
            except InputError:
                raise
            except Exception as error:
                if dtype == DTYPES[-1] or not isinstance(error, RuntimeError):
                    raise self.refusal(error) from error
        return list(inspect.signature(getattr(function, "forward", function)).parameters.values())

    @property
    def arguments(self) -> list[str]:
        return [one.name for one in self._parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]

    @property
    def required(self) -> list[str]:
        return [one.name for one in self._parameters if one.name in self.arguments and one.default is one.empty]

    def keywords(self, columns: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        """Each column is the argument of its name.

        If none is, and one argument is left, as in `model(data)`, that gets the only column or else a dict of all.
        """
        left = [name for name in self.required if name not in columns and name not in settings]
        if twice := next((name for name in columns if name in settings), None):
            raise InputError(f"{twice} is both a column and a setting. Give it once.")
        if columns and len(left) == 1 and columns.keys().isdisjoint(self.arguments):
            return {**settings, left[0]: dict(columns) if len(columns) > 1 else next(iter(columns.values()))}
        takes_any = any(one.kind == one.VAR_KEYWORD for one in self._parameters)
        if spare := next((name for name in columns if name not in self.arguments and not takes_any), None):
            if not self.arguments:
                raise InputError(f"{self.name} has no arguments, so it holds its own data and takes no --data.")
            raise InputError(
                f"the column {spare!r} is no argument of {self.name}: {unknown('argument', spare, self.arguments)} "
                f"To rename it or leave it out, --set columns.{spare}=ARGUMENT or columns.{spare}=ignore."
            )
        if left:
            raise InputError(
                f"{self.name} does not run without arguments for {', '.join(left)}. Give each as a column of --data, "
                f"or as in --set {left[0]}=VALUE."
            )
        return {**columns, **settings}

    def refusal(self, error: Exception) -> InputError:
        """The error with the last line of the user's own file that led to it."""
        code = getattr(self._program, "__code__", None)
        file = self._program.rpartition(":")[0] if isinstance(self._program, str) else code and code.co_filename
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else self.name
        cause = str(error).partition("\n")[0]
        return InputError(f"{place}: the program fails with {type(error).__name__}: {cause}")


def _from_file(program: str) -> Callable[..., Any]:
    if ".py:" not in program:
        raise InputError(f"name the function too, as in {program}:model.")
    file, _, name = program.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{file}: there is no such file.")
    folder = str(Path(file).resolve().parent)
    sys.path.insert(0, folder)
    try:
        names = runpy.run_path(file, run_name="zoo_program")
    finally:
        sys.path.remove(folder)
    if not callable(names.get(name)):
        own = [key for key, value in names.items() if getattr(value, "__module__", None) == "zoo_program"]
        raise InputError(f"{file}: {unknown('function', name, own)}")
    function: Callable[..., Any] = names[name]
    return function
