"""What a column's heading says: "x (mm)", "Frequency [kHz]", "displacement x=40 sigma=0.1 (mm)", "mode 2"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from zoo.data.schema import ANY, FURTHER_TEXT, PLACE_UNITS, Schema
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
# Only for models that take a test's channels.
COMPLEX = "frequency_response"
_CHANNEL_ALIASES = dict.fromkeys(("f", "freq", "frequency", "frequencies", "freq_domain", "omega"), "f")
_CHANNEL_ALIASES |= dict.fromkeys(("response", "sound", "microphone", "mic", "accelerometer"), "acceleration")
_CHANNEL_ALIASES |= {"re": "real", "im": "imaginary", "imag": "imaginary", "mag": "magnitude", "abs": "magnitude"}
_CHANNEL_ALIASES |= {"amplitude": "magnitude", "angle": "phase", "coh": "coherence", "frf": COMPLEX, "hammer": "force"}
_CHANNEL_ALIASES |= {"blow": "record", "sensor": "channel", "gain": "magnitude"}
# Only for models of displacements and strains over a body.
_STATIC_ALIASES = {
    alias: name
    for axis, letter in zip("xyz", "uvw", strict=True)
    for name, aliases in (
        (axis, (f"{axis}-coordinate", f"{axis}_coordinate", f"coor.{axis}")),
        (f"displacement_{axis}", (f"{axis}-displacement", f"{axis}_displacement", letter, f"u{axis}", f"u_{axis}")),
    )
    for alias in aliases
}
_STATIC_ALIASES |= {f"e{axes}": f"strain_{axes}" for axes in ("xx", "yy", "zz", "xy", "xz", "yz")}
_STATIC_ALIASES |= {"load_case": "case"}
_SCALE = re.compile(r"(.+?)[\s_]+(dB|deg|rad)", re.IGNORECASE)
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
        if schema.takes_channels and own.kind == "quantity":  # from one word of a longer name
            guessed = _spelled(_split_fixed(_split_known(text, schema)[0], schema)[0], schema) != own.name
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
    named |= schema.takes_channels and _channel(name, text, schema) is not None and len(name) < 30
    return name in schema.columns or named or key_for(text, meanings) is not None


def _split_fixed(text: str, schema: Schema) -> list[str]:
    """The text "strain x=1 y=2" as ["strain", "x", "1", "y", "2"]."""
    keys = "|".join(name for name in schema.columns if name not in ("quantity", "value", "unit", "note"))
    return re.split(rf"(?:[\s,;]+(?:at\s+|@\s*)?|@\s*)({keys})\s*=\s*", text, flags=re.IGNORECASE)


def _spelled(name: str, schema: Schema) -> str:
    name = "_".join(name.lower().split())
    if schema.find(name) and not schema.names_are_free:
        return name
    if schema.takes_channels and name in _CHANNEL_ALIASES:
        return _CHANNEL_ALIASES[name]
    if name in _STATIC_ALIASES and schema.takes_full_fields:
        return _STATIC_ALIASES[name]
    if name == "force" and "load" in schema.columns:
        return "load"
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
    if schema.takes_channels and not unit and (suffix := _SCALE.fullmatch(rest)):
        rest, unit = suffix[1], suffix[2]
    if schema.takes_channels and rest.lower() in ("hz", "khz"):
        rest, unit = "f", rest
    if schema.open_columns:
        own = rest.lower() in schema.columns
        return Heading(text, "column", rest.lower(), unit) if own else Heading(text, "input", meaning)
    name, *pairs = _split_fixed(rest, schema)
    if schema.takes_channels and _spelled(name, schema) == "f" and fits(unit, "N"):
        name = "force"
    if _spelled(name, schema) in schema.columns and not pairs:
        return Heading(text, "column", _spelled(name, schema), unit)
    if _spelled(name, schema) == "weight" and schema.lists_frequencies:
        return Heading(text, "column", "weight")
    if schema.names_are_free:
        if unit and not is_unit(unit):
            name, unit = f"{name} ({unit})", ""
    elif (mode := re.fullmatch(r"mode(?:_shape)?_?(\d+)", _spelled(name, schema))) and schema.find("mode_shape"):
        name, pairs = "mode_shape", [*pairs, "mode", mode[1]]
    elif schema.takes_channels and (found := _channel(name, split_unit(text)[0], schema)):
        name, pairs = found[0], ["channel", found[1], *pairs] if found[1] else pairs
    elif (quantity := schema.find(_spelled(name, schema))) and quantity.name != ANY:
        name = quantity.name
    else:
        return Heading(text, "unknown", name)
    fixed = {
        key.lower(): _amount(key.lower(), cell, meaning) for key, cell in zip(pairs[::2], pairs[1::2], strict=True)
    }
    return Heading(text, "quantity", name, unit, fixed)


def _channel(name: str, heading: str, schema: Schema) -> tuple[str, str] | None:
    """The quantity in a name such as "acc2" or "H12 real", and the channel's own name.

    That is the whole `heading`, but for the parts of a frequency response, which share what is left of the name.
    """
    words = [name] if _spelled(name, schema) == COMPLEX else re.findall(r"[^\W\d_]+|\d+", name)
    spelled = [_spelled(word, schema) for word in words]
    known = [index for index, one in enumerate(spelled) if schema.find(one)]
    if not known:
        return (COMPLEX, heading) if COMPLEX in spelled else None
    if len(known) > 1:  # as in "force response", which is a force
        known = [index for index in known if words[index].lower() != "response"]
    if len({spelled[index] for index in known}) != 1:
        return None
    quantity = schema.find(spelled[known[0]])
    assert quantity
    rest = " ".join(word for index, word in enumerate(words) if index not in known and word.lower() != "part")
    own = re.split(r"[\s,;]+\w+\s*=", heading)[0]
    return quantity.name, rest if "f" in quantity.needs else own


def _amount(key: str, cell: str, meaning: str) -> float | str:
    if key in ("specimen", *FURTHER_TEXT):
        return cell
    number = parse_number(cell, decimal_comma=False)
    if number is None and key in PLACE_UNITS:
        number = parse_amount(cell, PLACE_UNITS[key])
    if number is None:
        raise InputError(f"in the heading {meaning!r}, {key} = {cell!r} is not a number with a decimal point.")
    return number
