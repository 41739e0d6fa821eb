"""One case of a study: a truth, its data, a fit and the metrics. It depends on nothing but its own fields."""

import hashlib
import json
import threading
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd
import torch

from zoo.card import Card
from zoo.config import Config
from zoo.data.reader import read_observations
from zoo.devices import choose_device, computing
from zoo.model import Simulation
from zoo.posterior.chains import ChainOptions
from zoo.posterior.density import Density
from zoo.posterior.draws import scalars
from zoo.registry import algorithm_for, find_card
from zoo.runs.execution import execute
from zoo.runs.run import Run
from zoo.settings import Settings, setting
from zoo.studies.metrics import METRICS, Outcome
from zoo.verbs.run import prepare
from zoo.verbs.simulate import draw_simulation, simulation_settings

# Pyro's handlers and torch's seed are global, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.Lock()
_NOT_THE_FITS = ("truth.", "stated.", "measure.")
Measured = Iterator[tuple[Any, ...]]


class _Stated(Settings):
    noise: float = setting(1.0, gt=0, help="The fit is told a sigma of this many times the true one.")


@dataclass(frozen=True)
class Case:
    """In `settings`, "truth.NAME" sets NAME for the truth alone, and "stated.noise" misstates the noise.

    `measure` is "module:function": it takes a `Trial`, and in place of the usual fit yields (metric, name, x, value)
    with y, or y and z, after x. Settings named "measure.NAME" are its own.
    """

    model: str
    inference: str
    settings: dict[str, Any]
    truth: str
    field: str | None
    metrics: list[str]
    seed: int
    repeat: int
    measure: str | None = None

    @property
    def key(self) -> str:
        """Changes with the case's description, but not with zoo's code or the content of a file that it names."""
        described = {name: value for name, value in asdict(self).items() if name != "measure" or value}
        return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()[:20]

    def read(self) -> tuple[Card, Config, Any, float]:
        """The card, the fit's whole configuration, the truth's settings and the stated noise. Refuses bad ones."""
        card, given = find_card(self.model), Config(self.settings)
        own = Config({key: one for key, one in self.settings.items() if not key.startswith(_NOT_THE_FITS)})
        fitted = Config(simulation_settings(card, own).plain() | own.values)
        algorithm = algorithm_for(card, self.inference)
        if isinstance(fitted.options(card, algorithm), ChainOptions):
            fitted.values[f"{algorithm}.cores"] = 1
        true = card.settings.parse(fitted.model_values() | given.table("truth"), prefix="truth.")
        return card, fitted, true, _Stated.parse(given.table("stated"), prefix="stated.").noise


@dataclass(frozen=True)
class Trial:
    """What a study's own measure is given. `seed` is the repeat's, the same in every cell."""

    case: Case
    card: Card
    settings: Any
    simulation: Any
    seed: int
    device: str

    def fit(self, data: pd.DataFrame, *, charts: bool = False, **changes: Any) -> Run:
        config = Config(self.case.read()[1].values | changes)
        job = prepare(self.case.model, data, self.case.inference, config, self.seed, self.device)
        return execute(replace(job, charts=charts))


def run_case(case: Case, device: str) -> dict[str, Any]:
    """{"rows": [[metric, name, x, value], ...]}, perhaps with y and z after x; or {"error": why}."""
    with _ONE_AT_A_TIME:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # sums round differently on other thread counts
        try:
            return {"rows": _measure(case, device)}
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}
        finally:
            torch.set_num_threads(threads)


def _measure(case: Case, device: str) -> list[list[Any]]:
    # Every cell meets the same truths, so differences between cells are paired.
    simulation_seed, prior_seed, fit_seed = map(int, np.random.SeedSequence([case.seed, case.repeat]).generate_state(3))
    card, config, true_settings, stated = case.read()
    if case.measure:
        trial = Trial(case, card, true_settings, config.simulation(card), simulation_seed, device)
        rows = resolve_name(case.measure)(trial)
        return [
            [metric, name, *(one if one is None else float(one) for one in rest)]
            for metric, name, *rest in rows
            if metric in case.metrics
        ]
    truth = draw_simulation(card, true_settings, config.simulation(card), simulation_seed)
    if case.truth == "prior":
        truth, filled = _from_prior(card, true_settings, truth, prior_seed)
        config = Config(filled | config.values)
    if stated != 1:
        truth = replace(truth, data=truth.data.assign(sigma=stated * truth.data["sigma"]))
    run = execute(replace(prepare(case.model, truth.data, case.inference, config, fit_seed, device), charts=False))
    outcome = Outcome(run, truth, case.field)
    return [[metric, *label, float(value)] for metric in case.metrics for *label, value in METRICS[metric](outcome)]


def _from_prior(card: Card, settings: Any, layout: Simulation, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """A truth from the model's own prior, measured at the rows of `layout` (Talts et al. 2018).

    Also the settings that the model filled in from those rows: the fit needs them to have the same prior.
    """
    cpu = choose_device("cpu")
    with computing(seed, cpu), torch.no_grad():
        model = card.load()(settings, read_observations(layout.data, card.schema), cpu)
        density = Density(model)
        draw = {name: values[None] for name, values in density.program.values(density.typical[0]).items()}
        observed, fields = model.resimulate(draw)
        each = scalars({name: values[None].numpy() for name, values in model.parameters(draw).items()})
    filled = {name: value for name, value in model.settings.plain().items() if name not in settings.plain()}
    return Simulation(observed.compact(), {name: float(one[0, 0]) for name, one in each.items()}, fields), filled
