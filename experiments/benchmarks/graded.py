"""The graded beam's most probable field through its surrogate, and through the solid with adjoint gradients."""

import time
from typing import Any

import torch
from torch import Tensor

import zoo
from zoo.data.reader import read_observations
from zoo.devices import choose_device, computing
from zoo.inference import map as algorithm
from zoo.model import Draws
from zoo.posterior.density import Density
from zoo.posterior.peaks import local_maximum
from zoo_models.graded.cards import GRADED, GradedSettings
from zoo_models.graded.model import GradedBeam

# A quarter of a mesh with the paper's 58 × 9 vertices on top. Neither route computes a mode that is not measured.
SETTINGS: dict[str, Any] = {"terms": 5, "elements": [57, 4, 1], "modes": 1}
TRUTH = {"simulate": {"configuration": 2, "truncated": True, "shape_snr": 70}}


class ThroughSolid(GradedBeam):
    """The same model, with a solve in place of each call of the surrogate."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.solves, self._read = 0, self.surrogate.quarter.reader(self.data, self.device)
        self.forward.response = self._solve

    def _solve(self, draws: Draws) -> Tensor:
        outputs = self.surrogate.solve(self.prior.inputs(draws))
        self.solves += 1
        return self._read(outputs)


def _timed(function: Any, *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def _route(model: GradedBeam) -> tuple[Tensor, float, float]:
    """The modulus that `map` finds, its CPU seconds, and those of one maximisation from the prior's centre."""
    density = Density(model)
    fit, whole = _timed(algorithm.fit, density, algorithm.Options(), None)
    best = {name: value[None] for name, value in density.program.values(fit.draws[0, 0]).items()}
    return model.fields(best)["modulus"].values, whole, _timed(local_maximum, density, density.at, density.centre)[1]


def main() -> None:
    cpu = choose_device("cpu")
    torch.set_num_threads(1)
    data = read_observations(zoo.simulate("graded-beam", settings=SETTINGS | TRUTH).data, GRADED.schema)
    settings = GradedSettings(**GRADED.example_settings, **SETTINGS)
    with computing(0, cpu):
        model, training = _timed(GradedBeam, settings, data, cpu)
        _route(GradedBeam(settings, data, cpu, model.state()))  # imports what tracing needs, for both routes
        found, *quick = _route(model)
        solid = ThroughSolid(settings, data, cpu, model.state())
        exact, *slow = _route(solid)
    print(f"training: {len(model.surrogate.points)} solves, {training:.2f} CPU s; through the solid: {solid.solves}")
    for name, ours, theirs in zip(("map, with tracing and 12 starts", "one maximisation"), quick, slow, strict=True):
        print(f"{name}: surrogate {ours:.3f}, solid {theirs:.1f} CPU s, {theirs / ours:.0f} times")
    print(f"map, with the training too: {slow[0] / (quick[0] + training):.0f} times")
    print(f"the two moduli differ by at most {float((found / exact - 1).abs().max()):.2%}")


if __name__ == "__main__":
    main()
