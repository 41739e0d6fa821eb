"""Reading the sites of a program's trace."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import MaskedDistribution, Unit
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from zoo.model import Draws
from zoo.posterior.program import is_deterministic


def sample_sites(trace: Any) -> dict[str, Any]:
    return {name: one for name, one in trace.nodes.items() if one["type"] == "sample" and not site_is_subsample(one)}


def observed_sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in sample_sites(trace).items()
        if site["is_observed"] and not (isinstance(site["fn"], Unit) or is_deterministic(site))
    }


def innermost(distribution: Any) -> Any:
    """Without its masks and its `to_event`."""
    while isinstance(distribution, torch.distributions.Independent | MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def moments(site: Any) -> tuple[Tensor, Tensor]:
    """The mean and sd of an observed site, or a location and scale where it has none, as a Cauchy."""
    distribution = innermost(site["fn"])
    if isinstance(distribution, torch.distributions.Cauchy | torch.distributions.StudentT):
        return distribution.loc, distribution.scale
    try:
        return distribution.mean, distribution.stddev
    except NotImplementedError:
        return torch.full_like(site["value"], torch.nan, dtype=torch.float64), torch.ones_like(site["value"])


def unmasked(site: Any) -> Tensor:
    """Which entries of an observed site count, by the handlers' masks and the distribution's own; broadcastable."""
    distribution, device = site["fn"], site["value"].device
    seen = torch.as_tensor(True if site["mask"] is None else site["mask"], device=device)
    while isinstance(distribution, torch.distributions.Independent | MaskedDistribution):
        if isinstance(distribution, MaskedDistribution):
            seen = seen & torch.as_tensor(distribution._mask, device=device)
        else:
            seen = seen.reshape(*seen.shape, *[1] * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return seen.reshape((*seen.shape, *[1] * len(distribution.event_shape)))


def for_each(function: Callable[[Draws], Tensor], draws: Draws) -> Tensor:
    """`function` of each draw, stacked."""
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        try:
            return torch.vmap(function, randomness="different")(dict(draws))
        except RuntimeError:  # not every program or sampler can be batched
            rows = zip(*draws.values(), strict=True)
            return torch.stack([function(dict(zip(draws, row, strict=True))) for row in rows])
