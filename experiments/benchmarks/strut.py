"""The strut chain at the paper's size: one solid in five modes, and 1,000 new beams for each structure. Needs Linux."""

import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from zoo.config import Config
from zoo.data.reader import read_observations
from zoo.runs import restore
from zoo.runs.job import execute
from zoo.verbs.run import prepare
from zoo_models.strut.beam import solve_beam
from zoo_models.strut.cards import STRUT, StrutSettings, StrutSimulation
from zoo_models.strut.model import StrutFields
from zoo_models.strut.shape import Mesh
from zoo_models.strut.truth import random_shape, respond, simulate

_VALUES = {**STRUT.example_settings, "elements": 400, "points": 100}
_CPU = torch.device("cpu")


@contextmanager
def _timed(task: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{task:48} {time.perf_counter() - wall:7.1f} {time.process_time() - cpu:7.1f} {peak:8.1f}", flush=True)


def main() -> None:
    settings, rng = StrutSettings(**_VALUES), np.random.default_rng(0)
    x = np.linspace(0, settings.length, 401)
    print(f"{'':48} seconds   CPU s  peak GB so far")
    data = simulate(settings, StrutSimulation(sensors=len(x)), rng).data
    table = read_observations(data, STRUT.schema)
    with _timed("fit five fields of 400 elements to six struts"):
        saved = StrutFields(settings, table, _CPU).state()
    for structure in ("independent", "icm", "slfm"):
        values = _VALUES | {"structure": structure}
        build = partial(StrutFields, StrutSettings(**values), table, _CPU, saved)
        job = prepare(STRUT.name, data, "laplace", Config(values), 0, "cpu")
        model, draws = build(), restore.latent_draws(execute(replace(job, build=build, charts=False)), _CPU)
        with _timed(f"draw and solve 1,000 new struts, {structure}"), torch.no_grad():
            solve_beam(model.population(draws), settings, x)
    with _timed("solve 83,200 hexahedra in five modes"):
        respond(random_shape(settings, rng), settings, Mesh(400, 52, 4), x)


if __name__ == "__main__":
    main()
