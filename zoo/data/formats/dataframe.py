"""pandas DataFrames."""

import numpy as np
import pandas as pd

from zoo.data.headings import is_known
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, check_size
from zoo.errors import InputError


def _text(cell: object) -> str:
    """pandas makes floats of a column of whole numbers with a gap, and specimen 1.0 is specimen 1."""
    if pd.isna(cell) is True:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _heading(label: object) -> str:
    """Two rows of headings, as in ("frequency", "(kHz)"), are one."""
    parts = [str(part).strip() for part in (label if isinstance(label, tuple) else [label])]
    return " ".join(part for part in parts if "_level_" not in part).strip()


def _only_labels(level: pd.Index) -> bool:
    """Whether an index tells the rows apart and says nothing more of them."""
    if level.dtype.kind in "iu":
        return level.is_unique and (level.name is None or bool((np.diff(level) == 1).all()))
    return level.is_unique and level.dtype.kind not in "fmM"


def _from_index(
    frame: pd.DataFrame, name: str, schema: Schema, layout: Layout
) -> tuple[dict[str, pd.Index], list[str]]:
    """The levels of the index that count as columns, and remarks on the others."""
    header = [_heading(label).lower() for label in frame.columns]
    columns, remarks, depth = {}, [], frame.index.nlevels
    for count, level in enumerate(map(frame.index.get_level_values, range(depth)), 1):
        label, whole = "" if level.name is None else _heading(level.name), level.dtype.kind in "iu"
        if label and label.lower() in header:
            continue
        if label and (is_known(label, schema, layout.columns) or not _only_labels(level)):
            columns[label] = level
        elif not label and level.dtype.kind in "mM" and schema.takes_records and not {"t", "time"} & set(header):
            columns["t"] = level
        elif not label and whole and count == depth:  # row numbers, as filtering and joining leave them
            if (np.diff(level) == 0).any() and level.nunique() > 1 and "specimen" not in header:
                remarks.append(f"{name}: its index has no name and is left out. If it tells specimens apart, name it.")
        elif level.is_unique or "specimen" in header or not schema.names_are_free:
            remarks.append(f"{name}: its index{f' {label!r}' * bool(label)} is taken for labels, and left out.")
        else:
            raise InputError(
                f"{name}: its index groups the rows, but has no name. Name it, as with rename_axis('specimen'), or "
                "drop it with reset_index(drop=True)."
            )
    return columns, remarks


def from_frame(frame: pd.DataFrame, name: str, schema: Schema, layout: Layout) -> Sheet:
    check_size(name, *frame.shape)
    levels, remarks = _from_index(frame, name, schema, layout)
    cells = np.column_stack([*(level.to_numpy(object) for level in levels.values()), frame.to_numpy(object)])
    rows = [[_text(cell) for cell in row] for row in cells]
    header = [*levels, *map(_heading, frame.columns)]
    return Sheet(name, header, list(enumerate(rows, 1)), "point", remarks=tuple(remarks))
