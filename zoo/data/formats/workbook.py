"""Excel workbooks (.xlsx)."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from zoo.data.sheets import Known, Row, Sheet, below_header, best_header, check_size, is_numeric, listed, without_header
from zoo.errors import InputError, unknown
from zoo.units import converted, is_unit

_LITERAL = r'"([^"]*)"|\\(.)'


def read_workbook(path: Path, known: Known, sheet: str | None) -> Sheet:
    """The values that a workbook was last saved with. Nothing in it is computed."""
    try:
        tables, formulas = _cells(path, computed=True), _cells(path, computed=False)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    except Exception as error:  # openpyxl fails in many ways on a file of another kind
        cause = f"cannot be read: {error.strerror}" if isinstance(error, OSError) and error.strerror else None
        raise InputError(f"{path}: {cause or 'is not an xlsx workbook, or is damaged'}.") from None
    if sheet is not None and sheet not in tables:
        raise InputError(f"{path}: {unknown('sheet', sheet, tables)}")
    found = {
        name: best for name, rows in tables.items() if sheet in (None, name) and (best := best_header(rows, known))
    }
    found = {name: best for name, best in found.items() if best[0][0]} or found
    if len(found) != 1:
        several = f"the sheets {', '.join(map(repr, found))} all hold tables. Choose one with --set data.sheet=NAME"
        raise InputError(f"{path}: {several if found else 'the workbook is empty'}.")
    ((name, (rank, start)),) = found.items()
    saved = dict(tables[name])
    results = [
        (number, any(saved.get(number, [])[column : column + 1]))
        for number, cells in formulas[name]
        for column, cell in enumerate(cells)
        if cell.startswith("=")
    ]
    if results and not any(result for _, result in results):
        raise InputError(f"{path}, row {results[0][0]}: a formula has no saved result. Open the workbook and save it.")
    label, rows = f"{path}, sheet {name}" if len(tables) > 1 else str(path), tables[name]
    read = without_header(label, rows) if not rank[0] and is_numeric(rows[0][1]) else below_header(label, rows, start)
    others = [other for other in tables if other != name and sheet is None and _has_numbers(tables[other])]
    remark = f"{path.name}: the sheet {name!r} is read. These have no known heading and are left out: {listed(others)}."
    return replace(read, remarks=(remark,) * bool(others))


def _has_numbers(rows: list[Row]) -> bool:
    """In more than one row, as a table has."""
    return sum(any(cell and is_numeric([cell]) for cell in cells) for _, cells in rows) > 1


def _shown(cell: Any) -> str:
    """A cell's value with all its digits, and with the percent sign or the unit that its format shows."""
    if type(cell.value) not in (int, float):
        if isinstance(cell.value, str) and cell.number_format.endswith("%") and re.fullmatch(r"\d*[.,]\d+", cell.value):
            raise InputError(
                f"cell {cell.coordinate} has the text {cell.value!r} in a format for percent, so it could be that many "
                "percent or a hundred times more. Enter it as a number."
            )
        return "" if cell.value is None else str(cell.value).strip()
    form = re.sub(r"\[[^\]]*\]|[_*].", "", (cell.number_format or "").split(";")[0])
    if "%" in re.sub(_LITERAL, "", form):
        return f"{converted(cell.value, 100)}%"
    unit = "".join(quoted or escaped for quoted, escaped in re.findall(_LITERAL, form)).strip()
    return f"{cell.value} {unit}" if re.match(r"%|[^\W\d]", unit) and is_unit(unit) else str(cell.value)


def _cells(path: Path, *, computed: bool) -> dict[str, list[Row]]:
    import openpyxl

    tables = {}
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles and extensions that it leaves out
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=computed):
            sheet.reset_dimensions()  # some writers state too small a range, which would cut the table
            rows, size = [], 0
            for number, values in enumerate(sheet.iter_rows(), 1):
                size += len(values)
                check_size(path, number, size // number)
                if any(cells := [_shown(cell) for cell in values]):
                    rows.append((number, cells))
            tables[sheet.title] = rows
    return tables
