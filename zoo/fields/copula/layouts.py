"""Ways to lay out the scores z of independent specimens for log N(z; 0, Σ). All are exact; their costs differ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.fields.copula.precision import Gradient, half_log_determinant, precision
from zoo.fields.coregional import CoregionalKernel, RowPairs

_FAR = 1e100


@dataclass(frozen=True)
class Sites:
    """Where each row was measured: its `specimen` and `property` (rows,), counted from 0, and `points` (rows, d)."""

    specimen: np.ndarray
    property: np.ndarray
    points: np.ndarray


class Solution(Protocol):
    """log det Σ, and the `weights` Σ⁻¹ z (rows,)."""

    log_determinant: Tensor
    weights: Tensor

    def diagonal(self) -> Tensor:
        """(rows,), of Σ⁻¹."""

    def solve(self, rows: Tensor, vectors: Tensor) -> Tensor:
        """Σ⁻¹ `vectors` (len(rows), columns) within one specimen, whose `rows` these are."""

    def gradient(self) -> Gradient:
        """Of log N(z; 0, Σ)."""


def _count_within(*keys: np.ndarray) -> np.ndarray:
    """How many earlier rows have the same keys."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).cumcount().to_numpy()


def _geometry(points: np.ndarray, group: np.ndarray, slot: np.ndarray, device: torch.device) -> tuple[Tensor, Tensor]:
    """The points (groups, slots, d) and their distances (groups, slots, slots). An empty slot is far from the rest."""
    slots = np.full((group.max() + 1, slot.max() + 1, points.shape[1]), np.nan)
    slots[group, slot] = points
    distances = np.nan_to_num(np.linalg.norm(slots[:, :, None] - slots[:, None], axis=-1), nan=_FAR)
    distances *= 1 - np.eye(slots.shape[1])
    return torch.as_tensor(slots, device=device), torch.as_tensor(distances, device=device)


class Grid:
    """Every property at every point, with the values that were not measured taken out again.

    If the grid is `shared`, it holds the points of all specimens and is factorised once. Otherwise each specimen
    has its own. A repeated measurement is a further point at the same coordinates.
    """

    def __init__(self, sites: Sites, shared: bool) -> None:
        self._sites, none = sites, np.zeros_like(sites.specimen)
        self._grid, self._column = (none, sites.specimen) if shared else (sites.specimen, none)
        repeat = _count_within(sites.specimen, sites.property, *sites.points.T)
        keys, key = np.unique(np.column_stack([self._grid, sites.points, repeat]), axis=0, return_inverse=True)
        self._slot = _count_within(keys[:, 0])[key]
        self.shape = tuple(int(one.max()) + 1 for one in (self._grid, sites.property, self._slot, self._column))
        grids, properties, points, columns = self.shape
        self.gaps = properties * points - int(np.bincount(sites.specimen).min())
        self.size = grids * properties * points * max(points, columns * self.gaps)
        self.cost = grids * properties * points * (points**2 + columns * self.gaps * (4 * points + 3 * self.gaps))

    def prepare(self, device: torch.device) -> None:
        grids, properties, points, columns = self.shape
        position = np.ravel_multi_index((self._grid, self._sites.property, self._slot, self._column), self.shape)
        source = np.full(self.shape, len(position))
        source.flat[position] = np.arange(len(position))
        self.position, self.source = (
            torch.as_tensor(position, device=device),
            torch.as_tensor(source.ravel(), device=device),
        )
        slots, distances = _geometry(self._sites.points, self._grid, self._slot, device)
        self.points, self.distances = slots[:, None], distances[:, None]
        self.even = torch.allclose(distances[:, 1:, 1:], distances[:, :-1, :-1], rtol=1e-9, atol=0)
        grid, cell, column = np.nonzero(source.reshape(grids, -1, columns) == len(position))
        units = np.zeros((grids, properties * points, columns, self.gaps))
        units[grid, cell, column, _count_within(grid, column)] = 1
        self.units = torch.as_tensor(units, device=device)
        self.padding = torch.diag_embed(1 - self.units.sum(1))

    def solve(self, kernel: CoregionalKernel, scores: Tensor) -> Solution:
        return _GridSolution(self, kernel, scores)


class _GridSolution:
    """Without its missing values m, a specimen has the precision W − V Vᵀ, where V Vᵀ = W_:m W_mm⁻¹ W_m:, and the
    determinant det Σ det W_mm."""

    def __init__(self, grid: Grid, kernel: CoregionalKernel, scores: Tensor) -> None:
        self._grid, self._precision = grid, precision(kernel, grid.points, grid.distances, grid.even)
        z = torch.cat([scores, scores.new_zeros(1)]).index_select(0, grid.source).view(grid.shape)
        self._vectors = weights = self._precision.solve(z)
        self.log_determinant = grid.shape[3] * self._precision.log_determinant
        if grid.gaps:
            columns = self._precision.solve(grid.units.view(*grid.shape[:3], -1)).reshape(grid.units.shape)
            root = torch.linalg.cholesky_ex(torch.einsum("gisa,gisb->gsab", grid.units, columns) + grid.padding).L
            halves = torch.linalg.solve_triangular(root, columns.permute(0, 2, 3, 1), upper=False)
            self._lost = halves.permute(0, 3, 1, 2).unflatten(1, grid.shape[1:3])
            weights = weights - (self._lost * (self._lost * z[..., None]).sum((1, 2), keepdim=True)).sum(-1)
            self._vectors = torch.cat([weights, self._lost.flatten(3)], 3)
            self.log_determinant = self.log_determinant + 2 * half_log_determinant(root)
        self.weights = weights.flatten().index_select(0, grid.position)

    def diagonal(self) -> Tensor:
        whole = self._precision.diagonal()[..., None].expand(self._grid.shape)
        return (whole - self._lost.square().sum(-1) if self._grid.gaps else whole).flatten()[self._grid.position]

    def solve(self, rows: Tensor, vectors: Tensor) -> Tensor:
        _, properties, points, columns = self._grid.shape
        position, cells = self._grid.position[rows], properties * points
        grid, column, cell = (
            int(position[0]) // (cells * columns),
            int(position[0]) % columns,
            position // columns % cells,
        )

        def times(matrix: Callable[[Tensor, slice], Tensor], values: Tensor) -> Tensor:
            whole = values.new_zeros(cells, values.shape[1]).index_copy_(0, cell, values)
            return matrix(whole.view(1, properties, points, -1), slice(grid, grid + 1)).flatten(0, 2)[cell]

        def roughly(values: Tensor) -> Tensor:
            solved = times(self._precision.solve, values)
            if not self._grid.gaps:
                return solved
            lost = self._lost[grid, :, :, column].flatten(0, 1)[cell]
            return solved - lost @ (lost.T @ values)

        # Without a nugget the differences above cancel, and a prediction's variance is too small to bear that.
        first = roughly(vectors)
        return first + roughly(vectors - times(self._precision.undo, first))

    def gradient(self) -> Gradient:
        quadratic, volume = self._precision.quadratic_gradient(self._vectors), self._precision.determinant_gradient()
        return {part: (quadratic[part] - self._grid.shape[3] * volume[part]) / 2 for part in quadratic}


class Scattered:
    """One dense matrix a specimen, for properties that are mostly measured at different points."""

    def __init__(self, sites: Sites) -> None:
        self._sites, self._slot = sites, _count_within(sites.specimen)
        self.shape = (int(sites.specimen.max()) + 1, int(self._slot.max()) + 1)
        self.size = self.shape[0] * self.shape[1] ** 2
        self.cost = self.size * self.shape[1]

    def prepare(self, device: torch.device) -> None:
        sites = self._sites
        members = np.zeros((*self.shape, sites.property.max() + 1))
        members[sites.specimen, self._slot, sites.property] = 1
        slots, distances = _geometry(sites.points, sites.specimen, self._slot, device)
        self.pairs = RowPairs(slots, slots, distances, *[slots.new_tensor(members)] * 2)
        self.position = torch.as_tensor(np.ravel_multi_index((sites.specimen, self._slot), self.shape), device=device)

    def solve(self, kernel: CoregionalKernel, scores: Tensor) -> Solution:
        return _ScatteredSolution(self, kernel, scores)


class _ScatteredSolution:
    def __init__(self, layout: Scattered, kernel: CoregionalKernel, scores: Tensor) -> None:
        self._layout, self._parts, pairs = layout, kernel.mixture.parts(), layout.pairs
        smooth, self._correlations = kernel.by_rows(pairs)
        covariance = smooth + torch.diag_embed(pairs.members @ kernel.mixture.nugget + pairs.padding)
        root = torch.linalg.cholesky_ex(covariance).L
        z = scores.new_zeros(pairs.padding.numel()).index_add(0, layout.position, scores).view(*layout.shape, 1)
        self._inverse = torch.cholesky_inverse(root)
        self._weights = self._inverse @ z
        self.weights = self._weights.flatten().index_select(0, layout.position)
        self.log_determinant = 2 * half_log_determinant(root)

    def diagonal(self) -> Tensor:
        return self._inverse.diagonal(dim1=-2, dim2=-1).flatten()[self._layout.position]

    def solve(self, rows: Tensor, vectors: Tensor) -> Tensor:
        specimen = int(self._layout.position[rows[0]]) // self._layout.shape[1]
        return self._inverse[specimen, : len(rows), : len(rows)] @ vectors

    def gradient(self) -> Gradient:
        pairs, by_entry = self._layout.pairs, (self._weights * self._weights.mT - self._inverse) / 2
        members = pairs.members.flatten(0, 1).T
        found = {"nugget": members @ by_entry.diagonal(dim1=-2, dim2=-1).flatten()}
        if own := self._correlations.get("own"):
            within = (by_entry * pairs.same)[..., None, :]
            values, slope = (members @ (within * one).sum(-1).flatten() for one in (own.values, own.slope))
            found |= {"variances": values, "lengths": self._parts["variances"] * slope}
        if shared := self._correlations.get("shared"):
            loadings = pairs.members @ self._parts["loadings"]
            values, slope = ((by_entry * one) @ loadings for one in (shared.values, shared.slope))
            found |= {"loadings": 2 * members @ values.flatten(0, 1), "shared_length": (slope * loadings).sum()}
        return found


def cheapest(sites: Sites) -> Grid | Scattered:
    """The layout that needs the fewest operations. It holds no large array until it is prepared."""
    layouts: list[Grid | Scattered] = [Grid(sites, shared=True), Grid(sites, shared=False), Scattered(sites)]
    return min(layouts, key=lambda one: one.cost)
