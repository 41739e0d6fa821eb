"""pandas DataFrames."""

import pandas as pd

from zoo.data.sheets import Sheet, check_size


def _text(cell: object) -> str:
    """pandas makes floats of a column of whole numbers with a gap, and specimen 1.0 is specimen 1."""
    if pd.isna(cell) is True:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    check_size(name, *frame.shape)
    rows = [[_text(cell) for cell in row] for row in frame.to_numpy(object)]
    return Sheet(name, [str(column).strip() for column in frame.columns], list(enumerate(rows, 1)), "point")
