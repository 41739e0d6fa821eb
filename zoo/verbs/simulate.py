"""`simulate`."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from zoo.ambient import preserved
from zoo.card import Card
from zoo.config import Config, PathLike
from zoo.data.text import write_csv
from zoo.devices import check_seed, choose_device, computing
from zoo.model import Simulation
from zoo.registry import find_card
from zoo.runs.folder import NewFolder, check_free


@dataclass(frozen=True, eq=False)
class Simulated:
    """Synthetic `data`, the true `parameters` and `field` behind them, and the `settings` to fit them with."""

    data: pd.DataFrame
    parameters: dict[str, float]
    field: pd.DataFrame
    settings: dict[str, Any]
    path: Path | None


@preserved()
def simulate(
    model: str,
    *,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    out: PathLike | None = None,
) -> Simulated:
    """Draw a truth from a finer model than the one that is fitted, and measure it with noise.

    The specimen is the example's, unless the settings describe a whole one. `out` gets data.csv, truth.json,
    truth.csv and a config.toml that `zoo run` takes.
    """
    card, given = find_card(model), Config.read(config, settings)
    if out is not None:
        check_free(Path(out))
    specimen, simulation = simulation_settings(card, given), given.simulation(card)
    truth = draw_simulation(card, specimen, simulation, check_seed(seed))
    parts = [
        pd.DataFrame({"field": name, **one.coordinates, "value": one.values[0].numpy()})
        for name, one in truth.fields.items()
    ]
    field = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["field", "x", "value"])
    if out is None:
        return Simulated(truth.data, truth.parameters, field, specimen.with_tolerances(), None)
    tables = {"simulate": simulation.plain(), "run": {"model": model, "data": ["data.csv"]}}
    record = {"model": model, "synthetic": True, "seed": seed, "parameters": truth.parameters}
    folder = NewFolder(Path(out))
    with folder as draft:
        write_csv(truth.data, draft / "data.csv")
        write_csv(field, draft / "truth.csv")
        (draft / "truth.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        (draft / "config.toml").write_text(tomli_w.dumps(specimen.portable() | tables), encoding="utf-8")
        for name in specimen.files():
            (draft / specimen.portable()[name]).write_bytes(specimen.file_content(name))
    return Simulated(truth.data, truth.parameters, field, specimen.with_tolerances(), folder.path)


def simulation_settings(card: Card, config: Config) -> Any:
    whole = card.settings.is_whole(config.model_values())
    others = [f"simulate.{name}" for name in card.simulation.model_fields]
    return config.settings(card, {} if whole else card.example_settings, others)


def draw_simulation(card: Card, settings: Any, simulation: Any, seed: int) -> Simulation:
    with computing(seed, choose_device("cpu")):
        truth: Simulation = card.load().simulate(settings, simulation, np.random.default_rng(seed))
    return truth
