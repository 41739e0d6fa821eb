"""The cost of a whole `zoo run structure-static`, from a CSV file to the report, against the number of points."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from zoo_experiments.benchmarks.process import timed_run
from zoo_experiments.studies.static import MODULUS, measurements, plate_settings


def main(counts: list[int]) -> None:
    print("| Points | Seconds | CPU seconds | Peak memory (MiB) | Checks |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        config, data = Path(scratch, "plate.toml"), Path(scratch, "points.csv")
        config.write_text(tomli_w.dumps(plate_settings(Path(scratch))), encoding="utf-8")
        for count in counts:
            points = measurements(lambda x, y: np.full_like(x, MODULUS), count, 5e-7, 0.004, np.random.default_rng(0))
            points.to_csv(data, index=False, float_format="%.9g")
            before = sum(os.times()[2:4])
            run = timed_run(Path(scratch, str(count)), "structure-static", f"--config={config}", f"--data={data}")
            cpu = sum(os.times()[2:4]) - before
            print(
                f"| {len(points):,} | {run.seconds:.0f} | {cpu:.0f} | {run.peak_mib:.0f} | {run.verdict} |", flush=True
            )


if __name__ == "__main__":
    main([int(one) for one in sys.argv[1:]] or [1000, 10_000, 100_000])
