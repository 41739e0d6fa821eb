"""Cutting long records down to what a model should see: the settings data.band, data.span and data.every."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from zoo.data.layout import Layout
from zoo.data.table import Table
from zoo.errors import InputError

_ORDER, _FEWEST_SAMPLES, _JITTER = 2, 16, 0.01


def _series(table: Table) -> list[np.ndarray]:
    """The rows of each sensor's record in the order of time, and of each profile in the order of x."""
    frame = table.frame[table.frame[["x", "t"]].notna().any(axis=1)].sort_values(["t", "x", "y"], kind="stable")
    further = ["z", "direction"] if "direction" in frame and not is_numeric_dtype(frame["direction"]) else []
    sensor = frame[["x", "y", *(name for name in further[:1] if name in frame)]].where(frame["t"].notna(), axis=0)
    keys = pd.concat([frame[["quantity", "specimen", "mode", *further[1:]]], sensor], axis=1)
    return [part.index.to_numpy() for _, part in keys.groupby(list(keys), dropna=False)]


def _band_passed(table: Table, band: tuple[float, float]) -> Table:
    """By a Butterworth filter, forwards and backwards. Uneven samples go to even times and back on cubic splines."""
    from scipy.interpolate import CubicSpline
    from scipy.signal import butter, sosfiltfilt

    values, times = table["value"], table["t"]
    if not (records := [rows for rows in _series(table) if np.isfinite(times[rows]).all()]):
        raise InputError(f"{table.origins[0]}: data.band is for records, and no row has a t.")
    for rows in records:
        own, steps, origin = times[rows], np.diff(times[rows]), table.origins[rows[0]]
        need = f"data.band needs a record of {_FEWEST_SAMPLES} or more times that are about evenly spaced"
        if len(rows) < _FEWEST_SAMPLES:
            raise InputError(f"{origin}: {need}.")
        # A spline bridges a gap of a quarter of the shortest period.
        if (bad := (steps <= 0) | (steps > max(1.5 * steps.mean(), 0.25 / band[1]))).any():
            cause = f"this one is {steps[bad.argmax()]:.3g} s after the last, and their mean step {steps.mean():.3g} s"
            raise InputError(f"{table.origins[rows[bad.argmax() + 1]]}: {need}, but {cause}.")
        if band[1] >= (nyquist := 0.5 / steps.mean()):
            raise InputError(f"{origin}: data.band must end below {nyquist:g} Hz, half this record's sampling rate.")
        sections = butter(_ORDER, band, "bandpass", fs=2 * nyquist, output="sos")
        if np.ptp(steps) < _JITTER * steps.mean():
            values[rows] = sosfiltfilt(sections, values[rows])
        else:
            even = np.linspace(own[0], own[-1], len(own))
            values[rows] = CubicSpline(even, sosfiltfilt(sections, CubicSpline(own, values[rows])(even)))(own)
    return table.assign(value=values)


def thin(table: Table, layout: Layout) -> Table:
    if layout.band:
        table = _band_passed(table, layout.band)
    if layout.span:
        times = table["t"]
        if not (inside := (times >= layout.span[0]) & (times <= layout.span[1])).any():
            raise InputError(f"{table.origins[0].rpartition(',')[0]}: no row has a t within data.span.")
        table = table.take(inside | np.isnan(times))
    if layout.every > 1:
        kept = np.ones(len(table), bool)
        for rows in _series(table):
            kept[rows] = np.arange(len(rows)) % layout.every == 0
        table = table.take(kept)
    return table
