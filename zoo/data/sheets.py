"""A table's cells below its header, as a format's reader gives them, and how that header is found."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from zoo.data.clock import is_clock_time
from zoo.data.text import parse_number, unguard
from zoo.errors import InputError

MOST_ROWS, _MOST_CELLS = 2_000_000, 20_000_000
Row = tuple[int, list[str]]
Known = Callable[[str], bool]
"""Whether a cell is a heading that means something."""
TITLE_ROWS = 100
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Sheet:
    """Each row comes with its number in the file, as a spreadsheet would show it; messages call it a `word`.

    decimal: the decimal mark, if the format fixes it.
    meanings: what the file itself says of its columns.
    arrays: in place of `rows`, an array for each column. Their rows have the `numbers`, or else count from 1.
    remarks: what the reader left out or assumed.
    spare: whether it is one of several in its file, and may hold nothing for the model.
    record: the name of the blow or record that it belongs to, for a model that tells them apart.
    """

    name: str
    header: list[str]
    rows: list[Row] = field(default_factory=list)
    decimal: str | None = None
    meanings: Mapping[str, str] = field(default_factory=dict)
    word: str = "row"
    arrays: Sequence[np.ndarray] = ()
    numbers: Sequence[int] = ()
    remarks: tuple[str, ...] = ()
    spare: bool = False
    record: str = ""


def short(name: object) -> str:
    """A file's or sheet's name without its folder, for remarks, which a run keeps."""
    return os.path.basename(str(name))


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def nameless(index: int) -> str:
    """The name by which settings know a column without a heading."""
    return f"column {index + 1}"


def check_size(name: object, rows: int, columns: int = 1) -> None:
    if rows > MOST_ROWS or rows * columns > _MOST_CELLS:
        raise InputError(f"{name}: is too large. The most is {MOST_ROWS:,} rows and {_MOST_CELLS:,} cells.")


def _is_number(cell: str) -> bool:
    return parse_number(cell, decimal_comma=True) is not None


def is_numeric(cells: list[str]) -> bool:
    """Whether a row holds readings and no words."""
    return all(_is_number(cell) or is_clock_time(cell) or cell.lower() in ("", "nan") for cell in cells)


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _bare(cells: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    first, *others = cells
    return [first[1:].strip(), *others] if first.startswith("#") else cells


def best_header(rows: Iterable[Row], known: Known) -> tuple[tuple[int, ...], int] | None:
    """The rank and the number of the first row with the most known headings. Rows above it are titles."""
    ranks = [
        ((sum(map(known, _bare(cells))), not is_comment(cells), not any(map(_is_number, cells)), filled), -number)
        for number, cells in islice(rows, TITLE_ROWS)
        if (filled := sum(map(bool, cells)))
    ]
    return (max(ranks)[0], -max(ranks)[1]) if ranks else None


def without_header(name: str, rows: list[Row]) -> Sheet:
    body = [(number, cells) for number, cells in rows if not is_comment(cells)]
    width = max(index for _, cells in body for index, cell in enumerate(cells) if cell) + 1
    return Sheet(name, [nameless(index) for index in range(width)], body)


def below_header(name: str, rows: list[Row], start: int) -> Sheet:
    header = _bare(next(cells for number, cells in rows if number == start))
    body = [(number, [unguard(cell) for cell in cells]) for number, cells in rows if number > start]
    # Where the first column holds numbers, "#2" is a row that was commented out.
    if not any(_is_number(cells[0]) for _, cells in body[:TITLE_ROWS]) or header[0].lower() in ("specimen", "note"):
        for number, cells in body:
            if re.fullmatch(r"#\s?\d+\w*", cells[0]) and len(cells) == len(header):
                raise InputError(f"{name}, row {number}: {cells[0]!r} could be a name or a comment. Remove the #.")
    body = [(number, cells) for number, cells in body if not is_comment(cells)]
    words = {cell for _, cells in body[:TITLE_ROWS] for cell in cells if not _is_number(cell)}
    for number, cells in rows[:TITLE_ROWS]:
        like_data = len(cells) == len(header) and sum(map(_is_number, cells)) >= min(2, len(header))
        if number < start and like_data and all(_is_number(cell) or cell in words for cell in cells):
            raise InputError(f"{name}, row {number}: looks like data, but stands above the header in row {start}.")
    return Sheet(name, header, body)
