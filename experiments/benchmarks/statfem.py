"""The statFEM filters: one pass over the paper's bar against FilterPy, and the low-rank filter's error and cost."""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
import torch

import zoo
from zoo.config import Config
from zoo.verbs.run import prepare
from zoo_experiments.benchmarks.process import MIB, peak_bytes


def _filter(model: str, data: pd.DataFrame | None, **settings: Any) -> Any:
    built: Any = prepare(model, data, "kalman", Config(settings), 0, "cpu").build()
    return built.filter


def _pass(filter: Any, **more: Any) -> tuple[float, Any, Any]:
    began = time.perf_counter()
    belief, sweep = filter.run({"sigma_f": torch.tensor(filter.case.usual_sigma_f).double()}, filter.origin, **more)
    return time.perf_counter() - began, belief, sweep


def _filterpy(filter: Any) -> tuple[float, np.ndarray]:
    """The same augmented state and steps. Of the transition matrix, only what changes is rebuilt."""
    from filterpy.kalman import KalmanFilter

    case, rows, began = filter.case, filter.rows, time.perf_counter()
    n, (a, b), strain, average = len(case.mass), case.damping, case.strain.toarray(), case.average.toarray()
    kalman = KalmanFilter(2 * n + len(case.share), len(filter.bank.keys))
    root = np.vstack([np.zeros((2 * n, filter.prior_root.shape[1])), filter.prior_root])
    kalman.P, kalman.H, eye, now = root @ root.T, filter.bank.sensors().linear.numpy(), np.eye(n), 0.0
    for end, index in rows.by_time().items():
        count = int(np.ceil((end - now) / case.longest_step - 1e-6))
        h, stiffness = (end - now) / count, np.exp(average @ kalman.x[2 * n :])
        elastic = strain.T @ (stiffness * strain) / case.mass[:, None]
        kick = np.hstack([-h * elastic, eye - h * (a * eye + (b + h / 2) * elastic)])
        kalman.F[: 2 * n, : 2 * n] = np.vstack([np.hstack([eye, h / 2 * eye]) + h / 2 * kick, kick])
        inputs = np.vstack([h / 2 * eye, eye]) / case.mass
        push, spread = inputs @ case.load[:, None], h * inputs @ strain.T
        kalman.Q = np.zeros_like(kalman.P)
        kalman.Q[: 2 * n, : 2 * n] = h * case.usual_sigma_f**2 * push @ push.T
        for force in filter.system.forces(now, h, count).tolist():
            x = kalman.x.copy()
            stress = stiffness * (strain @ (x[:n] + (h / 2 + b) * x[n : 2 * n]))
            kalman.F[: 2 * n, 2 * n :] = -spread @ (stress * average)
            kalman.predict()
            x[: 2 * n] = kalman.F[: 2 * n, : 2 * n] @ x[: 2 * n] + h * force * push
            kalman.x = x
        kalman.update(filter.observations["value"][index], np.diag(filter.observations["sigma"][index] ** 2))
        now = end
    return time.perf_counter() - began, kalman.x[2 * n :, 0]


def bar() -> None:
    filter = _filter("statfem-bar", None)
    seconds, belief, _ = min((_pass(filter) for _ in range(3)), key=lambda one: one[0])
    theirs, kappa = min((_filterpy(filter) for _ in range(3)), key=lambda one: one[0])
    difference = np.abs(belief.material()[0].numpy() - kappa).max()
    print(
        f"best of three: zoo {seconds:.3f} s, FilterPy {theirs:.2f} s, {theirs / seconds:.0f} times; "
        f"κ differs by {difference:.0e}"
    )


def accuracy() -> None:
    """On the example's mesh, where the full filter can run."""
    data = zoo.simulate("statfem-antiplane").data
    _, belief, full = _pass(_filter("statfem-antiplane", data))
    mean, root = belief.material()
    print("rank  shift of κ's mean / its sd  sd / full sd  log-likelihood less the full")
    for rank in (25, 50, 100, 200):
        _, belief, sweep = _pass(_filter("statfem-antiplane", data, rank=rank))
        low_mean, low_root = belief.material()
        shift, ratio = (
            ((low_mean - mean) / root.norm(dim=1)).square().mean().sqrt(),
            (low_root.norm(dim=1) / root.norm(dim=1)).mean(),
        )
        print(f"{rank:4}  {shift:26.3f}  {ratio:12.3f}  {sweep.log_likelihood - full.log_likelihood:28.2f}", flush=True)


def cost() -> None:
    """Rank 100. Every mesh takes the same time step, which the finest needs."""
    step = 2e-5
    print("nodes  steps  seconds  µs a node and step  peak MiB so far")
    for size, steps in ((0.084, 200), (0.042, 200), (0.0208, 200), (0.0208, 400), (0.0208, 800)):
        times = pd.DataFrame(
            {"quantity": "displacement", "t": step * np.arange(40, steps + 1, 40), "value": 0.0, "sigma": 1e-3}
        )
        data = times.merge(pd.DataFrame({"x": 0.5, "y": np.linspace(0.2, 1.8, 19)}), how="cross")
        filter = _filter("statfem-antiplane", data, element_size=size, time_step=step, rank=100)
        taken = steps // 40 * filter.system.steps(40 * step, torch.ones(1))
        seconds, nodes = _pass(filter)[0], len(filter.case.share)
        peak = peak_bytes() / MIB
        print(f"{nodes:5}  {taken:5}  {seconds:7.1f}  {1e6 * seconds / nodes / taken:18.2f}  {peak:15.0f}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (bar, accuracy, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    with torch.no_grad():
        for name in parser.parse_args().only:
            parts[name]()


if __name__ == "__main__":
    main()
