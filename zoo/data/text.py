"""Text files: decoding them, reading their numbers, and writing tables safely."""

import codecs
import re
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from zoo.data.schema import FURTHER_TEXT, TEXT_COLUMNS
from zoo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MOST_BYTES = 500_000_000
# A spreadsheet runs a cell that starts like this as a formula.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def check_bytes(path: Path, unpacked: int = 0) -> None:
    if (size := unpacked or path.stat().st_size) > MOST_BYTES:
        when = " when unpacked" * bool(unpacked)
        raise InputError(f"{path}: has {size / 1e6:.0f} MB{when}. The most is {MOST_BYTES // 10**6} MB.")


def read_bytes(path: Path) -> bytes:
    try:
        check_bytes(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by its many zeros."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if (zeros := [raw[start:400:2].count(0) > len(raw[:400]) // 3 for start in (0, 1)]).count(True) == 1:
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return None


def decoded(head: bytes) -> str:
    """The start of a file, well enough to find words of ASCII in it."""
    return head.decode(_wide_encoding(head) or "utf-8-sig", "replace")


def read_text(path: Path, encoding: str | None = None) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, or else in the code page `encoding`: Windows-1252 if None."""
    raw = read_bytes(path)
    encodings = [wide] if (wide := _wide_encoding(raw)) else ["utf-8-sig", encoding or "cp1252"]
    for one in encodings:
        try:
            text = raw.decode(one)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")
    raise InputError(
        f"{path}: is not text that can be decoded. Save it as UTF-8, or give a table's code page as data.encoding."
    )


def parse_number(cell: str, *, decimal_comma: bool) -> float | None:
    """The number in a cell, or None. Thousands separators, "nan" and "inf" are not numbers."""
    cell = cell.replace("−", "-")
    if decimal_comma:
        cell = cell.replace(",", ".")
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else None


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write a table in which no text is taken for a formula. The readers give the text back as it was."""
    guarded = frame.rename(columns=_guard)
    for name in guarded.select_dtypes(exclude="number"):
        guarded[name] = guarded[name].astype(object).map(lru_cache(256, typed=True)(_guard))
    guarded.to_csv(path, index=False, lineterminator="\n")


def read_csv(path: Path) -> "pd.DataFrame":
    """The inverse of `write_csv`, to the last digit."""
    import pandas as pd  # reading settings must not load it

    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    for name in frame:
        # A simulator's input may be called direction, channel, record or case too.
        label = name in FURTHER_TEXT and any(one and not _NUMBER.fullmatch(one) for one in frame[name].unique())
        label |= name == "case" and "quantity" in frame and frame["quantity"].str.match("(displacement|strain)_").all()
        if name in (*TEXT_COLUMNS, "field") or label:
            frame[name] = frame[name].map(unguard)
        else:
            frame[name] = (
                frame[name].map(lambda cell: float(cell or "nan")).astype("Int64" if name == "mode" else float)
            )
    return frame.rename(columns=unguard)


def _guard(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
