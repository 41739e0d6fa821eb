"""From rows of the table to sensors, times and a measured force."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.statespace.belief import Rows
from zoo.statespace.system import Sensors

from .rig import Place, Rig

MATERIAL = "material"
"""A sensor that no user has: it reads κ, averaged over the structure."""
_SLOPES = {"displacement": 0, "strain": 1, "strain_y": 2}
_MOST_WEIGHTS = 200_000_000


class SensorBank:
    """Numbers the distinct pairs of a quantity and a place."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.keys: dict[tuple[str, Place], int] = {}
        self._weights: list[np.ndarray] = []

    def add(self, quantity: str, place: Place, origin: str) -> int:
        if (quantity, place) not in self.keys:
            dofs, points = len(self._rig.mass), len(self._rig.share)
            if len(self.keys) * (3 * dofs + points) > _MOST_WEIGHTS:
                raise InputError(f"{origin}: {len(self.keys)} distinct places are the most that this mesh allows.")
            weights = np.zeros(3 * dofs + points)
            u, v, kappa, acceleration = np.split(weights, [dofs, 2 * dofs, 2 * dofs + points])
            if quantity == MATERIAL:
                kappa[:] = self._rig.share
            elif (probe := self._rig.probe(place)) is None:
                raise InputError(f"{origin}: the {quantity} sensor {self.where(place)} lies outside the mesh.")
            else:
                {"velocity": v, "acceleration": acceleration}.get(quantity, u)[:] = probe[_SLOPES.get(quantity, 0)]
            self.keys[quantity, place] = len(self.keys)
            self._weights.append(weights)
        return self.keys[quantity, place]

    def where(self, place: Place) -> str:
        return "at " * bool(place) + ", ".join(
            f"{axis} = {value:g} m" for axis, value in zip(self._rig.axes, place, strict=False)
        )

    def rows(self, table: Table) -> Rows:
        places = map(tuple, table.frame[list(self._rig.axes)].to_numpy(float).tolist())
        origins = [
            f"{origin} ({note!r})" if note else origin
            for origin, note in zip(table.origins, table["note"], strict=True)
        ]
        return Rows(
            table["t"], np.array([self.add(*row) for row in zip(table["quantity"], places, origins, strict=True)], int)
        )

    def sensors(self) -> Sensors:
        weights = torch.as_tensor(np.array(self._weights), device=self._rig.device)
        return Sensors(*weights.tensor_split([-len(self._rig.mass)], 1))


def measured_force(tables: Sequence[Table], device: torch.device) -> Callable[[Tensor], Tensor] | None:
    """The force rows joined by straight lines, and zero outside them. None if there are none."""
    first, *others = (table.take((table["quantity"] == "force") & ~np.isnan(table["value"])) for table in tables)
    rows = sum(others, first)
    if not len(rows):
        return None
    distinct = rows.frame.drop_duplicates(["t", "value"])
    clash = distinct.duplicated("t").reindex(rows.frame.index, fill_value=False).to_numpy()
    rows.refuse(clash, "the force at t = {t:g} s is given twice, with different values.")
    rows.refuse(np.full(len(rows), len(distinct) == 1), "a measured force needs two rows or more.")
    times, values = torch.tensor(distinct.sort_values("t")[["t", "value"]].to_numpy().T.copy(), device=device)

    def force(time: Tensor) -> Tensor:
        right = torch.searchsorted(times, time.detach()).clamp(1, len(times) - 1)
        share = (time - times[right - 1]) / (times[right] - times[right - 1])
        return torch.lerp(values[right - 1], values[right], share) * ((time >= times[0]) & (time <= times[-1]))

    return force
