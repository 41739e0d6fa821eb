"""Writing a run folder: first the numbers, in one step, and then what is drawn from them."""

import io
import json
import math
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from zoo.charts import Chart
from zoo.data.text import write_csv
from zoo.errors import ReportWarning, cause_of
from zoo.runs.folder import NewFolder, new_files, uninterrupted
from zoo.runs.vtu import write_meshes

if TYPE_CHECKING:
    from zoo.runs.run import Run


class SaveError(OSError):
    """The run folder could not be written. `run` is the finished run, which can still be saved elsewhere."""

    run: "Run"


def copies(folder: Path, config: dict[str, Any], settings: Any) -> dict[str, Path]:
    """Where a folder holds the files of these settings. Someone else's config.toml cannot point outside it."""
    return {name: folder.absolute() / Path(config[name]).name for name in settings}


def charts_text(charts: list[Chart]) -> str:
    return json.dumps([asdict(chart) for chart in charts], default=lambda array: array.tolist())


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _writers(run: "Run") -> dict[str, Callable[[Path], Any]]:
    """By file name, what matters most first."""

    def summary(path: Path) -> None:
        text = json.dumps(_finite(run.summary), indent=2, ensure_ascii=False, allow_nan=False)
        path.write_text(text + "\n", encoding="utf-8")

    def posterior(path: Path) -> None:
        # HDF5 crashes the process when one of its own writes fails, so it never sees the disk.
        run.posterior.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf")
        path.write_bytes(buffer.getbuffer())

    data = run.data.reindex(columns=run.data.columns if len(run.data) else ["value"])
    writers: dict[str, Callable[[Path], Any]] = {
        "summary.json": summary,
        "config.toml": lambda path: path.write_text(tomli_w.dumps(run.config), encoding="utf-8"),
        "field.csv": lambda path: write_csv(run.field, path),
        "data.csv": lambda path: write_csv(data, path),
        "state.npz": lambda path: np.savez(path, allow_pickle=False, **run._state),
        "posterior.nc": posterior,
    }
    writers |= {name: partial(write_csv, table) for name, table in run._tables.items()}
    if run._charts:
        writers["charts.json"] = lambda path: path.write_text(charts_text(run._charts), encoding="utf-8")
    for name, content in run._contents.items():
        writers[Path(run.config[name]).name] = lambda path, content=content: path.write_bytes(content)  # type: ignore[misc]
    return writers


def _write_whole(run: "Run", out: Path) -> None:
    folder = NewFolder(out)
    with folder as draft:
        for name, write in _writers(run).items():
            write(draft / name)
    run.path, run._files = folder.path, copies(folder.path, run.config, run._files)


def _rescue(run: "Run", out: Path) -> str:
    """Save the run among the temporary files, or else each file that fits. Says what became of it."""
    with suppress(OSError):
        spare = Path(tempfile.mkdtemp(prefix="zoo-"))
        try:
            _write_whole(run, spare / out.name)
            return f"The run is in {run.path} instead. Move it from there, and draw its report with zoo report."
        except Exception:
            shutil.rmtree(spare)
    folder, kept = NewFolder(out.with_name(f"{out.name}-incomplete")), []
    with suppress(OSError):
        with folder as draft:
            for name, write in _writers(run).items():
                try:
                    write(draft / name)
                    kept.append(name)
                except Exception:
                    (draft / name).unlink(missing_ok=True)
            if not kept:
                raise OSError
        return f"{folder.path} holds what could be written: {', '.join(kept)}."
    return "No file could be saved."


def write_numbers(run: "Run", out: Path) -> None:
    """All that `load` reads. Ctrl-C waits until that is done."""
    with uninterrupted():
        try:
            _write_whole(run, out)
        except Exception as error:
            failure = SaveError(f"{out}: cannot be written: {cause_of(error)}. {_rescue(run, out)}")
            failure.run = run
            raise failure from error


def draw(run: "Run") -> Path:
    """The VTU files, the figures and the report of a saved run. Returns the report."""
    assert run.path is not None
    try:
        with new_files(run.path) as draft:
            write_meshes(run.field, run.posterior, run._state, draft)
    finally:
        with new_files(run.path) as draft:
            import_module("zoo.reports.report").write_report(run, draft)  # plotting loads only when it is needed
    return run.path / "report.html"


def try_to_draw(run: "Run") -> None:
    try:
        draw(run)
    except Exception as error:
        text = f"the run is saved, but drawing its report failed: {cause_of(error)}. Try: zoo report {run.path}"
        warnings.warn(text, ReportWarning, stacklevel=2)
