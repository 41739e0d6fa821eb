"""Conversion of users' units to SI.

Pint knows the units, but not what engineers mean by them: to it a ton is 907 kg, gr a grain and kn a knot. So each word
of a unit first gets the meanings that it has in a laboratory. The dimension that is wanted then chooses among them, and
if two are left, the unit is refused.
"""

import math
import re
from functools import cache
from itertools import islice, product
from typing import Any

from zoo.errors import InputError

# A word's meanings in any letter case, parted by |. The first is the one it has where no dimension is wanted.
# A product has no brackets, so that a power binds to its last factor, as in Nmm-2.
_WORDS = {
    word: meanings.split("|")
    for words, meanings in {
        # Length and volume
        "m": "m",
        "mm": "mm",
        "um": "um",
        "nm": "nm|N*m",
        "mil mils thou": "thou",
        "cc ccm": "(cm^3)",
        "cbm": "(m^3)",
        "ml": "ml",
        # Mass, which also stands for its weight, and acceleration
        "g": "gram|gravity",
        "gs gn": "gravity",
        "gr grs gm gms grm gramm gramme grammes": "gram",
        "mg": "milligram|megagram|milligravity",
        "ug": "microgram|microgravity",
        "kg kgs kilo kilos": "kg|kgf",
        "t te mt tonne tonnes": "tonne|force_metric_ton",
        "ton tons": "tonne|short_ton|long_ton|force_metric_ton|force_short_ton|force_long_ton",
        "cwt": "hundredweight|long_hundredweight",
        "lb lbs pound pounds": "lb|lbf",
        "lbm": "lb",
        "oz ounce ounces": "oz|ozf",
        "snail snails": "slinch",
        "gal": "Gal",
        "mgal": "mGal",
        # Density
        "pcf": "(lb/ft^3)",
        "pci": "(lb/inch^3)",
        "kcf": "(kip/ft^3)",
        "kgm": "kg*m|kgf*m",
        "kgcm": "kg*cm|kgf*cm",
        "gcm": "gram*cm",
        # Force and moment
        "n": "N",
        "un": "uN",
        "cn": "cN",
        "dan": "daN",
        "kn": "kN",
        "mn": "millinewton|meganewton",
        "kp kilopond": "kgf",
        "klb klbs": "kip",
        "tonf": "force_metric_ton|force_short_ton|force_long_ton",
        "nmm": "N*mm",
        "ncm": "N*cm",
        "knm": "kN*m",
        "knmm": "kN*mm",
        "mnm": "millinewton*m|meganewton*m",
        "ftlb ftlbs lbft": "lbf*ft",
        "inlb inlbs lbin": "lbf*inch",
        # Stress
        "pa": "Pa",
        "hpa": "hPa",
        "kpa": "kPa",
        "mpa": "MPa",
        "gpa": "GPa",
        "tpa": "TPa",
        "mbar": "mbar",
        "msi mpsi": "Mpsi",
        "psf": "(lbf/ft^2)",
        "ksf": "(kip/ft^2)",
        "tsf": "(force_short_ton/ft^2)",
        "tsi": "(force_short_ton/inch^2)|(force_long_ton/inch^2)",
        "ksc": "(kgf/cm^2)",
        # Time, frequency and speed
        "s": "s",
        "ms": "ms|m*s",
        "msec msecs": "ms",
        "us": "us",
        "mms": "mm*s",
        "hz cps": "Hz",
        "khz": "kHz",
        "mhz": "millihertz|megahertz",
        "ghz": "GHz",
        "cpm": "(1/minute)",
        "rev revs cyc": "revolution",
        "ips": "inch/s",
        "kmh": "(km/hour)",
        # Angle and strain
        "grad": "degree|grade",
        "ue uε ustrain microstrain": "ppm",
        "strain ε": "(m/m)",
    }.items()
    for word in words.split()
}
# Where the letter case does tell. A modulus in mPa is nearly always a slip, so that case does not.
_SPELLED = {"mg": ["milligram", "milligravity"], "Mg": ["megagram", "milligravity"], "Nm": ["N*m"], "GN": ["GN"]}
_SPELLED |= {"mN": ["mN"], "MN": ["MN"], "mNm": ["mN*m"], "MNm": ["MN*m"], "mHz": ["mHz"]}
_SPELLED |= {"MHz": ["MHz"], "Mhz": ["MHz"], "MHZ": ["MHz"]}
_SPELLED |= {"mPa": ["megapascal", "millipascal"], "Mbar": ["megabar", "millibar"]}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴µμ·⋅×−–", "-01234uu***--")
# In this order, from what people type to what Pint parses.
_NOTATION = {
    r"^-$": "strain",
    r"\bg['’]s\b": "gs",
    r"^c/s": "cycle/s",
    r"^/": "1/",
    r'["″”]|\'\'': "inch",
    r"['′]": "ft",
    r"\b(?:cubic\s+|cu\b\.?\s*|cu(?=ft|in))([a-z]+)": r"\1^3",
    r"\b(?:square\s+|sq\b\.?\s*|sq(?=ft|in|c?m))([a-z]+)": r"\1^2",
    r"\bmetric[ _]ton(ne)?s?\b": "tonne",
    r"\b(short|long) tons?\b": r"\1_ton",
    r"\b(ton|tonne|pound|kilogram|kg|lb)s?[- ](force|f)\b": r"(\1*gravity)",
    r"\s+per\s+": "/",
    r"(?<=[a-z])\.(?![a-z])": "",
    r"(?<=[a-z\d])[-.](?=[a-z])": "*",
    r"(?<=[a-z])(-[1-4]|[234])\b": r"^\1",
    "√m": "*m^0.5",
    # A ton among metres is metric, and no solid weighs milligrams a cubic metre.
    r"\btons?\b(?=.*\b[cdm]?m\b)": "tonne",
    r"^(?-i:mg)(?=\s*/\s*m\b)": "MG",
}
_WORD = re.compile(r"([^\W\d]+)")
# Pint knows a mechanical meaning of nearly any short word: to it C may be the speed of light, and pH a picohour.
_MECHANICAL = {"hz", "khz", "mhz", "km", "m", "cm", "mm", "um", "nm", "in", "ft", "s", "ms", "us", "ns", "min", "h"}
_MECHANICAL |= {"pa", "kpa", "mpa", "gpa", "psi", "ksi", "bar", "n", "kn", "mn", "lbf", "knm", "nmm", "j", "kj", "mj"}
_MECHANICAL |= {"g", "kg", "t", "lb"}
_LOOK_ALIKES = {"M", "mM", "uM", "nM", "S", "mS", "uS", "T", "H", "G"}
_BASES = ("Pa", "N", "N*m", "N/m", "Hz", "m", "s", "m/s", "m/s^2", "kg", "kg/m^3", "m^2", "m^3", "m^4", "N*m^2")
_GRAVITY = 9.80665


@cache
def _registry() -> Any:
    import pint  # half a second, which a table in SI units need not pay

    return pint.UnitRegistry()


@cache
def _parsed(spelling: str) -> Any:
    """Pint's unit, or None."""
    try:
        return _registry().parse_units(spelling)
    except Exception:  # Pint's parser raises many kinds
        return None


def _meanings(word: str) -> list[str]:
    known = _SPELLED.get(word) or _WORDS.get(word.lower())
    return known or [one for one in dict.fromkeys([word, word.lower()]) if _parsed(one) is not None]


@cache
def _readings(unit: str) -> tuple[list[Any], list[Any]]:
    """The units that an engineer may mean by the text, and the one that Pint takes it for."""
    text = re.sub("[⁻⁰¹²³⁴]+", r"^\g<0>", unit.strip()).translate(_SUPERSCRIPTS)
    if len(text) > 40 or re.search(r"\d{3}|(\^|\*\*)\W*\d+\W*(\^|\*\*)", text):  # Pint would compute such powers
        return [], []
    for pattern, replacement in _NOTATION.items():
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    choices = [_meanings(part) if _WORD.fullmatch(part) else [part] for part in _WORD.split(text)]
    meant = [_parsed("".join(parts)) for parts in islice(product(*choices), 64)]
    return [one for one in meant if one is not None], [one for one in [_parsed(text)] if one is not None]


def is_unit(text: str) -> bool:
    return bool(text.strip()) and any(_readings(text))


def _scale(unit: Any, target: str) -> float | None:
    """None if no factor leads from Pint's `unit` to `target`, as from °C to K."""
    goal = _parsed(target) if _parsed(target) is not None else next(iter(_readings(target)[0]), None)
    one, zero = (_registry().Quantity(size, unit) for size in (1.0, 0.0))
    if target == "kg/m^3" and one.is_compatible_with("N/m^3"):  # a unit weight
        return float(one.to("N/m^3").magnitude) / _GRAVITY
    if goal is None or not one.is_compatible_with(goal) or zero.to(goal).magnitude:
        return None
    # To Pint a radian is the number 1, which would make 1 rad/s equal to 1 Hz.
    if target == "Hz" and "radian" in str(one.to_root_units().units):
        return float(one.to(goal).magnitude) / (2 * math.pi)
    return float(one.to(goal).magnitude) * (2 * math.pi if target == "rad/s" and "hertz" in str(unit) else 1)


@cache
def factor(unit: str, target: str) -> float:
    """What a number in `unit` is multiplied by to be in `target`."""
    if unit == target:
        return 1.0
    if unit and not is_unit(unit):
        raise InputError(f"unknown unit {unit!r}; use {target or 'no unit'} or a multiple of it.")
    for readings in _readings(unit):
        found: dict[str, tuple[Any, float]] = {}
        for one in readings:
            if (scale := _scale(one, target)) is not None:
                found.setdefault(f"{scale:.9g}", (one, scale))
        if len(found) > 1:
            named = " or ".join(f"{one:C} ({scale:.6g} {target})" for one, scale in found.values())
            named = re.sub(r"\b(force_)?ton\b", r"\1short_ton", named)
            raise InputError(f"the unit {unit!r} is ambiguous: it could be {named}. Write the one that you mean.")
        if found:
            return next(iter(found.values()))[1]
    raise InputError(f"the unit {unit!r} cannot be converted to {target or 'a pure number'}.")


def fits(unit: str, target: str) -> bool:
    """Whether an engineer could mean a multiple of `target` by `unit`."""
    return bool(unit) and any(_scale(one, target) is not None for one in _readings(unit)[0])


@cache
def si_unit(unit: str) -> str | None:
    """The SI unit of a mechanical one. Any other, such as %, mg/kg or °C, has none."""
    words = [word for word in re.findall(r"[A-Za-z]+", unit) if len(word) < 4]
    if any(word in _LOOK_ALIKES or word.lower() not in _MECHANICAL for word in words):
        return None
    return next((base for one in _readings(unit)[0][:1] for base in _BASES if one.is_compatible_with(base)), None)


def converted(value: float, scale: float) -> float:
    """The product, rounded so that 700 mm is 0.7 m and lies on a beam of that length."""
    return value if scale == 1 else float(f"{value * scale:.14g}")


def parse_amount(text: str, target: str) -> float | None:
    """The value in `target` of text such as "759 mm", or None if it is not a number and a unit."""
    number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+"
    match = re.fullmatch(rf"""\s*({number})\s*([^\W\d].*?|(?:(?<=\s)1)?/[^\W\d].*?|[%‰°"'″′])\s*""", text)
    return converted(float(match[1]), factor(match[2], target)) if match else None
