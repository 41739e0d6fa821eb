"""Numbers and tables as people read them, for the terminal and the report alike."""

import math
import re
from collections.abc import Sequence
from typing import Any

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_PREFIXED = ("Pa", "m", "N", "N*m", "N/m", "N*m/rad", "m/s")


def readable_unit(unit: str, size: float) -> tuple[float, str]:
    """What to divide SI values of about this `size` by, and the unit that they are then in."""
    spelled = unit.replace("*", " ").replace("^2", "²").replace("^3", "³").replace("s^0.5", "√s")
    if not (size and math.isfinite(size)) or (unit == "m" and abs(size) >= 0.1):
        return 1.0, spelled
    power = 3 * math.floor(math.log10(abs(size)) / 3)
    if unit == "1/Pa" and -power in _PREFIXES:
        return 10.0**power, f"1/{_PREFIXES[-power]}Pa"
    return (10.0**power, _PREFIXES[power] + spelled) if unit in _PREFIXED and power in _PREFIXES else (1.0, spelled)


def number(value: float | None, sd: float | None = None) -> str:
    """To the second digit of `sd`, or else to four digits."""
    if value is None or not math.isfinite(value):
        return "-"
    if not (sd and math.isfinite(sd)) or not 1e-6 < sd < 1e7:
        return f"{value:.4g}"
    return f"{value:.{max(0, 1 - math.floor(math.log10(sd)))}f}"


def with_error(value: float, error: float) -> str:
    return number(value, error) + (f" ± {number(error, error)}" if error > 0 else "")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(one if one.isprintable() or one in "\n\t" else repr(one)[1:-1] for one in text)


def encodable(value: Any) -> Any:
    """Text, also within lists and dicts, that UTF-8 can hold. A file's name in another encoding is read as Latin-1."""
    if isinstance(value, dict):
        return {encodable(key): encodable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [encodable(inner) for inner in value]
    if isinstance(value, str):
        return re.sub("[\ud800-\udfff]", lambda match: chr(ord(match[0]) & 0xFF | 0x80), value)
    return value


def columns(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """A plain table, its first `left` columns flush left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(width) if index < left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)
