"""`compare`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from zoo.ambient import preserved
from zoo.config import PathLike
from zoo.data.text import write_csv
from zoo.errors import InputError
from zoo.posterior.archive import pooled
from zoo.posterior.importance import PARETO_LIMIT, smooth
from zoo.reports import synopsis
from zoo.runs.folder import NewFolder, check_free
from zoo.runs.run import Run, load
from zoo.wording import columns, encodable, printable, readable_unit, with_error, with_unit

_MOST_PRINTED = 12
_COLUMNS = [
    *("model", "inference", "ok", "seconds", "ess", "ess_per_second", "log_evidence", "log_evidence_error"),
    *("elpd_loo", "elpd_difference", "elpd_difference_error", "loo_unreliable_rows"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`runs` has a row a run, and `parameters` a row a run and parameter. `notes` say what was left out."""

    runs: pd.DataFrame
    parameters: pd.DataFrame
    notes: list[str]
    _rows: list[list[str]]

    def __repr__(self) -> str:
        return printable("\n".join([columns(self._rows), *self.notes]))


@preserved()
def compare(*runs: Run | PathLike | Sequence[Run | PathLike], out: PathLike | None = None) -> Comparison:
    """Set runs side by side. `out` gets the two tables as CSV, and a report with the posteriors overlaid."""
    loaded = [load(run) for given in runs for run in (given if isinstance(given, list | tuple) else [given])]  # type: ignore[arg-type]
    if len(loaded) < 2:
        raise InputError("compare needs at least two runs.")
    if out is not None:
        check_free(Path(out))
    names = [encodable(run.path.resolve().name) if run.path else run.summary["inference"] for run in loaded]
    names = [name if names.count(name) == 1 else f"{name} ({index})" for index, name in enumerate(names, 1)]
    named = dict(zip(names, loaded, strict=True))
    table = pd.DataFrame([_efficiency(run) for run in loaded], index=pd.Index(names, name="run"))
    notes = []
    if all(_same_data(loaded[0], run) for run in loaded[1:]):
        table = table.join(_scores(named))
        if table.get("loo_unreliable_rows", pd.Series()).gt(0).any():
            notes.append(
                f"PSIS-LOO is unreliable for rows with Pareto k above {PARETO_LIMIT}: prefer the evidence (smc)."
            )
    else:
        notes.append("The runs have different data, so evidence and PSIS-LOO cannot be compared and are left out.")
    table = table.reindex(columns=_COLUMNS)
    parameters = pd.concat({name: run.parameters for name, run in named.items()}, names=["run", "parameter"])
    comparison = Comparison(table, parameters, notes, _rows(named, table))
    if out is not None:
        with NewFolder(Path(out)) as draft:
            write_csv(table.reset_index(), draft / "runs.csv")
            write_csv(parameters.reset_index(), draft / "parameters.csv")
            import_module("zoo.reports.overlay").write_overlay(named, comparison._rows, notes, draft)
    return comparison


def _efficiency(run: Run) -> dict[str, object]:
    """Draws of an approximation count by their importance efficiency, and not at all if it failed its check.

    Those that particles have corrected have an ESS of their own.
    """
    summary, found = run.summary, run.diagnostics
    ess = found.get("ess_bulk_min", summary["draws"] * found.get("importance_efficiency", 1.0))
    if summary["draws"] == 1 or ("ess_bulk_min" not in found and found.get("pareto_k", 0) > PARETO_LIMIT):
        ess = math.nan
    shown = {name: summary[name] for name in ("model", "inference", "seconds")}
    return shown | {"ok": found["ok"], "ess": ess, "ess_per_second": ess / summary["seconds"]}


def _measurements(run: Run) -> pd.DataFrame:
    """The rows in a fixed order, without the noise, which is the model's to explain."""
    data = run.data.drop(columns=["sigma", "note"], errors="ignore")
    return data.sort_values(sorted(data.columns))[sorted(data.columns)]


def _same_data(first: Run, second: Run) -> bool:
    one, other = (_measurements(run).to_csv(index=False, float_format="%.10g") for run in (first, second))
    return bool(one == other)


def _leave_one_out(run: Run) -> tuple[np.ndarray, int] | None:
    """Each row's log density given the others (Vehtari, Gelman and Gabry 2017), and how many are unreliable."""
    log_likelihood = pooled(run.posterior, "log_likelihood", "value")
    if log_likelihood is None:
        return None
    rows = log_likelihood.T[_measurements(run).index]
    smoothed = [smooth(-row) for row in rows]
    scores = [np.logaddexp.reduce(weights + row) for (weights, _), row in zip(smoothed, rows, strict=True)]
    return np.array(scores), sum(k > PARETO_LIMIT for _, k in smoothed)


def _scores(runs: dict[str, Run]) -> pd.DataFrame:
    evidence = ("log_evidence", "log_evidence_error")
    scores = {name: {key: run.diagnostics.get(key, math.nan) for key in evidence} for name, run in runs.items()}
    found = {name: result for name, run in runs.items() if (result := _leave_one_out(run)) is not None}
    for name, (rows, unreliable) in found.items():
        difference = rows - max((other for other, _ in found.values()), key=np.sum)
        scores[name] |= {
            "elpd_loo": rows.sum(),
            "elpd_difference": difference.sum(),
            "elpd_difference_error": math.sqrt(len(rows) * difference.var()),
            "loo_unreliable_rows": unreliable,
        }
    return pd.DataFrame.from_dict(scores, orient="index")


def _rows(runs: dict[str, Run], table: pd.DataFrame) -> list[list[str]]:
    def line(label: str, column: str, style: str, error: str = "") -> list[list[str]]:
        errors = table[error] if error else [math.nan] * len(table)
        cells = [
            "-" if pd.isna(value) else f"{value:{style}}" + (f" ± {spread:{style}}" if spread > 0 else "")
            for value, spread in zip(table[column], errors, strict=True)
        ]
        return [[label, *cells]] if table[column].notna().any() else []

    rows = [["", *runs], ["model", *table["model"]], ["inference", *table["inference"]]]
    rows.append(["trusted", *("yes" if ok else "NO" for ok in table["ok"])])
    rows += (
        line("seconds", "seconds", ".1f") + line("ESS", "ess", ".0f") + line("ESS a second", "ess_per_second", ".1f")
    )
    rows += line("log evidence", "log_evidence", ".2f", "log_evidence_error") + line("PSIS-LOO", "elpd_loo", ".2f")
    rows += line("  against the best", "elpd_difference", ".2f", "elpd_difference_error")
    rows += line("  unreliable rows", "loo_unreliable_rows", ".0f")
    for name, owner in synopsis.shared_headlines(run.summary for run in runs.values())[:_MOST_PRINTED]:
        factor, unit = readable_unit(synopsis.unit_of(owner, name), owner["parameters"][name]["mean"])
        cells = []
        for run in runs.values():
            mean, sd = run.parameters.reindex([name]).astype(float).iloc[0][["mean", "sd"]] / factor
            cells.append(with_error(mean, sd))
        rows.append([with_unit(name, unit), *cells])
    return rows
