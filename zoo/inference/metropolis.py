"""Random-walk Metropolis with an adaptive proposal (Haario, Saksman and Tamminen 2001)."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from zoo.posterior.chains import ChainOptions, Tick, continued, run_chains
from zoo.posterior.checkpoint import Arrays
from zoo.posterior.density import Density, Pointwise
from zoo.posterior.fit import Fit, Start
from zoo.posterior.transport import Transport
from zoo.posterior.variational import starting_transport
from zoo.settings import setting

_BEST_ACCEPTANCE = 0.234


class Options(ChainOptions):
    warmup: int = setting(300, ge=0, help="Draws that adapt the proposal and are dropped.")
    thin: int | None = setting(None, ge=1, help="Proposals a draw. If unset, three times the number of unknowns.")


def fit(density: Density, options: Options, start: Start | None) -> Fit:
    options.require_room(density, "metropolis", options.warmup)
    density.require_room(options.thin or 1, f"metropolis.thin = {options.thin}")
    transport, _ = starting_transport(density, "full-rank")
    if start is not None and start.data == "same":
        z = start.draws.flatten(0, 1)
        root, failed = torch.linalg.cholesky_ex(z.T.cov().reshape(density.dim, -1))
        transport = transport if failed else Transport.gaussian(z.mean(0), root)
    thin = options.thin or 3 * density.dim
    chain = partial(_chain, options, thin)
    iterations = options.warmup + options.kept
    result = run_chains(density, transport, chain, options, start, iterations=iterations, calls=thin, gradient=False)
    result = continued(result, start)
    rates = result.per_draw["acceptance_rate"]
    return replace(
        result,
        statistics={"acceptance": float(rates.mean())},
        state={"acceptance_rate": torch.from_numpy(rates)},
    )


def _chain(
    options: Options, thin: int, target: Pointwise, first: np.ndarray, seed: int, kept: int, tick: Tick
) -> Arrays:
    """The proposal's covariance follows the later half of the draws so far, and is frozen after warm-up."""
    rng, dim = np.random.default_rng(seed), len(first)
    point, log_density = first, target(first)[0]
    root, size = np.eye(dim), 2.38 / math.sqrt(dim)
    draws: list[np.ndarray] = []
    rates: list[float] = []

    def so_far() -> Arrays:
        return {"u": np.array(draws[options.warmup :]), "acceptance_rate": np.array(rates[options.warmup :])}

    for draw in range(options.warmup + kept):
        accepted = 0
        for step, slack in zip(
            size * rng.standard_normal((thin, dim)) @ root.T, rng.exponential(size=thin), strict=True
        ):
            proposed = target(point + step)[0]
            if proposed > log_density - slack:
                point, log_density, accepted = point + step, proposed, accepted + 1
        draws.append(point)
        rates.append(accepted / thin)
        if draw < options.warmup:
            size *= math.exp(2 * (rates[-1] - _BEST_ACCEPTANCE) / math.sqrt(draw + 1))
            if draw % 20 == 19:
                recent = np.array(draws[draw // 2 :])
                scatter = len(recent) * np.cov(recent.T).reshape(dim, dim)
                root = np.linalg.cholesky((scatter + 2 * dim * root @ root.T) / (len(recent) + 2 * dim))
        tick(draw + 1, so_far)
    return so_far()
