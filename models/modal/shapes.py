"""Mode shapes from the channels' amplitudes, each of which is the shape at its sensor times that at its source."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from zoo_models.modal.measurement import Measurement
from zoo_models.modal.records import DERIVATIVES, Point


@dataclass(frozen=True)
class Shapes:
    """Real shapes (modes, points) with a largest entry of 1, and their `sd`.

    `misfits` (modes, channels) are what the amplitudes leave of one shape, over the amplitudes themselves.
    `unlinked` points share neither a sensor nor a force with these, so that their scale is unknown.
    """

    points: list[Point]
    mean: np.ndarray
    sd: np.ndarray
    misfits: np.ndarray
    unlinked: int


def _numbered(points: Sequence[Point]) -> tuple[list[Point], np.ndarray]:
    numbers = {one: index for index, one in enumerate(dict.fromkeys(points))}
    return list(numbers), np.array([numbers[one] for one in points])


def _linked(sensors: Sequence[Point], sources: Sequence[Point]) -> np.ndarray:
    """The largest set of channels that are joined through their sensors and sources."""
    rows, columns = _numbered(sensors)[1], _numbered(sources)[1]
    size = rows.max() + columns.max() + 2
    labels = connected_components(coo_array((np.ones(len(rows)), (rows, rows.max() + 1 + columns)), (size, size)))[1]
    return labels[rows] == np.bincount(labels[rows]).argmax()


def _sources(test: Measurement) -> list[Point]:
    """Forces of no stated position may each be anywhere if the sensors link their blows, and are else at one point."""
    sensors, sources = [one.sensor.point for one in test.channels], [one.source for one in test.channels]
    if test.kind in ("tap", "ambient") or any(one.located for one in sources):
        return sources
    apart = [Point(test.blows[one.blow].name) for one in test.channels] if test.blows else sources
    return apart if _linked(sensors, apart).all() else [Point("")] * len(sources)


def _factors(values: np.ndarray, weights: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """values (draws, channels) ≈ left[rows] · right[columns], by alternating weighted least squares."""
    by_row, by_column = (np.eye(one.max() + 1)[one] * weights[:, None] for one in (rows, columns))
    start = (by_row.T * values.mean(0) / np.sqrt(weights)) @ np.eye(columns.max() + 1)[columns]
    right = np.linalg.svd(start, full_matrices=False)[2][:1] + 1e-3
    for _ in range(40 if columns.max() else 1):
        left = (values * right[:, columns].conj()) @ by_row / (np.abs(right[:, columns]) ** 2 @ by_row + 1e-300)
        right = (values * left[:, rows].conj()) @ by_column / (np.abs(left[:, rows]) ** 2 @ by_column + 1e-300)
    return [left, right]


def _real(draws: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray]:
    """The normal mode nearest to complex `draws` (draws, points). What it leaves of them joins its sd."""
    first = draws[0] / np.linalg.norm(draws[0])
    draws = draws / (draws @ first.conj())[:, None]
    draws = draws * np.exp(-0.5j * np.angle((draws.mean(0) ** 2).sum()))
    mean = draws.mean(0)
    top = mean.real[np.abs(mean.real).argmax()]
    noise = draws.real.var(0) * inflation
    complexity = max(np.mean(mean.imag**2 - noise), 0)
    return mean.real / top, np.sqrt(noise + complexity + (1e-4 * top) ** 2) / abs(top)


def find_shapes(test: Measurement, poles: np.ndarray, amplitudes: np.ndarray) -> Shapes:
    """From draws (draws, modes, channels) of the amplitudes. The shapes lie on the side with more known points."""
    sensors, sources = [one.sensor.point for one in test.channels], _sources(test)
    own = _linked(sensors, sources)
    (at, rows), (struck, columns) = (_numbered([one[n] for n in np.flatnonzero(own)]) for one in (sensors, sources))
    known = test.kind in ("hammer", "shaker") and (all(one.located for one in struck) or len(at) == 1)
    placed = [sum(one.located for one in side) for side in (at, struck)]
    roving = known and (placed[1] > placed[0] if max(placed) > 1 else len(struck) > len(at))
    orders = np.array([DERIVATIVES.get(one.sensor.quantity, 0) for one in test.channels])
    blows = np.array([one.blow for one in test.channels])
    shapes, misfits = [], np.zeros(amplitudes.shape[1:])
    for index, pole in enumerate(poles):
        impulses = np.array([one.impulse(pole) for one in test.blows])[blows] if test.blows else 1
        values = (amplitudes[:, index] / (impulses * pole**orders))[:, own]
        mean = values.mean(0)
        values, mean = values / np.abs(mean).max(), mean / np.abs(mean).max()
        weights = 1 / (values.var(0) + 1e-12)
        left, right = _factors(values, weights, rows, columns)
        fitted = (left[:, rows] * right[:, columns]).mean(0)
        misfits[index, own] = np.abs(mean - fitted) ** 2 / (np.abs(mean) ** 2 + 1 / weights)
        freedom = own.sum() - len(at) - len(struck) + 1
        inflation = max(weights @ np.abs(mean - fitted) ** 2 / freedom, 1) if freedom else 1
        shapes.append(_real(right if roving else left, inflation))
    mean, sd = np.array(shapes).swapaxes(0, 1)
    return Shapes(struck if roving else at, mean, sd, misfits, len(set(sensors)) - len(at))
