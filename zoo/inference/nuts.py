"""The No-U-Turn Sampler, on a posterior that a short variational fit has reparameterised."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch

from zoo.findings import Finding
from zoo.posterior.chains import ChainOptions, continued, run_chains
from zoo.posterior.checkpoint import Slot
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.samplers import Tuning, nutpie_chain, pyro_chain
from zoo.posterior.transport import Transport
from zoo.posterior.variational import Trainer, starting_transport, transport_state
from zoo.progress import stage
from zoo.settings import setting

_LARGEST_FLOW = 100
_LONG_WARMUP = 600
_FLATTENING = 0.3
_USUAL, _CAREFUL = 0.95, 0.99
_HARMLESS_SHARE = 0.002


class Options(ChainOptions):
    warmup: int | None = setting(None, ge=20, help="Adaptation steps. If unset 150, or 600 without a flow.")
    target_accept: float | None = setting(
        None, gt=0, lt=1, help=f"Higher means smaller steps. If unset {_USUAL}, and {_CAREFUL} if that diverges."
    )
    max_depth: int = setting(10, ge=1, le=15, help="A draw takes at most 2 to this power steps.")
    flow: bool = setting(True, help="Reparameterise the posterior with a fitted flow first.")
    engine: Literal["nutpie", "pyro"] = setting("nutpie", help="nutpie, or Pyro's own sampler.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    options.require_room(density, "nuts", options.warmup or _LONG_WARMUP)
    if start is not None and start.data == "same":
        transport, warm = Transport.from_state(start.state), True
    else:
        transport, warm = starting_transport(density, "flow", start.state if start else None, _FLATTENING)
        if options.flow and density.batchable and density.differentiable and 1 < density.dim <= _LARGEST_FLOW:
            transport = _reparameterise(density, transport, warm)
    has_flow = transport.nonlinear_shift is not None
    warmup = options.warmup or (_LONG_WARMUP if not has_flow else 80 if warm else 150)
    step = float(start.state["step_size"].median()) if warm and start is not None else 0.3
    usual = _CAREFUL if density.model.steep else _USUAL
    if start is not None and start.data == "same":
        usual = float(start.state["target_accept"])
    for accept in [options.target_accept] if options.target_accept else sorted({usual, _CAREFUL}):
        tuning = Tuning(warmup, step, accept, options.max_depth, correlated=not has_flow)
        chain = partial(nutpie_chain if options.engine == "nutpie" else pyro_chain, tuning)
        iterations, threads = warmup + options.kept, options.engine == "nutpie"
        result = run_chains(
            density, transport, chain, options, start, iterations=iterations, calls=10, gradient=True, threads=threads
        )
        if result.per_draw["diverging"].mean() <= _HARMLESS_SHARE:
            break
    result = continued(result, start)
    divergences = int(result.per_draw["diverging"].sum())
    arrays = result.per_draw | {"target_accept": np.array(accept)}
    return replace(
        result,
        findings=[_judge_divergences(divergences, result.per_draw["diverging"].size)],
        statistics={"divergences": divergences},
        state=transport_state(density, transport) | {name: torch.from_numpy(a) for name, a in arrays.items()},
    )


def _reparameterise(density: Density, transport: Transport, warm: bool) -> Transport:
    """A rough fit is enough: the chains are exact whatever the map, and only faster with a better one.

    The target is flattened, so the map follows a curved ridge well into the tails. Fitted to the posterior itself,
    it leaves the ridge there and the sampler diverges.
    """
    slot = Slot("flow")
    if kept := slot.resume(density.device):
        return Transport.from_state(kept)
    with stage("Reparameterising the posterior"):
        trainer = Trainer(density, transport, "flow", particles=32, power=_FLATTENING)
        if not warm:
            trainer.train(150, 0.04)
        fitted, objective = trainer.train(150, 0.01)
    fitted = fitted if bool(objective[-20:].median().isfinite()) else transport
    slot.keep(density.device, fitted.state(), now=True)
    return fitted


def _judge_divergences(count: int, draws: int) -> Finding:
    if not count:
        return Finding("Divergences", "passed", "No step of the sampler diverged.")
    if count <= _HARMLESS_SHARE * draws:
        text = f"{count} of {draws} draws diverged, too few to move a 95% band. Raise nuts.target_accept for none."
        return Finding("Divergences", "caution", text)
    text = (
        f"{count} of {draws} draws diverged, so the sampler may have missed part of the posterior. "
        "Try --set nuts.target_accept=0.999, or --inference smc."
    )
    return Finding("Divergences", "failed", text)
