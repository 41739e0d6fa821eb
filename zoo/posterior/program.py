"""A Pyro program as a function of one flat, unconstrained vector z."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Delta, MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import IndependentTransform, Transform, biject_to, constraints

from zoo.errors import InputError

NO_LATENT_SITE = "the model has no latent pyro.sample site, so there is nothing to infer."


@dataclass(frozen=True)
class _Site:
    shape: torch.Size
    place: slice
    dtype: torch.dtype


class _Done(Exception):
    """Ends a program early, before its expensive part."""


def _log_prob(message: Any) -> Tensor:
    return scale_and_mask(message["fn"].log_prob(message["value"]), message["scale"], message["mask"])


def is_deterministic(message: Any) -> bool:
    """Made by `pyro.deterministic`, or by a reparameteriser, which leaves a masked Delta in its site's place."""
    distribution = message["fn"]
    replaced = (
        message["is_observed"]
        and isinstance(distribution, MaskedDistribution)
        and isinstance(distribution.base_dist, Delta)
    )
    return bool(message["infer"].get("_deterministic") or (replaced and distribution._mask is False))


def _is_weighted(message: Any) -> bool:
    distribution = message["fn"]
    while isinstance(distribution, torch.distributions.Independent):
        distribution = distribution.base_dist
    scaled = isinstance(message["scale"], Tensor) or message["scale"] != 1
    return scaled or message["mask"] is not None or isinstance(distribution, MaskedDistribution)


def _bijection(support: constraints.Constraint) -> Transform:
    """torch has none for a mixture's support, which is that of its components."""
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        return _bijection(support.base_constraint)
    if type(support) is constraints.independent:
        return IndependentTransform(_bijection(support.base_constraint), support.reinterpreted_batch_ndims)
    return biject_to(support)


def _improper_draw(distribution: Any) -> Tensor:
    """For a prior that cannot be sampled: as Stan starts, between −2 and 2 on the real line."""
    transform = _bijection(distribution.support)
    return transform(4 * torch.rand(transform.inverse_shape(distribution.shape())) - 2)


def _draw(distribution: Any) -> Tensor:
    try:
        return distribution.sample()
    except NotImplementedError:
        return _improper_draw(distribution)


class _Prior(Messenger):
    def _pyro_sample(self, message: Any) -> None:
        if message["value"] is None and not site_is_subsample(message):
            try:
                message["value"] = message["fn"](*message["args"], **message["kwargs"])
            except NotImplementedError:
                message["value"] = _improper_draw(message["fn"])
                message["infer"] = message["infer"] | {"improper": True}


def prior_trace(program: Callable[[], Any]) -> Any:
    """The trace of one run, also where a prior cannot be sampled."""
    return poutine.trace(_Prior()(program)).get_trace()


class _Pass(Messenger):
    """One run of a program. `choose` gives each latent site's value; all sites up to `last` are kept."""

    def __init__(self, choose: Callable[[Any], Tensor], last: str | None = None) -> None:
        super().__init__()
        self._choose, self._last = choose, last
        self.latent: dict[str, Any] = {}
        self.observed: dict[str, Any] = {}
        self.deterministic: dict[str, Tensor] = {}

    def _pyro_sample(self, message: Any) -> None:
        if message["value"] is None and not site_is_subsample(message):
            message["value"] = self._choose(message)
            self.latent[message["name"]] = message

    def _pyro_post_sample(self, message: Any) -> None:
        if is_deterministic(message):
            self.deterministic[message["name"]] = message["value"]
        elif message["is_observed"]:
            self.observed[message["name"]] = message
        if message["name"] == self._last:
            raise _Done

    def run(self, program: Callable[[], Any]) -> "_Pass":
        with contextlib.suppress(_Done), self:
            program()
        return self


class FlatProgram:
    """z (dim,) holds the latent sites in program order, each mapped from its support to the real line."""

    def __init__(self, program: Callable[[], Any]) -> None:
        self._program = program
        self._sites: dict[str, _Site] = {}
        self.dim = 0
        # The number of log-likelihood terms, if each belongs to one observation.
        self.rows: int | None = 0
        # That number in any case, or a little more.
        self.term_count = 0
        # Whether a mask or a scale makes the prior's density another than the one that `sample_prior` draws from.
        self.weighted_prior = False
        # Whether a prior cannot be sampled. It is then taken for improper, which leaves the evidence undefined.
        self.improper = False
        self._last_latent = self._last_value = ""
        for name, node in prior_trace(program).nodes.items():
            if node["type"] == "sample":
                self._add(name, node)
        if not self._last_value:
            raise InputError(NO_LATENT_SITE)

    def _add(self, name: str, node: Any) -> None:
        if site_is_subsample(node):
            if len(node["value"]) < node["fn"].size:
                raise InputError(f"the plate {name!r} subsamples, which makes the density random. Use all the data.")
        elif is_deterministic(node):
            self._last_value, self._device = name, node["value"].device
        elif not node["is_observed"]:
            if node["fn"].support.is_discrete:
                raise InputError(f"the site {name!r} is discrete. Sum it out, for example with MixtureSameFamily.")
            if name.endswith("_unobserved") and node["mask"] is not None:
                raise InputError(f"obs_mask leaves the site {name!r} without a density. Use poutine.mask instead.")
            try:
                free = _bijection(node["fn"].support).inv(node["value"])
            except NotImplementedError:
                raise InputError(f"torch cannot map the support of the site {name!r} to the real line.") from None
            self.improper |= "improper" in node["infer"]
            self.weighted_prior |= self.improper or _is_weighted(node)
            self._sites[name] = _Site(free.shape, slice(self.dim, self.dim + free.numel()), free.dtype)
            self.dim += free.numel()
            self._last_latent = self._last_value = name
        else:
            distribution, shape = node["fn"], node["value"].shape
            self.term_count += max(
                distribution.batch_shape.numel(), shape[: len(shape) - distribution.event_dim].numel()
            )
            own = (
                not distribution.event_dim
                and math.prod(np.broadcast_shapes(distribution.batch_shape, shape)) == shape.numel()
            )
            self.rows = self.rows + shape.numel() if own and self.rows is not None else None

    @property
    def names(self) -> list[str]:
        return list(self._sites)

    def _at(self, z: Tensor, last: str | None = None) -> tuple[_Pass, list[Tensor]]:
        jacobians = []

        def choose(message: Any) -> Tensor:
            if message["name"] not in self._sites:
                raise InputError(f"the site {message['name']!r} exists only in some runs of the model.")
            site, support = self._sites[message["name"]], message["fn"].support
            free = z[site.place].reshape(site.shape).to(site.dtype)
            if getattr(support, "base_constraint", support) is constraints.real:
                return free
            transform = _bijection(support)
            value = transform(free)
            jacobians.append(transform.log_abs_det_jacobian(free, value).sum())
            return value

        return _Pass(choose, last).run(self._program), jacobians

    def terms(self, z: Tensor) -> Tensor:
        """(2 + n,): the log Jacobian, the log prior of the sites, and the n log-likelihood terms in order."""
        sites, jacobians = self._at(z)
        prior = [_log_prob(message).sum() for message in sites.latent.values()]
        head = [sum(parts, z.new_zeros(())).reshape(1) for parts in (jacobians, prior)]
        return torch.cat(head + [_log_prob(message).reshape(-1) for message in sites.observed.values()])

    def log_density(self, z: Tensor) -> Tensor:
        """The sum of `terms`, in fewer operations."""
        sites, jacobians = self._at(z)
        first, *others = [_log_prob(one).sum() for one in (*sites.latent.values(), *sites.observed.values())]
        return sum(others + jacobians, first).to(z.dtype)

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """The latent and deterministic sites."""
        sites, _ = self._at(z, self._last_value)
        return {name: message["value"] for name, message in sites.latent.items()} | sites.deterministic

    def flatten(self, values: Mapping[str, Tensor]) -> Tensor:
        return self._flat(_Pass(lambda message: values[message["name"]], self._last_latent).run(self._program))

    @staticmethod
    def _flat(sites: _Pass, batch: tuple[int, ...] = ()) -> Tensor:
        free = [_bijection(one["fn"].support).inv(one["value"]) for one in sites.latent.values()]
        return torch.cat([one.reshape(*batch, -1).double() for one in free], -1)

    def sample_prior(self, count: int) -> Tensor:
        """z (count, dim) from the prior: in one call a site, unless a prior depends on another site."""

        if not self.dim:
            return torch.zeros(count, 0, dtype=torch.float64, device=self._device)

        def draw(tracked: bool = False) -> _Pass:
            return _Pass(lambda site: _draw(site["fn"]).requires_grad_(tracked), self._last_latent).run(self._program)

        try:
            with torch.enable_grad():
                first, *others = (draw(tracked=True) for _ in range(4))
                densities = [
                    [one.latent[name]["fn"].log_prob(message["value"].detach()) for one in (first, *others)]
                    for name, message in first.latent.items()
                ]
            dependent = any(one.requires_grad or not torch.equal(one, site[0]) for site in densities for one in site)
        except RuntimeError:  # a site's value went to NumPy
            dependent = True
        if dependent or self.improper:
            return torch.stack([self._flat(draw()) for _ in range(count)])
        for message in first.latent.values():
            message["value"] = message["fn"].sample((count,))
        return self._flat(first, (count,))
