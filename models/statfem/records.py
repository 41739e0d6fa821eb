"""From rows of the table to sensors, times and a measured force."""

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.statespace.belief import Rows
from zoo.statespace.system import Sensors

from .case import Case, Position
from .offsets import FEWEST_ROWS

MATERIAL = "material"
"""A sensor that no user has: it reads κ, averaged over the structure."""
_SLOPES = {"displacement": 0, "strain": 1, "strain_y": 2}
_MOST_WEIGHTS = 200_000_000


class SensorBank:
    """Numbers the sensors, each of which has a quantity, a position, and a note if others share both."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self.keys: dict[tuple[str, Position, str], int] = {}
        self._weights: list[np.ndarray] = []

    def add(self, quantity: str, position: Position, origin: str, note: str = "") -> int:
        if (quantity, position, note) not in self.keys:
            dofs, points = len(self._case.mass), len(self._case.share)
            if len(self.keys) * (3 * dofs + points) > _MOST_WEIGHTS:
                raise InputError(f"{origin}: {len(self.keys)} distinct positions are the most that this mesh allows.")
            weights = np.zeros(3 * dofs + points)
            u, v, kappa, acceleration = np.split(weights, [dofs, 2 * dofs, 2 * dofs + points])
            if quantity == MATERIAL:
                kappa[:] = self._case.share
            elif (probe := self._case.probe(position)) is None:
                raise InputError(f"{origin}: the {quantity} sensor {self.where(position)} lies outside the mesh.")
            else:
                {"velocity": v, "acceleration": acceleration}.get(quantity, u)[:] = probe[_SLOPES.get(quantity, 0)]
            self.keys[quantity, position, note] = len(self.keys)
            self._weights.append(weights)
        return self.keys[quantity, position, note]

    def where(self, position: Position) -> str:
        return "at " * bool(position) + ", ".join(
            f"{axis} = {value:g} m" for axis, value in zip(self._case.axes, position, strict=False)
        )

    def rows(self, table: Table, notes: np.ndarray | None = None) -> Rows:
        positions = map(tuple, table.frame[list(self._case.axes)].to_numpy(float).tolist())
        origins = [
            f"{origin} ({note!r})" if note else origin
            for origin, note in zip(table.origins, table["note"], strict=True)
        ]
        each = zip(table["quantity"], positions, origins, [""] * len(table) if notes is None else notes, strict=True)
        return Rows(table["t"], np.array([self.add(*row) for row in each], int))

    def sensors(self) -> Sensors:
        weights = torch.as_tensor(np.array(self._weights), device=self._case.device)
        return Sensors(*weights.tensor_split([-len(self._case.mass)], 1))


class MeasuredForce:
    """Force rows joined by straight lines, and zero outside them. Its times count from `origin`."""

    def __init__(self, rows: Table, origin: float, device: torch.device) -> None:
        distinct = rows.frame.drop_duplicates(["t", "value"])
        clash = distinct.duplicated("t").reindex(rows.frame.index, fill_value=False).to_numpy()
        rows.refuse(clash, "the force at t = {t:g} s is given twice, with different values.")
        rows.refuse(np.full(len(rows), len(distinct) == 1), "a measured force needs two rows or more.")
        self.times, self._values = torch.tensor(
            (distinct.sort_values("t")[["t", "value"]].to_numpy() - [origin, 0]).T.copy(), device=device
        )
        self._impulses = torch.cumulative_trapezoid(self._values, self.times)

    def _locate(self, time: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The time within the record, the row that follows it, and the force then."""
        times, inside = self.times, time.clamp(self.times[0], self.times[-1])
        right = torch.searchsorted(times, inside.detach()).clamp(1, len(times) - 1)
        share = (inside - times[right - 1]) / (times[right] - times[right - 1])
        return inside, right, torch.lerp(self._values[right - 1], self._values[right], share)

    def _impulse(self, time: Tensor) -> Tensor:
        inside, right, force = self._locate(time)
        return self._impulses[right - 1] - (self.times[right] - inside) * (self._values[right] + force) / 2

    def __call__(self, time: Tensor, span: float = 0.0) -> Tensor:
        """Its mean over `span` about each time, so that a blow shorter than a step keeps its impulse."""
        if span:
            return (self._impulse(time + span / 2) - self._impulse(time - span / 2)) / span
        inside, _, force = self._locate(time)
        return force * (inside == time)


def force_rows(table: Table) -> Table:
    return table.take((table["quantity"] == "force") & ~np.isnan(table["value"]))


def sensor_notes(table: Table, axes: tuple[str, ...]) -> np.ndarray:
    """Each row's note where notes tell several whole records of one quantity and position apart, and otherwise ""."""
    notes = table["note"]
    for rows in table.frame.groupby(["quantity", *axes]).indices.values():
        counts = np.unique(notes[rows], return_counts=True)[1]
        if len(counts) < 2 or counts.min() < FEWEST_ROWS:
            notes[rows] = ""
    return notes
