"""`build`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from zoo.ambient import preserved
from zoo.config import Config
from zoo.data.reader import Source
from zoo.devices import computing
from zoo.model import Model
from zoo.posterior.failures import is_numerical
from zoo.programs.script import Program, defaults
from zoo.verbs.run import prepare


class _Events(Messenger):
    """Pyro's inference refuses a batch dimension that is no plate's. A model, written for one draw, may have them."""

    def _pyro_sample(self, message: Any) -> None:
        if not (message["cond_indep_stack"] or site_is_subsample(message)):
            distribution, value = message["fn"], message["value"]
            batch = distribution.batch_shape
            if value is not None:
                batch = torch.broadcast_shapes(batch, value.shape[: value.dim() - distribution.event_dim])
            if batch:
                message["fn"] = distribution.expand(batch).to_event()


@dataclass(frozen=True, eq=False)
class BoundProgram:
    """A Pyro program without arguments. `model.parameters(draws)` and `model.fields(draws)` say what its draws mean."""

    model: Model

    def __call__(self) -> None:
        with defaults(torch.float64, self.model.device), _Events():
            try:
                self.model()
            except Exception as error:
                if not is_numerical(error):
                    raise
                # By this word Pyro's samplers know a step that has diverged, and go on.
                raise RuntimeError(f"the model is singular at these values: {error}") from error


@preserved()
def build(
    model: Program,
    data: Source | Sequence[Source] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
) -> BoundProgram:
    """The model as a Pyro program, bound to its data, for Pyro's own `SVI`, `MCMC` and `Predictive`.

    The arguments are those of `zoo.run`. The program is written for one draw, so Pyro must not vectorise it.
    """
    job = prepare(model, data, "nuts", Config.read(None, settings), None, device)
    with computing(job.seed, job.device):
        built = job.build()
    for note in job.notes:
        warnings.warn(note.text, stacklevel=2)
    return BoundProgram(built)
