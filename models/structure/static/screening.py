"""A first fit that outliers cannot pull, and the rows that lie far off it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from zoo.errors import InputError

from .cards import StaticSettings
from .forward import Forward
from .readings import FULL_FIELD, QUANTITIES, Readings
from .rigid import RigidMotion

_SAMPLE, _STEPS, _NEIGHBOURS = 4000, 12, 13
# In robust sds: about the fit, and about a point's neighbours.
_FAR, _FAR_FROM_NEIGHBOURS = 5.0, 4.5
_FINEST = 1e-5


@dataclass(frozen=True, eq=False)
class Screened:
    """For each row: whether it is `kept`, its `residual` and its `sigma`. `amounts` (cases, 6) are the rigid motions,
    and `step` is what the fit adds to the unknowns."""

    kept: np.ndarray
    residual: np.ndarray
    sigma: np.ndarray
    amounts: np.ndarray
    step: np.ndarray


@dataclass(frozen=True, eq=False)
class Family:
    """The usable `rows` of all displacements or of all strains, and its `series`: those of one case and quantity."""

    name: str
    rows: np.ndarray
    series: list[np.ndarray]
    is_field: bool


def families(readings: Readings) -> list[Family]:
    found, keys = [], readings.case * len(QUANTITIES) + readings.quantity
    for name, own in (("displacement", ~readings.is_strain), ("strain", readings.is_strain)):
        if (rows := np.flatnonzero(own & readings.on_mesh & readings.in_plane)).size:
            series = [rows[keys[rows] == key] for key in np.unique(keys[rows])]
            is_field = max(len(np.unique(readings.point[one])) for one in series) >= FULL_FIELD
            found.append(Family(name, rows, series, is_field))
    return found


def _robust_sd(values: np.ndarray) -> float:
    return float(np.median(np.abs(values))) / 0.6745


class Screening:
    """Iteratively reweighted least squares with a Cauchy loss, on a sample of the rows and the linearised model."""

    def __init__(
        self, readings: Readings, values: np.ndarray, sigma: np.ndarray, rigid: RigidMotion, settings: StaticSettings
    ) -> None:
        self._readings, self._rigid, self._stated = readings, rigid, sigma
        self.families, self._motions = families(readings), rigid.columns(readings)
        every, rng = [one for family in self.families for one in family.series], np.random.default_rng(0)
        most = max(_SAMPLE // len(every), 200)
        self._sample = sample = np.concatenate([rng.permutation(one)[:most] for one in every])
        self._matrix = readings.matrix(
            csr_array((np.ones(len(sample)), (np.arange(len(sample)), sample)), (len(sample), len(values)))
        )
        own = readings.case[sample, None]
        self._nuisance = np.hstack(
            [self._motions[sample] @ span * (own == case) for case, span in enumerate(rigid.spans)]
        )
        left = values[sample] - self._nuisance @ np.linalg.lstsq(self._nuisance, values[sample], rcond=1e-7)[0]
        if not np.abs(left).max() > 1e-9 * np.abs(values[sample]).max():
            raise InputError(
                "the data show no deformation: a rigid motion explains them all. Measure more points, or strains, or "
                "set the supports with fixed."
            )
        # Rows that share a noise level: their mask over all rows, their signal's size, and the least level.
        self._groups: list[tuple[np.ndarray, float]] = []
        self.sizes: dict[str, float] = {}
        for family in self.families:
            sizes = np.abs(left[np.isin(sample, family.rows)])
            size = float(np.sqrt(np.mean(sizes.clip(max=3 * np.quantile(sizes, 0.7) or None) ** 2)))
            self.sizes[family.name] = size = size or float(np.abs(values[family.rows]).max()) or 1.0
            for rows in family.series if family.is_field else [family.rows]:
                dense = family.is_field and len(rows) >= FULL_FIELD
                for part in (rows[np.isnan(sigma[rows])], rows[~np.isnan(sigma[rows])]):
                    if len(part):
                        least = size * (_FINEST if dense else settings.noise) if np.isnan(sigma[part[0]]) else 1.0
                        self._groups.append((part, least))
        self._neighbours = [
            (rows, KDTree(where).query(where, _NEIGHBOURS)[1])
            for rows in every
            if len(rows) >= 10 * _NEIGHBOURS
            for where in [readings.points[readings.point[rows]]]
        ]

    def _fit(
        self, design: np.ndarray, residual: np.ndarray, prior: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The amounts of the design's and the nuisance's columns, each sampled row's sd, and that of its fitted value.

        prior, centre: the precision and the mean of the design's amounts.
        """
        columns, given = np.hstack([design, self._nuisance]), np.nan_to_num(self._stated[self._sample], nan=1.0)
        members = [(np.isin(self._sample, rows), least) for rows, least in self._groups]
        sigma, weights, left, leverage = given.copy(), np.ones(len(given)), residual, np.zeros(len(given))
        prior, centre = (np.pad(one, (0, self._nuisance.shape[1])) for one in (prior, centre))
        for step in range(_STEPS):
            for own, least in members:
                if own.any():
                    # The median of a few residuals is too small, as the fit follows them.
                    few = 1 + 5 / max(own.sum() - leverage[own].sum(), 1)
                    sigma[own] = given[own] * max(few * _robust_sd(left[own] / given[own]), least)
            weights = 1 / (sigma**2 + (left / 2.4) ** 2 * (step > 0))
            precision = columns.T @ (weights[:, None] * columns) + np.diag(prior)
            scales = 1 / np.sqrt(precision.diagonal().clip(1e-300))
            covariance = (
                np.linalg.pinv(precision * scales * scales[:, None], 1e-13, hermitian=True) * scales * scales[:, None]
            )
            amounts = covariance @ (columns.T @ (weights * residual) + prior * centre)
            left, variance = residual - columns @ amounts, (columns @ covariance * columns).sum(1).clip(0)
            leverage = variance * weights
        return amounts, sigma, np.sqrt(variance)

    def scale(self, vectors: np.ndarray, values: np.ndarray) -> tuple[float, float]:
        """The factor on u (fine unknowns, cases) that fits the data, and its sd."""
        design = np.take_along_axis(self._matrix @ vectors, self._readings.case[self._sample, None], 1)
        amounts, sigma, _ = self._fit(design, values[self._sample], np.zeros(1), np.zeros(1))
        white, nuisance = design[:, 0] / sigma, self._nuisance / sigma[:, None]
        seen = np.linalg.norm(white - nuisance @ np.linalg.lstsq(nuisance, white, rcond=1e-7)[0])
        return float(amounts[0]), float(1 / seen) if seen > 1e-9 * np.linalg.norm(white) else np.inf

    def __call__(self, forward: Forward, unknowns: np.ndarray, values: np.ndarray) -> Screened:
        readings, sample, size = self._readings, self._sample, len(unknowns)
        coordinates, slopes = forward.linearised(unknowns)
        design, fitted = np.empty((len(sample), size)), np.empty(len(sample))
        for case in np.unique(readings.case[sample]):
            own = readings.case[sample] == case
            columns = forward.design(self._matrix[own], case)
            design[own], fitted[own] = columns @ slopes[case], columns @ coordinates[case]
        found, sampled, doubt = self._fit(design, values[sample] - fitted, np.ones(size), -unknowns)
        parts = np.split(found[size:], np.cumsum([span.shape[1] for span in self._rigid.spans])[:-1])
        amounts = np.array([span @ part for span, part in zip(self._rigid.spans, parts, strict=True)])
        residual = values - readings.of_cases(forward.vectors((coordinates + slopes @ found[:size])[None]))[:, 0]
        residual -= (self._motions * amounts[readings.case]).sum(1)

        sigma, spread, kept = np.nan_to_num(self._stated, nan=1.0), np.zeros(len(values)), np.zeros(len(values), bool)
        spread[sample] = doubt
        for rows, least in self._groups:
            levels = (sampled / sigma[sample])[np.isin(sample, rows)]
            sigma[rows] *= levels[0] if len(levels) else least
            kept[rows] = np.abs(residual[rows]) <= _FAR * np.hypot(sigma[rows], spread[rows])
        for rows, neighbours in self._neighbours:
            scores = residual[rows] / sigma[rows]
            scores -= np.median(scores[neighbours[:, 1:]], 1)
            kept[rows] &= np.abs(scores) <= max(_FAR_FROM_NEIGHBOURS * _robust_sd(scores), 2.5)
        for family in self.families:
            rows = family.rows
            if family.is_field:  # a point that is wrong in one component was lost in all
                keys = readings.case[rows] * len(readings.points) + readings.point[rows]
                kept[rows] = ~np.isin(keys, keys[~kept[rows]])
            elif (~kept[rows]).sum() > (len(rows) - 1) / 4:  # too few to outvote them
                kept[rows] = True
        return Screened(kept, residual, sigma, amounts, found[:size])
