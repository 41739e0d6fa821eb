"""LabVIEW measurement files (.lvm). The library lvm_read loads a pickle from beside the file, so it is not used."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from zoo.data.guesses import by_units
from zoo.data.layout import Layout
from zoo.data.records import RATE_TOLERANCE
from zoo.data.schema import Schema
from zoo.data.sheets import Row, Sheet, check_size
from zoo.data.text import parse_number, read_text
from zoo.errors import InputError
from zoo.units import is_unit

_X, _COMMENT, _SEGMENT, _UNITS = "X_Value", "Comment", "Channels", "Y_Unit_Label"


@dataclass
class _Segment:
    """`facts` are the lines of its header by their first cell, and `names` its headings."""

    facts: dict[str, list[str]]
    names: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def _segments(path: Path, text: str) -> list[_Segment]:
    lines = text.splitlines()
    check_size(path, len(lines))
    separator = "," if any(line.startswith("Separator,") for line in lines[:30]) else "\t"
    segments, special = [_Segment({})], False
    for number, line in enumerate(lines, 1):
        first, *others = cells = [cell.strip() for cell in line.split(separator)]
        if first.endswith("_Special***"):
            special = first.startswith("***Start")
        elif special or not any(cells):
            continue
        elif first == _X:
            if segments[-1].names:
                segments.append(_Segment(segments[-1].facts))
            segments[-1].names = cells
        elif first == _SEGMENT and segments[-1].names:
            segments.append(_Segment(dict(segments[-1].facts)))
        elif segments[-1].names and not first[:1].isalpha():
            segments[-1].rows.append((number, cells))
        else:
            segments[-1].facts[first] = others
    return [segment for segment in segments if segment.names]


def _common(path: Path, segment: _Segment, fact: str) -> float:
    """A number of the header that all channels must share."""
    numbers = {parse_number(cell, decimal_comma=True) for cell in segment.facts.get(fact, []) if cell}
    if len(numbers) != 1 or (number := numbers.pop()) is None:
        raise InputError(f"{path}: has no time column, and its channels do not state one and the same {fact}.")
    return number


def _timed(path: Path, segment: _Segment, rate: float | None) -> list[Row]:
    """The rows with their time in front, and without further time columns."""
    clocks = [index for index, name in enumerate(segment.names) if name == _X]
    rows = []
    start, step = (0.0, 0.0)
    if computed := segment.facts.get("X_Columns", [""])[0] == "No":
        start, step = _common(path, segment, "X0"), _common(path, segment, "Delta_X")
        if rate and abs(step * rate - 1) < RATE_TOLERANCE:  # LabVIEW may round the step to six decimals
            step = 1 / rate
    for count, (number, cells) in enumerate(segment.rows):
        if len({cell for index in clocks for cell in cells[index : index + 1] if cell}) > 1:
            raise InputError(f"{path}, row {number}: the channels have different times. Save each to its own file.")
        time = f"{start + count * step:.12g}" if computed else cells[0]
        rest = [cell for index, cell in enumerate(cells) if index not in clocks]
        rows.append((number, [time.replace(".", segment.facts.get("Decimal_Separator", ["."])[0] or ","), *rest]))
    return rows


def read_labview(path: Path, schema: Schema, layout: Layout) -> Sheet:
    """The columns are t, each channel as "NAME [unit]", and a note."""
    segments = _segments(path, read_text(path, layout.encoding))
    if not segments:
        raise InputError(f"{path}: has no line of channel names that starts with {_X}, so it is no LabVIEW table.")
    first, last = segments[0], -math.inf
    rows: list[tuple[int, list[str]]] = []
    for segment in segments:
        if not (own := _timed(path, segment, layout.rate)):
            continue
        begins, ends = (parse_number(cells[0], decimal_comma=True) or 0.0 for _, cells in (own[0], own[-1]))
        same = segment.names == first.names and segment.facts.get(_UNITS) == first.facts.get(_UNITS)
        if not same or begins <= last:
            cause = "its time starts again" if begins <= last else "has other channels or units"
            raise InputError(f"{path}, row {own[0][0]}: a new segment begins, and {cause}. Save each to its own file.")
        rows, last = rows + own, ends
    units = first.facts.get(_UNITS, [])
    units = [unit for unit in units if unit] if first.names.count(_X) > 1 else units
    channels = [name for name in first.names if name != _X]
    header = [
        "note" if name == _COMMENT else f"{name} [{unit}]" if is_unit(unit) else name
        for name, unit in zip(channels, units + [""] * len(channels), strict=False)
    ]
    dimension = first.facts.get("X_Dimension", ["Time"])[0]
    comma = first.facts.get("Decimal_Separator", ["."])[0] == ","
    remarks = [
        f"{path.name}: the unit {unit!r} of {name!r} is not known. If that is used, it counts as SI unless you say."
        for name, unit in zip(channels, units, strict=False)
        if unit and not is_unit(unit) and not layout.unit
    ]
    remarks += [] if layout.rate else _rounded_step(path, first)
    header = ["t" if dimension == "Time" else _X, *header]
    meanings = by_units(header, schema, layout)
    return Sheet(str(path), header, rows, "comma" if comma else None, meanings, remarks=tuple(remarks))


def _rounded_step(path: Path, segment: _Segment) -> list[str]:
    """At 5120 Hz, a step written as 0.000195 s would put every frequency 0.16% high."""
    text = segment.facts.get("Delta_X", [""])[0].replace(",", ".")
    if segment.facts.get("X_Columns", [""])[0] != "No" or not re.fullmatch(r"0\.00\d{4}", text) or not float(text):
        return []
    if 1_000_000 % int(text[2:]) == 0:
        return []
    cause = f"its step of {text} s may be rounded, which would shift frequencies by up to {5e-7 / float(text):.2%}"
    return [f"{path.name}: {cause}. Give the sampling rate as data.rate."]
