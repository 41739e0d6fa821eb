"""A finished run, in memory and as a folder."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
import xarray as xr

from zoo.charts import Chart
from zoo.config import PathLike, read_toml
from zoo.data.text import read_csv, read_text, write_csv
from zoo.errors import InputError
from zoo.reports.synopsis import describe
from zoo.runs.folder import NewFolder, check_free
from zoo.runs.vtu import write_meshes

FORMAT = 1
_SUMMARY_KEYS = ("model", "inference", "algorithm", "seconds", "parameters", "diagnostics", "about", "seed")


@dataclass(eq=False, repr=False)
class Run:
    """What `zoo.run` returns. Each attribute is one file of the run folder, and all numbers are in SI units.

    summary: summary.json. field: field.csv. data: data.csv. posterior: posterior.nc. config: config.toml.
    path: the folder, or None until it is saved.
    """

    summary: dict[str, Any]
    field: pd.DataFrame
    data: pd.DataFrame
    posterior: xr.DataTree
    config: dict[str, Any]
    _state: dict[str, np.ndarray]
    _charts: list[Chart]
    _files: dict[str, Path]
    path: Path | None = None
    _contents: dict[str, bytes] = dataclasses.field(default_factory=dict)

    @property
    def parameters(self) -> pd.DataFrame:
        """mean, sd, q025 and q975, a row a parameter."""
        return pd.DataFrame.from_dict(self.summary["parameters"], orient="index")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`ok`, `warnings`, and the algorithm's own figures."""
        return dict(self.summary["diagnostics"])

    def save(self, out: PathLike) -> Path:
        """Write the run folder, with its report. An existing one is never overwritten."""
        check_free(Path(out))
        return write(self, Path(out))

    def __repr__(self) -> str:
        return describe(self.summary) + (f"\nReport: {self.path / 'report.html'}" if self.path else "")


def saved(run: Run, owner: str) -> dict[str, np.ndarray]:
    """The saved state of "model" or "algorithm", or the "draws" of the latent sites (chains, draws, ...)."""
    return {name.partition("/")[2]: one for name, one in run._state.items() if name.startswith(f"{owner}/")}


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _copies(folder: Path, config: dict[str, Any], settings: Iterable[str]) -> dict[str, Path]:
    """Where a folder holds the files of these settings. Someone else's config.toml cannot point outside it."""
    return {name: folder.absolute() / Path(config[name]).name for name in settings}


def write(run: Run, out: Path) -> Path:
    folder = NewFolder(out)
    with folder as draft:
        text = json.dumps(_finite(run.summary), indent=2, ensure_ascii=False, allow_nan=False)
        (draft / "summary.json").write_text(text + "\n", encoding="utf-8")
        (draft / "config.toml").write_text(tomli_w.dumps(run.config), encoding="utf-8")
        write_csv(run.field, draft / "field.csv")
        write_csv(run.data.reindex(columns=run.data.columns if len(run.data) else ["value"]), draft / "data.csv")
        run.posterior.to_netcdf(draft / "posterior.nc", engine="h5netcdf")
        np.savez(draft / "state.npz", allow_pickle=False, **run._state)
        if run._charts:
            (draft / "charts.json").write_text(json.dumps([asdict(chart) for chart in run._charts]), encoding="utf-8")
        for name, content in run._contents.items():
            (draft / Path(run.config[name]).name).write_bytes(content)
        write_meshes(run.field, run.posterior, run._state, draft)
        import_module("zoo.reports.report").write_report(run, draft)  # plotting loads only when it is needed
    run.path, run._files = folder.path, _copies(folder.path, run.config, run._files)
    return folder.path


def load(run: "Run | PathLike") -> Run:
    """Open a run folder. Nothing in it is executed."""
    if isinstance(run, Run):
        return run
    path = Path(run)
    if not (path / "summary.json").is_file():
        cause = "it has no summary.json" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path} is not a run folder: {cause}.")
    name = "summary.json"
    try:
        summary = json.loads(read_text(path / name))
        if summary["format"] != FORMAT:
            raise InputError(f"{path} has format {summary['format']!r}, and this zoo reads {FORMAT}. Upgrade mechzoo.")
        for key in _SUMMARY_KEYS:
            summary[key]
        field = read_csv(path / (name := "field.csv"))
        data = read_csv(path / (name := "data.csv"))
        with xr.open_datatree(path / (name := "posterior.nc"), engine="h5netcdf") as tree:
            posterior = tree.load()
        with (
            (path / (name := "state.npz")).open("rb") as stream,
            np.load(stream, allow_pickle=False) as arrays,
        ):
            state = dict(arrays)
        plain = json.loads(read_text(path / name)) if (path / (name := "charts.json")).exists() else []
        charts = [Chart.from_plain(one) for one in plain]
        config = read_toml(path / (name := "config.toml"))
        files = _copies(path, config, summary["about"]["files"])
        contents = {setting: file.read_bytes() for setting, file in files.items() if file.is_file()}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path / name}: is missing or damaged ({type(error).__name__}: {error}).") from None
    return Run(summary, field, data, posterior, config, state, charts, files, path, contents)
