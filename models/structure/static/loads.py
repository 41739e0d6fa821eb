"""The load cases of the settings, as forces at the nodes."""

from dataclasses import dataclass

import numpy as np

from zoo.errors import InputError
from zoo.fem.body import Body
from zoo.fem.probes import locate
from zoo.fem.topology import boundary_areas, boundary_rule

from ..geometry import named_set
from .cards import StaticSettings

# Of the sum of all forces' sizes; for a moment, times the body's size.
_UNBALANCED = 1e-3


@dataclass(frozen=True, eq=False)
class Loads:
    """The `names` of the cases, of which a lone one may have none. Each of the `parts` is a case, or None for all,
    with points (points, 3) and the force (points, 3) at each."""

    names: list[str]
    parts: list[tuple[str | None, np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, body: Body, settings: StaticSettings) -> "Loads":
        parts = []
        for key, force in (settings.loads or {}).items():
            case, nodes = _case_and_nodes(body, key, "loads")
            if any(force[2:]) and len(body.directions) == 2:
                raise InputError(f"setting loads.{key}: {body.theory} takes no force along z. Set theory = shell.")
            points, shares = boundary_rule(body.mesh, nodes)
            parts.append((case, points, np.outer(shares, [*force, 0][:3])))
        for key, pressure in (settings.pressures or {}).items():
            case, nodes = _case_and_nodes(body, key, "pressures")
            parts.append((case, *_pressed(body, nodes, pressure, key)))
        loads = cls(list(dict.fromkeys(case for case, *_ in parts if case is not None)) or [""], parts)
        loads._check(body)
        return loads

    def on(self, body: Body) -> np.ndarray:
        """f (unknowns, cases), on that body or on a finer mesh of it."""
        nodal = np.zeros((len(body.mesh.points), 6, len(self.names)))
        for case, points, forces in self.parts:
            cases = [case in (None, name) for name in self.names]
            nodal[:, :3] += np.multiply.outer(locate(body.mesh, points).weights.T @ forces, cases)
        return np.asarray(nodal[:, body.directions].reshape(-1, len(self.names)) * body.free[:, None])

    def _check(self, body: Body) -> None:
        for name, forces in zip(self.names, self.on(body).T, strict=True):
            which = f"the loads of the case {name!r}" if name else "the loads"
            own = [(points, one) for case, points, one in self.parts if case in (None, name)]
            points, given = (np.vstack(one) for one in zip(*own, strict=True))
            total = np.linalg.norm(given, axis=1).sum()
            if np.abs(forces).sum() <= 1e-9 * total:
                raise InputError(f"{which} are zero, or act only where the body is fixed.")
            if np.linalg.norm(body.motions.T @ forces) > _UNBALANCED * total:
                moment = np.cross(points - body.mesh.points.mean(0), given).sum(0) / body.size
                force, moment = ((one / total).round(5) * total + 0.0 for one in (given.sum(0), moment))
                raise InputError(
                    f"{which} do not balance, and no support takes the rest: a force of {_vector(force)} N and a "
                    f"moment of {_vector(moment * body.size)} N m about the centre. "
                    "Add the opposing loads, or set fixed."
                )


def _vector(values: np.ndarray) -> str:
    return f"({', '.join(f'{one:.4g}' for one in values)})"


def _case_and_nodes(body: Body, key: str, setting: str) -> tuple[str | None, np.ndarray]:
    """A key is BOUNDARY or CASE.BOUNDARY, and either may hold dots."""
    known = {name.casefold() for name in body.mesh.boundaries}
    cuts = [at for at, letter in enumerate(key) if letter == "."]
    if key.casefold() in known or not cuts:
        return None, named_set(body.mesh.boundaries, key, "boundary", setting)
    cut = next((at for at in cuts if key[at + 1 :].casefold() in known), cuts[-1])
    return key[:cut], named_set(body.mesh.boundaries, key[cut + 1 :], "boundary", setting)


def _pressed(body: Body, nodes: np.ndarray, pressure: float, key: str) -> tuple[np.ndarray, np.ndarray]:
    points, areas = boundary_areas(body.mesh, nodes)
    is_surface = any(np.isin(cells, nodes).all(1).any() for cells in body.mesh.cells.values())
    if not len(points) or (is_surface and len(body.directions) == 2):
        raise InputError(f"setting pressures.{key}: that boundary is no face of a solid or shell, and no edge.")
    if body.thickness is not None and not is_surface:
        areas = areas * body.thickness[locate(body.mesh, points).elements, None]
    return points, -pressure * areas
