"""The measure of `crack-location`: saw cuts in a three-dimensional solid, found by the beam with a spring."""

from zoo.studies.case import Measured, Trial
from zoo.verbs.simulate import draw_simulation

_LOCATED = 3.0


def location(trial: Trial) -> Measured:
    truth = draw_simulation(trial.card, trial.settings, trial.simulation, trial.seed)
    run = trial.fit(truth.data)
    found, size = run.parameters, {"position": trial.settings.length, "depth": trial.settings.section.height}
    yield "trusted", "", None, run.diagnostics["ok"]
    for name in found.index[found.index.str.endswith("probability")]:
        yield "probability", name, None, found["mean"][name]
        yield "called", name, None, found["mean"][name] > 0.5
    for name, true in truth.parameters.items():
        if name in found.index and (kind := name.removeprefix("second_")) in size:
            error = 100 * abs(found["mean"][name] - true) / size[kind]
            yield "true", name, None, 100 * true / size[kind]
            yield "error", name, None, error
            yield "covered", name, None, found["q025"][name] <= true <= found["q975"][name]
            if kind == "position":
                yield "located", name, None, error <= _LOCATED
