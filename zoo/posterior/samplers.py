"""One chain of nutpie's No-U-Turn Sampler, or of Pyro's, as a `Chain`."""

import inspect
import math
import tempfile
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import pyro.infer
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.posterior.chains import Tick
from zoo.posterior.checkpoint import Arrays
from zoo.posterior.density import Pointwise

# nutpie imports ArviZ, which announces its next version once a day. It notes the date in the user's cache folder,
# and fails if it cannot write there or if another process does at the same time.
with warnings.catch_warnings(), ExitStack() as _stack:
    warnings.simplefilter("ignore")
    with suppress(ImportError, OSError):
        _folder = _stack.enter_context(tempfile.TemporaryDirectory())
        _stack.enter_context(mock.patch("platformdirs.user_cache_dir", return_value=_folder))
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

_POLL_SECONDS = 0.1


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
        statistics = {name: trace.sample_stats[name].to_numpy()[0] for name in ("diverging", "step_size")}
        return {"u": trace.posterior["u"].to_numpy()[0], **statistics}


def nutpie_chain(tuning: Tuning, target: Pointwise, first: np.ndarray, seed: int, kept: int, tick: Tick) -> Arrays:
    _require_start(target, first)
    calls = _Callbacks(target)
    model = from_pyfunc(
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
