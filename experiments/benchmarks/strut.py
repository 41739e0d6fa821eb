"""The strut chain at the paper's size: one solid in five modes, and 1,000 new beams for each structure."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from zoo.config import Config
from zoo.data.reader import read_observations
from zoo.runs import restore
from zoo.runs.execution import execute
from zoo.verbs.run import prepare
from zoo_experiments.benchmarks.process import timed
from zoo_models.strut.beam import solve_beam
from zoo_models.strut.cards import STRUT, StrutSettings, StrutSimulation
from zoo_models.strut.model import StrutFields
from zoo_models.strut.shape import Mesh
from zoo_models.strut.truth import random_shape, respond, simulate

_VALUES = {**STRUT.example_settings, "elements": 400, "points": 100}
_CPU = torch.device("cpu")


def main() -> None:
    settings, rng = StrutSettings(**_VALUES), np.random.default_rng(0)
    x = np.linspace(0, settings.length, 401)
    data = simulate(settings, StrutSimulation(sensors=len(x)), rng).data
    table = read_observations(data, STRUT.schema)
    with timed("fit five fields of 400 elements to six struts"):
        saved = StrutFields(settings, table, _CPU).state()
    for structure in ("independent", "icm", "slfm"):
        values = _VALUES | {"structure": structure}
        build = partial(StrutFields, StrutSettings(**values), table, _CPU, saved)
        job = prepare(STRUT.name, data, "laplace", Config(values), 0, "cpu")
        model, draws = build(), restore.latent_draws(execute(replace(job, build=build, charts=False)), _CPU)
        with timed(f"draw and solve 1,000 new struts, {structure}"), torch.no_grad():
            solve_beam(model.population(draws), settings, x)
    with timed("solve 83,200 hexahedra in five modes"):
        respond(random_shape(settings, rng), settings, Mesh(400, 52, 4), x)


if __name__ == "__main__":
    main()
