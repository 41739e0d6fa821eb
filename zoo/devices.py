"""Choosing a device, and the global state that a computation borrows and gives back."""

import numbers
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
import torch
from threadpoolctl import threadpool_limits

from zoo.ambient import preserved
from zoo.errors import InputError, unknown


def choose_device(name: str | torch.device) -> torch.device:
    """The device for "cpu", "cuda", "cuda:N" or "auto", once it has computed in float64."""
    name = str(name).lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "mps":
        raise InputError("the device 'mps' has no float64, which finite elements need. Use --device cpu.")
    if not re.fullmatch(r"cpu|cuda(:\d{1,3})?", name):
        raise InputError(unknown("device", name, ["cpu", "cuda", "cuda:N", "auto"]))
    if name == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        cause = "PyTorch finds no CUDA device" if torch.backends.cuda.is_built() else "this PyTorch is a CPU build"
        raise InputError(f"the device {name!r} is not available: {cause}. Use --device cpu or auto.")
    index = int(name[5:]) if ":" in name else torch.cuda.current_device()
    if index >= torch.cuda.device_count():
        raise InputError(f"the device {name!r} does not exist: the last is cuda:{torch.cuda.device_count() - 1}.")
    device = torch.device("cuda", index)
    try:
        torch.ones(2, dtype=torch.float64, device=device).sum().item()
    except (RuntimeError, TypeError, AssertionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the device {name!r} cannot compute in float64 ({cause}). Use --device cpu.") from None
    return device


def check_seed(seed: int) -> int:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**32:
        raise InputError(f"the seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}.")
    return int(seed)


@contextmanager
def _threads() -> Iterator[None]:
    """One for torch, unless OMP_NUM_THREADS asks for more, and one for NumPy's and SciPy's BLAS.

    Idle threads spin. They take the cores from the chains, and from any other run, which then waits on its own
    threads at every small operation. A number that followed the machine's load would change the rounding.
    """
    before = torch.get_num_threads()
    asked = bool(os.environ.get("OMP_NUM_THREADS"))
    try:
        with threadpool_limits({"libscipy_openblas": 1} if asked else {"blas": 1}):
            if not asked:
                torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def computing(seed: int, device: torch.device) -> Iterator[None]:
    """Seeded, with a parameter store of its own and without Pyro's checks, which would stop tracing."""
    gpus = [device] if device.type == "cuda" else []
    with (
        preserved(),
        torch.random.fork_rng(devices=gpus),
        pyro.validation_enabled(False),
        pyro.get_param_store().scope(),
        _threads(),
    ):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
