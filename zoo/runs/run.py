"""A finished run, in memory and as a folder."""

import dataclasses
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from zoo.ambient import preserved
from zoo.charts import Chart
from zoo.config import PathLike, read_toml
from zoo.data.text import read_csv, read_text
from zoo.errors import InputError
from zoo.reports.synopsis import describe
from zoo.runs.folder import check_free
from zoo.runs.saving import copies, try_to_draw, write_numbers
from zoo.wording import printable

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
    _tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)

    @property
    def parameters(self) -> pd.DataFrame:
        """mean, sd, q025 and q975, a row a parameter."""
        return pd.DataFrame.from_dict(self.summary["parameters"], orient="index")

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`ok`, `warnings`, and the algorithm's own figures."""
        return dict(self.summary["diagnostics"])

    @preserved()
    def save(self, out: PathLike) -> Path:
        """Write the run folder, with its report. An existing one is never overwritten."""
        check_free(Path(out))
        write_numbers(self, Path(out))
        try_to_draw(self)
        assert self.path is not None
        return self.path

    def __repr__(self) -> str:
        if self.path is None:
            return describe(self.summary)
        place = f"Report: {page}" if (page := self.path / "report.html").exists() else f"Folder: {self.path}"
        return f"{describe(self.summary)}\n{printable(place)}"


def saved(run: Run, owner: str) -> dict[str, np.ndarray]:
    """The saved state of "model" or "algorithm", or the "draws" of the latent sites (chains, draws, ...)."""
    return {name.partition("/")[2]: one for name, one in run._state.items() if name.startswith(f"{owner}/")}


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
        with (
            (path / (name := "posterior.nc")).open("rb") as stream,
            xr.open_datatree(stream, engine="h5netcdf") as tree,
        ):
            posterior = tree.load()
        with (
            (path / (name := "state.npz")).open("rb") as stream,
            np.load(stream, allow_pickle=False) as arrays,
        ):
            state = dict(arrays)
        plain = json.loads(read_text(path / name)) if (path / (name := "charts.json")).exists() else []
        charts = [Chart.from_plain(one) for one in plain]
        config = read_toml(path / (name := "config.toml"))
        files = copies(path, config, summary["about"]["files"])
        contents = {setting: file.read_bytes() for setting, file in files.items() if file.is_file()}
        further = [path / Path(one).name for one in summary["about"].get("tables", [])]
        tables = {file.name: read_csv(path / (name := file.name)) for file in further if file.is_file()}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path / name}: is missing or damaged ({type(error).__name__}: {error}).") from None
    return Run(summary, field, data, posterior, config, state, charts, files, path, contents, tables)
