"""Excel workbooks (.xlsx)."""

import warnings
import zipfile
from pathlib import Path

from zoo.data.sheets import Known, Row, Sheet, below_header, best_header, check_size
from zoo.data.text import MOST_BYTES
from zoo.errors import InputError, unknown


def read_workbook(path: Path, known: Known, sheet: str | None) -> Sheet:
    """The values that a workbook was last saved with. Nothing in it is computed."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(one.file_size for one in archive.infolist()) > MOST_BYTES:
                raise InputError(f"{path}: is too large. The most is {MOST_BYTES // 10**6} MB when unpacked.")
        tables, formulas = _cells(path, computed=True), _cells(path, computed=False)
    except InputError:
        raise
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
    ((name, (_, start)),) = found.items()
    saved = dict(tables[name])
    results = [
        (number, any(saved.get(number, [])[column : column + 1]))
        for number, cells in formulas[name]
        for column, cell in enumerate(cells)
        if cell.startswith("=")
    ]
    if results and not any(result for _, result in results):
        raise InputError(f"{path}, row {results[0][0]}: a formula has no saved result. Open the workbook and save it.")
    return below_header(f"{path}, sheet {name}" if len(tables) > 1 else str(path), tables[name], start)


def _cells(path: Path, *, computed: bool) -> dict[str, list[Row]]:
    import openpyxl

    tables = {}
    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")  # about styles and extensions that it leaves out
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=computed):
            sheet.reset_dimensions()  # some writers state too small a range, which would cut the table
            rows, size = [], 0
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                size += len(values)
                check_size(path, number, size // number)
                if any(cells := ["" if value is None else str(value).strip() for value in values]):
                    rows.append((number, cells))
            tables[sheet.title] = rows
    return tables
