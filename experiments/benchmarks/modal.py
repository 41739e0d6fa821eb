"""Whole runs of `modal-test` by `nuts`: 100 channels with 20 modes, and the public files in ZOO_REFERENCE_DATA."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np

from zoo_experiments.benchmarks.process import timed_run
from zoo_models.modal.cards import ModalTestSimulation
from zoo_models.modal.simulation import simulate

_RECORDS = ["columns.Time_chan_1=force", "columns.Time_chan_2=acceleration", "columns.*=ignore"]
_RESPONSE = ["columns.Hf_chan_2=frequency_response", "columns.*=ignore"]
FILES = {
    "hammer-test": ("hammer-test/acceleration.lvm", []),
    "cantilever-records": ("cantilever-hammer/case1.mat", _RECORDS),
    "cantilever-response": ("cantilever-hammer/case1.mat", _RESPONSE),
    "frame-ambient": ("frame-ambient/measurement_5.npy", ["data.rate=256", "columns.column 6=ignore"]),
}


def main() -> None:
    """The command line may name some of the cases."""
    with tempfile.TemporaryDirectory() as name:
        folder, public = Path(name), os.environ.get("ZOO_REFERENCE_DATA")
        options = ModalTestSimulation(modes=20, sensors=100, samples=8192, close=1.5, damping=(0.002, 0.01))
        data = simulate((20, 2000), options, np.random.default_rng(0))[0]
        wide = data.pivot_table("value", "t", ["quantity", "x"])
        wide.set_axis([f"{quantity} x={x}" for quantity, x in wide], axis=1).to_csv(folder / "wide.csv")
        cases = {key: (Path(public, file), pairs) for key, (file, pairs) in FILES.items()} if public else {}
        for key, (file, pairs) in (cases | {"100-channels": (folder / "wide.csv", ["band=[20,2000]"])}).items():
            if key in (sys.argv[1:] or [key]):
                before = sum(os.times()[2:4])
                run = timed_run(folder / key, "modal-test", f"--data={file}", *(f"--set={one}" for one in pairs))
                cost = f"{run.seconds:6.1f} s ({sum(os.times()[2:4]) - before:.0f} CPU s) {run.peak_mib:5.0f} MiB"
                print(f"{key:20} {cost}  {run.diagnostics.get('modes')} modes, {run.verdict}", flush=True)


if __name__ == "__main__":
    main()
