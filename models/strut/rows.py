"""Between the rows of a table and a strut's response."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.data.table import Table

from .beam import DRIVERS, nominal_fields, unit_response
from .cards import MOTIONS, REACTIONS, Specimen
from .modes import COMPARED, Response, end_motions

_COMPONENTS = {name: index % 6 for index, name in enumerate((*MOTIONS, *REACTIONS))}


def positions(rows: Table, specimen: Specimen) -> np.ndarray:
    """The rows' x, which must lie on the strut."""
    outside = np.abs(rows["x"] / specimen.length - 0.5) > 0.5 + 1e-6
    rows.refuse(outside, f"x = {{x:g}} m is not on the strut, which is {specimen.length:g} m long.")
    return np.asarray(rows["x"].clip(0, specimen.length))


@dataclass(frozen=True)
class Probes:
    """A row is `sizes` (rows,) times the entry `entries` of the flattened unit response at `x`."""

    specimen: Specimen
    x: np.ndarray
    entries: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, rows: Table, specimen: Specimen) -> Self:
        """Refuses rows that the beam has no answer for."""
        motions = end_motions(specimen.end_displacement, specimen.end_rotation)
        rows.refuse(rows["mode"] > len(motions), "mode {mode:g} is none of the deformation modes 1 to 5.")
        component = np.array([_COMPONENTS[name] for name in rows["quantity"]])
        sizes = motions[:, DRIVERS][rows["mode"].astype(int) - 1, component]
        rows.refuse(sizes == 0, "a straight beam has no {quantity} in mode {mode:g}. Check the mode, or drop the row.")
        on_line = np.isin(rows["quantity"], MOTIONS)
        x, point = np.unique(positions(rows.take(on_line), specimen), return_inverse=True)
        entries = component * (len(x) + 1) + len(x)
        entries[on_line] += point - len(x)
        return cls(specimen, x, entries, sizes)

    def __call__(self, fields: Tensor) -> Tensor:
        """The rows' values (..., rows) for struts with `fields` (..., 5, elements)."""
        unit = unit_response(fields, self.specimen, self.x).flatten(-2)
        return unit[..., torch.as_tensor(self.entries, device=fields.device)] * fields.new_tensor(self.sizes)

    def points_per_rigidity(self) -> np.ndarray:
        """(4,): at how many points between the ends each of the beam's rigidities is probed."""
        component, point = np.divmod(self.entries, len(self.x) + 1)
        inside = np.append((self.x > 0) & (self.x < self.specimen.length), False)[point]
        return np.array([len(set(point[inside & (np.take(DRIVERS, component) == one)])) for one in range(4)])

    def scales(self) -> np.ndarray:
        """(rows,): the nominal strut's reaction, or the largest value along its curve."""
        ends = np.array([0.5, 1]) * self.specimen.length
        unit = unit_response(nominal_fields(self.specimen, torch.device("cpu")), self.specimen, ends).abs().numpy()
        component, point = np.divmod(self.entries, len(self.x) + 1)
        return self.sizes * np.where(point == len(self.x), unit[component, -1], unit[component, :-1].max(1))


def tabulate(responses: Response, x: np.ndarray) -> pd.DataFrame:
    """The paper's six curves and their reactions, of a batch of struts named 1, 2, ..."""
    parts = []
    for strut, (line, reactions) in enumerate(zip(*(part.cpu().numpy() for part in responses), strict=True), 1):
        for mode, component in COMPARED:
            quantity = [MOTIONS[component]] * len(x) + [REACTIONS[component]]
            value = [*line[mode - 1, component], reactions[mode - 1, component]]
            columns = {"quantity": quantity, "specimen": str(strut), "mode": mode, "x": [*x, np.nan], "value": value}
            parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
