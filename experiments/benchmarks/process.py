"""The time and peak memory of a task. As a program it is `zoo`, and leaves its peak in the file named first."""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

MIB = 2**20


class Timed(NamedTuple):
    seconds: float
    peak_mib: float
    diagnostics: dict[str, Any]

    @property
    def verdict(self) -> str:
        failed = dict.fromkeys(one["check"] for one in self.diagnostics["checks"] if one["status"] == "failed")
        return f"fails {' and '.join(failed)}" if failed else "passes"


def peak_bytes() -> int:
    """The most physical memory that this process has held, without that of processes that it started."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # here getrusage would start from the peak of the parent process
        return 1024 * int(re.findall(rb"^VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes(), re.MULTILINE)[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def timed_run(out: Path, *arguments: str) -> Timed:
    """A whole `zoo run` in a process of its own, from the imports to the written report."""
    with tempfile.TemporaryDirectory() as folder:
        peak, began = Path(folder, "peak"), time.perf_counter()
        command = [sys.executable, "-m", __name__, str(peak), "run", *arguments, f"--out={out}", "--quiet"]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - began
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        return Timed(seconds, int(peak.read_text()) / MIB, summary["diagnostics"])


@contextmanager
def timed(task: str) -> Iterator[None]:
    """Prints what a block cost. The peak is that of this process so far."""
    began = time.perf_counter()
    yield
    print(f"{task:48} {time.perf_counter() - began:7.1f} s {peak_bytes() / 1e9:5.1f} GB", flush=True)


if __name__ == "__main__":
    from zoo.__main__ import main

    record = Path(sys.argv.pop(1))
    try:
        main()
    finally:
        record.write_text(str(peak_bytes()))
