"""From a column's cells to numbers: decimal marks, and units or percent signs within the cells."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zoo.data.headings import Heading, split_unit
from zoo.data.text import parse_number
from zoo.errors import InputError
from zoo.units import converted, is_unit, si_unit

MISSING = {"", "na", "n/a", "nan", "#n/a", "#nv", "null", "none"}
# "1,057" is 1057 to some and 1.057 to others.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_AMOUNT = re.compile(r"([-+−]?[\d.,]++(?:[eE][-+]?\d+)?+)(\s*)(%|[^\W\d].{0,20})")


def split_amount(cell: str) -> tuple[str, str]:
    """A cell's number and its unit, if it has one. The 12a of a label has none."""
    match = None if cell[-1:].isdigit() and " " not in cell else _AMOUNT.fullmatch(cell)
    if match and (match[3] == "%" or (is_unit(match[3]) if match[2] else si_unit(match[3]))):
        return match[1], match[3]
    return cell, ""


def has_decimal_comma(columns: list[Sequence[str]], decimal: str | None, origins: Sequence[str]) -> bool:
    """A file that shows both marks, or could mean thousands, is refused."""
    if decimal == "point":
        return False

    def marked(mark: str) -> list[tuple[int, str]]:
        found = ((row, split_amount(cell)[0]) for cells in columns for row, cell in enumerate(cells) if mark in cell)
        return [(row, cell) for row, cell in found if parse_number(cell, decimal_comma=True) is not None]

    if not (commas := marked(",")) and not decimal:
        return False
    points = marked(".")
    if points or (not decimal and all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        row, cell = min(points if not commas or 0 < len(points) < len(commas) else commas)  # the rarer mark
        raise InputError(
            f"{origins[row]}: in {cell!r} the mark could be decimal or part thousands. Write every number "
            f"with one decimal mark and no thousands separator{'' if points else ', or --set data.decimal=comma'}."
        )
    return True


def _not_a_number(heading: Heading, cell: object, origin: str) -> InputError:
    skip = f' To leave the column out, --set "columns.{heading.text}=ignore".' * (heading.kind != "column")
    return InputError(f"{origin}: {heading.name} {cell!r} is not a finite number.{skip}")


def from_array(heading: Heading, values: np.ndarray, origins: Sequence[str]) -> np.ndarray:
    if (bad := np.isinf(values) | (values.imag != 0)).any():
        raise _not_a_number(heading, values[bad.argmax()].item(), origins[bad.argmax()])
    return values.real.astype(float)


def complex_numbers(heading: Heading, cells: Sequence[str] | np.ndarray, origins: Sequence[str]) -> np.ndarray:
    """Text may be written as 1+2j, (1+2j) or 1 + 2i."""
    numbers = np.full(len(cells), complex(math.nan, math.nan)) if not isinstance(cells, np.ndarray) else cells + 0j
    for row, cell in enumerate(cells) if not isinstance(cells, np.ndarray) else ():
        try:
            numbers[row] = numbers[row] if cell.lower() in MISSING else complex(cell.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise _not_a_number(heading, cell, origins[row]) from None
    if not np.nan_to_num(numbers.imag).any():
        raise InputError(
            f"{origins[0]}: the frequency response {heading.text!r} has no phase. Give it as complex numbers, or in "
            "two columns: real and imaginary, or magnitude and phase."
        )
    return numbers


def from_text(
    heading: Heading, cells: Sequence[str], comma: bool, origins: Sequence[str]
) -> tuple[Heading, np.ndarray]:
    """The numbers as they are shown, and the heading with the unit that they are shown in."""
    numbers = np.full(len(cells), math.nan)
    units: dict[str, int] = {}
    for row, cell in enumerate(cells):
        number, unit = parse_number(cell, decimal_comma=comma), ""
        if number is None and heading.name not in ("mode", "dof"):
            digits, unit = split_amount(cell)
            number = parse_number(digits, decimal_comma=comma)
        if number is not None and math.isfinite(number):
            numbers[row] = number
            units.setdefault(unit, row)
        elif cell.lower() not in MISSING:
            raise _not_a_number(heading, cell, origins[row])
    if not any(units):
        return heading, numbers
    stated = heading.unit or (split_unit(heading.text)[1] if heading.kind == "input" else "")
    shown = stated or next(iter(units))
    if other := [row for unit, row in units.items() if unit != shown and (unit or not stated)]:
        cause = f"its heading says {stated!r}" if stated else f"its column begins with {cells[units[shown]]!r}"
        raise InputError(f"{origins[other[0]]}: {heading.name} is {cells[other[0]]!r}, but {cause}. Use one unit.")
    return replace(heading, unit=shown, unit_in_cells=not stated), numbers


def as_fractions(percentages: np.ndarray) -> np.ndarray:
    return np.array([converted(value, 0.01) for value in percentages.tolist()])
