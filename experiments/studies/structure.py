"""The measures of `structure-modal`'s studies, on the synthetic bracket that lies beside this file."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from zoo.devices import computing
from zoo.runs.run import Run
from zoo.studies.case import Measured, Trial
from zoo.studies.metrics import Outcome, field_coverage, field_error
from zoo.verbs.simulate import draw_simulation
from zoo_models.structure.damage.simulation import Intact, both

# A study's settings start from the example's block.
_BRACKET: dict[str, Any] = dict.fromkeys(["shape", "length", "width", "height", "density"])
_BRACKET |= {"mesh": str(Path(__file__).with_name("bracket.inp")), "mesh_unit": "mm"}
# In mm, and in m: a tenth of the bracket's length.
_RADII, _NEAR = (0, 5, 8, 12), 0.012


def passes(run: Run) -> bool:
    """One short chain cannot pass the checks of mixing, so only the others count."""
    checks = [one for one in run.diagnostics["checks"] if one["check"] not in ("Mixing", "Effective draws")]
    return all(one["status"] != "failed" for one in checks)


def field(trial: Trial) -> Measured:
    """The prior's error is that of the best uniform modulus, as if the level were known."""
    settings = trial.settings.model_copy(update=_BRACKET)
    truth = draw_simulation(trial.card, settings, trial.simulation, trial.seed)
    outcome = Outcome(trial.fit(truth.data, **_BRACKET), truth, "modulus")
    inverse = 1 / truth.fields["modulus"].values[0].numpy()
    prior = 100 * np.sqrt(1 - inverse.mean() ** 2 / np.mean(inverse**2))
    (_, _, error), (_, _, coverage) = next(field_error(outcome)), next(field_coverage(outcome))
    yield "field_error", "", None, error
    yield "prior_error", "", None, prior
    yield "error_ratio", "", None, error / prior
    yield "field_coverage", "", None, coverage
    for name, found, true in outcome.parameters():
        yield "parameter_coverage", name, None, found["q025"] <= true <= found["q975"]
    yield "passes", "", None, passes(outcome.run)


def damage(trial: Trial) -> Measured:
    """Each truth is one intact bracket, with a ball of each of the `_RADII` about one centre. A radius of 0 is none."""
    settings, options = trial.settings.model_copy(update=_BRACKET), trial.simulation
    with computing(trial.seed, torch.device("cpu")):
        intact = Intact.drawn(settings, options, rng := np.random.default_rng(trial.seed))
        centre, (positions, volumes, _) = intact.centre(rng), intact.body.quadrature
        inside = {radius: np.linalg.norm(positions - centre, axis=1) < radius / 1000 for radius in _RADII}
        before = intact.measured(0.0, options, rng)
        after = {radius: intact.measured(options.loss * one, options, rng) for radius, one in inside.items()}
    for radius, kind in itertools.product(_RADII, ("frequencies", "shapes")):
        data = both(before, after[radius])
        data = data[(data["quantity"] == "frequency") | (kind == "shapes")]
        found = trial.fit(data, **_BRACKET).parameters
        called = found["mean"]["damage_probability"] >= 0.95
        yield "called_damaged", kind, radius, called
        if radius:
            position = found.loc[[f"damage_{axis}" for axis in "xyz"]]
            near = np.linalg.norm(position["mean"] - centre) < _NEAR
            yield "found", kind, radius, called and near
            yield "volume", kind, radius, 100 * volumes @ inside[radius] / volumes.sum()
            truths = {**dict(zip(position.index, centre, strict=True)), "stiffness_loss": options.loss}
            for name, true in (truths | {"damage_radius": radius / 1000}).items() if called else ():
                yield "parameter_coverage", name, radius, found["q025"][name] <= true <= found["q975"][name]
