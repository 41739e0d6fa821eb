"""A run's model and draws, back on a device."""

from typing import Any

import torch
from torch import Tensor

from zoo.card import Card
from zoo.config import Config, dotted
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.registry import card_of, find_card
from zoo.runs.run import Run, saved


def card(run: Run, program: Any) -> Card:
    """`program` is that of a run of a Pyro program, given again."""
    if not run.summary["about"]["registered"]:
        if program is None:
            raise InputError(
                "this is a run of a Pyro program, and a run folder holds no code. Add --program FILE.py:FUNCTION."
            )
        if (given := card_of(program)).registered:
            raise InputError(f"--program takes FILE.py:FUNCTION, not the model {given.name}.")
        return given
    if program is not None:
        raise InputError(f"--program is for runs of a Pyro program, and this is a run of {run.summary['model']}.")
    return find_card(run.summary["model"])


def tensors(run: Run, owner: str, device: torch.device) -> dict[str, Tensor]:
    """Copies, so that nothing done to them changes the run."""
    return {name: torch.tensor(values, device=device) for name, values in saved(run, owner).items()}


def latent_draws(run: Run, device: torch.device) -> dict[str, Tensor]:
    return {name: values.flatten(0, 1) for name, values in tensors(run, "draws", device).items()}


def observations(run: Run, card: Card) -> Table:
    return card._stored(run.data, saved(run, "model"))


def configuration(run: Run) -> dict[str, Any]:
    """The run's settings by dotted name, with its files where they are now, less what held for one call only."""
    values = dotted(run.config) | {name: str(path) for name, path in run._files.items()}
    once = ("run.data", "run.model")
    return {key: value for key, value in values.items() if key not in once and not key.endswith(".recalibrate")}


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
