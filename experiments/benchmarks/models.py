"""Every model's example with nuts, svi and filter at default settings: its time, and whether it passed its checks.

Each is a whole `zoo run` in a process of its own, from the imports to the written report.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zoo

_INFERENCES = ("nuts", "svi", "filter")


def _cell(model: str, inference: str, folder: Path) -> str:
    out, began = folder / f"{model}-{inference}", time.perf_counter()
    command = [sys.executable, "-m", "zoo", "run", model, "--inference", inference, "--out", str(out), "--quiet"]
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        return "error"
    seconds = time.perf_counter() - began
    checks = json.loads((out / "summary.json").read_text(encoding="utf-8"))["diagnostics"]["checks"]
    failed = [one["check"] for one in checks if one["status"] == "failed"]
    return f"{seconds:.0f} s, " + (f"fails {' and '.join(failed)}" if failed else "passes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[model["name"] for model in zoo.list()])
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    print(f"| Model | {' | '.join(_INFERENCES)} |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for model in arguments.models:
            cells = [_cell(model, inference, arguments.out or Path(scratch)) for inference in _INFERENCES]
            print(f"| `{model}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
