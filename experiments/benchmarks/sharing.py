"""Wall seconds of one run and of two at once, as whole processes. The machine must be idle.

Each is timed as zoo runs by default, and with a torch thread for every core.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import joblib

CASES = (("beam-modal", "nuts"), ("copula-field", "svi"))
_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def seconds(model: str, inference: str, runs: int, threads: int | None) -> float:
    """Until the last of the `runs` has ended."""
    environment = {name: value for name, value in os.environ.items() if name not in _LIMITS}
    environment |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    command = [sys.executable, "-m", "zoo", "run", model, "--inference", inference, "--quiet", "--out"]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        processes = [
            subprocess.Popen([*command, Path(folder, str(run))], env=environment, stdout=subprocess.DEVNULL)
            for run in range(runs)
        ]
        if any([process.wait() for process in processes]):  # noqa: C419 - each must be waited for
            raise RuntimeError(f"{model} by {inference} failed")
        return time.perf_counter() - began


def main() -> None:
    cores = joblib.cpu_count()
    print(f"| Example | One run | Two at once | One, `OMP_NUM_THREADS={cores}` | Two, `OMP_NUM_THREADS={cores}` |")
    print("|---|---|---|---|---|")
    for model, inference in CASES:
        times = [seconds(model, inference, runs, threads) for threads in (None, cores) for runs in (1, 2)]
        print(f"| `{model}`, `{inference}` | {' | '.join(f'{one:.0f} s' for one in times)} |", flush=True)


if __name__ == "__main__":
    main()
