"""Cutting long records down to what a model should see: the settings data.band, data.span and data.every."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.table import Table
from zoo.errors import InputError

_FEWEST_SAMPLES, _JITTER = 16, 0.01
_SAMPLES_A_PERIOD, _FEWEST_KEPT = 2.5, 30


def _series(table: Table) -> list[np.ndarray]:
    """The rows of each sensor's record in the order of time, and of each profile in the order of x."""
    frame = table.frame[table.frame[["x", "t"]].notna().any(axis=1)].sort_values(["t", "x", "y"], kind="stable")
    further = ["z", "direction"] if "direction" in frame and not is_numeric_dtype(frame["direction"]) else []
    sensor = frame[["x", "y", *(name for name in further[:1] if name in frame)]].where(frame["t"].notna(), axis=0)
    further += [name for name in ("channel", "record") if further and name in frame]
    cases = ["case"] if "case" in frame and not is_numeric_dtype(frame["case"]) else []
    keys = pd.concat([frame[["quantity", "specimen", "mode", *further[1:], *cases]], sensor], axis=1)
    return [part.index.to_numpy() for _, part in keys.groupby(list(keys), dropna=False)]


def _band_passed(table: Table, band: tuple[float, float]) -> Table:
    """Uneven samples go to even times and back on cubic splines."""
    from scipy.interpolate import CubicSpline

    from zoo.data.bandpass import band_pass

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
        if np.ptp(steps) < _JITTER * steps.mean():
            values[rows] = band_pass(values[rows], 2 * nyquist, band)
        else:
            even = np.linspace(own[0], own[-1], len(own))
            values[rows] = CubicSpline(even, band_pass(CubicSpline(own, values[rows])(even), 2 * nyquist, band))(own)
    return table.assign(value=values)


def _to_the_band(table: Table, schema: Schema, high: float) -> Table:
    """The motion of a single oscillator with no more samples than its band needs.

    The others add nothing, and their noise is no longer independent, which the model takes it to be.
    """
    kept, times, names, remarks = np.ones(len(table), bool), table["t"], table["quantity"], []
    for rows in _series(table):
        quantity = schema.find(names[rows[0]])
        if quantity and quantity.needs == ("t",) and quantity.name != "force" and len(rows) > 2 * _FEWEST_KEPT:
            rate = (len(rows) - 1) / np.ptp(times[rows])
            if (every := min(round(rate / (_SAMPLES_A_PERIOD * high)), len(rows) // _FEWEST_KEPT)) > 1:
                kept[rows] = np.arange(len(rows)) % every == 0
                remarks.append(
                    f"One sample in {every} of the {quantity.name} is kept, which is all that data.band leaves to be "
                    "known. To choose another share, set data.every."
                )
    return replace(table.take(kept), remarks=(*table.remarks, *remarks))


def thin(table: Table, schema: Schema, layout: Layout) -> Table:
    if layout.band:
        table = _band_passed(table, layout.band)
    if layout.span:
        times = table["t"]
        if not (inside := (times >= layout.span[0]) & (times <= layout.span[1])).any():
            raise InputError(f"{table.origins[0].rpartition(',')[0]}: no row has a t within data.span.")
        table = table.take(inside | np.isnan(times))
    if layout.every is None:
        return _to_the_band(table, schema, layout.band[1]) if layout.band and not schema.takes_channels else table
    kept = np.ones(len(table), bool)
    for rows in _series(table):
        kept[rows] = np.arange(len(rows)) % layout.every == 0
    return table.take(kept)
