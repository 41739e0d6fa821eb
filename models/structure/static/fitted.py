"""What a fit expects of each row: the deformation, and the rigid motion that the likelihood integrates out."""

import numpy as np
import torch

from .preparation import Prepared
from .readings import Readings
from .rigid import RigidMotion

_NUMBERS_AT_ONCE = 4_000_000


class Fitted:
    """`measured` are the readings of the `values`."""

    def __init__(self, prepared: Prepared, measured: Readings, rigid: RigidMotion, values: np.ndarray) -> None:
        self._prepared, self._measured, self._rigid, self._values = prepared, measured, rigid, values
        self._forward = prepared.likelihood.forward
        self._best = self._forward.at(prepared.unknowns[None])

    def _deformation(self, readings: Readings, coordinates: np.ndarray) -> np.ndarray:
        """(draws, rows)."""
        step = max(1, _NUMBERS_AT_ONCE // max(self._forward.changes.size, 3 * len(readings.points)))
        parts = np.split(coordinates, np.arange(step, len(coordinates), step))
        return np.hstack([readings.of_cases(self._forward.vectors(part)) for part in parts]).T

    def _amounts(self, coordinates: np.ndarray) -> np.ndarray:
        """Draws (draws, cases, 6) of the rigid motion given the data, under the most probable noise."""
        amounts, rng = np.zeros((*coordinates.shape[:2], 6)), np.random.default_rng(1)
        term = self._prepared.likelihood.terms[0]
        if term.averaged.family.name == "displacement":
            node, levels = int(term.weights(self._best[0]).argmax()), term.noise_draws(coordinates)[0]
            changes = term.changes(torch.as_tensor(coordinates, device=term.marginal.grams.device)).cpu().numpy()
            for record, case in enumerate(term.cases):
                mean, root = term.averaged.noise.amounts(term.nodes, node, record, term.columns[record])
                scores = rng.standard_normal((len(levels), root.shape[1])) * levels[:, None] * (len(levels) > 1)
                amounts[:, case] = (changes[:, record] @ mean.T + scores @ root.T) @ self._rigid.spans[case].T
        return amounts

    def __call__(self, readings: Readings, coordinates: np.ndarray) -> np.ndarray:
        """(draws, rows), for coordinates (draws, cases, size + 1)."""
        values, amounts = self._deformation(readings, coordinates), self._amounts(coordinates)
        for case in np.unique(readings.case):
            rows = np.flatnonzero(readings.case == case)
            values[:, rows] += amounts[:, case] @ self._rigid.columns(readings, rows).T
        vectors = self._forward.vectors(self._best)[..., 0]
        return np.asarray(values + self._rigid.second_order(readings, self._prepared.turns, vectors))

    def without_rigid_motion(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted value and the residual (rows,) of each measured row, for coordinates (cases, size + 1). Each has
        lost the rigid motion that is nearest to it."""
        readings, signal = self._measured, self._deformation(self._measured, coordinates[None])[0]
        both = np.column_stack([signal, self._values - self._prepared.offsets - signal])
        for case, span in enumerate(self._rigid.spans):
            rows = np.flatnonzero((readings.case == case) & ~readings.is_strain)
            columns, kept = self._rigid.columns(readings, rows) @ span, self._prepared.screened.kept[rows]
            both[rows] -= columns @ np.linalg.lstsq(columns[kept], both[rows][kept], rcond=1e-7)[0]
        return both[:, 0], both[:, 1]
