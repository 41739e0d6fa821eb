"""A run's model and draws, back on a device."""

from typing import Any

import torch
from torch import Tensor

from zoo.card import Card
from zoo.config import Config, dotted
from zoo.data.reader import read_observations
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.runs.run import Run, saved


def tensors(run: Run, owner: str, device: torch.device) -> dict[str, Tensor]:
    """Copies, so that nothing done to them changes the run."""
    return {name: torch.tensor(values, device=device) for name, values in saved(run, owner).items()}


def latent_draws(run: Run, device: torch.device) -> dict[str, Tensor]:
    return {name: values.flatten(0, 1) for name, values in tensors(run, "draws", device).items()}


def observations(run: Run, card: Card) -> Table:
    return read_observations(run.data, card.schema, name="the run's data")


def configuration(run: Run) -> dict[str, Any]:
    """The run's settings by dotted name, with its files where they are now, less what held for one call only."""
    values = dotted(run.config) | {name: str(path) for name, path in run._files.items()}
    return {key: value for key, value in values.items() if key != "run.data" and not key.endswith(".recalibrate")}


def reading(run: Run) -> dict[str, Any]:
    """How the run's files were read, by dotted name. A span of time and a sheet were for those files alone."""
    layout = dict(run.summary["about"].get("layout", {}))
    layout.pop("span", None)
    layout.pop("sheet", None)
    return dotted({"columns": layout.pop("columns", {}), "data": layout})


def model_settings(run: Run, card: Card) -> Any:
    values = configuration(run)
    for name in card.settings.file_settings():
        if values.get(name) not in (None, "none") and name not in run._files:
            raise InputError(f"{run.path}: its setting {name} names a file that is not part of the run.")
    return Config(values).settings(card, {})
