"""From files and DataFrames to a checked observation table in SI units."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from zoo.data.cells import Cells, stated_unit
from zoo.data.clock import Moment, read_moment
from zoo.data.layout import Layout
from zoo.data.records import check_sensors, with_rate
from zoo.data.schema import ANY, PLACE_UNITS, Schema
from zoo.data.sheets import check_size, short
from zoo.data.sources import Source, read_sheets
from zoo.data.table import Table
from zoo.data.thinning import thin
from zoo.errors import InputError, unknown
from zoo.units import converted, factor, si_unit

__all__ = ["Source", "read_observations", "read_requests"]

_RAW = ("v", "mv", "volt", "volts", "pa")


def read_observations(
    sources: Source | Sequence[Source],
    schema: Schema,
    layout: Layout | None = None,
    *,
    name: str = "the DataFrame",
    lenient: bool = False,
) -> Table:
    """The measurements of one or several sources, in their order. Messages call a DataFrame by `name`.

    If `lenient`, the layout may name columns that no source has.
    """
    layout = layout or Layout()
    sources = sources if isinstance(sources, list | tuple) else [sources]
    sheets, remarks = read_sheets(sources, schema, layout, name, lenient=lenient)
    cells = [Cells(sheet, schema, layout, measured=True) for sheet in sheets]
    remarks += [remark for one in cells for remark in one.remarks]
    start = _share_clock(cells, layout)
    parts = [_given(one, schema, layout) for one in cells]
    for given, _, origins in parts:
        _refuse_missing(given, origins, layout)
    check_size(", ".join(dict.fromkeys(sheet.name for sheet in sheets)), sum(len(frame) for frame, _, _ in parts))
    tables = [_positioned(*part, schema) for part in parts]
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    table = Table(frame, tuple(origin for table in tables for origin in table.origins))
    numbers = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    if layout.rate and schema.takes_records:
        table = with_rate(table, schema, layout.rate, numbers)
    if not (read := ~np.isin(table["value"], layout.missing)).any():
        raise InputError(f"{sheets[0].name}: every value is one of data.missing.")
    table = table if read.all() else table.take(read)
    _check(table, schema, measured=True)
    if schema.takes_records and not schema.takes_channels:
        headings = np.concatenate([one.sources for one in cells])
        remarks += check_sensors(table, schema, layout, numbers[read], headings[read])
    spelt = table.spelt_as(table)
    if (respelt := np.flatnonzero(spelt["quantity"] != table["quantity"])).size:
        names = [one["quantity"][respelt[0]] for one in (table, spelt)]
        remarks.append(f"{short(table.origins[respelt[0]])}: {names[0]!r} is taken to be the same as {names[1]!r}.")
    table = thin(_in_si(spelt, schema)[0], schema, layout)
    return replace(table, remarks=tuple(dict.fromkeys([*remarks, *table.remarks])), start=str(start) if start else None)


def read_requests(
    source: Source, schema: Schema, layout: Layout | None = None
) -> tuple[Table, pd.DataFrame, np.ndarray]:
    """Rows to predict at: the table in SI, the rows as given, and each row's factor from its unit to SI."""
    layout = layout or Layout()
    sheets, _ = read_sheets([source], schema, layout, "the DataFrame", lenient=True, measured=False)
    if len(sheets) > 1:
        raise InputError(f"{source}: holds arrays of several lengths. Rows to predict at come in one table.")
    cells = Cells(sheets[0], schema, layout, measured=False)
    if cells.start and not layout.start:
        raise InputError(f"{sheets[0].name}: has clock times, but the run's data had none. Give t in seconds.")
    _share_clock([cells], layout)
    given, units, origins = _given(cells, schema, layout)
    table = _positioned(given, units, origins, schema)
    _check(table, schema, measured=False)
    given = given.astype({"mode": "Int64"}) if "mode" in given else given
    table, factors = _in_si(table, schema)
    return table, given.rename(columns={name: f"{name} ({unit})" for name, unit in units.items()}), factors


def _share_clock(cells: list[Cells], layout: Layout) -> Moment | None:
    """Count the clock times of all sheets from one start, and return that."""
    if not (clocks := [(one.frame, one.start) for one in cells if one.start]):
        return None
    start = min((own for _, own in clocks), key=lambda own: own.since(clocks[0][1]))
    start = read_moment(layout.start) if layout.start else start
    for frame, own in clocks:
        frame["t"] = (frame["t"] + own.since(start)).round(9)
    return start


def _refuse_missing(given: pd.DataFrame, origins: tuple[str, ...], layout: Layout) -> None:
    """A value whose position or input is unknown cannot be used. A 0 that stands for no reading is still a position."""
    marks = [one for one in layout.missing if one]
    for name in given.select_dtypes("number").columns.drop("value", errors="ignore"):
        if (lost := (given[name].isin(marks) & ~given["value"].isin(layout.missing)).to_numpy()).any():
            raise InputError(f"{origins[lost.argmax()]}: has a value, but its {name} is one of data.missing.")


def _given(cells: Cells, schema: Schema, layout: Layout) -> tuple[pd.DataFrame, dict[str, str], tuple[str, ...]]:
    """The rows with the model's names of their quantities and one `unit` each, the units of x to t, and origins."""
    frame, units, origins = cells.frame, cells.units, cells.origins
    names = {}
    for name in frame["quantity"].unique():
        if not name or (quantity := schema.find(name)) is None:
            cause = unknown("quantity", name, (one.name for one in schema.quantities))
            origin = origins[int((frame["quantity"] == name).argmax())]
            raise InputError(f"{origin}: {cause if name else 'the quantity is missing.'}")
        names[name] = name if quantity.name == ANY else quantity.name
    frame["quantity"] = frame["quantity"].map(names)
    if "value" in units:
        frame["unit"] = stated_unit(frame, units["value"], origins)
    if layout.unit:
        frame["unit"] = frame["unit"].replace("", layout.unit) if "unit" in frame else layout.unit
    if schema.takes_channels and "unit" in frame and "value" in frame:
        levels = (frame["quantity"] == "magnitude") & frame["unit"].str.match(r"d ?b", case=False)
        frame.loc[levels, "value"] = 10 ** (frame.loc[levels, "value"] / 20)
        frame.loc[levels, "unit"] = ""
        # Modes need no calibration, so a channel may be in volts, and a microphone's in pascals.
        frame.loc[frame["unit"] == "mV", "value"] /= 1000
        frame.loc[frame["unit"].isin([one for one in frame["unit"].unique() if one.lower() in _RAW]), "unit"] = ""
    if "direction" in schema.columns and "direction" in frame:
        frame["direction"] = _directions(frame["direction"], origins)
    if "sigma" in units:
        frame["sigma"] = _sigma_in_row_units(frame, units["sigma"], schema, origins)
    return frame, {name: unit for name, unit in units.items() if name in PLACE_UNITS}, origins


def _directions(cells: pd.Series, origins: tuple[str, ...]) -> pd.Series:
    """Each as x, y, z, -x, -y or -z, from spellings such as +Y and Z-."""
    spelled = {"": ""}
    for cell in filter(None, cells.unique()):
        match = re.fullmatch(r"([-+]?)\s*([xyz])|([xyz])\s*([-+])", re.sub("[−–]", "-", cell.lower()))
        if not match:
            cause = f"direction {cell!r} is not one of x, y, z, -x, -y and -z."
            raise InputError(f"{origins[int((cells == cell).argmax())]}: {cause}")
        spelled[cell] = "-" * ("-" in match[0]) + (match[2] or match[3])
    return cells.map(spelled)


def _sigma_in_row_units(frame: pd.DataFrame, unit: str, schema: Schema, origins: tuple[str, ...]) -> np.ndarray:
    """A sigma in % is a share of its value, unless the value is in % too."""
    sigma = frame["sigma"].to_numpy(copy=True)
    for (name, own), rows in frame.assign(unit=frame.get("unit", "")).groupby(["quantity", "unit"]).indices.items():
        if own == unit:
            continue
        if unit == "%" and "value" in frame:
            sigma[rows] *= np.abs(frame["value"].to_numpy()[rows]) / 100
            continue
        quantity = schema.find(name)
        target = quantity.unit if quantity and quantity.unit is not None else si_unit(own) or own
        try:
            scale = factor(unit, target) / factor(own or target, target)
        except InputError as error:
            raise InputError(f"{origins[rows[0]]}: sigma: {error}") from None
        sigma[rows] = _scaled(sigma[rows], scale)
    return sigma


def _scaled(values: np.ndarray, scale: float) -> np.ndarray:
    return values if scale == 1 else np.array([converted(value, scale) for value in values.tolist()])


def _positioned(frame: pd.DataFrame, units: dict[str, str], origins: tuple[str, ...], schema: Schema) -> Table:
    """With x, y, z and t in SI units. The table keeps its column `unit` until `_in_si`."""
    table = Table.filled(frame, origins, schema).assign(unit=frame["unit"].to_numpy() if "unit" in frame else "")
    for name, unit in units.items():
        try:
            table = table.assign(**{name: _scaled(table[name], factor(unit, PLACE_UNITS[name]))})
        except InputError as error:
            raise InputError(f"{origins[0].rpartition(',')[0]}: the column {name}: {error}") from None
    return table


def _check(table: Table, schema: Schema, *, measured: bool) -> None:
    names, mode, value, sigma = (table[name] for name in ("quantity", "mode", "value", "sigma"))
    for name in dict.fromkeys(names):
        quantity, own = schema.find(name), names == name
        assert quantity
        for column in (*quantity.needs, "value") if measured else quantity.needs:
            empty, what = (
                (table[column] == "", "an axis") if column == "direction" else (np.isnan(table[column]), "a number")
            )
            cause = f"a {{quantity}} needs {what} in the column {column!r}."
            if empty.all():
                cause += f' If that column has another heading, say so: --set "columns.HEADING={column}".'
                cause += " Or give the sampling rate, as in --set data.rate=200." * (column == "t" and measured)
            table.refuse(own & empty, cause)
        if measured and quantity.positive:
            # Noise that is stated to be as large as the value can carry it below zero.
            negative = value + 4 * np.nan_to_num(sigma).clip(0) <= 0
            table.refuse(own & negative, "a {quantity} must be positive, but the value is {value:g}.")
    whole = (mode >= 1) & (mode < 1e6) & (mode == np.floor(mode))
    table.refuse(~whole & ~np.isnan(mode), "mode {mode:g} is not a mode number. Modes count 1, 2, 3, ...")
    if "dof" in schema.columns:
        dof = table["dof"]
        table.refuse((dof < 1) | (dof % 1 > 0), "dof {dof:g} is no degree of freedom. They count 1, 2, 3, ...")
    table.refuse(sigma <= 0, "sigma must be positive, not {sigma:g}. Leave it empty to infer the noise.")


def _in_si(table: Table, schema: Schema) -> tuple[Table, np.ndarray]:
    """The table without its column `unit`, and each row's factor."""
    value, sigma, factors = table["value"], table["sigma"], np.ones(len(table))
    groups = table.frame.groupby(["quantity", "unit"], sort=False).indices
    firsts: dict[str, str] = {}
    for (name, unit), rows in sorted(groups.items(), key=lambda group: group[1][0]):
        try:
            factors[rows] = scale = _factor(name, unit, firsts.setdefault(name, unit), schema)
        except InputError as error:
            raise InputError(f"{table.origins[rows[0]]}: {error}") from None
        value[rows], sigma[rows] = _scaled(value[rows], scale), _scaled(sigma[rows], scale)
    return replace(table, frame=table.frame.drop(columns="unit")).assign(value=value, sigma=sigma), factors


def _factor(name: str, unit: str, first: str, schema: Schema) -> float:
    """To SI. A quantity on any scale, or in a unit that is not mechanical, keeps the unit of its `first` row."""
    quantity = schema.find(name)
    assert quantity
    if quantity.unit is not None:
        return factor(unit, quantity.unit) if unit else 1.0
    if quantity.name != ANY:
        return factor(unit, base) / factor(first, base) if si_unit(unit) and (base := si_unit(first)) else 1.0
    if unit != first and not (si_unit(unit) and si_unit(unit) == si_unit(first)):
        raise InputError(f"{name} is in {unit or 'no unit'} here, and in {first or 'no unit'} before. Use one unit.")
    return factor(unit, base) if unit and (base := si_unit(unit)) else 1.0
