"""Copula fields as a part of a Pyro program, for any model that has properties measured on specimens."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.fields.copula.density import GaussianCopula
from zoo.fields.copula.layouts import Sites, cheapest
from zoo.fields.copula.marginals import Marginal
from zoo.fields.copula.tails import QUADRATURE_NODES
from zoo.fields.coregional import Coregionalisation
from zoo.model import Draws, Predictive
from zoo.numerics.stratified import independent
from zoo.numerics.thinning import count_of

from .margins import Margins
from .structure import Structure

_LARGEST_ARRAY = 60_000_000
_MOST_JOINT_POINTS = 12_000
_NUMBERS_AT_ONCE = 500_000
_DRAWS_A_GROUP, _MOST_GROUPS, _FEWEST_GROUPS, _GROUP_NUMBERS = 25, 200, 30, 3e7


class CopulaField:
    """y_p(x) = F_p⁻¹(Φ(z_p(x))), with Gaussian scores z of the given structure, independent between specimens.

    `values` (rows,) were measured at `sites`, whose properties count along `marginals`. With `two_stage` the
    marginals are fitted as if the values were independent, and the copula takes their peak for the truth.
    `prefix` starts the names of the latent sites. `points` is how many scattered values on one specimen cost as much
    as these; more than `most_points` are refused before any work.
    """

    def __init__(
        self,
        sites: Sites,
        values: Tensor,
        marginals: Mapping[str, Marginal],
        *,
        structure: str,
        kernel: str,
        nugget: float | None = None,
        two_stage: bool = False,
        prefix: str = "",
        most_points: float = math.inf,
    ) -> None:
        layout = cheapest(sites)
        if layout.size > _LARGEST_ARRAY:
            raise InputError(
                f"these {len(values)} values need {8e-9 * layout.size:.1f} GB for each matrix. Keep fewer points a "
                "specimen: those much closer than the correlation length add little."
            )
        self.points = math.ceil(layout.cost ** (1 / 3) - 1e-6)
        if self.points > most_points:
            raise InputError(
                f"these {len(values)} values cost as much as {self.points} scattered ones on one specimen, and the "
                f"limit is {most_points:.0f}, as time grows with their cube. Keep fewer points: those much closer than "
                "the correlation length add little. Or name distant parts as specimens of their own. To wait all the "
                f"same, perhaps for hours, --set most_points={self.points}."
            )
        self.names, self.sites, self._device = list(marginals), sites, values.device
        integrated = not two_stage and any(one.family in ("beta", "gamma") for one in marginals.values())
        self.workspace = max(layout.size, (QUADRATURE_NODES if integrated else 1) * len(values))
        self._copula = GaussianCopula(kernel, sites, layout, values.device)
        self._margins = Margins(list(marginals.values()), sites.property, values, prefix)
        self._structure = Structure(structure, sites, values, nugget, prefix)
        self._fixed = self._margins.peak() if two_stage else {}
        self._fixed_scores = self._margins.scores(self._fixed) if two_stage else None

    @classmethod
    def on_grid(cls, values: Tensor, points: Tensor, marginals: Mapping[str, Marginal], **options: Any) -> Self:
        """For `values` (specimens, properties, points), NaN where missing, at `points` (points, dimensions)."""
        measured = ~values.isnan()
        specimen, index, point = np.nonzero(measured.cpu().numpy())
        return cls(Sites(specimen, index, points.cpu().numpy()[point]), values[measured], marginals, **options)

    def sample(self) -> Draws:
        """The latent sites."""
        return self._margins.sample() | self._structure.sample()

    def log_likelihood(self, draw: Draws) -> Tensor:
        """log c(z) + Σ log f(y): equations (46) to (56) of the paper."""
        return self._copula.log_density(*self._gaussian(draw)) + self._margins.log_densities(draw).sum()

    def _gaussian(self, draw: Draws) -> tuple[Coregionalisation, Tensor]:
        scores = self._margins.scores(draw) if self._fixed_scores is None else self._fixed_scores
        return self._structure.mixture(draw), scores

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return self._structure.parameters(draws, self.names) | self._margins.parameters(draws, self.names)

    def quantiles(self, draws: Draws, index: np.ndarray, scores: Tensor) -> Tensor:
        """The values (draws, rows) of the properties `index` (rows,) that have these scores."""
        return self._margins.quantiles({**draws, **self._fixed}, index, scores)

    def leave_one_out(self, draws: Draws) -> Tensor:
        """(draws, rows): the log density of each value, given all the others."""
        z, mean, sd = self._left_out(draws)
        copula = (z.square() - ((z - mean) / sd).square()) / 2 - sd.log()
        return copula + self._margins.log_densities({**draws, **self._fixed})

    def predictive(self, draws: Draws) -> Predictive:
        """Each value as all the others predict it: the median, half the central 68%, and a draw."""
        firsts, group = self._groups(draws, _DRAWS_A_GROUP)
        _, mean, sd = self._left_out(firsts)
        low, middle, high = (self.quantiles(firsts, self.sites.property, mean + step * sd) for step in (-1, 0, 1))
        scores = mean[group] + sd[group] * torch.randn_like(sd[group])
        repeat = self.quantiles({name: one[group] for name, one in firsts.items()}, self.sites.property, scores)
        return Predictive(middle[group], (high - low)[group] / 2, repeat)

    def surprises(self, draws: Draws) -> Tensor:
        """(rows,): how many sd each score lies from what the others predict, as the median over the draws."""
        z, mean, sd = self._left_out(self._groups(draws, _DRAWS_A_GROUP)[0])
        return ((z - mean) / sd).median(0).values

    def _left_out(self, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """The scores (draws, rows), and the mean and sd of each given the others."""

        def one(draw: Draws) -> tuple[Tensor, Tensor, Tensor]:
            mixture, scores = self._gaussian(draw)
            return scores, *self._copula.left_out(mixture, scores)

        return torch.vmap(one, chunk_size=max(1, _NUMBERS_AT_ONCE // self.workspace))(dict(draws))

    def predict(self, draws: Draws, at: Sites) -> Tensor:
        """(draws, rows), each row on its own: right in its margin, and cheaper than `realise`."""
        firsts, group = self._groups(draws, _DRAWS_A_GROUP)
        moments = [self._copula.moments(*self._gaussian(draw), at) for draw in _each(firsts)]
        mean, sd = (torch.stack(one)[group] for one in zip(*moments, strict=True))
        scores = mean + sd * independent(0 * mean[0], torch.ones_like(mean[0]), len(group))
        return self.quantiles({name: one[group] for name, one in firsts.items()}, at.property, scores)

    def realise(self, draws: Draws, at: Sites) -> Tensor:
        """(draws, rows), jointly. A specimen that was not measured is a new one."""
        distinct = np.unique(np.column_stack([at.specimen, at.points]), axis=0)
        if (most := int(np.unique(distinct[:, 0], return_counts=True)[1].max())) > _MOST_JOINT_POINTS:
            raise InputError(
                f"a joint draw takes at most {_MOST_JOINT_POINTS} points a specimen, not {most}. "
                "Draw on a coarser grid and interpolate."
            )
        firsts, group = self._groups(draws, 1, most)
        counts = zip(_each(firsts), group.bincount().tolist(), strict=True)
        scores = torch.cat([self._copula.sample(*self._gaussian(draw), at, count) for draw, count in counts])
        return self.quantiles({name: one[group] for name, one in firsts.items()}, at.property, scores)

    def new_specimens(self, draws: Draws, points: Tensor) -> Tensor:
        """(draws, properties, points): one new specimen a draw, at `points` (points, dimensions)."""
        index, point = np.indices((len(self.names), len(points))).reshape(2, -1)
        at = Sites(np.full_like(index, -1), index, points.cpu().numpy()[point])
        return self.realise(draws, at).unflatten(1, (len(self.names), -1))

    def _groups(self, draws: Draws, size: int, points: int = 0) -> tuple[Draws, Tensor]:
        """Consecutive draws, `size` or more, share the parameters of the first, so one factorisation serves them.

        Gives those first draws, and each draw's group. The larger a specimen, the fewer the groups.
        """
        total, rows = count_of(draws), max(points, np.bincount(self.sites.specimen).max())
        count = min(math.ceil(total / size), _MOST_GROUPS, max(_FEWEST_GROUPS, math.ceil(_GROUP_NUMBERS / rows**2)))
        group = torch.arange(total, device=self._device) * count // total
        first = torch.searchsorted(group, torch.arange(count, device=self._device))
        return {name: one[first] for name, one in draws.items()}, group


def _each(draws: Draws) -> list[Draws]:
    return [dict(zip(draws, values, strict=True)) for values in zip(*draws.values(), strict=True)]
