"""Every model's example with nuts, svi and filter at default settings: its time, and whether it passed its checks."""

import argparse
import tempfile
from pathlib import Path

import zoo
from zoo_experiments.benchmarks.process import timed_run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[model["name"] for model in zoo.list()])
    parser.add_argument("--inference", nargs="+", default=["nuts", "svi", "filter"])
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    print(f"| Model | {' | '.join(arguments.inference)} |\n|---|{'---|' * len(arguments.inference)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.out or Path(scratch)
        for model in arguments.models:
            runs = [timed_run(folder / f"{model}-{one}", model, f"--inference={one}") for one in arguments.inference]
            print(f"| `{model}` | {' | '.join(f'{run.seconds:.0f} s, {run.verdict}' for run in runs)} |", flush=True)


if __name__ == "__main__":
    main()
