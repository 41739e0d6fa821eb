"""The measures of the statFEM studies."""

from typing import Any

import numpy as np
import pandas as pd

import zoo
from zoo.charts import Panel
from zoo.data.table import Table
from zoo.devices import choose_device
from zoo.runs.run import Run
from zoo.studies.case import Measured, Trial
from zoo.studies.metrics import relative_error
from zoo_models.statfem import truth
from zoo_models.statfem.case import Case
from zoo_models.statfem.filter import Filter

_BAND = {"mean": 0.0, "q025": -1.96, "q975": 1.96}
_SAMPLES = 20_000


def _case(trial: Trial, **changes: Any) -> Case:
    case: Case = trial.card.load().case_class(trial.settings.model_copy(update=changes), choose_device(trial.device))
    return case


def _history_rows(case: Case, position: tuple[float, ...], count: int, periods: float = 10) -> pd.DataFrame:
    times = np.linspace(0, periods * case.period, count + 1)[1:]
    return pd.DataFrame({"quantity": "displacement", "t": times, **dict(zip(case.axes, position, strict=True))})


def _forward(case: Case, rows: pd.DataFrame, members: int = 0) -> np.ndarray:
    """Mean and sd (2, rows) before any observation: to first order, or by Monte Carlo with `members`."""
    filter = Filter(case, Table.filled(rows.assign(value=1.0, sigma=1.0), ("the study",) * len(rows)))
    filter.use_ensemble(members)
    hyper = {"sigma_f": filter.prior_root.new_tensor(case.usual_sigma_f)}
    mean, variance = filter.run(hyper, filter.origin, filter.rows, upto=-1)[1].asked.cpu().numpy()
    return np.array([mean, np.sqrt(variance.clip(min=0))])


def _curve(metric: str, name: str, x: Any, values: Any) -> Measured:
    yield from ((metric, name, position, value) for position, value in zip(x, values, strict=True))


def perturbation(trial: Trial) -> Measured:
    """The oscillator's first-order sd against Monte Carlo, in units of the static displacement."""
    case = _case(trial)
    rows, static = _history_rows(case, (), 200), trial.settings.force / trial.settings.stiffness
    first_order, sampled = (_forward(case, rows, members)[1] for members in (0, _SAMPLES))
    yield from _curve("sd", "first order", rows["t"], first_order / static)
    yield from _curve("sd", "Monte Carlo", rows["t"], sampled / static)
    yield "sd_error", "", None, relative_error(first_order, sampled)
    for index in range(4):
        rng = np.random.default_rng([trial.seed, index])
        sample = truth.simulate(
            type(case), trial.settings, trial.simulation.model_copy(update={"times": 1}), rng, rows
        )[1]
        yield from _curve("samples", f"sample {index + 1}", rows["t"], sample / static)


def convergence(trial: Trial) -> Measured:
    """The Verlet scheme's sd against that of the moment equations."""
    rows = _history_rows(_case(trial), (), 20)
    verlet, exact = (
        _forward(_case(trial, **changes), rows)[1] for changes in ({}, {"integrator": "ode", "time_step": None})
    )
    yield "sd_error", "", None, relative_error(verlet, exact)


def estimation(trial: Trial) -> Measured:
    """A fit to a simulated record. The first truth also gives the curves of the paper's figures."""
    case, drawn = _case(trial), trial.case.repeat == 0
    first_sensor = tuple(case.layout(trial.simulation)[0].to_numpy()[0])
    positions = {"probe": (case.probes() or [()])[0]} | ({"sensor": first_sensor} if len(case.axes) == 2 else {})
    rows = pd.concat(
        [_history_rows(case, position, 150).assign(note=name) for name, position in positions.items()],
        ignore_index=True,
    )
    simulation, true = truth.simulate(
        type(case), trial.settings, trial.simulation, np.random.default_rng(trial.seed), rows
    )
    run = trial.fit(simulation.data, charts=drawn)
    found = zoo.predict(run, rows, device=trial.device).assign(true=true)

    yield "sigma_f_ratio", "", None, run.parameters["mean"]["sigma_f"] / simulation.parameters["sigma_f"]
    later = found[(found["note"] == "probe") & (found["t"] > simulation.data["t"].min())]
    yield "motion_error", "", None, relative_error(later["mean"].to_numpy(), later["true"].to_numpy())
    yield "motion_coverage", "", None, later["true"].between(later["q025"], later["q975"]).mean()
    if "modulus" in simulation.fields:
        modulus = simulation.fields["modulus"].values[0].numpy()
        for name, guess in (("posterior", run.field["mean"]), ("prior", case.centre)):
            yield "log_modulus_error", name, None, np.sqrt(np.mean(np.log(guess / modulus) ** 2))
        yield "field_coverage", "", None, ((run.field["q025"] <= modulus) & (modulus <= run.field["q975"])).mean()
    else:
        yield (
            "stiffness_error",
            "",
            None,
            100 * abs(run.parameters["mean"]["stiffness"] / simulation.parameters["stiffness"] - 1),
        )
    if drawn:
        yield from _figures(trial, case, run, simulation, found)


def _figures(trial: Trial, case: Case, run: Run, simulation: Any, found: pd.DataFrame) -> Measured:
    found = found.assign(**dict(zip(("before", "spread"), _forward(case, found.iloc[:, :-6]), strict=True)))
    for position, rows in found.groupby("note"):
        for name, score in _BAND.items():
            yield from _curve(f"forward_{position}", name, rows["t"], rows["before"] + score * rows["spread"])
        for name in (*_BAND, "true"):
            yield from _curve(f"filtered_{position}", name, rows["t"], rows[name])
    panels = {chart.name: [one for one in chart.panels if isinstance(one, Panel)] for chart in run._charts}
    curve = panels["likelihood"][0].curves[0]
    yield from _curve("likelihood", "", curve.x, curve.y)

    if not case.axes:
        curve = panels["histories"][-1].curves[0]
        for name, values in zip(
            (*_BAND, "true"),
            (curve.y, curve.low, curve.high, [simulation.parameters["stiffness"]] * len(curve.x)),
            strict=True,
        ):
            yield from _curve("stiffness", name, curve.x, values)
        return
    end = run.field.assign(true=simulation.fields["modulus"].values[0].numpy())
    if len(case.axes) == 1:
        early = simulation.data[simulation.data["t"] <= 5 * case.period]
        middle = trial.fit(early, sigma_f=run.parameters["mean"]["sigma_f"]).field.assign(true=end["true"])
        for name in (*_BAND, "true"):
            yield from _curve("modulus_midway", name, middle["x"], middle[name] / 1e3)
            yield from _curve("modulus", name, end["x"], end[name] / 1e3)
        return
    heights = np.linspace(0, case.size, 41)
    weights = np.array([_nodal(case, (simulation.data["x"][0], y)) for y in heights])
    for name in (*_BAND, "true"):
        yield from _curve("modulus", name, heights, weights @ end[name] / 1e9)
    for name in ("true", "mean", "sd"):
        yield from (("map", f"{name} (GPa)", *row) for row in zip(end["x"], end["y"], end[name] / 1e9, strict=True))


def _nodal(case: Any, position: tuple[float, float]) -> np.ndarray:
    return np.asarray(case.elements.probe(np.array(position))[0])
