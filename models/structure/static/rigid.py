"""The rigid motion in measured displacements."""

import numpy as np

from zoo.fem.body import Body
from zoo.fem.rigid import rigid_motions

from .readings import FULL_FIELD, Readings

# Beyond this angle in radians, an estimate says only that the points cannot tell.
_LARGEST_TURN = 0.3


class RigidMotion:
    """A motion has six amounts: a shift, and the rotation about the body's centre times its size.

    spans: for each case, the motions (6, any) that its displacements may hold.
    """

    def __init__(self, body: Body, measured: Readings, cases: int, setting: str | None) -> None:
        self._centre, self._size, self._plane = body.mesh.points.mean(0), body.size, len(body.directions) == 2
        every = np.eye(6)[:, [0, 1, 5] if self._plane else slice(None)]
        motions = rigid_motions(body.mesh.points)[:, body.directions].reshape(-1, 6) @ every
        unsupported = every @ np.linalg.lstsq(motions, body.motions)[0]
        self.spans, self._fields = [], []
        for case in range(cases):
            rows = (measured.case == case) & ~measured.is_strain & measured.on_mesh
            self._fields.append(is_field := len(np.unique(measured.point[rows])) >= FULL_FIELD)
            self.spans.append(every if setting == "any" or (is_field and setting is None) else unsupported)

    def columns(self, readings: Readings, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What each row reads of the six motions (rows, 6)."""
        arms = (readings.points[readings.point[rows]] - self._centre) / self._size
        return np.hstack([readings.axis[rows], np.cross(arms, readings.axis[rows])])

    def turns(self, readings: Readings, values: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The rotations ω (cases, 3) in radians, of `amounts` (cases, 6). A plane mesh takes its tilt from the
        displacements along z, which it has no other use for."""
        turns = amounts[:, 3:] / self._size * np.array(self._fields)[:, None]
        for case in np.flatnonzero(self._fields) if self._plane else ():
            rows = np.flatnonzero((readings.case == case) & readings.on_mesh & (np.abs(readings.axis[:, 2]) > 0.999))
            if len(rows) >= FULL_FIELD:
                columns, kept = self.columns(readings, rows)[:, 2:5], np.ones(len(rows), bool)
                for _ in range(4):
                    tilt = np.linalg.lstsq(columns[kept], values[rows][kept], rcond=1e-3)[0]
                    misfit = np.abs(values[rows] - columns @ tilt)
                    kept = misfit <= 5 * np.median(misfit)
                turns[case, :2] = tilt[1:] / self._size
        return np.asarray(turns * (np.linalg.norm(turns, axis=1, keepdims=True) < _LARGEST_TURN))

    def second_order(self, readings: Readings, turns: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """What a finite rotation adds to each row beyond ω × x: (R − I)(x + u) − ω × x, for u (unknowns, cases).
        A linear fit finds the sine of the angle as |ω|.

        A turn of one degree would otherwise pass for a strain of −150 µm/m.
        """
        weights = readings.terms[0][0]
        nodal = vectors.reshape(weights.shape[1], -1, vectors.shape[1])[:, :3]
        moved = (weights @ nodal.reshape(len(nodal), -1)).reshape(-1, *nodal.shape[1:])
        own = np.pad(moved[readings.point, :, readings.case], ((0, 0), (0, 3 - nodal.shape[1])))
        turn, arms = turns[readings.case], readings.points[readings.point] - self._centre
        share = 1 / (1 + np.sqrt(1 - np.square(turn).sum(1, keepdims=True)))  # Rodrigues' (1 − cos) / sin²
        return np.asarray((np.cross(turn, share * np.cross(turn, arms + own) + own) * readings.axis).sum(1))
