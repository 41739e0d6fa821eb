"""From a file or a DataFrame to a checked observation table."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from zoo.data.schema import ANY, COLUMNS, TEXT_COLUMNS, UNNAMED, Schema
from zoo.data.table import Table
from zoo.data.text import Sheet, parse_number, read_sheet
from zoo.data.units import factor
from zoo.errors import InputError, unknown

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none"}
# "1,057" is 1057 to some and 1.057 to others.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def read_observations(sources: Source | Sequence[Source], schema: Schema, *, name: str = "the DataFrame") -> Table:
    """The measurements of one or several sources, in their order. Messages call a DataFrame by `name`."""
    sources = sources if isinstance(sources, list | tuple) else [sources]
    first, *others = (_table(_records(_sheet(source, name), schema, measured=True), schema) for source in sources)
    return sum(others, first)


def read_requests(source: Source, schema: Schema) -> tuple[Table, pd.DataFrame, list[float]]:
    """Rows to predict at: the table in SI, the rows as given, and each row's factor from its unit to SI."""
    records = _records(_sheet(source, "the DataFrame"), schema, measured=False)
    given = pd.DataFrame(list(records.values()))
    if "mode" in given:
        given = given.astype({"mode": "Int64"})
    return _table(records, schema), given, [_to_si(record, schema) for record in records.values()]


def _sheet(source: Source, name: str) -> Sheet:
    if isinstance(source, str | os.PathLike):
        return read_sheet(Path(source), COLUMNS)
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"data must be a file name or a DataFrame, not {type(source).__name__}.")
    rows = [["" if pd.isna(cell) is True else str(cell).strip() for cell in row] for row in source.to_numpy(object)]
    return Sheet(name, [str(column).strip() for column in source.columns], list(enumerate(rows, 1)))


def _header(sheet: Sheet, schema: Schema, measured: bool) -> list[str]:
    header = [name.lower() if name.lower() in COLUMNS else name for name in sheet.header]
    for name in filter(None, header):
        if name not in COLUMNS and not schema.open_columns:
            raise InputError(f"{sheet.name}: {unknown('column', name, COLUMNS)}")
        if header.count(name) > 1:
            raise InputError(f"{sheet.name}: the column {name!r} appears twice.")
    for name in ("quantity", "value") if measured else ("quantity",):
        if name not in header and not (name == "quantity" and schema.open_columns):
            raise InputError(f"{sheet.name}: the column {name!r} is missing.")
    return header


def _decimal_comma(sheet: Sheet, header: list[str]) -> bool:
    """Whether commas mark decimals. A file that shows both marks, or could mean thousands, is refused."""
    if not sheet.decimal_comma:
        return False
    cells = [
        (number, cell)
        for number, row in sheet.rows
        for name, cell in zip(header, row, strict=False)
        if name not in TEXT_COLUMNS and parse_number(cell, decimal_comma=True) is not None
    ]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    points = [(number, cell) for number, cell in cells if "." in cell]
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        number, cell = min(commas, points or commas, key=len)[0]
        raise InputError(
            f"{sheet.name}, row {number}: in {cell!r} the mark could be decimal or part thousands. "
            "Write every number with a decimal point and no thousands separator."
        )
    return bool(commas)


def _records(sheet: Sheet, schema: Schema, *, measured: bool) -> dict[str, dict[str, Any]]:
    header = _header(sheet, schema, measured)
    decimal_comma = _decimal_comma(sheet, header)
    records = {}
    for number, cells in sheet.rows:
        if not any(cells) or cells == sheet.header:
            continue
        origin = f"{sheet.name}, row {number}"
        try:
            unnamed = {} if "quantity" in header else {"quantity": UNNAMED}
            records[origin] = unnamed | _record(header, cells, decimal_comma)
            _check(records[origin], schema, measured)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
    if not records:
        raise InputError(f"{sheet.name}: has a header but no rows.")
    return records


def _record(header: list[str], cells: list[str], decimal_comma: bool) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for index in range(max(len(header), len(cells))):
        name = header[index] if index < len(header) else ""
        cell = cells[index] if index < len(cells) else ""
        if not name:
            if cell:
                raise InputError(f"{cell!r} stands in a column with no name. Is a comma used inside a number?")
        elif name in TEXT_COLUMNS:
            record[name] = cell
        elif cell.lower() in _MISSING:
            record[name] = math.nan
        else:
            record[name] = parse_number(cell, decimal_comma=decimal_comma)
            if record[name] is None or math.isinf(record[name]):
                raise InputError(f"{name} {cell!r} is not a finite number.")
    return record


def _check(record: dict[str, Any], schema: Schema, measured: bool) -> None:
    quantity = schema.find(record["quantity"])
    if not record["quantity"]:
        raise InputError("the quantity is missing.")
    if quantity is None:
        raise InputError(unknown("quantity", record["quantity"], (one.name for one in schema.quantities)))
    if quantity.name != ANY:
        record["quantity"] = quantity.name
    for name in (*quantity.needs, "value") if measured else quantity.needs:
        if math.isnan(record.get(name, math.nan)):
            raise InputError(f"a {record['quantity']} needs a number in the column {name!r}.")
    mode = record.get("mode", math.nan)
    if not math.isnan(mode) and (not 1 <= mode < 1e6 or mode != int(mode)):
        raise InputError(f"mode {mode:g} is not a mode number. Modes count 1, 2, 3, ...")
    # Noise that is stated to be as large as the value can carry it below zero.
    if measured and quantity.positive and record["value"] + 4 * max(0, record.get("sigma", 0)) <= 0:
        raise InputError(f"a {quantity.name} must be positive, but the value is {record['value']:g}.")
    if record.get("sigma", math.nan) <= 0:
        raise InputError(f"sigma must be positive, not {record['sigma']:g}. Leave it empty to infer the noise.")
    _to_si(record, schema)


def _to_si(record: dict[str, Any], schema: Schema) -> float:
    quantity = schema.find(record["quantity"])
    if not record.get("unit") or quantity is None or quantity.unit is None:
        return 1.0
    return factor(record["unit"], quantity.unit)


def _table(records: dict[str, dict[str, Any]], schema: Schema) -> Table:
    table = Table.filled(pd.DataFrame(list(records.values())), tuple(records))
    factors = [_to_si(record, schema) for record in records.values()]
    return table.assign(value=table["value"] * factors, sigma=table["sigma"] * factors)
