"""A program's data: a table with a column for each argument. The columns X[0], X[1], ... are one matrix X."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoo.data.cells import Cells
from zoo.data.formats.dataframe import from_frame
from zoo.data.formats.delimited import read_delimited
from zoo.data.formats.detection import format_of
from zoo.data.formats.workbook import read_workbook
from zoo.data.headings import key_for, split_unit
from zoo.data.layout import Layout
from zoo.data.schema import ANY, Quantity, Schema
from zoo.data.sheets import Sheet
from zoo.data.table import Table
from zoo.errors import InputError, unknown

SCHEMA = Schema((Quantity(ANY, None, (), "A site of the program."),), open_columns=True)
# An argument may be named x or value without meaning what the table's own columns do.
PREFIX = "argument "
_ENTRY = re.compile(r"(\w+)\[(\d+(?:,\d+)*)\]")
_TEXT = ("quantity", "note")


def read_arguments(sources: Sequence[Any], layout: Layout, names: Sequence[str], *, lenient: bool = False) -> Table:
    """The rows of files, DataFrames or dicts of arrays, with their numbers as written. `names` are the arguments."""
    if options := sorted(layout.model_fields_set - {"columns", "sheet", "encoding", "decimal"}):
        raise InputError(f"setting data.{options[0]} does not apply to a Pyro program, which gets its data as written.")
    sheets = [_sheet(source, layout, names) for source in sources]
    headings = [text for sheet in sheets for text in sheet.header]
    for key in () if lenient else layout.columns:
        if key != "*" and not any(key_for(text, {key: ""}) for text in headings):
            raise InputError(f"setting columns.{key}: {unknown('column', key, headings)}")
    tables = [_table(sheet, layout, names) for sheet in sheets] or [from_columns({})]
    return replace(sum(tables[1:], tables[0]), remarks=tuple(text for table in tables for text in table.remarks))


def _sheet(source: Any, layout: Layout, names: Sequence[str]) -> Sheet:
    def known(text: str) -> bool:
        return _name(text) in (*names, *_TEXT, *layout.columns)

    if isinstance(source, Mapping):
        return from_frame(_frame(source), "the data", SCHEMA, layout)
    if isinstance(source, pd.DataFrame):
        named = layout.model_copy(update={"columns": dict.fromkeys(names, "") | layout.columns})  # also in the index
        return from_frame(source, "the DataFrame", SCHEMA, named)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"data must be a file name, a DataFrame or a dict of arrays, not {type(source).__name__}.")
    if (kind := format_of(Path(source))) not in ("text", "Excel"):
        raise InputError(f"{source}: is a {kind} file. A program takes CSV, a workbook, or in Python a dict of arrays.")
    if kind == "Excel":
        return read_workbook(Path(source), known, layout.sheet)
    return read_delimited(Path(source), known, layout)


def _name(heading: str) -> str:
    return heading if _ENTRY.fullmatch(heading) else split_unit(heading)[0]


def _frame(arrays: Mapping[str, Any]) -> pd.DataFrame:
    columns = {}
    given = {name: np.asarray(one.detach().cpu() if hasattr(one, "detach") else one) for name, one in arrays.items()}
    rows = max((len(one) for one in given.values() if one.ndim), default=0)
    for name, values in given.items():
        if values.shape[:1] != (rows,):
            raise InputError(f"data: {name} has not {rows} rows, as the others have. Give it among the settings.")
        values = values.astype(float) if values.dtype.kind in "bf" else values
        for index in np.ndindex(values.shape[1:]):
            columns[f"{name}[{','.join(map(str, index))}]" if index else name] = values[:, *index]
    return pd.DataFrame(columns)


def _table(sheet: Sheet, layout: Layout, names: Sequence[str]) -> Table:
    meanings = {}
    for text in filter(None, sheet.header):
        key = next((one for one in (text, _name(text)) if one in layout.columns), None)
        own = _name(text).partition("[")[0] in (*names, *_TEXT)
        name = layout.columns[key] if key else _name(text) if own else layout.columns.get("*", _name(text))
        plain = name.lower() == "ignore" or (name in _TEXT and name not in names)
        # With angle brackets, the reader takes no index for a unit.
        meanings[text] = name if plain else PREFIX + name.replace("[", "<").replace("]", ">")
    cells = Cells(sheet, SCHEMA, layout.model_copy(update={"columns": meanings}), measured=False)
    frame = cells.frame.rename(columns=lambda name: split_unit(name)[0].replace("<", "[").replace(">", "]"))
    table = Table.filled(frame if "quantity" in meanings.values() else frame.assign(quantity=""), cells.origins)
    return replace(table, remarks=tuple(cells.remarks))


def from_columns(columns: Mapping[str, np.ndarray]) -> Table:
    """The inverse of `columns_of`."""
    frame = _frame(columns).add_prefix(PREFIX)
    return Table.filled(frame, tuple(f"the run's data, row {row + 1}" for row in range(len(frame))))


def columns_of(table: Table) -> dict[str, np.ndarray]:
    """Each argument's values (rows, ...)."""
    entries: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    for heading in (one for one in table.frame if one.startswith(PREFIX)):
        match = _ENTRY.fullmatch(name := heading.removeprefix(PREFIX))
        name, index = (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())
        entries.setdefault(name, {})[index] = table[heading].astype(float)
    columns = {}
    for name, parts in entries.items():
        shape = tuple(last + 1 for last in max(parts))
        if np.prod(shape) != len(parts) or sorted(parts) != list(np.ndindex(shape)):
            raise InputError(f"the columns {name}[...] must be numbered from 0, without a gap.")
        columns[name] = np.stack([parts[index] for index in sorted(parts)], 1).reshape(len(table), *shape)
    return columns
