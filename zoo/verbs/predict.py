"""`predict`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from zoo.ambient import preserved
from zoo.config import Config, PathLike
from zoo.data.reader import Source
from zoo.data.text import write_csv
from zoo.devices import check_seed, choose_device, computing
from zoo.errors import InputError
from zoo.model import Draws
from zoo.numerics.thinning import picked
from zoo.posterior.draws import mirrored, summarise, thinned
from zoo.programs.script import Program
from zoo.runs import restore
from zoo.runs.folder import new_file
from zoo.runs.propagation import widened_predictions
from zoo.runs.run import Run, load

_MOST_DRAWN = 20_000_000
_RUN_FILES = (
    "summary.json",
    "field.csv",
    "data.csv",
    "modes.csv",
    "config.toml",
    "posterior.nc",
    "state.npz",
    "report.html",
)


@preserved()
def predict(
    run: Run | PathLike,
    at: Source,
    *,
    draws: int | None = None,
    program: Program | None = None,
    seed: int | None = None,
    device: str = "cpu",
    out: PathLike | None = None,
) -> pd.DataFrame:
    """The rows of `at`, with the mean, sd, q025, q500 and q975 of each noise-free quantity in that row's unit.

    draws: give this many joint realisations instead: the rows once for each, with the columns `draw` and `value`.
    program: for a run of a Pyro program, that program again. `at` then holds new values of its arguments.
    seed: the run's, if None.
    """
    source, chosen = load(run), choose_device(device)
    if out is not None:
        _check_target(Path(out), at)
    card = restore.card(source, program)
    rows, given, factors = card._requests(at, Config(restore.reading(source)).layout)
    if draws is not None and not 1 <= draws * len(rows) <= _MOST_DRAWN:
        raise InputError(f"--draws takes 1 to {_MOST_DRAWN // len(rows)} for {len(rows)} rows, not {draws}.")

    def choose(each: Draws) -> Draws:
        return thinned(each, source.summary["chains"], len(rows)) if draws is None else picked(each, draws)

    with computing(check_seed(source.summary["seed"] if seed is None else seed), chosen), torch.no_grad():
        state = restore.tensors(source, "model", chosen)
        model = card.load()(restore.model_settings(source, card), restore.observations(source, card), chosen, state)
        rows = rows.spelt_as(model.data)
        with model.running():
            latent = mirrored(model, restore.latent_draws(source, chosen))
            values = (model.predict if draws is None else model.realise)(choose(latent), rows).cpu().numpy()
            if tolerances := restore.tensors(source, "tolerances", chosen):
                values = widened_predictions(card, model, tolerances, rows, values, choose)
    values = values / factors
    result = pd.concat([given, summarise(values)], axis=1) if draws is None else _long(given, values)
    if out is not None:
        try:
            Path(out).parent.mkdir(parents=True, exist_ok=True)
            with new_file(Path(out)) as draft:
                write_csv(result, draft)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    return result


def _long(given: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """`given` once for each row of values (draws, rows)."""
    draw, row = np.indices(values.shape).reshape(2, -1)
    table = given.drop(columns=["value", "sigma"], errors="ignore").iloc[row].reset_index(drop=True)
    return pd.concat([pd.Series(draw + 1, name="draw"), table, pd.Series(values.ravel(), name="value")], axis=1)


def _check_target(out: Path, at: Source) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder. --out takes the name of a CSV file.")
    if out.exists() and isinstance(at, str | os.PathLike) and Path(at).exists() and out.samefile(at):
        raise InputError(f"{out} is the file of rows itself. Choose another --out.")
    if out.name in _RUN_FILES and out.with_name("summary.json").exists():
        raise InputError(f"{out} belongs to a run. Choose another --out.")
