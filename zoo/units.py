"""Conversion of users' units to SI."""

import math
import re
from functools import cache
from typing import Any

from zoo.errors import InputError

# Tried in any letter case where a unit fails as it is spelt. MHz is missing, as mHz is just as likely.
_USUAL = {
    unit.lower(): unit
    for unit in ("Hz", "kHz", "km", "m", "cm", "mm", "um", "Pa", "kPa", "MPa", "GPa", "N", "kN", "s", "ms", "us")
} | {"nm": "N*m", "knm": "kN*m"}
# Pint lacks the strains, and would take Mm for a megametre.
_SPELLINGS = {r"\b(microstrain|[µμu]ε|[µμu]strain)\b": "ppm", r"\bstrain\b|^-$": "", r"\bMm\b": "mm", "Nm": "N*m"}
_SPELLINGS |= {"√m": "*m^0.5"}
# Pint knows a mechanical meaning of nearly any short word: to it C may be the speed of light, and pH a picohour.
_MECHANICAL = {*_USUAL, "g", "kg", "t", "psi", "ksi", "bar", "in", "ft", "lb", "lbf", "nmm", "j", "kj", "mj", "mn"}
_MECHANICAL |= {"mhz", "ns", "min", "h"}
_LOOK_ALIKES = {"M", "mM", "uM", "nM", "S", "mS", "uS", "T", "H", "G"}
_BASES = ("Pa", "N", "N*m", "N/m", "Hz", "m", "s", "m/s", "m/s^2", "kg", "kg/m^3", "m^2", "m^3", "m^4", "N*m^2")


@cache
def _registry() -> Any:
    import pint  # half a second, which a table in SI units need not pay

    return pint.UnitRegistry()


@cache
def _readings(unit: str) -> list[Any]:
    """What the text may mean, as amounts of 1: as it is spelt, and then in the usual letter case."""
    if len(unit) > 40 or re.search(r"\d{3}|(\^|\*\*)\W*\d+\W*(\^|\*\*)", unit):  # Pint would compute such powers
        return []
    for pattern, replacement in _SPELLINGS.items():
        unit = re.sub(pattern, replacement, unit)
    unit = re.sub(r"(?<=[A-Za-z])([234])\b", r"^\1", unit)
    usual = re.sub(r"[A-Za-z]+", lambda word: _USUAL.get(word[0].lower(), word[0].lower()), unit)
    readings = []
    for spelling in dict.fromkeys([unit] if "mhz" in unit.lower() else [unit, usual]):
        try:
            readings.append(_registry().Quantity(1.0, _registry().parse_units(spelling)))
        except Exception:  # Pint's parser raises many kinds
            continue
    return readings


def is_unit(text: str) -> bool:
    return bool(text and _readings(text))


@cache
def factor(unit: str, target: str) -> float:
    """What a number in `unit` is multiplied by to be in `target`."""
    if unit == target:
        return 1.0
    if not (readings := _readings("gravity" if target == "m/s^2" and unit in ("g", "G") else unit)):
        raise InputError(f"unknown unit {unit!r}; use {target or 'no unit'} or a multiple of it.")
    if (one := next((one for one in readings if one.is_compatible_with(target)), None)) is None:
        raise InputError(f"the unit {unit!r} cannot be converted to {target or 'a pure number'}.")
    # To Pint a radian is the number 1, which would make 1 rad/s equal to 1 Hz.
    angular = target == "Hz" and "radian" in str(one.to_root_units().units)
    return float(one.to(target).magnitude) / (2 * math.pi if angular else 1)


@cache
def si_unit(unit: str) -> str | None:
    """The SI unit of a mechanical one. Any other, such as %, mg/kg or °C, has none."""
    words = [word for word in re.findall(r"[A-Za-z]+", unit) if len(word) < 4]
    if any(word in _LOOK_ALIKES or word.lower() not in _MECHANICAL for word in words):
        return None
    return next((base for one in _readings(unit) for base in _BASES if one.is_compatible_with(base)), None)


def converted(value: float, scale: float) -> float:
    """The product, rounded so that 700 mm is 0.7 m and lies on a beam of that length."""
    return value if scale == 1 else float(f"{value * scale:.14g}")


def parse_amount(text: str, target: str) -> float | None:
    """The value in `target` of text such as "759 mm", or None if it is not a number and a unit."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+)\s*([^\W\d].*?|%|°)\s*", text)
    return converted(float(match[1]), factor(match[2], target)) if match else None
