"""One chain of nutpie's No-U-Turn Sampler, or of Pyro's, as a `Chain`."""

import importlib.util
import inspect
import math
import sys
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow
import pyro.infer
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.posterior.chains import Tick
from zoo.posterior.checkpoint import Arrays
from zoo.posterior.density import Pointwise

_POLL_SECONDS = 0.1


class _DeferredArviz(ModuleType):
    """ArviZ, imported when it is first used. nutpie names `InferenceData` in annotations, which is no use."""

    InferenceData = Any

    def __getattr__(self, name: str) -> Any:
        if sys.modules.get("arviz") is self:
            del sys.modules["arviz"]
        return getattr(importlib.import_module("arviz"), name)


def _import_nutpie() -> Any:
    """nutpie imports ArviZ only to convert its trace. That takes a second and writes to the user's cache folder.

    We read the raw trace. Whoever else calls nutpie in this process gets the real ArviZ, at that moment.
    """
    deferred = _DeferredArviz("arviz")
    if "arviz" not in sys.modules:
        deferred.__spec__ = importlib.util.find_spec("arviz")
        sys.modules["arviz"] = deferred
    try:
        importlib.import_module("nutpie.compiled_pyfunc")
    finally:
        if sys.modules.get("arviz") is deferred:
            del sys.modules["arviz"]
    return sys.modules["nutpie"]


nutpie = _import_nutpie()


@dataclass(frozen=True)
class Tuning:
    """`step` is the first step size. A `correlated` target needs more than a diagonal mass matrix."""

    warmup: int
    step: float
    target_accept: float
    max_depth: int
    correlated: bool


def _require_start(target: Pointwise, first: np.ndarray) -> None:
    value, gradient = target(first)
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        lacking = "gradient" if math.isfinite(value) else "log density"
        raise InputError(f"nuts cannot start: the model's {lacking} is not finite near the peak. Try --inference smc.")


class _Callbacks:
    """What nutpie calls, in a thread of its own. An error there would be a Rust panic, so it waits in `error`."""

    def __init__(self, target: Pointwise) -> None:
        self._target = target
        self.iterations, self.ending = 0, False
        self.error: BaseException | None = None

    def make_density(self) -> Any:
        torch.set_num_threads(1)
        return self._density

    def _density(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.ending:
            try:
                return self._target(u)
            except BaseException as error:
                self.error, self.ending = error, True
        return -math.inf, np.zeros_like(u)

    def keep(self, u: np.ndarray) -> Arrays:
        self.iterations += 1
        return {"u": np.array(u)}

    def rows(self, trace: Any) -> Arrays:
        """Draws from after an error are not the posterior's."""
        if self.error is not None:
            raise self.error
        (draws,), (statistics,) = trace.get_arrow_trace()
        kept = ~statistics.column("tuning").to_numpy()
        u = pyarrow.array(draws.column("u")).flatten().to_numpy().reshape(len(kept), -1)
        return {"u": u[kept]} | {name: statistics.column(name).to_numpy()[kept] for name in ("diverging", "step_size")}


def nutpie_chain(tuning: Tuning, target: Pointwise, first: np.ndarray, seed: int, kept: int, tick: Tick) -> Arrays:
    _require_start(target, first)
    calls = _Callbacks(target)
    model = nutpie.compiled_pyfunc.from_pyfunc(
        len(first),
        calls.make_density,
        lambda *_: calls.keep,
        [np.dtype(float)],
        [first.shape],
        ["u"],
        make_initial_point_fn=lambda _: first.copy(),
    )
    adaptation: dict[str, Any] = {}
    if tuning.correlated:
        renamed = "adaptation" in inspect.signature(nutpie.sample).parameters
        adaptation = {"adaptation": "low_rank"} if renamed else {"low_rank_modified_mass_matrix": True}
        adaptation["mass_matrix_eigval_cutoff"] = 2.0
    sampler = nutpie.sample(
        model,
        draws=kept,
        tune=tuning.warmup,
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
        target_accept=tuning.target_accept,
        maxdepth=tuning.max_depth,
        initial_step=tuning.step,
        **adaptation,
    )

    def so_far() -> Arrays:
        return calls.rows(sampler.inspect()) if calls.iterations > tuning.warmup + 1 else {}

    try:
        while calls.error is None:
            with suppress(TimeoutError):
                return calls.rows(sampler.wait(timeout=_POLL_SECONDS))
            tick(calls.iterations, so_far)
        raise calls.error
    except BaseException:
        calls.ending = True
        with suppress(RuntimeError, ValueError):  # it may have ended by itself
            sampler.cancel()
        if calls.error is not None:
            raise calls.error from None
        raise


def pyro_chain(tuning: Tuning, target: Pointwise, first: np.ndarray, seed: int, kept: int, tick: Tick) -> Arrays:
    def potential(values: dict[str, Tensor]) -> Tensor:
        u = values["u"]
        value, gradient = target(u.detach().numpy())
        return -value - torch.from_numpy(gradient) @ (u - u.detach())

    _require_start(target, first)
    kernel = pyro.infer.NUTS(
        potential_fn=potential,
        step_size=tuning.step,
        full_mass=tuning.correlated,
        target_accept_prob=tuning.target_accept,
        max_tree_depth=tuning.max_depth,
    )
    draws: list[np.ndarray] = []
    diverged: list[int] = []

    def so_far() -> Arrays:
        u = np.array(draws[tuning.warmup :])
        diverging = np.isin(np.arange(len(u)), diverged)
        return {"u": u, "diverging": diverging, "step_size": np.full(len(u), float(kernel.step_size))}

    def note(_: Any, values: dict[str, Tensor], *__: Any) -> None:
        draws.append(values["u"].detach().numpy().copy())
        diverged[:] = kernel._divergences
        tick(len(draws), so_far)

    start = {"u": torch.from_numpy(first)}
    sampler = pyro.infer.MCMC(kernel, kept, tuning.warmup, initial_params=start, disable_progbar=True, hook_fn=note)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        sampler.run()
    return so_far()
