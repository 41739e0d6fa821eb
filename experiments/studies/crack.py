"""The measure of `crack-location`: saw cuts in a three-dimensional solid, found by the beam with a spring."""

from zoo.data.states import INTACT
from zoo.model import Simulation
from zoo.runs.run import Run
from zoo.studies.case import Measured, Trial
from zoo.verbs.simulate import draw_simulation

_LOCATED = 3.0


def _against_the_truth(trial: Trial, truth: Simulation, run: Run, label: str) -> Measured:
    found, size = run.parameters, {"position": trial.settings.length, "depth": trial.settings.section.height}
    yield "trusted", label, None, run.diagnostics["ok"]
    for prefix in ("", "second_")[: trial.settings.cracks]:
        name = f"{label}, second" if prefix else label
        yield "called_cracked", name, None, found["mean"][f"{prefix}crack_probability"] > 0.5
        for kind in size if f"{prefix}position" in truth.parameters else ():
            true, row = truth.parameters[prefix + kind], found.loc[prefix + kind]
            error = 100 * abs(row["mean"] - true) / size[kind]
            yield f"true_{kind}", name, None, 100 * true / size[kind]
            yield f"{kind}_error", name, None, error
            yield f"{kind}_covered", name, None, row["q025"] <= true <= row["q975"]
            if kind == "position":
                yield "located", name, None, error <= _LOCATED


def location(trial: Trial) -> Measured:
    truth = draw_simulation(trial.card, trial.settings, trial.simulation, trial.seed)
    yield from _against_the_truth(trial, truth, trial.fit(truth.data), "baseline")
    alone = truth.data[truth.data["specimen"] != INTACT]
    yield from _against_the_truth(trial, truth, trial.fit(alone), "no baseline")
