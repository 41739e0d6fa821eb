"""The prior of each property's marginal distribution, centred on the moments of its measured values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.fields.copula.marginals import Beta, Distribution, Gamma, LogNormal, Marginal, Normal, Weibull
from zoo.model import Draws
from zoo.numerics.optimise import maximise_tensor

# An unknown bound lies beyond the extreme value by a log-normal share of the values' range.
_GAP_MEDIAN, _GAP_LOG_SD = 0.2, 1.5


def _moments(marginal: Marginal, y: np.ndarray) -> list[float]:
    """The location, the sd of its prior, the spread, and the interval that a beta distribution's mean lies in."""
    if marginal.family == "beta":
        lower, upper = (y.min(), y.max()) if marginal.lower is None else marginal.support
        share = (y - lower) / (upper - lower)
        mean, sd = share.mean(), share.std()
        return [math.log(mean / (1 - mean)), 2 * sd / (mean * (1 - mean)), sd, lower, upper]
    if marginal.family == "gamma":
        return [math.log(y.mean()), 2 * y.std() / y.mean(), y.std() / y.mean(), 0, 0]
    t = y if marginal.family == "normal" else np.log(y)
    return [t.mean(), 2 * t.std(), t.std(), 0, 0]


class _Family:
    """The properties whose distributions have the same form. Location and spread are sampled, because the data tie a
    distribution's own parameters tightly to each other."""

    def __init__(self, marginals: dict[int, Marginal], index: np.ndarray, values: Tensor, prefix: str) -> None:
        first, y = next(iter(marginals.values())), values.cpu().numpy()
        self.properties, self.name = list(marginals), first.family
        self._free_bounds = first.family == "beta" and first.lower is None
        self.site = prefix + self.name + "_with_bounds" * self._free_bounds
        self._moments = values.new_tensor([_moments(one, y[index == key]) for key, one in marginals.items()]).unbind(1)
        zeros = values.new_zeros(len(marginals), 4 if self._free_bounds else 2)
        self.prior = dist.Normal(zeros, torch.ones_like(zeros)).to_event(2)
        self.rows, self.members = self.find(index)
        self.values = values[self.rows]

    def find(self, index: np.ndarray) -> tuple[Tensor, Tensor]:
        """The rows that belong here, and each one's index among this family's properties."""
        rows, members = np.nonzero(index[:, None] == np.array(self.properties))
        device = self.prior.mean.device
        return torch.as_tensor(rows, device=device), torch.as_tensor(members, device=device)

    def distribution(self, latent: Tensor, members: Tensor | None = None) -> Distribution:
        """With parameters (..., properties), or repeated for each of `members`."""
        distribution = self._distribution(*latent.unbind(-1))
        if members is None:
            return distribution
        return replace(
            distribution, **{name: one.index_select(-1, members) for name, one in vars(distribution).items()}
        )

    def _distribution(self, shift: Tensor, log_scale: Tensor, *gaps: Tensor) -> Distribution:
        centre, width, typical, lower, upper = self._moments
        location, spread = centre + width * shift, typical * log_scale.exp()
        if self.name == "normal":
            return Normal(location, spread)
        if self.name == "lognormal":
            return LogNormal(location.exp(), spread)
        if self.name == "weibull":  # log y has a Gumbel distribution with this mean and sd
            shape = math.pi / math.sqrt(6) / spread
            return Weibull(shape, (location + np.euler_gamma / shape).exp())
        if self.name == "gamma":
            return Gamma(spread**-2, location.exp() * spread.square())
        span = upper - lower
        below, above = (_GAP_MEDIAN * (_GAP_LOG_SD * one).exp() for one in gaps) if gaps else (0 * location,) * 2
        rise, fall = location.sigmoid() + below, (-location).sigmoid() + above
        size = rise * fall / (spread.square() * (rise + fall))
        return Beta(size * rise, size * fall, lower - span * below, upper + span * above)

    def peak(self) -> Tensor:
        """The most probable latent value if the measurements were independent."""

        def log_density(latent: Tensor) -> Tensor:
            return self.prior.log_prob(latent) + self.distribution(latent, self.members).log_density(self.values).sum()

        return maximise_tensor(log_density, self.prior.mean, tolerance=1e-5)

    def parameters(self, latent: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
        distribution = self.distribution(latent)
        return {
            f"{part.name}[{names[index]}]": getattr(distribution, part.name)[..., member]
            for member, index in enumerate(self.properties)
            for part in fields(distribution)[: latent.shape[-1]]
        }


class Margins:
    """The distributions of `values` (rows,), where `index` (rows,) is each row's position in `marginals`."""

    def __init__(self, marginals: Sequence[Marginal], index: np.ndarray, values: Tensor, prefix: str) -> None:
        forms: dict[tuple[str, bool], dict[int, Marginal]] = {}
        for key, one in enumerate(marginals):
            forms.setdefault((one.family, one.lower is None), {})[key] = one
        self._families = [_Family(members, index, values, prefix) for members in forms.values()]
        self._order = torch.cat([one.rows for one in self._families]).argsort()

    def sample(self) -> dict[str, Tensor]:
        return {one.site: pyro.sample(one.site, one.prior) for one in self._families}

    def peak(self) -> dict[str, Tensor]:
        return {one.site: one.peak() for one in self._families}

    def log_densities(self, draw: Draws) -> Tensor:
        return self._measured(draw, lambda distribution, y: distribution.log_density(y))

    def scores(self, draw: Draws) -> Tensor:
        return self._measured(draw, lambda distribution, y: distribution.score(y))

    def _measured(self, draw: Draws, function: Callable[[Distribution, Tensor], Tensor]) -> Tensor:
        parts = [function(one.distribution(draw[one.site], one.members), one.values) for one in self._families]
        return torch.cat(parts, -1).index_select(-1, self._order) if len(parts) > 1 else parts[0]

    def quantiles(self, draws: Draws, index: np.ndarray, scores: Tensor) -> Tensor:
        """The values (..., rows) that have these scores, for rows of the properties `index`."""
        values = torch.empty_like(scores)
        for one in self._families:
            rows, members = one.find(index)
            values[..., rows] = one.distribution(draws[one.site], members).quantile(scores[..., rows])
        return values

    def parameters(self, draws: Draws, names: Sequence[str]) -> dict[str, Tensor]:
        return {key: value for one in self._families for key, value in one.parameters(draws[one.site], names).items()}
