"""Running Markov chains on all cores. A chain's draws depend on its seed alone, not on where it ran."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, ThreadPoolExecutor, as_completed, wait
from dataclasses import dataclass, replace
from pickle import PicklingError

import joblib
import numpy as np
import pyro
import torch
from joblib.externals.loky import ProcessPoolExecutor
from torch import Tensor

from zoo.lifeline import ONE_THREAD, lifeline
from zoo.posterior.checkpoint import Arrays, Slot
from zoo.posterior.density import Density, Pointwise
from zoo.posterior.fit import Fit, Start
from zoo.posterior.overlay import Overlaid, Overlay
from zoo.posterior.peaks import find_peaks, leads_astray
from zoo.posterior.transport import Coordinates, Transport
from zoo.posterior.variational import standard_normal
from zoo.progress import stage
from zoo.settings import Settings, setting

Tick = Callable[[int, Callable[[], Arrays]], None]
"""Takes the iterations done, and a function that gives the draws so far. It raises when the run is stopped."""
Chain = Callable[[Pointwise, np.ndarray, int, int, Tick], Arrays]
"""(density of u, first u, seed, draws to keep, call this often) → arrays with a row a draw, "u" among them."""

# Starting a process costs a few seconds, which only longer work repays.
_PROCESS_SECONDS = 15.0
_ROUND, _ROUNDS = 1000, 5
# What a sampler notes about each draw, in numbers.
_BOOKKEEPING = 10


class ChainOptions(Settings):
    chains: int = setting(4, ge=1, le=1000, help="Number of chains.")
    cores: int | None = setting(None, ge=1, help="Chains that run at once. If unset, one a core.")
    draws: int | None = setting(
        None,
        ge=10,
        help=f"Draws kept from each chain. If unset, {_ROUND} at a time until they mix, up to {_ROUNDS} times.",
    )

    @property
    def kept(self) -> int:
        return self.draws or _ROUND

    @property
    def rounds(self) -> int:
        return 1 if self.draws else _ROUNDS

    def require_room(self, density: Density, algorithm: str, warmup: int) -> None:
        asked = f"{algorithm}.draws = {self.kept}" if self.kept >= warmup else f"{algorithm}.warmup = {warmup}"
        density.require_room(self.chains * (self.kept + warmup), f"{asked} on {self.chains} chains", _BOOKKEEPING)


class _Stopped(Exception):
    pass


@dataclass(frozen=True)
class _Task:
    """One chain. After a stop it keeps the draws in its `slot`, and warms up anew from the last of them."""

    chain: Chain
    first: np.ndarray
    seed: int
    draws: int
    slot: Slot

    def run(self, target: Pointwise, report: Callable[[int], None], stop: threading.Event) -> Arrays:
        earlier = self.slot.arrays() or {}
        done = len(earlier.get("u", ()))

        def joined(new: Arrays) -> Arrays:
            if not len(new.get("u", ())):
                return earlier
            return {name: np.concatenate([earlier[name], rows]) for name, rows in new.items()} if done else new

        def tick(iterations: int, so_far: Callable[[], Arrays]) -> None:
            report(done + iterations)
            stopped = stop.is_set()
            self.slot.keep_arrays(lambda: joined(so_far()), now=stopped)
            if stopped:
                raise _Stopped

        if done == self.draws:
            return earlier
        first = earlier["u"][-1] if done else self.first
        result = joined(self.chain(target, first, self.seed + done, self.draws - done, tick))
        self.slot.keep_arrays(lambda: result, now=True)
        return result


def _first_points(density: Density, transport: Transport | Overlay, chains: int, start: Start | None) -> Tensor:
    """u (chains, dim): where an earlier run's chains stopped, or else scattered over every peak."""
    if start is not None and start.data == "same":
        return transport.inverse(start.draws[[chain % len(start.draws) for chain in range(chains)], -1])
    u = standard_normal(density, chains)
    if isinstance(transport, Overlay):
        for _ in range(20):
            if not (lost := ~Overlaid(density, transport).terms(u)[:, 0].isfinite()).any():
                break
            u[lost] /= 2
        return u
    peaks = find_peaks(density)
    for chain in range(chains):
        if chain % len(peaks):
            u[chain] = transport.inverse(peaks[chain % len(peaks)].gaussian()(0.3 * u[chain, None])[0])[0]
    for _ in range(20):
        u[~density.log_density(transport(u)[0]).isfinite()] /= 2
    for point in u:
        for _ in range(3):
            if not leads_astray(density, transport(point[None])[0][0]):
                break
            point.copy_(transport.inverse(peaks[0].gaussian()(0.3 * standard_normal(density, 1))[0])[0])
    return u


def run_chains(
    density: Density,
    transport: Transport | Overlay,
    chain: Chain,
    options: ChainOptions,
    start: Start | None,
    *,
    iterations: int,
    calls: int,
    gradient: bool,
    threads: bool = True,
) -> Fit:
    """Run `chain` on the density of u, where z = transport(u).

    A traced density runs in threads. An eager one cannot, as Pyro's handlers are global; it goes to spawned
    processes if the `calls` of the density that an iteration roughly makes take long enough.
    """
    target = density.pointwise(transport, gradient=gradient)
    points = _first_points(density, transport, options.chains, start).cpu().numpy()
    seeds = torch.randint(2**31, (options.chains,), device="cpu").tolist()
    jobs = [_Task(chain, point, seed, options.kept, Slot("chain")) for point, seed in zip(points, seeds, strict=True)]
    cores = min(options.chains, options.cores or joblib.cpu_count())
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        with stage("Sampling") as advance:
            shared = target.traced and threads
            seconds = (
                0.0 if shared or cores == 1 else _seconds_a_call(target, points[0]) * calls * iterations * len(jobs)
            )
            results = None
            if seconds > _PROCESS_SECONDS:
                results = _in_processes(density, transport, gradient, jobs, cores, advance)
            results = results or _in_threads(target, jobs, cores if shared else 1, iterations, advance)
    finally:
        torch.set_num_threads(before)
    arrays = {name: np.stack([result[name] for result in results]) for name in results[0]}
    fit = Fit(density.centre.new_tensor(arrays.pop("u")), "chains", per_draw=arrays)
    return (
        transport.jump(density, fit) if isinstance(transport, Overlay) else replace(fit, draws=transport(fit.draws)[0])
    )


def continued(fit: Fit, start: Start | None) -> Fit:
    """On unchanged data, the new draws lengthen the earlier chains."""
    if start is None or start.data != "same" or len(start.draws) != len(fit.draws):
        return fit
    earlier = {name: start.state[name].cpu().numpy() for name in fit.per_draw}
    per_draw = {name: np.concatenate([earlier[name], new], 1) for name, new in fit.per_draw.items()}
    return replace(fit, draws=torch.cat([start.draws, fit.draws], 1), per_draw=per_draw)


def _seconds_a_call(target: Pointwise, point: np.ndarray) -> float:
    began = time.perf_counter()
    for _ in range(3):
        target(point)
    return (time.perf_counter() - began) / 3


def _in_threads(
    target: Pointwise, jobs: list[_Task], cores: int, iterations: int, advance: Callable[[float], None]
) -> list[Arrays]:
    stop, done = threading.Event(), [0] * len(jobs)

    def run(index: int) -> Arrays:
        torch.set_num_threads(1)
        return jobs[index].run(target, lambda count: done.__setitem__(index, count), stop)

    pool = ThreadPoolExecutor(cores)
    try:
        futures = [pool.submit(run, index) for index in range(len(jobs))]
        while True:
            finished, pending = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            if not pending:
                return [future.result() for future in futures]
            advance(sum(done) / (iterations * len(jobs)))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _in_processes(
    density: Density,
    transport: Coordinates,
    gradient: bool,
    jobs: list[_Task],
    cores: int,
    advance: Callable[[float], None],
) -> list[Arrays] | None:
    """loky's workers are fresh interpreters that never import the caller's script, and they receive
    functions by value, so this works from a notebook and without a main guard. None if they fail all the same."""
    dtype, sent = torch.get_default_dtype(), density.untraced()

    def run(job: _Task) -> Arrays:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(1)
        with pyro.validation_enabled(False), sent.model.running():
            return job.run(sent.pointwise(transport, gradient=gradient), lambda _: None, threading.Event())

    futures = {}
    with lifeline() as tied:
        pool = ProcessPoolExecutor(cores, env=ONE_THREAD, **tied)
        try:
            futures = {pool.submit(run, job): job for job in jobs}
            for count, future in enumerate(as_completed(futures), 1):
                future.result()  # a chain's error ends the others
                futures[future].slot.keep_arrays(future.result, now=True)
                advance(count / len(jobs))
            return [future.result() for future in futures]
        except (BrokenExecutor, PicklingError):
            density.fallbacks["processes"] = (
                "The chains ran one after another, as other processes could not load the model or died."
            )
            return None
        finally:
            pool.shutdown(kill_workers=not all(future.done() for future in futures))
