"""Time and peak memory of a whole default `zoo run` of the benchmark case, as the mesh grows. Needs Linux."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from zoo_experiments.benchmarks.case import SETTINGS, measurements


def main() -> None:
    print("elements  seconds  peak MB     ESS   R-hat")
    with tempfile.TemporaryDirectory() as folder:
        measurements(0).to_csv(Path(folder) / "data.csv", index=False)
        for elements in (50, 500, 5000):
            pairs = [f"--set={key}={value}" for key, value in (SETTINGS | {"elements": elements}).items()]
            command = [
                sys.executable,
                "-m",
                "zoo",
                "run",
                "beam-modal",
                "--data=data.csv",
                f"--out={elements}",
                "--quiet",
            ]
            began = time.perf_counter()
            with subprocess.Popen([*command, *pairs], cwd=folder, stdout=subprocess.DEVNULL) as process:
                peak = os.wait4(process.pid, 0)[2].ru_maxrss / 1024
            seconds = time.perf_counter() - began
            found = json.loads((Path(folder) / f"{elements}/summary.json").read_text())["diagnostics"]
            print(
                f"{elements:8}  {seconds:7.1f}  {peak:7.0f}  {found['ess_bulk_min']:6.0f}  {found['r_hat_max']:6.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
