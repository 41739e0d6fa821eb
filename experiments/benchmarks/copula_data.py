"""`copula-field` on public data: python -m zoo_experiments.benchmarks.copula_data jura|cones [INFERENCE].

The variable ZOO_REFERENCE_DATA names a folder with jura/prediction.csv, jura/validation.csv, cpt/cpt.csv and
cpt/cpt2.csv.
"""

import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import zoo

_METALS = ["Cd", "Ni", "Zn"]
_OPTIONS = {"laplace.draws": 1000}
_STEP = 5
# Of every _PERIOD metres of a sounding, _GAP are withheld.
_PERIOD, _GAP = 2.0, 0.4


def jura(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit, and the withheld cadmium of the 100 validation sites, where nickel and zinc are known."""
    parts = [pd.read_csv(folder / f"{name}.csv").assign(part=name) for name in ("prediction", "validation")]
    sites = pd.concat(parts).assign(x=lambda rows: 1000 * rows["Xloc"], y=lambda rows: 1000 * rows["Yloc"])
    rows = sites.melt(["x", "y", "part"], _METALS, "quantity")
    withheld = (rows.pop("part") == "validation") & (rows["quantity"] == "Cd")
    return rows[~withheld], rows[withheld]


def sounding(file: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Every fifth reading without the zeros, which no positive distribution allows, and which rows lie in a gap."""
    readings = pd.read_csv(file).set_axis(["x", "tip", "sleeve"], axis=1)[::_STEP]
    rows = readings.melt("x", var_name="quantity").query("value > 0")
    return rows, (rows["x"] + (_PERIOD + _GAP) / 2) % _PERIOD < _GAP


def score(known: pd.DataFrame, withheld: pd.DataFrame, inference: str, **settings: Any) -> pd.DataFrame:
    """For each quantity: the mean absolute error of the predictive median, and the 95% interval's coverage."""
    began = time.process_time()
    run = zoo.run("copula-field", known, inference=inference, settings=settings | _OPTIONS, progress=False)
    found = zoo.predict(run, withheld.drop(columns="value")).assign(value=withheld["value"].to_numpy())
    found["error"] = (found["q500"] - found["value"]).abs()
    found["coverage"] = found["value"].between(found["q025"], found["q975"])
    table = found.groupby("quantity").agg(
        rows=("error", "size"), error=("error", "mean"), coverage=("coverage", "mean")
    )
    failed = [one["check"] for one in run.diagnostics["checks"] if one["status"] == "failed"]
    return table.assign(cpu_seconds=round(time.process_time() - began), failed=", ".join(failed))


def _interpolation_errors(known: pd.DataFrame, withheld: pd.DataFrame) -> pd.Series:
    errors = {}
    for name, rows in withheld.groupby("quantity"):
        own = known[known["quantity"] == name]
        errors[name] = np.abs(np.interp(rows["x"], own["x"], own["value"]) - rows["value"]).mean()
    return pd.Series(errors)


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}\n", flush=True)


def main(case: str, inference: str = "laplace") -> None:
    folder = Path(os.environ["ZOO_REFERENCE_DATA"])
    if case == "jura":
        for structure in ("icm", "independent"):
            _show(f"Jura, {structure}", score(*jura(folder / "jura"), inference, structure=structure))
        return
    for name in ("cpt", "cpt2"):
        rows, gap = sounding(folder / f"cpt/{name}.csv")
        for lost, withheld in (("both", gap), ("the sleeve", gap & (rows["quantity"] == "sleeve"))):
            for structure, kernel in (("independent", "matern-3/2"), ("icm", "matern-3/2"), ("icm", "exponential")):
                table = score(rows[~withheld], rows[withheld], inference, structure=structure, kernel=kernel)
                straight = _interpolation_errors(rows[~withheld], rows[withheld])
                _show(f"{name}, {lost} withheld, {structure}, {kernel}", table.assign(straight_line=straight))


if __name__ == "__main__":
    main(*sys.argv[1:])
