"""Whole runs of `modal-test` by `nuts`: 100 channels with 20 modes, and the public files in ZOO_REFERENCE_DATA."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from zoo_experiments.benchmarks.process import timed_run
from zoo_models.modal.cards import ModalTestSimulation
from zoo_models.modal.simulation import simulate

_RECORDS = ["columns.Time_chan_1=force", "columns.Time_chan_2=acceleration"]
_RESPONSE = ["columns.Hf_chan_2=frequency_response"]
_REFERENCES = {
    "hammer": [695.7, 1898.2, 3670.3, 5972.2],
    "cantilever": [34.05, 212.1],
    "frame": [1.2283, 1.4358, 2.1, 4.0175, 4.7704, 6.6824, 7.6157, 9.6653, 12.1663, 12.5979, 13.8545],
}
FILES = {
    "hammer-test": ("hammer-test/acceleration.lvm", []),
    "cantilever-records": ("cantilever-hammer/case1.mat", _RECORDS),
    "cantilever-response": ("cantilever-hammer/case1.mat", _RESPONSE),
    "frame-ambient": ("frame-ambient/measurement_5.npy", ["data.rate=256", "columns.column 6=ignore"]),
}


def _write_wide(path: Path) -> np.ndarray:
    """One hammer blow of 8,192 samples in 100 channels. It returns the 20 true frequencies."""
    options = ModalTestSimulation(modes=20, sensors=100, samples=8192, close=1.5, damping=(0.002, 0.01))
    data, truth = simulate((20, 2000), options, np.random.default_rng(0))
    wide = data.pivot_table("value", "t", ["quantity", "x"])
    wide.set_axis([f"{quantity} x={x}" for quantity, x in wide], axis=1).to_csv(path)
    return truth.frequencies[:20]


def main() -> None:
    """The command line may name some of the cases."""
    with tempfile.TemporaryDirectory() as name:
        folder, public = Path(name), os.environ.get("ZOO_REFERENCE_DATA")
        truth = _write_wide(folder / "wide.csv")
        cases = {key: (Path(public, file), pairs) for key, (file, pairs) in FILES.items()} if public else {}
        for key, (file, pairs) in (cases | {"100-channels": (folder / "wide.csv", ["band=[20,2000]"])}).items():
            if key in (sys.argv[1:] or [key]):
                before = sum(os.times()[2:4])
                run = timed_run(folder / key, "modal-test", f"--data={file}", *(f"--set={one}" for one in pairs))
                cost = f"{run.seconds:6.1f} s ({sum(os.times()[2:4]) - before:.0f} CPU s) {run.peak_mib:5.0f} MiB"
                found = pd.read_csv(folder / key / "modes.csv").query("quantity == 'frequency'")["value"].to_numpy()
                errors = np.abs(found[:, None] / _REFERENCES.get(key.partition("-")[0], truth) - 1).min(0)
                print(f"{key:20} {cost}  {len(found)} modes, within {errors.max():.3%}, {run.verdict}", flush=True)


if __name__ == "__main__":
    main()
