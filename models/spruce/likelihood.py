"""The measured shapes given the statistics, trends and weights, with the Gaussian fields integrated out."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.fields.gaussian import left_out, root, whiten
from zoo.likelihoods.noise import Noise
from zoo.model import Draws

from . import growth
from .cards import FIELDS, SpruceSettings
from .scans import Scans, Series

_MOST_NUMBERS = 20_000_000
_NUMBERS_AT_ONCE = 2_000_000
# Relative to a field's variance. It keeps a smooth field's covariance positive definite under tiny noise.
_JITTER = 1e-10


def _correlation(squared: Tensor, length: Tensor) -> Tensor:
    """The floor spares the processor its slow arithmetic on numbers next to zero."""
    return (squared * (-0.5 / length**2)).clamp(min=-60).exp()


class Likelihood:
    """Series of one field that share their positions and noise form a group, with one covariance matrix.

    All groups are padded to one size and factorised together. A draw holds the statistics by name; `tapers` and
    `spiral_grains` of each log; the `weights` of all branches; and the levels of `noise`.
    """

    def __init__(self, settings: SpruceSettings, data: Table, scans: Scans, device: torch.device) -> None:
        self._settings, self._scans, self._device = settings, scans, device
        self._values, groups = data["value"], defaultdict(list)
        # One more row stands for the padding. It has no noise, and nor has a branch.
        sigma, fields = np.zeros(len(data) + 1), np.full(len(data) + 1, "", object)
        stated = data["sigma"]
        for one in scans.series:
            sigma[one.rows], fields[one.rows] = stated[one.rows], FIELDS[one.field]
            groups[one.field, one.x.tobytes(), np.nan_to_num(stated[one.rows]).tobytes()].append(one)
        self.noise = Noise(sigma, fields, device, sorted)
        self._group(list(groups.values()))
        self._design()
        self._arrivals()

    def _tensor(self, values: np.ndarray | list[float]) -> Tensor:
        return torch.as_tensor(np.asarray(values), device=self._device)

    def _group(self, groups: list[list[Series]]) -> None:
        size, count = max(len(group[0].x) for group in groups), max(map(len, groups))
        self.workspace = len(groups) * size * max(size, count)
        if self.workspace > _MOST_NUMBERS:
            most = math.isqrt(_MOST_NUMBERS // len(groups))
            raise InputError(
                f"these logs take too much memory. Thin each to {most} sections, or use the same x on all."
            )
        index = np.full((len(groups), size, count), len(self._values))
        squared, fixed = np.full((len(groups), size, size), 1e12), np.tile(np.eye(size), (len(groups), 1, 1))
        counts = np.zeros((len(groups), size))
        for number, group in enumerate(groups):
            x, own = group[0].x, slice(len(group[0].x))
            index[number, own, : len(group)] = np.column_stack([one.rows for one in group])
            parts = self._scans.unknown_parts(group[0], x)
            squared[number, own, own] = (x - x[:, None]) ** 2
            fixed[number, own, own] = parts @ parts.T
            counts[number, own] = len(group)
        self._squared, self._fixed, self._counts = map(self._tensor, (squared, fixed, counts))
        self._index, self._fields = self._tensor(index), self._tensor([group[0].field for group in groups])
        # For each row, its index in the groups. A branch's is any.
        positions = np.zeros(len(self._values) + 1, int)
        positions[index.ravel()] = np.arange(index.size)
        self._positions = self._tensor(positions[:-1])

    def _design(self) -> None:
        """A row's mean is its series' mean, a slope about the series' middle, and the swellings within reach."""
        scans, size = self._scans, len(self._values) + 1
        centred, arm, slope = np.zeros(size), np.zeros(size), np.zeros(size, int)
        first = np.cumsum([0, *map(len, scans.branches)])
        pairs = [np.zeros((3, 0))]
        for one in scans.series:
            centred[one.rows], arm[one.rows] = (
                self._values[one.rows] - self._values[one.rows].mean(),
                one.x - one.x.mean(),
            )
            slope[one.rows] = 5 * one.log + one.shape
            if one.is_stretch:
                distance = one.x[:, None] - scans.branches[one.log]
                row, branch = np.nonzero(np.abs(distance) < self._settings.branch_reach / 2 * (1 - 1e-6))
                pairs.append(np.stack([one.rows[row], first[one.log] + branch, distance[row, branch]]))
        row, branch, distance = np.hstack(pairs)
        self._centred, self._arm, self._slope, self._distance = map(self._tensor, (centred, arm, slope, distance))
        self._row, self._branch, self._first = self._tensor(row).long(), self._tensor(branch).long(), first

    def _arrivals(self) -> None:
        gaps, ends = [np.zeros(0)], []
        for positions, (start, end) in zip(self._scans.branches, self._scans.windows, strict=True):
            if len(positions):
                gaps.append(np.diff(positions))
                ends += [positions[0] - start, end - positions[-1]]
        self._gaps, self._ends = (self._tensor(np.log(np.clip(one, 1e-6, None))) for one in (np.hstack(gaps), ends))

    def _residuals(self, draw: Draws) -> Tensor:
        """(groups, sections, series), zero in the padding."""
        slopes = growth.trends(self._settings, draw["tapers"], draw["spiral_grains"]).flatten()
        residuals = self._centred - self._arm * slopes.index_select(0, self._slope)
        if len(self._row):
            shape = growth.swelling(self._distance, draw["branch_width"], self._settings.branch_reach)
            residuals = residuals.index_add(0, self._row, -shape * draw["weights"].index_select(0, self._branch))
        return residuals.index_select(0, self._index.flatten()).view(self._index.shape)

    def _sigma(self, draws: Draws) -> Tensor:
        return self.noise.sigma(self.noise.levels(draws))

    def _root(self, draw: Draws) -> Tensor:
        def of_groups(names: list[str]) -> Tensor:
            return torch.stack([draw[name] for name in names]).index_select(0, self._fields)[:, None]

        variance = of_groups([f"{field}_sd" for field in FIELDS]).square()
        correlation = _correlation(self._squared, of_groups([f"{field}_length" for field in FIELDS])[..., None])
        sigma = self._sigma(draw).index_select(0, self._index[..., 0].flatten()).view(self._counts.shape)
        diagonal = _JITTER * variance + sigma.square()
        return root(torch.addcmul(self._fixed, variance[..., None], correlation) + torch.diag_embed(diagonal))

    def of_shapes(self, draw: Draws) -> Tensor:
        """The logarithm of the paper's equation (23), with noise, summed over all series."""
        lower = self._root(draw)
        volume = (self._counts * (lower.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi) / 2)).sum()
        return -whiten(lower, self._residuals(draw)).square().sum() / 2 - volume

    def of_positions(self, draw: Draws) -> Tensor:
        """The log density of the branches' positions under a stationary renewal process with log-normal gaps.

        With the gaps' density f, survival S and mean μ, a log gives S(first end) / μ × Π f(gap) × S(last end).
        """
        centre, spread = growth.log_moments(draw["branch_spacing"], draw["branch_spacing_sd"])
        gaps = -((self._gaps - centre) / spread).square() / 2 - self._gaps - (spread * math.sqrt(2 * math.pi)).log()
        # A floor, because erfc underflows where the prior's narrowest distributions meet a long end.
        ends = (torch.erfc((self._ends - centre) / (spread * math.sqrt(2))) / 2).clamp(min=1e-300).log()
        return gaps.sum() + ends.sum() - len(self._ends) / 2 * draw["branch_spacing"].log()

    def left_out(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """Each row less its mean given all the others, and its sd given them: (draws, rows). Not for a branch."""

        def one(draw: Draws) -> tuple[Tensor, Tensor]:
            inverse = whiten(self._root(draw), torch.diag_embed(torch.ones_like(self._counts)))
            residuals = self._residuals(draw).mT
            mean, variance = left_out((inverse.mT @ inverse)[:, None], residuals)
            errors, sd = (
                part.mT.flatten()[self._positions] for part in (residuals - mean, variance.sqrt().expand_as(mean))
            )
            return errors, sd

        size = max(1, _NUMBERS_AT_ONCE // (self.workspace * self._index.shape[2]))
        return torch.vmap(one, chunk_size=size)(dict(draws))

    def shapes(self, log: int, draws: Draws, x: Tensor) -> Tensor:
        """The `Shapes` of a measured log: a draw from the prior, kriged on to the data (Matheron's rule).

        Outside the window of its known branches it gets random ones.
        """
        settings, scans = self._settings, self._scans
        series = [one for one in scans.series if one.log == log]
        measured = np.unique(np.concatenate([np.zeros(0), *(one.x for one in series)]))
        positions, weights = growth.draw_branches(settings, draws)
        weights = weights * ((positions < scans.windows[log][0]) | (positions > scans.windows[log][1]))
        if len(known := self._tensor(scans.branches[log])):
            positions = torch.cat([positions, known.expand(len(positions), -1)], 1)
            weights = torch.cat([weights, draws["weights"][:, self._first[log] : self._first[log + 1]]], 1)
        slopes = growth.trends(settings, draws["tapers"][:, log], draws["spiral_grains"][:, log])
        both = growth.grow(settings, draws, slopes, positions, weights, torch.cat([x, self._tensor(measured)]))
        shapes = both[..., : len(x)].clone()
        for one in series:
            prior = both[:, one.shape, self._tensor(len(x) + measured.searchsorted(one.x))]
            shapes[:, one.shape] += self._krige(one, draws, self._tensor(self._values[one.rows]) - prior, x)
        return shapes

    def _krige(self, series: Series, draws: Draws, misfit: Tensor, x: Tensor) -> Tensor:
        """(draws, points): what to add to a prior draw that misses the series' values by `misfit` (draws, sections)."""
        field, own = FIELDS[series.field], self._tensor(series.x)
        noise = self._sigma(draws)[..., self._tensor(series.rows)]
        misfit = misfit - noise * torch.randn_like(misfit)
        level = misfit.mean(1, keepdim=True)
        parts = self._tensor(self._scans.unknown_parts(series, np.concatenate([series.x, x.cpu().numpy()])))
        squared, fixed = (torch.cat([own, x])[:, None] - own) ** 2, parts @ parts[: len(own)].T

        def one(sd: Tensor, length: Tensor, noise: Tensor, misfit: Tensor) -> Tensor:
            among, between = (fixed + sd**2 * _correlation(squared, length)).split([len(own), len(x)])
            lower = root(among + (noise**2 + _JITTER * sd**2).diag())
            return between @ torch.cholesky_solve(misfit[:, None], lower)[:, 0]

        each = draws[f"{field}_sd"], draws[f"{field}_length"], noise.expand_as(misfit), misfit - level
        return level + torch.vmap(one, chunk_size=max(1, _NUMBERS_AT_ONCE // squared.numel()))(*each)
