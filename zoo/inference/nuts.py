"""The No-U-Turn Sampler, on a posterior that a short variational fit has reparameterised."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch

from zoo.errors import InputError
from zoo.findings import Finding
from zoo.posterior.chains import ChainOptions, continued, run_chains
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit, Start
from zoo.posterior.flow import FLATTENING, fitted_flow, takes_a_flow
from zoo.posterior.overlay import OTHER_DATA, Overlay
from zoo.posterior.peaks import Peak, find_peaks, search_among
from zoo.posterior.samplers import Tuning, nutpie_chain, pyro_chain
from zoo.posterior.tempering import Cloud, temper
from zoo.posterior.transport import Transport
from zoo.posterior.variational import starting_transport, transport_state
from zoo.settings import setting

_LONG_WARMUP = 600
_USUAL, _CAREFUL = 0.95, 0.99
_HARMLESS_SHARE = 0.002
_SCOUTS, _SCOUT_MOVES = 200, 6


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
    transport, warm = _coordinates(density, options, start)
    heaviest = transport.layers[0].outer if isinstance(transport, Overlay) else transport
    has_flow = heaviest.nonlinear_shift is not None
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
    state = transport_state(density, heaviest) | {name: torch.from_numpy(a) for name, a in arrays.items()}
    findings, otherwise = [], "try --inference smc"
    if isinstance(transport, Overlay):
        findings, otherwise, state = [transport.check(result)], OTHER_DATA, state | transport.state()
    return replace(
        result,
        findings=[_judge_divergences(divergences, result.per_draw["diverging"].size, otherwise), *findings],
        statistics={"divergences": divergences},
        state=state,
        advice=f"Draw more with zoo finetune, or {otherwise}.",
    )


def _coordinates(density: Density, options: Options, start: Start | None) -> tuple[Transport | Overlay, bool]:
    """What the chains run in, and whether it comes from the earlier run."""
    if start is not None and start.data == "same":
        return Overlay.from_state(density, start.state) or Transport.from_state(start.state), True
    if len(find_peaks(density)) > 1 and len(peaks := _scouted_peaks(density)) > 1:
        return Overlay.of(density, peaks, flow=options.flow), False
    transport, warm = starting_transport(density, "flow", start.state if start else None, FLATTENING)
    return fitted_flow(density, transport, warm) if options.flow and takes_a_flow(density) else transport, warm


def _scouted_peaks(density: Density) -> list[Peak]:
    """Where there are two peaks there may be more. A rough cloud of particles finds those that few starts lead to."""
    if density.batchable:
        with suppress(InputError):  # no particle had any probability
            cloud = temper(Cloud.from_prior(density, _SCOUTS, at_once=True), _SCOUTS, "", max_moves=_SCOUT_MOVES)
            return search_among(density, cloud.draws.flatten(0, 1))
    return find_peaks(density)


def _judge_divergences(count: int, draws: int, otherwise: str) -> Finding:
    if not count:
        return Finding("Divergences", "passed", "No step of the sampler diverged.")
    if count <= _HARMLESS_SHARE * draws:
        text = f"{count} of {draws} draws diverged, too few to move a 95% band. Raise nuts.target_accept for none."
        return Finding("Divergences", "caution", text)
    text = (
        f"{count} of {draws} draws diverged, so the sampler may have missed part of the posterior. "
        f"Set nuts.target_accept=0.999, or {otherwise}."
    )
    return Finding("Divergences", "failed", text)
