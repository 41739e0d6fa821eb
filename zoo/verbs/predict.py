"""`predict`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from zoo.config import PathLike
from zoo.data.reader import Source, read_requests
from zoo.data.text import write_csv
from zoo.devices import choose_device, computing
from zoo.errors import InputError
from zoo.registry import find_card
from zoo.runs import restore
from zoo.runs.draws import mirrored, summarise, thinned
from zoo.runs.folder import new_file
from zoo.runs.run import Run, load

_RUN_FILES = (
    "summary.json",
    "field.csv",
    "data.csv",
    "config.toml",
    "posterior.nc",
    "state.npz",
    "report.html",
)


def predict(run: Run | PathLike, at: Source, *, device: str = "cpu", out: PathLike | None = None) -> pd.DataFrame:
    """The rows of `at`, with the mean, sd, q025, q500 and q975 of each noise-free quantity in that row's unit."""
    source, chosen = load(run), choose_device(device)
    if not source.summary["about"]["registered"]:
        raise InputError("a Pyro program has no rows to predict at. Record what you need with pyro.deterministic.")
    if out is not None:
        _check_target(Path(out), at)
    card = find_card(source.summary["model"])
    rows, given, factors = read_requests(at, card.schema)
    with computing(source.summary["seed"], chosen), torch.no_grad():
        state = restore.tensors(source, "model", chosen)
        model = card.load()(restore.model_settings(source, card), restore.observations(source, card), chosen, state)
        draws = thinned(mirrored(model, restore.latent_draws(source, chosen)), source.summary["chains"], len(rows))
        values = model.predict(draws, rows).cpu().numpy()
    result = pd.concat([given, summarise(values / np.array(factors))], axis=1)
    if out is not None:
        try:
            Path(out).parent.mkdir(parents=True, exist_ok=True)
            with new_file(Path(out)) as draft:
                write_csv(result, draft)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    return result


def _check_target(out: Path, at: Source) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. --out takes the name of a CSV file.")
    if out.exists() and isinstance(at, str | os.PathLike) and Path(at).exists() and out.samefile(at):
        raise InputError(f"{out} is the file of rows itself. Choose another --out.")
    if out.name in _RUN_FILES and out.with_name("summary.json").exists():
        raise InputError(f"{out} belongs to a run. Choose another --out.")
