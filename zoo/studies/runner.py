"""`experiment`: run what a study still lacks, and report on all of it."""

import json
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from zoo.ambient import preserved
from zoo.config import PathLike
from zoo.data.text import read_text, write_csv
from zoo.devices import choose_device
from zoo.errors import InputError, unknown
from zoo.progress import showing, stage
from zoo.runs.folder import NewFolder, check_free, new_file
from zoo.studies import analysis, tables
from zoo.studies.case import Case
from zoo.studies.cluster import on_cluster
from zoo.studies.metrics import METRICS
from zoo.studies.study import Study, find_study, read_study
from zoo.studies.workers import in_processes
from zoo.wording import columns, printable


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """`results` is results.csv: a row a measured value, or a failed case. `claims` sets published figures beside
    ours, and `calibration` judges the ranks; either may be empty. `computed` counts the cases that this call ran."""

    results: pd.DataFrame
    claims: pd.DataFrame
    calibration: pd.DataFrame
    computed: int
    path: Path
    _text: str

    def __repr__(self) -> str:
        return self._text


@preserved()
def experiment(
    study: PathLike,
    *,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Run a shipped study by name, or a TOML file, into `out` (studies/NAME if None).

    Cases that `out` already holds are kept, and failed ones are tried again. `workers` is the number of local
    processes; with the address of a Dask `scheduler` its workers do the work instead.
    """
    path = find_study(study)
    plan = read_study(path)
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers takes a number from 1, and has no meaning with --scheduler.")
    if scheduler is None or not device.startswith("cuda"):  # a cluster's GPUs are not this machine's
        choose_device(device)
    cases = _cases(plan, quick, path)
    folder = _open(Path(out or f"studies/{path.stem}{'-quick' * quick}"), path)
    results = {case.key: _stored(folder, case) for _, case in cases}
    # Repeat by repeat, so that a study stopped early has some of every cell.
    missing = list(
        {case.key: case for _, case in sorted(cases, key=lambda one: one[1].repeat) if not results[case.key]}.values()
    )
    work = (
        on_cluster(missing, device, scheduler)
        if scheduler
        else closing(in_processes(missing, device, workers or joblib.cpu_count()))
    )
    with showing(progress), work as finished, stage(f"Running {len(missing)} of {len(results)} cases") as advance:
        for count, (case, result) in enumerate(finished, 1):
            with new_file(folder / "cases" / f"{case.key}.json") as draft:
                draft.write_text(json.dumps(result), encoding="utf-8")
            results[case.key] = result
            advance(count / len(missing))
    return _conclude(plan, quick, folder, _tidy(plan, cases, results), len(missing))


def _cases(plan: Study, quick: bool, path: Path) -> list[tuple[dict[str, Any], Case]]:
    """Each case with its cell's values of the study's columns. Bad settings are refused before any case runs."""
    cases = []
    try:
        for cell in plan.cells(quick):
            for name in plan.metrics:
                if name not in METRICS and not cell["measure"]:
                    raise InputError(unknown("metric", name, METRICS))
            settings = {
                key: value for key, value in cell.items() if key not in ("variant", "model", "inference", "measure")
            }
            shared = (
                str(cell["model"]),
                str(cell["inference"]),
                settings,
                plan.truth,
                plan.field,
                plan.metrics,
                plan.seed,
            )
            Case(*shared, 0, cell["measure"]).read()
            labels = {name: analysis.cell_value(cell.get(name)) for name in plan.columns}
            cases += [
                (labels, Case(*shared, repeat, cell["measure"]))
                for repeat in range(plan.quick.repeats if quick else plan.repeats)
            ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return cases


def _open(folder: Path, source: Path) -> Path:
    """A new folder, or this study's own. It keeps a copy of the study under the study's file name."""
    copy = folder / f"{source.stem}.toml"
    if not (folder / "cases").is_dir():
        check_free(folder)
        new = NewFolder(folder)
        with new as draft:
            (draft / "cases").mkdir()
            (draft / copy.name).write_text(read_text(source), encoding="utf-8", newline="")
        return new.path
    if not copy.is_file():
        raise InputError(f"{folder} holds another study than {source.stem}. Choose another --out.")
    with new_file(copy) as draft:
        draft.write_text(read_text(source), encoding="utf-8", newline="")
    return folder


def _stored(folder: Path, case: Case) -> dict[str, Any]:
    """The case's result if it finished, else nothing."""
    try:
        return {"rows": json.loads((folder / "cases" / f"{case.key}.json").read_text(encoding="utf-8"))["rows"]}
    except (OSError, ValueError, KeyError):
        return {}


def _tidy(plan: Study, cases: list[tuple[dict[str, Any], Case]], results: dict[str, dict[str, Any]]) -> pd.DataFrame:
    rows = [
        [
            *labels.values(),
            case.repeat,
            metric,
            name,
            *(*place, None, None)[:3],
            value,
            results[case.key].get("error", ""),
        ]
        for labels, case in cases
        for metric, name, *place, value in results[case.key].get("rows", [["", "", None, None]])
    ]
    names = [*plan.columns, "repeat", "metric", "name", "x", "y", "z", "value", "error"]
    table = pd.DataFrame(rows, columns=names).astype({"x": float, "y": float, "z": float, "value": float})
    return table if table["z"].notna().any() else table.drop(columns="z")


def _conclude(plan: Study, quick: bool, folder: Path, results: pd.DataFrame, computed: int) -> Experiment:
    with new_file(folder / "results.csv") as draft:
        write_csv(results, draft)
    done, failed = results[results["error"] == ""], results[results["error"] != ""]
    claims, calibration = analysis.judge_claims(done, plan.claim), analysis.judge_calibration(done, plan.columns)
    repeats = plan.quick.repeats if quick else plan.repeats
    caveat = ", the quick size, too few to conclude from" * quick
    size = f"All data are synthetic: {repeats} truth{'s' * (repeats > 1)} a cell{caveat}."
    report = import_module("zoo.studies.report")
    report.write_report(folder, plan, f"{plan.description} {size}".strip(), results, claims, calibration)

    lines = [f"{plan.title or folder.name}\n{size}"]
    if len(calibration):
        lines.append(columns(tables.calibration_rows(calibration, plan.columns)))
    elif len(done):
        lines.append(
            columns(tables.mean_rows(analysis.means(done, [*plan.columns, "metric", "name", "x"]), plan.columns))
        )
    if len(claims):
        lines.append(columns([[row[0], row[1], *row[3:]] for row in tables.claim_rows(claims)], left=4))
    if len(failed):
        lines.append(f"{len(failed)} CASES FAILED. The first: {failed['error'].iloc[0]}")
    lines.append(f"Report: {folder / 'report.html'}")
    return Experiment(results, claims, calibration, computed, folder, printable("\n\n".join(lines)))
