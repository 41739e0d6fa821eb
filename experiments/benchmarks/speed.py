"""Smallest bulk ESS a second on the benchmark case: ours beside Pyro, NumPyro and the paper's slice sampler.

Each contender gets all cores, and is timed from the start of its process to its end: imports, set-up, compilation
and warm-up count. NumPyro is handed our matrices ready-made, at no cost to its time.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from arviz_stats.base import array_stats

from zoo.config import Config
from zoo.verbs.run import prepare
from zoo_experiments.benchmarks import contenders
from zoo_experiments.benchmarks.case import SETTINGS, measurements
from zoo_models.beam.specimen import FLOOR


def write_case(folder: Path, truth: int) -> None:
    """The data, the matrices for NumPyro, and our frequencies at one point for it to check itself against."""
    data = measurements(truth)
    data.to_csv(folder / "data.csv", index=False)
    model: Any = prepare("beam-modal", data, "map", Config(SETTINGS), 0, "cpu").build()
    structure, probe = model._beam.structure, torch.linspace(-1, 1, 7, dtype=torch.float64)
    root = np.linalg.cholesky(structure.mass.toarray())
    np.savez(
        folder / "case.npz",
        field=model.prior._at_points,
        floor=FLOOR,
        reduced=model._basis.response(torch.eye(structure.points, dtype=torch.float64)),
        strain=np.linalg.solve(root, structure.strain.toarray().T).T,
        point=structure.point,
        value=data["value"],
        sigma=data["sigma"],
        probe=probe,
        probed=model.predictive({"level": probe[0], "xi": probe[1:]}).mean,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, nargs="+", default=[0], help="seeds of the simulated beams")
    parser.add_argument("--only", nargs="+", choices=contenders.CONTENDERS, default=list(contenders.CONTENDERS))
    parser.add_argument("--length", type=float, default=1.0, help="multiplies the full-model samplers' short chains")
    arguments = parser.parse_args()
    print(f"{contenders.CORES} cores\ntruth  {'sampler':<27}  chains x draws  seconds     ESS   R-hat    ESS/s")
    for truth in arguments.truths:
        with tempfile.TemporaryDirectory() as folder:
            write_case(Path(folder), truth)
            for name in arguments.only:
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", contenders.__name__, name, folder, str(arguments.length)], check=True
                )
                seconds = time.perf_counter() - began
                draws = np.load(Path(folder) / "draws.npy").transpose(2, 0, 1)
                ess, r_hat = array_stats.ess(draws, method="bulk").min(), array_stats.rhat(draws).max()
                size, rate = f"{draws.shape[1]} x {draws.shape[2]}", ess / seconds
                print(
                    f"{truth:5}  {name:<27}  {size:>14}  {seconds:7.1f}  {ess:6.0f}  {r_hat:6.3f}  {rate:7.3g}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
