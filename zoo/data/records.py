"""Checks of records: that two are not merged into one sensor's, and that their times agree with data.rate."""

from itertools import pairwise

import numpy as np
import pandas as pd

from zoo.data.headings import key_for, split_unit
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import short
from zoo.data.table import Table
from zoo.errors import InputError

RATE_TOLERANCE = 0.02


def _samples(table: Table, schema: Schema) -> pd.DataFrame:
    """The rows of records, with a number for each `sensor`."""
    recorded = [one for one in schema.quantities if "t" in one.needs]
    frame = table.frame[table.frame["quantity"].isin([one.name for one in recorded])]
    keys = ["quantity", "specimen", "note", *sorted({name for one in recorded for name in one.takes} - {"t"})]
    return frame[["quantity", "t", "value"]].assign(sensor=frame.groupby(keys, dropna=False).ngroup())


def with_rate(table: Table, schema: Schema, rate: float, sheets: np.ndarray) -> Table:
    """A clock that is too coarse to tell the samples apart gives way to the rate. Other times must agree with it."""
    times, samples = table["t"], _samples(table, schema)
    for _, part in samples.groupby([samples["sensor"], sheets[samples.index]]):
        rows = part.index.to_numpy()
        if len(rows) < 2:
            continue
        steps, even = np.diff(np.sort(times[rows])), times[rows[0]] + np.arange(len(rows)) / rate
        if not steps.all() and np.abs(times[rows] - even).max() <= 1.001 * (steps.max() or np.inf):
            times[rows] = even
        elif min(abs(step * rate - 1) for step in (steps.mean(), np.median(steps))) > RATE_TOLERANCE:
            raise InputError(
                f"{table.origins[rows[0]]}: the times of this record are {steps.mean():.4g} s apart, but data.rate "
                f"is {rate:g} Hz. Leave out that setting, or with ignore the column of times."
            )
    return table.assign(t=times)


def check_sensors(table: Table, schema: Schema, layout: Layout, sheets: np.ndarray, headings: np.ndarray) -> list[str]:
    """Refuse records that would be merged by accident, and remark on those that the user may want merged.

    sheets, headings: for each row, the number of its sheet and the heading of its column.
    """
    samples = _samples(table, schema)
    samples = samples.assign(sheet=sheets[samples.index], heading=headings[samples.index], row=samples.index)
    # A force may stand beside each sensor's record.
    samples = samples[~(samples.duplicated(["sensor", "t", "value"]) & (samples["quantity"] == "force"))]
    keys, remarks = ["sensor", "sheet", "heading"], []
    if (again := samples.index[samples.duplicated([*keys, "t"])]).size:
        remarks.append(
            f"{short(table.origins[again[0]])}: the time {table['t'][again[0]]:g} s comes again, as it does in "
            f"{len(again)} rows in all. They count as repeated readings of one sensor in one test. If they are other "
            "sensors or tests, run each on its own. If the clock is too coarse, give data.rate."
        )
    spans = samples.groupby(keys).agg(first=("t", "min"), last=("t", "max"), row=("row", "first")).reset_index()
    for one, other in pairwise(spans.sort_values(["sensor", "first", "row"]).itertuples()):
        if one.sensor != other.sensor or other.first >= one.last:
            continue
        row = table.frame.iloc[other.row]
        files = [table.origins[each.row].removesuffix(f" ({each.heading})").rpartition(",")[0] for each in (one, other)]
        names = [split_unit(each.heading)[0] for each in (one, other)]
        distinct = names[0] != names[1]
        both = f"{names[0]!r} and {names[1]!r}" if distinct else f"this and {short(files[0])}"
        cause = f"{both} both give the {row['quantity']} at the same times"
        named = all(key_for(each.heading, layout.columns) for each in (one, other))
        positioned = any(each.name == row["quantity"] and "x" in each.needs for each in schema.quantities)
        if (distinct and named) or (positioned and (distinct or not one.heading)):
            remarks.append(f"{short(files[1])}: {cause}. They count as two sensors at one point, in one test.")
        elif distinct and all(names):
            raise InputError(
                f"{files[1]}: {cause}. Which one is to be used? Leave the other out, as in "
                f'--set "columns.{names[1]}=ignore".'
            )
        else:
            raise InputError(
                f"{files[1]}: {cause}. Run each on its own. If they are two sensors at one point in one test, tell "
                "them apart in a column named note."
            )
    return remarks[:3]
