"""The short variational fit by which a sampler reparameterises a posterior."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from zoo.posterior.checkpoint import Slot
from zoo.posterior.density import Density
from zoo.posterior.transport import Transport
from zoo.posterior.variational import Trainer
from zoo.progress import stage

FLATTENING = 0.3
_LARGEST_FLOW = 100
_MOST_ROUNDS, _LEAST_GAIN = 15, 0.02


def takes_a_flow(density: Density) -> bool:
    return density.batchable and density.differentiable and 1 < density.dim <= _LARGEST_FLOW


def fitted_flow(
    density: Density, start: Transport, warm: bool = False, target: Callable[[Tensor], Tensor] | None = None
) -> Transport:
    """A rough fit is enough: the chains are exact whatever the map, and only faster with a better one.

    The target is flattened, so the map follows a curved ridge well into the tails. Fitted to the posterior itself,
    it leaves the ridge there and the sampler diverges. `target` is as for `Trainer`. With it the fit goes on
    while it gains, since jumps between peaks need flows that match each other.
    """
    slot = Slot("flow")
    if kept := slot.resume(density.device):
        return Transport.from_state(kept)
    with stage("Reparameterising the posterior"):
        trainer = Trainer(density, start, "flow", particles=32, power=FLATTENING, target=target)
        level = -math.inf
        for _ in range(0 if warm else 1 if target is None else _MOST_ROUNDS):
            earlier, level = level, float(trainer.train(150, 0.04)[1][50:].nanmedian())
            if not level > earlier + _LEAST_GAIN:
                break
        fitted, objective = trainer.train(150, 0.01)
    fitted = fitted if bool(objective[-20:].median().isfinite()) else start
    slot.keep(density.device, fitted.state(), now=True)
    return fitted


def fitted_gaussian(density: Density, target: Callable[[Tensor], Tensor]) -> Transport:
    """To a `target` in the coordinates of a flow that was fitted to it flattened."""
    slot = Slot("alignment")
    if kept := slot.resume(density.device):
        return Transport.from_state(kept)
    start = Transport.gaussian(
        torch.zeros_like(density.centre), FLATTENING**0.5 * torch.ones_like(density.centre).diag()
    )
    trainer = Trainer(density, start, "full-rank", particles=32, target=target)
    trainer.train(100, 0.05)
    fitted, objective = trainer.train(60, 0.01)
    fitted = fitted if bool(objective[-20:].median().isfinite()) else start
    slot.keep(density.device, fitted.state(), now=True)
    return fitted
