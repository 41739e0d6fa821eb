"""The time and peak memory of a task. Needs Linux."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple


class Timed(NamedTuple):
    seconds: float
    peak_mb: float
    diagnostics: dict[str, Any]

    @property
    def verdict(self) -> str:
        failed = dict.fromkeys(one["check"] for one in self.diagnostics["checks"] if one["status"] == "failed")
        return f"fails {' and '.join(failed)}" if failed else "passes"


def timed_run(out: Path, *arguments: str) -> Timed:
    """A whole `zoo run` in a process of its own, from the imports to the written report."""
    command, began = [sys.executable, "-m", "zoo", "run", *arguments, f"--out={out}", "--quiet"], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    return Timed(seconds, usage.ru_maxrss / 1024, summary["diagnostics"])


@contextmanager
def timed(task: str) -> Iterator[None]:
    """Prints what a block cost. The peak is that of this process so far."""
    began = time.perf_counter()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{task:48} {time.perf_counter() - began:7.1f} s {peak:5.1f} GB", flush=True)
