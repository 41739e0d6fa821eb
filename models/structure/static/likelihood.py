"""The readings as averages over patches, and their likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor

from zoo.errors import InputError
from zoo.likelihoods.correlated import KNOWN, CorrelatedNoise, Marginal, Series, Survey, patches

from .cards import StaticSettings
from .forward import Forward
from .readings import Readings
from .rigid import RigidMotion
from .screening import Family, Screened

# The prior of a field's noise is vague above this share of its signal.
_LEAST_NOISE = 1e-4
_GAUGE_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class Record:
    """One `case` of a family: the `averages` (patches, rows) of the rows, and the `matrix` that reads them."""

    case: int
    series: list[Series]
    averages: csr_array
    matrix: csr_array


class Averaged:
    """A family's kept rows, in a record for each case, with their `noise`.

    sigma: each row's noise (rows,), up to the common level. known: whether that level is 1.
    """

    def __init__(
        self,
        family: Family,
        readings: Readings,
        screened: Screened,
        stated: np.ndarray,
        size: float,
        rigid: RigidMotion,
        settings: StaticSettings,
    ) -> None:
        self.family, self.rows = family, family.rows[screened.kept[family.rows]]
        if not len(self.rows):
            raise InputError(f"every point of the {family.name}s is an outlier in one of its components.")
        self.correlated = settings.noise_model == "correlated" or (family.is_field and settings.noise_model is None)
        self.correlated &= max(len(np.unique(readings.point[one])) for one in family.series) > 2
        self.known = not self.correlated and not np.isnan(stated[self.rows]).any()
        own = screened.sigma if family.is_field else np.full(len(stated), settings.noise * size)
        self.sigma = own if self.correlated and family.is_field else np.where(np.isnan(stated), own, stated)
        self.records = []
        for case in np.unique(readings.case[self.rows]):
            series = [rows[screened.kept[rows]] for rows in family.series if readings.case[rows[0]] == case]
            self.records.append(
                self._record(int(case), [one for one in series if len(one)], readings, settings.patches)
            )
        motions = rigid.columns(readings)
        nuisance = [one.averages @ motions @ rigid.spans[one.case] for one in self.records]
        scale, freedom = 1.0, KNOWN if self.known else _GAUGE_FREEDOM
        if family.is_field and not self.known:
            scale, freedom = min(_LEAST_NOISE * size / float(np.median(self.sigma[self.rows])), 0.3), 1
        self.noise = CorrelatedNoise(
            [one.series for one in self.records], nuisance, scale, freedom, correlated=self.correlated
        )
        self._readings, self._residual = readings, screened.residual

    def _record(self, case: int, series: list[np.ndarray], readings: Readings, most: int) -> Record:
        found, rows, columns, weights, start = [], [], [], [], 0
        for own in series:
            where = readings.points[readings.point[own]]
            patch, precision = patches(where, most), self.sigma[own] ** -2
            counts, totals = np.bincount(patch), np.bincount(patch, precision)
            centres = np.column_stack([np.bincount(patch, one) / counts for one in where.T])
            found.append(Series(centres, np.sqrt(counts / totals), counts))
            rows.append(start + patch)
            columns.append(own)
            weights.append(precision / totals[patch])
            start += len(counts)
        entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
        averages = csr_array(entries, (start, len(self.sigma)))
        return Record(case, found, averages, readings.matrix(averages))

    @cached_property
    def scatter(self) -> float:
        """The mean square of the residuals about their patches' means, in units of `sigma`."""
        total = 0.0
        for record in self.records:
            entries = record.averages.tocoo()
            left = self._residual[entries.col] - (record.averages @ self._residual)[entries.row]
            total += float(np.square(left / self.sigma[entries.col]).sum())
        return total / len(self.rows)

    @cached_property
    def area(self) -> float:
        """That a point stands for, from the distance to its twelfth neighbour."""
        where = self._readings.points[np.unique(self._readings.point[max(self.family.series, key=len)])]
        count = min(12, len(where) - 1)
        distances = KDTree(where).query(where[:: 1 + len(where) // 500], [count + 1])[0]
        return float(np.pi * np.median(distances) ** 2 / count)


class Term:
    """A family's likelihood about the unknowns at which it was made. A record's columns are the residual there, and
    minus what it reads of each coordinate; so theirs are 1 and the coordinates' change. Its `linear` columns are
    the data and their slopes by the unknowns, in the linearised model."""

    def __init__(
        self,
        averaged: Averaged,
        forward: Forward,
        unknowns: np.ndarray,
        values: np.ndarray,
        survey: Survey | None = None,
    ) -> None:
        self.averaged, self.cases = averaged, [one.case for one in averaged.records]
        coordinates, slopes = forward.linearised(unknowns)
        self.columns, self.linear = [], []
        for record in averaged.records:
            design = forward.design(record.matrix, record.case)
            residual, sensitivity = (
                record.averages @ values - design @ coordinates[record.case],
                design @ slopes[record.case],
            )
            self.columns.append(np.column_stack([residual, -design]))
            self.linear.append(np.column_stack([residual + sensitivity @ unknowns, sensitivity]))
        centre = forward.meshes.structure.centre
        self.survey = survey or averaged.noise.survey(self.linear)
        self.nodes = self.survey.short
        self.marginal: Marginal = averaged.noise.marginal(self.nodes, self.columns, centre.device)
        self._origin = centre.new_tensor(coordinates[self.cases])
        self._cases = torch.as_tensor(self.cases, device=centre.device)

    def changes(self, coordinates: Tensor) -> Tensor:
        """(..., cases, size + 1) → (..., records, size + 2)."""
        return torch.nn.functional.pad(coordinates.index_select(-2, self._cases) - self._origin, (1, 0), value=1.0)

    def __call__(self, coordinates: Tensor) -> Tensor:
        return self.marginal(self.changes(coordinates))

    def weights(self, coordinates: np.ndarray) -> np.ndarray:
        return self.marginal.weights(self.changes(self._origin.new_tensor(coordinates))).cpu().numpy()

    def normal_equations(self, coordinates: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton precision of the unknowns, and the gradient."""
        gram = np.tensordot(self.weights(coordinates), self.marginal.grams.cpu().numpy(), 1)[:, 1:]
        changes, own = self.changes(self._origin.new_tensor(coordinates)).cpu().numpy(), slopes[self.cases]
        return (own.mT @ gram[..., 1:] @ own).sum(0), -(own.mT @ gram @ changes[..., None]).sum(0)[:, 0]

    def sizes(self, coordinates: np.ndarray, vectors: np.ndarray, interpolation: csr_array) -> np.ndarray:
        """The squared size (columns,) of `vectors` (unknowns, columns, cases), over the noise at `coordinates`."""
        columns = [one.matrix @ interpolation @ vectors[..., one.case] for one in self.averaged.records]
        grams = self.averaged.noise.products(self.nodes, columns)[0]
        return np.asarray(np.einsum("k,krcc->c", self.weights(coordinates), grams))

    def noise_draws(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For coordinates (draws, cases, size + 1), draws of what was integrated out: the level s of the averages, the
        factor on `sigma` that is one row's noise, and the length ℓ of that noise.

        Errors with the variances v_i and the lengths ℓ_i have ℓ² = Σ v_i ℓ_i² / Σ v_i. For those that are shorter than
        a patch, π v ℓ² is the variance of a patch's mean times its area.
        """
        rng, noise, many = np.random.default_rng(0), self.averaged.noise, len(coordinates) > 1
        changes = self.changes(self._origin.new_tensor(coordinates))
        squares = torch.cat([self.marginal.squares(part) for part in changes.split(200)])
        scores = self.marginal.terms(squares).cpu().numpy()
        node = (scores + many * rng.gumbel(size=scores.shape)).argmax(1)
        freedom = 2 * self.marginal.exponent
        spread = rng.chisquare(freedom, len(node)) if many else freedom
        variance = noise.scale**2 * (noise.freedom + squares.cpu().numpy()[np.arange(len(node)), node]) / spread
        if not self.averaged.correlated:
            return np.sqrt(variance), np.sqrt(variance), np.zeros(len(node))
        lengths, steps = (one[node] for one in noise.lengths(self.nodes))
        lengths = lengths * steps ** (many * rng.uniform(-0.5, 0.5, len(node)))
        ratio, of_patches = self.nodes.ratios[node], variance / noise.typical_count
        total = of_patches + self.averaged.scatter
        areas = (of_patches * ratio * lengths**2 + variance * self.averaged.area / np.pi) / (1 + ratio)
        return np.sqrt(variance), np.sqrt(total), np.sqrt(areas / total)


class Likelihood:
    def __init__(self, forward: Forward, terms: list[Term]) -> None:
        self.forward, self.terms = forward, terms

    def __call__(self, theta: Tensor, mesh_error: Tensor) -> Tensor:
        coordinates = self.forward(theta, mesh_error)
        first, *others = (term(coordinates) for term in self.terms)
        return sum(others, first)

    def best_fit(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior's maximum by Gauss-Newton steps, and its precision."""
        shares = np.array([0, *0.5 ** np.arange(7)])
        for _ in range(30):
            coordinates, slopes = self.forward.linearised(unknowns)
            parts = [term.normal_equations(coordinates, slopes) for term in self.terms]
            precision = np.eye(len(unknowns)) + sum(one[0] for one in parts)
            step = np.linalg.solve(precision, sum(one[1] for one in parts) - unknowns)
            tried = unknowns + np.outer(shares, step / max(np.abs(step).max() / 2, 1))
            x = self.forward.meshes.structure.centre.new_tensor(tried)
            best = int((self(x[:, :-1], x[:, -1]) - x.square().sum(1) / 2).nan_to_num(-np.inf).argmax())
            unknowns = tried[best]
            if not best or step @ precision @ step < 1e-3:
                break
        return unknowns, precision

    def basis_errors(
        self, unknowns: np.ndarray, exact: np.ndarray, reduced: list[Forward], at: np.ndarray
    ) -> np.ndarray:
        """For each of the `reduced` models, how far it is from the `exact` displacements (unknowns, draws, cases) at
        `unknowns` (draws, size + 1): in sds of the noise at `at`, as the root mean square over the unknowns."""
        gaps = [
            np.einsum("nm,dcm->ndc", one.basis, one.at(unknowns)[..., :-1], optimize=True) - exact for one in reduced
        ]
        coordinates, interpolation = self.forward.at(at[None])[0], self.forward.meshes.interpolation
        squares = np.sum([term.sizes(coordinates, np.hstack(gaps), interpolation) for term in self.terms], 0)
        return np.asarray(np.sqrt(squares.clip(0).reshape(len(reduced), -1).mean(1) / len(at)))
