"""Delimited text: decoding it, finding its header, and writing it safely."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.data.schema import TEXT_COLUMNS
from zoo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts like this as a formula.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


@dataclass(frozen=True)
class Sheet:
    """Cells as text. Each row comes with its number in the file, as a spreadsheet would show it."""

    name: str
    header: list[str]
    rows: list[tuple[int, list[str]]]
    decimal_comma: bool = False


def read_text(path: Path) -> str:
    """A text file in UTF-8, in UTF-16 or UTF-32 with a byte-order mark, or else in Windows-1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    encodings = ["utf-8-sig", "cp1252"]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")
    raise InputError(f"{path}: is not text that can be decoded. Save it as UTF-8 text (for a table: CSV UTF-8).")


def read_sheet(path: Path, columns: Collection[str]) -> Sheet:
    """Read a table whose header is the first row with the most of `columns`; rows above it are titles."""
    text = read_text(path)
    candidates = []
    for delimiter in ",;\t|":
        try:
            reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
            rows = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(reader, 1)]
        except csv.Error as error:
            raise InputError(f"{path}, row {reader.line_num}: {error}.") from None
        rows = [(number, cells) for number, cells in rows if any(cells) and not cells[0].startswith("#")]
        for index, (_, cells) in enumerate(rows[:50]):
            known = sum(cell.lower() in columns for cell in cells)
            candidates.append(((known, -index, len(cells)), delimiter, rows[index:]))
    if not candidates:
        raise InputError(f"{path}: the file is empty.")
    _, delimiter, ((_, header), *body) = max(candidates, key=lambda candidate: candidate[0])
    body = [(number, [_unguard(cell) for cell in cells]) for number, cells in body]
    return Sheet(str(path), header, body, decimal_comma=delimiter != ",")


def parse_number(cell: str, *, decimal_comma: bool) -> float | None:
    """The number in a cell, or None. Thousands separators, "nan" and "inf" are not numbers."""
    cell = cell.replace("−", "-")
    if decimal_comma:
        cell = cell.replace(",", ".")
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write a table in which no text is taken for a formula. `read_sheet` gives the text back as it was."""
    guarded = frame.rename(columns=_guard)
    for name in guarded.select_dtypes(exclude="number"):
        guarded[name] = guarded[name].astype(object).map(_guard)
    guarded.to_csv(path, index=False, lineterminator="\n")


def read_csv(path: Path) -> "pd.DataFrame":
    """The inverse of `write_csv`, to the last digit."""
    import pandas as pd  # reading settings must not load it

    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    for name in frame:
        if name in (*TEXT_COLUMNS, "field"):
            frame[name] = frame[name].map(_unguard)
        else:
            frame[name] = (
                frame[name].map(lambda cell: float(cell or "nan")).astype("Int64" if name == "mode" else float)
            )
    return frame.rename(columns=_unguard)


def _guard(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
