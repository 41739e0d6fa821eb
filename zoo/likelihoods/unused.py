"""What a table says that a likelihood does not hear: columns that it has no use for, and rows that repeat."""

from collections.abc import Collection, Mapping

import numpy as np

from zoo.data.schema import Schema
from zoo.data.table import Table
from zoo.findings import Finding

_LOCATORS = ("mode", "x", "y", "t")


def check_unused(
    data: Table, schema: Schema, *, also: Mapping[str, Collection[str]] | None = None, exact: Collection[str] = ()
) -> list[Finding]:
    """A quantity uses the columns that its schema names, and those that `also` gives it.

    The quantities in `exact` are inputs without noise, so they use no sigma, and a repeat of one adds no weight.
    """
    texts = []
    for name in dict.fromkeys(data["quantity"]):
        quantity, rows = schema.find(name), data.take(data["quantity"] == name)
        assert quantity
        used = [*quantity.takes, *(also or {}).get(name, ())]
        label = name.replace("_", " ")
        # Each mode may have been measured at a time and a position of its own.
        groups = rows.frame.groupby(["specimen", *{"mode"} & set(used)])
        for column in (one for one in _LOCATORS if one not in used and groups[one].nunique().max() > 1):
            texts.append(
                f"The rows of {label} differ in {column}, which this model does not use, so they count as if they did "
                "not. If they belong to separate tests or sensors, run each on its own."
            )
        if name in exact:
            if np.isfinite(rows["sigma"]).any():
                texts.append(f"The sigma of {label} is not used: the model takes its values as exact.")
            continue
        # Every shape may be scaled to 1 at one point, and is 0 at a support.
        again = rows.frame.duplicated(["specimen", "note", *used, "value"]).to_numpy()
        if (again := again & ~np.isin(rows["value"], (-1, 0, 1))).any():
            texts.append(
                f"{again.sum()} of the {len(rows)} rows of {label} equal an earlier one, the first at "
                f"{rows.origins[again.argmax()]}. Each counts as a measurement of its own and narrows the result, so "
                "remove those that are mere copies."
            )
    return [Finding("Use of the data", "caution", text) for text in texts]
