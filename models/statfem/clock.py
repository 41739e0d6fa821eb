"""A record's times: undoing their rounding, and where they count from."""

import numpy as np

from zoo.data.table import Table

from .records import sensor_notes

_FEWEST_SAMPLES = 16
# A few odd steps may as well be lost samples. Many that are evenly spread can only be rounding.
_FEWEST_ODD_STEPS = 5


def _last_digit(times: np.ndarray) -> float:
    """The largest power of ten in s of which every interval is a multiple, or 0 if there is none to speak of."""
    elapsed, blur = times - times[0], 4 * np.spacing(np.abs(times).max())
    for digit in 10.0 ** np.arange(0, -10, -1):
        if digit > 10 * blur and np.abs(elapsed - digit * np.rint(elapsed / digit)).max() <= blur:
            return float(digit)
    return 0.0


def _even(times: np.ndarray) -> np.ndarray:
    """The evenly spaced times that round to these, if there are any, and otherwise these themselves."""
    if len(times) < _FEWEST_SAMPLES or not (digit := _last_digit(times)):
        return times
    steps = np.rint(np.diff(times) / digit)
    if steps.min() < 0 or np.ptp(steps) != 1 or np.unique(steps, return_counts=True)[1].min() < _FEWEST_ODD_STEPS:
        return times
    # Two sensors that take turns in the table, at the same times, are no single record of twice the rate.
    if steps.min() == 0 and (steps[2:] == steps[:-2]).all():
        return times
    index, elapsed = np.arange(len(times)), times - times[0]
    line = np.polyval(np.polyfit(index, elapsed, 1), index)
    return times[0] + line if np.abs(elapsed - line).max() < 0.65 * digit else times


def unrounded(table: Table, axes: tuple[str, ...]) -> Table:
    """With even times in each record whose own were written with too few decimals. The error of a rounded time would
    pass for a noise that repeats, and two samples may even get the same time."""
    times, frame = table["t"], table.frame.assign(note=sensor_notes(table, axes))
    for rows in frame.groupby(["quantity", "note", *axes], dropna=False).indices.values():
        order = rows if len(np.unique(times[rows])) < len(rows) else rows[times[rows].argsort()]
        times[order] = _even(times[order])
    return table.assign(t=times)


def is_late(times: np.ndarray) -> bool:
    """Whether the clock cannot have started with the test: it reads below zero, or more than the record is long."""
    return bool(times.min() < 0 or times.min() > np.ptp(times))
