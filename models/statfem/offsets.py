"""What a sensor adds to the motion that it reads: a constant offset, and a drift that is linear in time."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from zoo.statespace.belief import Rows
from zoo.statespace.system import Sensors

MOST_SENSORS = 100
# With fewer rows, an offset and a drift would explain whatever the sensor reads.
FEWEST_ROWS = 5
_FALSE_ALARM = 1e-3
_WIDTH = 3.0


@dataclass(frozen=True, eq=False)
class Offsets:
    """Terms (terms,) that join the filter's state as constants b ~ N(0, 1), so that they are integrated out with it.

    The `sensor` of a term reads centre + scale b more than the motion. If the term `drifts`, that is multiplied by
    t − `middle`, the time from the middle of that sensor's record.
    """

    sensor: np.ndarray
    drifts: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    middle: np.ndarray

    @classmethod
    def restore(cls, table: np.ndarray | None = None) -> Self:
        """From `state()`. Without it there are no terms."""
        sensor, drifts, *rest = np.zeros((5, 0)) if table is None else table
        return cls(sensor.astype(int), drifts.astype(bool), *rest)

    def state(self) -> np.ndarray:
        return np.array([getattr(self, one.name) for one in fields(self)], float)

    @classmethod
    def candidates(cls, rows: Rows, values: np.ndarray, static: np.ndarray) -> Self:
        """Both terms for each sensor, with priors wider than its record. Where a row is `static`, its true value may
        have a mean of any size, as a displacement has under a constant load."""
        terms = []
        for sensor in np.flatnonzero(np.bincount(rows.sensor) >= FEWEST_ROWS):
            own = rows.sensor == sensor
            mean, span = values[own].mean(), np.ptp(rows.time[own])
            if span and (swing := np.ptp(values[own]) or abs(mean)):
                middle = rows.time[own].min() + span / 2
                terms.append((sensor, 0, mean, _WIDTH * (swing + abs(mean) * static[own].any()), middle))
                terms.append((sensor, 1, 0, _WIDTH * swing / span, middle))
        return cls.restore(np.array(terms, float).reshape(-1, 5).T)

    def __len__(self) -> int:
        return len(self.sensor)

    def take(self, terms: np.ndarray) -> Self:
        return self.restore(self.state()[:, terms])

    def at(self, rows: Rows, b: np.ndarray | float = 0.0) -> np.ndarray:
        """What the terms add to each of the rows (rows,)."""
        added = np.zeros(len(rows.time))
        for term, size in enumerate(self.centre + self.scale * b):
            own = rows.sensor == self.sensor[term]
            added[own] += size * (rows.time[own] - self.middle[term] if self.drifts[term] else 1)
        return added

    def attach(self, sensors: Sensors, origin: float) -> Sensors:
        """The sensors for a state that ends in b, and for times that count from `origin`. The centres are left out."""
        if not len(self):
            return sensors
        weights = (self.sensor == np.arange(len(sensors.linear))[:, None]) * self.scale
        offset, drift = weights * np.where(self.drifts, origin - self.middle, 1), weights * self.drifts
        linear = torch.nn.functional.pad(sensors.linear, (0, len(self)))
        return Sensors(linear, sensors.inertial, linear.new_tensor(np.stack([offset, drift])))

    def needed(self, mean: Tensor, root: Tensor) -> np.ndarray:
        """A mask of the terms that differ from zero beyond chance, by backward elimination. b ~ N(mean, root rootᵀ).

        The least significant is set to zero, which sharpens the others, until all that are left are significant.
        A drift keeps its offset.
        """
        size, covariance = mean.cpu().numpy() + self.centre / self.scale, (root @ root.T).cpu().numpy()
        kept, limit = np.ones(len(self), bool), -ndtri(_FALSE_ALARM / 2 / len(self))
        while True:
            free = kept & (self.drifts | ~np.isin(self.sensor, self.sensor[kept & self.drifts]))
            scores = np.where(free, np.abs(size) / np.sqrt(covariance.diagonal().clip(1e-300)), np.inf)
            if not scores[weakest := scores.argmin()] < limit:
                return kept & np.isfinite(size)
            gain = covariance[:, weakest] / covariance[weakest, weakest]
            size, covariance = size - gain * size[weakest], covariance - np.outer(gain, covariance[weakest])
            kept[weakest] = False
