"""Time and peak memory of a whole `zoo run` on ten times an example's data, for each family of models."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import zoo
from zoo_experiments.benchmarks.process import timed_run

_CASES: dict[str, dict[str, Any]] = {
    "beam-modal": {"simulate": {"modes": 10, "shapes": 3, "sensors": 25}},
    "statfem-bar": {"simulate": {"sensors": 20, "times": 145}},
    "plate-gp": {"simulate": {"sensors": 16}},
    "field-emulator": {"simulate": {"runs": 440}},
    "copula-field": {"simulate": {"specimens": 18, "properties": 3, "points": 100}},
    "correlated-fields": {"nodes": 500},
    "strut-fields": {"simulate": {"struts": 60, "mesh": [100, 16, 1]}},
    "graded-beam": {"simulate": {"configuration": 2, "points": [290, 18]}},
    "plate-defect": {"simulate": {"waveforms": 6, "x": 0.1049, "y": 0.1186, "diameter": 0.045, "depth": 0.0045}},
    "spruce-log": {"simulate": {"specimens": 20}},
}


def main(models: list[str]) -> None:
    print("| Model | Rows | Seconds | Peak memory (MiB) | Checks |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for model in models or _CASES:
            folder, inference = Path(scratch, model), "filter" if model.startswith("statfem") else "laplace"
            rows = len(zoo.simulate(model, settings=_CASES[model], out=folder).data)
            run = timed_run(folder / "run", model, f"--config={folder / 'config.toml'}", f"--inference={inference}")
            print(f"| `{model}` | {rows:,} | {run.seconds:.0f} | {run.peak_mib:.0f} | {run.verdict} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
