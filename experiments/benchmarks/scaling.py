"""Time and peak memory of a whole default `zoo run` of the benchmark case, as the mesh grows."""

import tempfile
from pathlib import Path

from zoo_experiments.benchmarks.case import SETTINGS, measurements
from zoo_experiments.benchmarks.process import timed_run


def main() -> None:
    print("elements  seconds  peak MiB     ESS   R-hat")
    with tempfile.TemporaryDirectory() as folder:
        measurements(0).to_csv(data := Path(folder, "data.csv"), index=False)
        for elements in (50, 500, 5000):
            pairs = [f"--set={key}={value}" for key, value in (SETTINGS | {"elements": elements}).items()]
            seconds, peak, found = timed_run(Path(folder, str(elements)), "beam-modal", f"--data={data}", *pairs)
            print(
                f"{elements:8}  {seconds:7.1f}  {peak:8.0f}  {found['ess_bulk_min']:6.0f}  {found['r_hat_max']:6.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
