"""Text whose cells are parted by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from zoo.data.layout import Layout
from zoo.data.sheets import (
    Known,
    Row,
    Sheet,
    below_header,
    best_header,
    check_size,
    is_comment,
    is_numeric,
    without_header,
)
from zoo.data.text import read_text
from zoo.errors import InputError

_UNIT_IN_COMMENT = re.compile(r"(?im)^\s*#.*?(?<![a-z\d])(?<!\d )([km]hz|rad/s|rpm|mm/s2?|m?g)\b")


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


def _first_numbers(text: str, delimiter: str, path: Path) -> list[str]:
    """The first row that is no comment, if it holds numbers and nothing else."""
    first = next((cells for _, cells in _split(text, delimiter, path) if not is_comment(cells)), [])
    return first if is_numeric(first) else []


def _without_header(text: str, path: Path, layout: Layout) -> Sheet | None:
    decimal = layout.decimal
    firsts = {one: _first_numbers(text, one, path) for one in (";\t| " if decimal == "comma" else ";\t|, ")}
    delimiter = max(firsts, key=lambda one: (sum(map(bool, firsts[one])), len(firsts[one])))
    if not firsts[delimiter]:
        return None
    sheet = without_header(str(path), list(_split(text, delimiter, path)))
    whole = all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(cells)) for _, cells in sheet.rows)
    if delimiter == "," and whole and not decimal and ", " not in text:
        raise InputError(
            f"{path}, row {sheet.rows[0][0]}: {','.join(firsts[','])!r} could be one number or two. Say which with "
            "--set data.decimal=comma or data.decimal=point."
        )
    if (unit := _UNIT_IN_COMMENT.search(text)) and not (layout.unit or layout.columns):
        raise InputError(
            f"{path}: has no header, but a comment mentions {unit[1]}. Give the unit of its values, as in "
            f"--set data.unit={unit[1]}."
        )
    return sheet


def read_delimited(path: Path, known: Known, layout: Layout) -> Sheet:
    text = read_text(path, layout.encoding)
    lines = max(text.count("\n"), text.count("\r"))
    check_size(path, lines, sum(map(text.count, ",;\t|")) // (1 + lines))
    found = {one: best for one in ";,\t| " if (best := best_header(_split(text, one, path), known))}
    if not found:
        raise InputError(f"{path}: the file is empty.")
    if not any(rank[0] for rank, _ in found.values()) and (sheet := _without_header(text, path, layout)):
        return sheet
    # Spaces also stand between words, so they count only where nothing else parts the header.
    marked = {one: best for one, best in found.items() if one != " " and best[0][-1] > 1 and best[0][0]}
    delimiter, (_, start) = max((marked or found).items(), key=lambda item: (item[1][0][0], item[0] != " ", item[1][0]))
    rows = list(_split(text, delimiter, path))
    number, (*_, last) = rows[-1]
    if len(lines_in := last.splitlines()) > 1 and text.rstrip().endswith(lines_in[-1]) and last[-1] != '"':
        raise InputError(f'{path}, row {number}: opens a quote (") that is never closed.')
    return below_header(str(path), rows, start)
