"""Conversion of users' units to SI."""

import math
import re
from functools import cache
from typing import Any

from zoo.errors import InputError


@cache
def _registry() -> Any:
    import pint  # half a second, which a table in SI units need not pay

    return pint.UnitRegistry()


@cache
def factor(unit: str, target: str) -> float:
    """What a number in `unit` is multiplied by to be in `target`."""
    if unit == target:
        return 1.0
    spelled = re.sub(r"(?<=[A-Za-z])([234])\b", r"^\1", unit).replace("Nm", "N*m")
    try:
        one = _registry().Quantity(1.0, _registry().parse_units(spelled))
    except Exception:  # Pint's parser raises many kinds
        raise InputError(f"unknown unit {unit!r}; use {target or 'no unit'} or a multiple of it.") from None
    if not one.is_compatible_with(target):
        raise InputError(f"the unit {unit!r} cannot be converted to {target or 'a pure number'}.")
    # To Pint a radian is the number 1, which would make 1 rad/s equal to 1 Hz.
    angular = target == "Hz" and "radian" in str(one.to_root_units().units)
    return float(one.to(target).magnitude) / (2 * math.pi if angular else 1)


def parse_amount(text: str, target: str) -> float | None:
    """The value in `target` of text such as "759 mm", or None if it is not a number and a unit."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+)\s*([^\W\d].*?|%)\s*", text)
    # Rounded, so that "700 mm" is 0.7 and lies on a beam of that length.
    return float(f"{float(match[1]) * factor(match[2], target):.14g}") if match else None
