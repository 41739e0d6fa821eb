"""The files modes.csv, which other models read, and shapes.csv."""

import numpy as np
import pandas as pd

from zoo.data.peaks import NOTE
from zoo_models.modal.shapes import Shapes

_COLUMNS = ["quantity", "specimen", "mode", "x", "y", "z", "direction", "value", "sigma", "note"]


def shape_table(shapes: Shapes) -> pd.DataFrame:
    rows = [
        (mode, point.name, *point.position, point.direction, value, sigma)
        for mode, (values, sd) in enumerate(zip(shapes.mean, shapes.sd, strict=True), 1)
        for point, value, sigma in zip(shapes.points, values, sd, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["mode", "channel", "x", "y", "z", "direction", "value", "sigma"])
    return table.astype(dict.fromkeys("xyz", float))


def mode_table(frequencies: np.ndarray, sigma: np.ndarray, shapes: Shapes, specimen: str) -> pd.DataFrame:
    """A mode has a number only to tie it to its shape, and a shape is here only at points of known position."""
    table = pd.DataFrame(
        {"quantity": "frequency", "mode": np.arange(len(sigma)) + 1, "value": frequencies, "sigma": sigma}
    )
    located = sum(one.located for one in shapes.points) > 1
    if located:
        entries = shape_table(shapes).dropna(subset=list("xyz"), how="all").assign(quantity="mode_shape")
        table = pd.concat([table, entries], ignore_index=True)
    table = table.assign(specimen=specimen, note=f"{NOTE} " + table["mode"].astype(str)).reindex(columns=_COLUMNS)
    table["mode"] = table["mode"].astype("Int64").where(np.full(len(table), located))
    filled = (table.notna() & (table != "")).any()
    return table[[name for name in _COLUMNS if filled[name] or name == "mode"]]
