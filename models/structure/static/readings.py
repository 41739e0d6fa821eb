"""Where the rows of a table lie on a body, and how each is read from the displacements of its nodes."""

from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, kron
from scipy.spatial.transform import Rotation

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.fem.body import Body
from zoo.fem.probes import gradients, locate

from .cards import DISPLACEMENTS, STRAINS, StaticSettings

FULL_FIELD = 30
"""From this many points on, measurements are a field and no longer gauges."""
# How far a point may lie off the body, as a share of its size. Beyond a plane mesh's edge, image correlation is void.
_REACH, _PLANE_REACH = 0.01, 0.001
QUANTITIES = (*DISPLACEMENTS, *STRAINS)


def with_cases(rows: Table, names: list[str]) -> Table:
    """Every row with one of these cases. One that states none takes the only one, or that of its file's name."""
    case = rows["case"]
    if names == [""]:
        if len(set(case)) > 1:
            raise InputError(
                f"the data have the cases {', '.join(map(repr, dict.fromkeys(case)))}, but the settings have one. "
                'Give each case its own, as in --set "loads.CASE.BOUNDARY=[100, 0]".'
            )
        return rows
    if len(names) == 1:
        case[case == ""] = names[0]
    elif (blank := np.flatnonzero(case == "")).size:
        files = pd.Series([rows.origins[row].rpartition(", row ")[0] for row in blank])
        stems = files.map({file: PurePath(file).stem for file in files.unique()})
        case[blank] = stems.where(stems.isin(names), "")
    for name in set(case) - {*names}:
        cause = f"the case is missing. Name one of {', '.join(names)} in a column 'case', or name the file for it."
        raise InputError(f"{rows.origins[(case == name).argmax()]}: {unknown('case', name, names) if name else cause}")
    return rows.assign(case=case)


@dataclass(frozen=True, eq=False)
class Readings:
    """For each row: its `case`, its `quantity` (an index into `QUANTITIES`), its `point` among the distinct `points`
    (points, 3) in the mesh's axes, and the `axis` (rows, 3) of a displacement. `on_mesh` and `in_plane` are masks.

    A row is Σ along · (weights u) over the `terms`: weights (points, nodes), and along (rows, unknowns of a node).
    The first is that of a displacement.
    """

    case: np.ndarray
    quantity: np.ndarray
    point: np.ndarray
    points: np.ndarray
    axis: np.ndarray
    on_mesh: np.ndarray
    in_plane: np.ndarray
    terms: list[tuple[csr_array, np.ndarray]]

    @classmethod
    def of(cls, body: Body, rows: Table, names: list[str], settings: StaticSettings) -> "Readings":
        """`rows` come from `with_cases`."""
        angles = settings.rotation if isinstance(settings.rotation, tuple) else (0, 0, settings.rotation)
        turn, plane = Rotation.from_euler("xyz", angles, degrees=True).as_matrix().round(15), len(body.directions) == 2
        given = np.column_stack([rows[name] for name in "xyz"])
        flat, missing = np.ptp(body.mesh.points[:, 2]) < 1e-6 * body.size, np.isnan(given[:, 2])
        if not flat and len(settings.shift) == 2:
            rows.refuse(
                missing, "z is missing. If all points lie on one face, give its z as the third number of shift."
            )
        positions = np.nan_to_num(given) @ turn.T + [*settings.shift, 0][:3]
        if flat:
            positions[plane | (missing & (len(settings.shift) == 2)), 2] = body.mesh.points[0, 2]
        point = pd.DataFrame(positions).groupby([0, 1, 2], sort=True).ngroup().to_numpy()
        points = np.empty((point.max() + 1, 3))
        points[point] = positions

        reach = body.size * (_PLANE_REACH if plane and len(points) >= FULL_FIELD else _REACH)
        reach += float(body.thickness.max()) / 2 if body.theory == "shell" and body.thickness is not None else 0
        found = locate(body.mesh, points, reach)
        offsets = (points - found.weights @ body.mesh.points)[point]
        quantity = pd.Index(QUANTITIES).get_indexer(rows["quantity"])
        is_strain = (quantity >= len(DISPLACEMENTS))[:, None]
        letters = np.array([["xyz".index(name.partition("_")[2][end]) for end in (0, -1)] for name in QUANTITIES])
        first, second = turn.T[letters[quantity].T]

        def lifted(axis: np.ndarray) -> np.ndarray:
            """A point beside a shell turns with it."""
            return np.hstack([axis, np.cross(offsets, axis)])[:, body.directions]

        terms = [(found.weights, lifted(first) * ~is_strain)]
        for along, weights in enumerate(gradients(body.mesh, found) if is_strain.any() else ()):
            both = first[:, [along]] * lifted(second) + second[:, [along]] * lifted(first)
            terms.append((weights, both / 2 * is_strain))
        in_plane = np.maximum(np.abs(first[:, 2]), np.abs(second[:, 2])) < 1e-6 if plane else np.ones(len(rows), bool)
        case = pd.Index(names).get_indexer(rows["case"]).clip(0)
        on_mesh = (found.distances <= reach)[point]
        return cls(case, quantity, point, points, first * ~is_strain, on_mesh, in_plane, terms)

    @property
    def is_strain(self) -> np.ndarray:
        return self.quantity >= len(DISPLACEMENTS)

    def take(self, rows: np.ndarray) -> "Readings":
        used, point = np.unique(self.point[rows], return_inverse=True)
        terms = [(weights[used], along[rows]) for weights, along in self.terms]
        masks = self.on_mesh[rows], self.in_plane[rows]
        return Readings(self.case[rows], self.quantity[rows], point, self.points[used], self.axis[rows], *masks, terms)

    def read(self, vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """These rows (rows, columns) of `vectors` (unknowns, columns)."""
        total = np.zeros((len(rows), vectors.shape[1]))
        for weights, along in self.terms:
            at_points = (weights @ vectors.reshape(weights.shape[1], -1)).reshape(weights.shape[0], along.shape[1], -1)
            for direction, share in enumerate(along[rows].T):
                total += share[:, None] * at_points[self.point[rows], direction]
        return total

    def of_cases(self, vectors: np.ndarray) -> np.ndarray:
        """Every row (rows, columns), from the vectors (unknowns, cases, columns) of its own case."""
        values = np.empty((len(self.case), vectors.shape[2]))
        for case in np.unique(self.case):
            rows = np.flatnonzero(self.case == case)
            values[rows] = self.read(vectors[:, case], rows)
        return values

    def matrix(self, combinations: csr_array) -> csr_array:
        """What reads these combinations (any, rows) of the rows from a vector: (any, unknowns)."""
        rows = np.arange(len(self.point))
        of_points = csr_array((np.ones(len(rows)), (rows, self.point)), (len(rows), len(self.points)))
        parts = [
            kron(combinations @ diags_array(share) @ of_points @ weights, unit[None], "csr")
            for weights, along in self.terms
            for share, unit in zip(along.T, np.eye(along.shape[1]), strict=True)
        ]
        return csr_array(sum(parts[1:], parts[0]))
