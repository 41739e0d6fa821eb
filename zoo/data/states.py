"""Which rows were measured before a damage. It is the same in every model."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from zoo.data.table import Table

INTACT, SOUND = "intact", "sound"
"""Either is the specimen of the baseline, in any letter case."""


def is_intact(rows: "Table") -> "np.ndarray":
    """A mask (rows,)."""
    return rows.frame["specimen"].str.lower().isin([INTACT, SOUND]).to_numpy(bool)
