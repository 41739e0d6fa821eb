"""What a column's heading says: "x (mm)", "Frequency [kHz]", "displacement x=40 sigma=0.1 (mm)", "mode 2"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from zoo.data.schema import ANY, PLACE_UNITS, Schema
from zoo.data.text import parse_number
from zoo.errors import InputError
from zoo.units import fits, is_unit, parse_amount

_IGNORE = "ignore"
_UNIT = re.compile(r"(.*?\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_ALIASES = {"time": "t", "comment": "note", "comments": "note", "notes": "note", "units": "unit"}
_ALIASES |= {"remark": "note", "remarks": "note"}
_ALIASES |= dict.fromkeys(("mode_number", "mode_no", "mode_no."), "mode")
_ALIASES |= dict.fromkeys(("freq", "frequencies", "natural_frequency", "eigenfrequency"), "frequency")
_ALIASES |= dict.fromkeys(("f", "fn", "res", "resonance", "resonances", "resonance_frequency"), "frequency")
_ALIASES |= {"resonant_frequency": "frequency", "dir": "direction"}
# Only for models of records: to others these may be the names of properties.
_RECORD_ALIASES = dict.fromkeys(("timestamp", "time_stamp", "datetime", "date_time", "date/time", "time_domain"), "t")
_RECORD_ALIASES |= dict.fromkeys(("elapsed_time", "seconds_elapsed", "times"), "t")
_RECORD_ALIASES |= {"acc": "acceleration", "accel": "acceleration", "vel": "velocity", "disp": "displacement"}
_TRAILING_UNIT = re.compile(r"\s+in\s+|\s*/\s*|[\s_]+")


@dataclass(frozen=True)
class Heading:
    """`text` is as in the file. A column is of one of these kinds:

    column: one of the table's own, such as `x`. input: a simulator's. ignored. unknown.
    quantity: its cells are values of the quantity `name`, each with the cells in `fixed`.

    `unit_in_cells` says that the `unit` stood behind each number, and not in the heading.
    """

    text: str
    kind: str
    name: str = ""
    unit: str = ""
    fixed: Mapping[str, float | str] = field(default_factory=dict)
    unit_in_cells: bool = False


def split_unit(text: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(text) if len(text) < 200 else None
    return (match[1], (match[2] or match[3] or "").strip()) if match else (text, "")


def key_for(text: str, keys: Mapping[str, str]) -> str | None:
    """The key that names this heading, with or without its unit, in any letter case."""
    for name in (text, split_unit(text)[0]):
        if name in keys:
            return name
        if key := next((key for key in keys if key.lower() == name.lower()), None):
            return key
    return None


def read_heading(text: str, schema: Schema, meanings: Mapping[str, str]) -> Heading:
    """`meanings` are the user's. "*" stands for each column that has no meaning of its own."""
    key = key_for(text, meanings)
    if not text and key is None:
        return Heading(text, "unknown")
    if key is None:
        own = _parse(text, text, schema)
        guessed = own.kind in ("unknown", "input") or (own.kind == "quantity" and schema.names_are_free)
        if not (guessed and "*" in meanings):
            return own
        key = "*"
    meaning, unit = meanings[key].strip(), _split_known(text, schema)[1]
    if meaning.lower() == _IGNORE:
        return Heading(text, "ignored")
    return _parse(
        text, meaning if _split_known(meaning, schema)[1] or not is_unit(unit) else f"{meaning} [{unit}]", schema
    )


def is_known(text: str, schema: Schema, meanings: Mapping[str, str]) -> bool:
    """Whether this cell speaks for its row being the header."""
    name = _spelled(_split_fixed(_split_known(text, schema)[0], schema)[0], schema)
    named = schema.find(name) is not None and not schema.names_are_free
    return name in schema.columns or named or key_for(text, meanings) is not None


def _split_fixed(text: str, schema: Schema) -> list[str]:
    """The text "strain x=1 y=2" as ["strain", "x", "1", "y", "2"]."""
    keys = "|".join(name for name in schema.columns if name not in ("quantity", "value", "unit", "note"))
    return re.split(rf"(?:[\s,;]+(?:at\s+|@\s*)?|@\s*)({keys})\s*=\s*", text, flags=re.IGNORECASE)


def _spelled(name: str, schema: Schema) -> str:
    name = "_".join(name.lower().split())
    if schema.find(name) and not schema.names_are_free:
        return name
    return _ALIASES.get(name) or (_RECORD_ALIASES.get(name, name) if schema.takes_records else name)


def _split_known(text: str, schema: Schema) -> tuple[str, str]:
    """As `split_unit`, and also "x_mm", "f / Hz" and "time in ms", if the name is known and the unit is of its kind."""
    if (parts := split_unit(text))[1] or len(text) > 60 or schema.names_are_free or "=" in text:
        return parts
    if schema.find(_spelled(text, schema)):
        return parts
    for match in _TRAILING_UNIT.finditer(text):
        name, unit = _spelled(text[: match.start()], schema), text[match.end() :]
        target = quantity.unit if (quantity := schema.find(name)) else PLACE_UNITS.get(name)
        if target is not None and fits(unit, target):
            return text[: match.start()], unit
    return parts


def _parse(text: str, meaning: str, schema: Schema) -> Heading:
    rest, unit = _split_known(meaning, schema)
    if schema.open_columns:
        own = rest.lower() in schema.columns
        return Heading(text, "column", rest.lower(), unit) if own else Heading(text, "input", meaning)
    name, *pairs = _split_fixed(rest, schema)
    if _spelled(name, schema) in schema.columns and not pairs:
        return Heading(text, "column", _spelled(name, schema), unit)
    if _spelled(name, schema) == "weight" and schema.lists_frequencies:
        return Heading(text, "column", "weight")
    if schema.names_are_free:
        if unit and not is_unit(unit):
            name, unit = f"{name} ({unit})", ""
    elif (mode := re.fullmatch(r"mode(?:_shape)?_?(\d+)", _spelled(name, schema))) and schema.find("mode_shape"):
        name, pairs = "mode_shape", [*pairs, "mode", mode[1]]
    elif (quantity := schema.find(_spelled(name, schema))) and quantity.name != ANY:
        name = quantity.name
    else:
        return Heading(text, "unknown", name)
    fixed = {
        key.lower(): _amount(key.lower(), cell, meaning) for key, cell in zip(pairs[::2], pairs[1::2], strict=True)
    }
    return Heading(text, "quantity", name, unit, fixed)


def _amount(key: str, cell: str, meaning: str) -> float | str:
    if key in ("specimen", "direction"):
        return cell
    number = parse_number(cell, decimal_comma=False)
    if number is None and key in PLACE_UNITS:
        number = parse_amount(cell, PLACE_UNITS[key])
    if number is None:
        raise InputError(f"in the heading {meaning!r}, {key} = {cell!r} is not a number with a decimal point.")
    return number
