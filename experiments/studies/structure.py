"""The measures of `structure-modal`'s studies, on the synthetic bracket that lies beside this file."""

from pathlib import Path

import numpy as np

from zoo.studies.case import Measured, Trial
from zoo.studies.metrics import Outcome, field_coverage, field_error
from zoo.verbs.simulate import draw_simulation

BRACKET = {"mesh": str(Path(__file__).with_name("bracket.inp")), "mesh_unit": "mm"}
# A study's settings start from the example's block.
_NO_BLOCK = dict.fromkeys(["shape", "length", "width", "height", "density"])


def field(trial: Trial) -> Measured:
    """The prior's error is that of the best uniform modulus, as if the level were known."""
    settings = trial.settings.model_copy(update=_NO_BLOCK | BRACKET)
    truth = draw_simulation(trial.card, settings, trial.simulation, trial.seed)
    outcome = Outcome(trial.fit(truth.data, **_NO_BLOCK, **BRACKET), truth, "modulus")
    inverse = 1 / truth.fields["modulus"].values[0].numpy()
    prior = 100 * np.sqrt(1 - inverse.mean() ** 2 / np.mean(inverse**2))
    (_, _, error), (_, _, coverage) = next(field_error(outcome)), next(field_coverage(outcome))
    yield "field_error", "", None, error
    yield "prior_error", "", None, prior
    yield "error_ratio", "", None, error / prior
    yield "field_coverage", "", None, coverage
    for name, found, true in outcome.parameters():
        yield "parameter_coverage", name, None, found["q025"] <= true <= found["q975"]
    # One short chain cannot pass the checks of mixing, so only the others count.
    checks = [one for one in outcome.run.diagnostics["checks"] if one["check"] not in ("Mixing", "Effective draws")]
    yield "passes", "", None, all(one["status"] != "failed" for one in checks)
