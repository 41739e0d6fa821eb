"""Noise that is correlated in space (Hoppe 2025, equations 2.16 to 2.18), at a cost that is linear in the readings.

    e ~ N(0, s² Γ),   Γ = (D + ρ K(ℓ)) / (1 + ρ),

with independent errors D and a correlation K of the length ℓ. Many readings are first averaged over a few hundred
patches, and Γ is that of the averages. A smooth signal loses next to nothing by that, and the noise is modelled on the
scales at which it could pass for a signal. An error that is shorter than a patch becomes part of D.

The level s is integrated out exactly, and the kernel, ℓ and ρ are summed over a grid. For a signal that is linear in a
few coordinates, each node of the grid needs one small matrix, so the likelihood never touches the readings again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.special import softmax
from torch import Tensor

from zoo.likelihoods.noise import HeavyTails

# Correlations that fall to 1/e at r = 1, and the ratio of neighbouring lengths on the grid. A smoother kernel has its
# length told more sharply. The last has a long tail, for errors on several scales.
_KERNELS: tuple[tuple[Callable[[np.ndarray], np.ndarray], float], ...] = (
    (lambda r: np.exp(-(r**2)), 1.35),
    (lambda r: (1 + 2.146 * r) * np.exp(-2.146 * r), 1.8),
    (lambda r: np.exp(-r), 2.5),
    (lambda r: (1 + 6.389 * r**2) ** -0.5, 2.0),
)
_RATIOS = 2.0 ** np.arange(-7, 15)
_INDEPENDENT_SHARE = 0.2
_MOST_NODES = 24
# Of the distance across the measured area.
_SHORT = 0.25
KNOWN = 10**8
"""The degrees of freedom of a level that is known."""


def patches(points: np.ndarray, most: int) -> np.ndarray:
    """Each point's patch (points,), of at most that many. They are compact, and hold about equally many points."""
    found, waiting, number = np.empty(len(points), int), [(np.arange(len(points)), min(most, len(points)))], 0
    while waiting:
        members, count = waiting.pop()
        if count == 1:
            found[members], number = number, number + 1
            continue
        own, cut = points[members], len(members) * (count // 2) // count
        order = members[own[:, own.std(0).argmax()].argsort(kind="stable")]
        waiting += [(order[cut:], count - count // 2), (order[:cut], count // 2)]
    return found


@dataclass(frozen=True, eq=False)
class Series:
    """Averages of one component, at `centres` (patches, 3), of `counts` readings with the relative sd `sigma`."""

    centres: np.ndarray
    sigma: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True, eq=False)
class Nodes:
    """Of the grid: each one's kernel (the first is none), its ρ, and the logarithm of its weight."""

    kernels: np.ndarray
    ratios: np.ndarray
    log_weights: np.ndarray

    def resampled(self, scores: np.ndarray) -> "Nodes":
        """A few whose sum stands for that of all, by systematic resampling from the log posterior `scores`."""
        shares = softmax(0.6 * scores)  # flattened, so that they also serve where the scores are a little off
        picks = np.searchsorted(shares.cumsum(), (np.arange(_MOST_NODES) + 0.5) / _MOST_NODES)
        kept, counts = np.unique(picks, return_counts=True)
        expected = _MOST_NODES * shares[kept]
        weights = self.log_weights[kept] + np.log(np.where(expected < 1, counts / expected, 1))
        return Nodes(self.kernels[kept], self.ratios[kept], weights)


@dataclass(frozen=True, eq=False)
class Survey:
    """The probable nodes among those that are `short` beside the measured area, and among the `long` ones, if their
    probability `long_share` is not negligible."""

    short: Nodes
    long: Nodes | None
    long_share: float


@dataclass(frozen=True, eq=False)
class Marginal:
    """The likelihood of residuals X c, where each record has its columns X and its coordinates c.

    grams: Xᵀ Γ⁻¹ X (nodes, records, columns, columns), without what the nuisance explains, over the square of the
    level's scale. constants: (nodes,). exponent: (ν + n) / 2.
    """

    grams: Tensor
    constants: Tensor
    freedom: float
    exponent: float

    def squares(self, coordinates: Tensor) -> Tensor:
        """(..., records, columns) → (..., nodes)."""
        return (self._stacked(coordinates) * coordinates[..., None, :]).sum((-3, -1)).clamp(min=0)

    def _stacked(self, coordinates: Tensor) -> Tensor:
        product = torch.einsum("...ri,rij->...rj", coordinates, self._side_by_side)
        return product.unflatten(-1, (len(self.grams), -1))

    @cached_property
    def _side_by_side(self) -> Tensor:
        return self.grams.permute(1, 2, 0, 3).flatten(2).contiguous()

    def terms(self, squares: Tensor) -> Tensor:
        return self.constants - self.exponent * (squares / self.freedom).log1p()

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.terms(self.squares(coordinates)).logsumexp(-1)

    def weights(self, coordinates: Tensor) -> Tensor:
        """w (nodes,) such that Σ w grams is the precision of the residuals near these coordinates."""
        squares = self.squares(coordinates)
        return self.terms(squares).softmax(-1) * 2 * self.exponent / (self.freedom + squares)


class CorrelatedNoise:
    """The noise of `records`, each a list of series whose rows follow one another. Series are independent.

    nuisance: for each record, columns (rows, any) whose amounts have a flat prior, such as rigid motions.
    scale, freedom: s² is inverse-gamma about scale², with that many degrees of freedom.
    correlated: if not, Γ = D.
    """

    def __init__(
        self,
        records: Sequence[Sequence[Series]],
        nuisance: Sequence[np.ndarray],
        scale: float,
        freedom: int,
        *,
        correlated: bool,
    ) -> None:
        self.records, self.scale, self.freedom = records, scale, freedom
        every = [one for record in records for one in record]
        self.typical_count = float(np.concatenate([one.counts for one in every]).mean())
        self._axes = [_independent(columns) for columns in nuisance]
        self._nuisance = [columns @ axes for columns, axes in zip(nuisance, self._axes, strict=True)]
        self.count = sum(columns.shape[0] - columns.shape[1] for columns in self._nuisance)
        largest = max(every, key=lambda one: len(one.centres))
        self._across = float(np.linalg.norm(np.ptp(largest.centres, axis=0)))
        self._lengths = [(0, 0.0)] + (_lengths(largest) if correlated else [])
        self._spectra: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}

    def _spectrum(self, kernel: int, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """λ and U of D^-½ K D^-½. Components that were measured at the same points share them."""
        shares = np.sqrt(np.mean(series.sigma**2) * series.counts / self.typical_count) / series.sigma
        if (key := (kernel, series.centres.tobytes() + shares.round(9).tobytes())) not in self._spectra:
            kind, length = self._lengths[kernel]
            correlation = _KERNELS[kind][0](cdist(series.centres, series.centres) / length)
            values, vectors = eigh(
                np.where(correlation > 1e-30, correlation, 0) * np.outer(shares, shares), driver="evd"
            )
            self._spectra[key] = values.clip(0), vectors
        return self._spectra[key]

    def _whole(
        self, kernel: int, ratios: np.ndarray, record: int, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Xᵀ Γ⁻¹ X (ratios, ...) with the nuisance before the `columns`, and log det Γ (ratios,)."""
        series, parts, values = self.records[record], [], []
        root = np.concatenate([one.sigma / np.sqrt(one.counts) for one in series])
        scaled = np.hstack([self._nuisance[record], columns]) / root[:, None]
        for one, part in zip(series, np.split(scaled, np.cumsum([len(one.sigma) for one in series])[:-1]), strict=True):
            spectrum, vectors = self._spectrum(kernel, one) if kernel else (np.zeros(len(part)), None)
            values.append(spectrum)
            parts.append(part if vectors is None else vectors.T @ part)
        variances = (1 + np.outer(ratios, np.concatenate(values))) / (1 + ratios[:, None])
        turned = np.vstack(parts)
        grams = np.array([(white := turned / np.sqrt(one)[:, None]).T @ white for one in variances])
        return grams, np.log(variances * root**2).sum(1)

    def without_nuisance(self, record: int, columns: np.ndarray) -> np.ndarray:
        """Less their least-squares fit by it."""
        return np.asarray(columns - self._nuisance[record] @ (self._nuisance[record].T @ columns))

    def products(self, nodes: Nodes, columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The `grams` of a `Marginal` for each record's `columns` (rows, columns), and the log determinants."""
        size = columns[0].shape[1]
        grams, volumes = np.empty((len(nodes.ratios), len(columns), size, size)), np.zeros(len(nodes.ratios))
        for kernel in np.unique(nodes.kernels):
            own = nodes.kernels == kernel
            for record, given in enumerate(columns):
                # Taking it off first keeps the digits, where a rigid motion is far larger than the noise.
                rest = self.without_nuisance(record, given) / self.scale
                (whole, volume), count = (
                    self._whole(kernel, nodes.ratios[own], record, rest),
                    self._axes[record].shape[1],
                )
                first, cross = whole[:, :count, :count], whole[:, :count, count:]
                grams[own, record] = whole[:, count:, count:] - cross.mT @ np.linalg.solve(first, cross)
                volumes[own] += volume + np.linalg.slogdet(first).logabsdet
        return grams, volumes

    def marginal(self, nodes: Nodes, columns: Sequence[np.ndarray], device: torch.device) -> Marginal:
        grams, volumes = self.products(nodes, columns)
        normaliser = HeavyTails(self.count, self.freedom).log_normaliser
        constants = nodes.log_weights - volumes / 2 + normaliser - self.count * math.log(math.tau * self.scale**2) / 2
        tensors = (torch.as_tensor(one, device=device) for one in (grams, constants))
        return Marginal(next(tensors), next(tensors), self.freedom, (self.freedom + self.count) / 2)

    def _grid(self, kernel: int) -> Nodes:
        """The prior: even over the kinds of kernel, and over the logarithms of ℓ and ρ."""
        if not kernel:
            return Nodes(np.zeros(1, int), np.zeros(1), np.log([_INDEPENDENT_SHARE if self._lengths[1:] else 1]))
        alike = sum(kind == self._lengths[kernel][0] for kind, _ in self._lengths[1:])
        weight = (1 - _INDEPENDENT_SHARE) / (len(_KERNELS) * alike * len(_RATIOS))
        return Nodes(np.full(len(_RATIOS), kernel), _RATIOS, np.full(len(_RATIOS), math.log(weight)))

    def survey(self, columns: Sequence[np.ndarray]) -> Survey:
        """Each record's first column is the data, and the others are its slopes by standard normal unknowns."""
        grids = [self._grid(kernel) for kernel in range(len(self._lengths))]
        if len(grids) == 1:
            return Survey(grids[0], None, 0.0)
        whole = Nodes(*(np.concatenate(one) for one in zip(*(vars(one).values() for one in grids), strict=True)))
        scores = whole.log_weights + np.concatenate([self._evidence(*self.products(one, columns))[0] for one in grids])
        is_long = self.lengths(whole)[0] > _SHORT * self._across
        share = float(softmax(scores)[is_long].sum())
        short = whole.resampled(np.where(is_long, -np.inf, scores))
        return Survey(short, whole.resampled(np.where(is_long, scores, -np.inf)) if share > 1e-3 else None, share)

    def linear_fits(self, nodes: Nodes, columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For `columns` as in `survey`: each node's probability, and Xᵀ (s² Γ)⁻¹ X at its best level."""
        grams, volumes = self.products(nodes, columns)
        scores, levels = self._evidence(grams, volumes)
        return softmax(nodes.log_weights + scores), grams.sum(1) / levels[..., None]

    def _evidence(self, grams: np.ndarray, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log p(data | node) (nodes,) up to a constant, with the unknowns integrated out, at the best s² (nodes, 1)."""
        gram = grams.sum(1)
        values, vectors = np.linalg.eigh(gram[:, 1:, 1:])
        values, overlaps = values.clip(0), (gram[:, :1, 1:] @ vectors)[:, 0] ** 2
        level = (self.freedom + gram[:, :1, 0]) / (self.freedom + self.count)
        for step in range(20):
            squares = self.freedom + (gram[:, 0, 0] - (overlaps / (values + level)).sum(1)).clip(0)
            if step < 19:
                left = (squares - (level * overlaps / (values + level) ** 2).sum(1)).clip(self.freedom)
                level = (left / (self.freedom + self.count - (values / (values + level)).sum(1)).clip(1))[:, None]
        volumes = volumes + np.log1p(values / level).sum(1) + (self.freedom + self.count) * np.log(level[:, 0])
        return -(squares / level[:, 0] + volumes) / 2, level

    def amounts(self, nodes: Nodes, node: int, record: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nuisance's most probable amounts (any, columns) in each column, and a root of their covariance / s²."""
        axes = self._axes[record]
        whole, count = self._whole(nodes.kernels[node], nodes.ratios[[node]], record, columns)[0][0], axes.shape[1]
        covariance = np.linalg.inv(whole[:count, :count])
        return axes @ covariance @ whole[:count, count:], axes @ np.linalg.cholesky(covariance)

    def lengths(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """Each node's ℓ, and the ratio to its neighbours on the grid."""
        kinds, lengths = zip(*(self._lengths[kernel] for kernel in nodes.kernels), strict=True)
        return np.array(lengths), np.array([_KERNELS[kind][1] for kind in kinds])


def _independent(columns: np.ndarray) -> np.ndarray:
    """T such that `columns` T is an orthonormal basis of their span."""
    _, strengths, directions = np.linalg.svd(columns, full_matrices=False)
    kept = strengths > 1e-7 * max(strengths.max(initial=0), 1)
    return np.asarray(directions[kept].T / strengths[kept])


def _lengths(series: Series) -> list[tuple[int, float]]:
    """Each kind of kernel, from the spacing of the patches to the distance across them all."""
    distances = cdist(series.centres, series.centres)
    longest = float(distances.max())
    shortest = max(0.7 * float(np.median(np.where(distances > 0, distances, longest).min(1))), longest / 300)
    return [
        (kind, float(length))
        for kind, (_, step) in enumerate(_KERNELS)
        for length in np.exp(np.arange(math.log(shortest), math.log(longest * step) - 0.3, math.log(step)))
    ]
