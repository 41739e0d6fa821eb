"""A table's cells as text, below its header: from delimited text, a workbook or a DataFrame."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd

from zoo.data.text import MOST_BYTES, parse_number, read_text, unguard
from zoo.errors import InputError, unknown

MOST_ROWS, _MOST_CELLS = 2_000_000, 20_000_000
Row = tuple[int, list[str]]
Known = Callable[[str], bool]
"""Whether a cell is a heading that means something."""
_TITLE_ROWS = 100
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Sheet:
    """Each row comes with its number in the file, as a spreadsheet would show it; messages call it a `word`.

    `decimal` is the decimal mark if the format fixes it. `meanings` are what the file itself says of its columns.
    """

    name: str
    header: list[str]
    rows: list[Row]
    decimal: str | None = None
    meanings: Mapping[str, str] = field(default_factory=dict)
    word: str = "row"


def check_size(name: object, rows: int, columns: int = 1) -> None:
    if rows > MOST_ROWS or rows * columns > _MOST_CELLS:
        raise InputError(f"{name}: is too large. The most is {MOST_ROWS:,} rows and {_MOST_CELLS:,} cells.")


def _text(cell: object) -> str:
    """pandas makes floats of a column of whole numbers with a gap, and specimen 1.0 is specimen 1."""
    if pd.isna(cell) is True:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    check_size(name, *frame.shape)
    rows = [[_text(cell) for cell in row] for row in frame.to_numpy(object)]
    return Sheet(name, [str(column).strip() for column in frame.columns], list(enumerate(rows, 1)), "point")


def _is_number(cell: str) -> bool:
    return parse_number(cell, decimal_comma=True) is not None


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _bare(cells: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    first, *others = cells
    return [first[1:].strip(), *others] if first.startswith("#") else cells


def _best_header(rows: Iterable[Row], known: Known) -> tuple[tuple[int, ...], int] | None:
    """The rank and the number of the first row with the most known headings. Rows above it are titles."""
    ranks = [
        ((sum(map(known, _bare(cells))), not _is_comment(cells), not any(map(_is_number, cells)), filled), -number)
        for number, cells in islice(rows, _TITLE_ROWS)
        if (filled := sum(map(bool, cells)))
    ]
    return (max(ranks)[0], -max(ranks)[1]) if ranks else None


def _below_header(name: str, rows: list[Row], start: int) -> Sheet:
    header = _bare(next(cells for number, cells in rows if number == start))
    body = [(number, [unguard(cell) for cell in cells]) for number, cells in rows if number > start]
    # Where the first column holds numbers, "#2" is a row that was commented out.
    if not any(_is_number(cells[0]) for _, cells in body[:_TITLE_ROWS]) or header[0].lower() in ("specimen", "note"):
        for number, cells in body:
            if re.fullmatch(r"#\s?\d+\w*", cells[0]) and len(cells) == len(header):
                raise InputError(f"{name}, row {number}: {cells[0]!r} could be a name or a comment. Remove the #.")
    body = [(number, cells) for number, cells in body if not _is_comment(cells)]
    words = {cell for _, cells in body[:_TITLE_ROWS] for cell in cells if not _is_number(cell)}
    for number, cells in rows[:_TITLE_ROWS]:
        like_data = len(cells) == len(header) and sum(map(_is_number, cells)) > 1
        if number < start and like_data and all(_is_number(cell) or cell in words for cell in cells):
            raise InputError(f"{name}, row {number}: looks like data, but stands above the header in row {start}.")
    return Sheet(name, header, body)


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty. Spaces part cells, except before a unit in brackets and after a #."""
    lines = io.StringIO(text, newline="")
    if delimiter == " ":
        split = (re.split(r"(?<!#)\s+(?![\s(\[])", line.strip()) for line in lines)
        yield from ((number, cells) for number, cells in enumerate(split, 1) if any(cells))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, raw in enumerate(reader, 1):
            if any(cells := [cell.strip() for cell in raw]):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}.") from None


def read_delimited(path: Path, known: Known, encoding: str | None) -> Sheet:
    text = read_text(path, encoding)
    lines = max(text.count("\n"), text.count("\r"))
    check_size(path, lines, sum(map(text.count, ",;\t|")) // (1 + lines))
    found = {one: best for one in ",;\t| " if (best := _best_header(_split(text, one, path), known))}
    if not found:
        raise InputError(f"{path}: the file is empty.")
    # Spaces also stand between words, so they count only where nothing else parts the header.
    marked = {one: best for one, best in found.items() if one != " " and best[0][-1] > 1 and best[0][0]}
    delimiter, (_, start) = max((marked or found).items(), key=lambda item: (item[1][0][0], item[0] != " ", item[1][0]))
    rows = list(_split(text, delimiter, path))
    number, (*_, last) = rows[-1]
    if len(lines_in := last.splitlines()) > 1 and text.rstrip().endswith(lines_in[-1]) and last[-1] != '"':
        raise InputError(f'{path}, row {number}: opens a quote (") that is never closed.')
    return _below_header(str(path), rows, start)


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
        name: best for name, rows in tables.items() if sheet in (None, name) and (best := _best_header(rows, known))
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
    return _below_header(f"{path}, sheet {name}" if len(tables) > 1 else str(path), tables[name], start)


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
