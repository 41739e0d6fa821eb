"""What a column holds where its heading does not say: from its unit, or because nothing else would make sense."""

import re
from dataclasses import replace

import numpy as np

from zoo.data.clock import is_clock_time
from zoo.data.headings import key_for, read_heading, split_unit
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, listed, nameless, short
from zoo.data.text import parse_number
from zoo.units import fits

SIGNAL_UNITS = {"acceleration": "m/s^2", "velocity": "m/s", "displacement": "m", "force": "N"}
# The names that a recording gets when nobody names it. MATLAB's audioread calls it y.
_ANONYMOUS = re.compile(r"(column|channel|record) \d+|(data|signal|arr_\d+)( \d+)?|y|a|untitled", re.IGNORECASE)
_CHANNEL = re.compile(r"(ch|chan|channel|ai|input|voltage)[\s_]*\d+", re.IGNORECASE)
# Phones name their axes so, and add the length of the vector, which is no linear response.
_AXIS, _LENGTH = re.compile(r"(?:a|gf)_?([xyz])", re.IGNORECASE), re.compile(r"absolute acc.*|at|tgf", re.IGNORECASE)


def quantity_in(unit: str) -> str | None:
    """The quantity that a sensor measures in this unit."""
    return next((name for name, si in SIGNAL_UNITS.items() if fits(unit, si)), None)


def by_units(header: list[str], schema: Schema, layout: Layout) -> dict[str, str]:
    """The meanings of an instrument's channels, for a model that needs no position of them."""
    meanings = {}
    for text in header if "*" not in layout.columns and not schema.names_are_free else ():
        name, unit = split_unit(text)
        quantity = schema.find(quantity_in(unit) or "")
        if quantity and quantity.needs == ("t",) and read_heading(text, schema, layout.columns).kind == "unknown":
            meanings[name] = quantity.name
    return meanings


def _first_column(sheet: Sheet) -> np.ndarray:
    if sheet.arrays:
        return sheet.arrays[0].real.astype(float) if sheet.arrays[0].dtype.kind != "U" else np.array([np.nan])
    return np.array([parse_number(cells[0], decimal_comma=True) for _, cells in sheet.rows], float)


def _leading_column(sheet: Sheet, records: bool) -> str | None:
    """The first of two columns without headings: times or mode numbers, if it rises as those do."""
    if records and sheet.rows and is_clock_time(sheet.rows[0][1][0]):
        return "t"
    first = _first_column(sheet)
    if not (np.diff(first) > 0).all():
        return None
    whole = not (first % 1).any()
    if records:
        return None if whole else "t"  # whole numbers may count samples or milliseconds
    return "mode" if whole and 1 <= first[0] <= first[-1] <= 3 * len(first) + 6 else None


def with_guesses(sheet: Sheet, schema: Schema, layout: Layout) -> Sheet:
    """A lone list of numbers holds frequencies, or for a model of records an acceleration. A remark says so."""
    if schema.names_are_free or "*" in layout.columns or not (sheet.rows or sheet.arrays):
        return sheet
    meanings = dict(sheet.meanings) | layout.columns
    acceleration = schema.find("acceleration")
    records = acceleration is not None and acceleration.needs == ("t",)
    if not (records or schema.find("frequency")):
        return sheet
    if schema.takes_channels:
        return _with_channels(sheet, schema, layout)
    guesses = {}
    two = sheet.header == [nameless(0), nameless(1)] and not key_for(nameless(0), meanings)
    if two and (leading := _leading_column(sheet, records)):
        guesses[nameless(0)] = leading
    own = meanings | guesses
    others = [
        text
        for text in sheet.header
        if not (key := key_for(text, own)) or own[key].lower() != "ignore"
        if text == "y" or _is_unsettled(text, schema, own)
    ]
    lone = len(others) == 1 and not key_for(others[0], meanings) and _ANONYMOUS.fullmatch(split_unit(others[0])[0])
    if lone and (records or others[0].startswith("column")):
        guesses[others[0]] = "acceleration" if records else "frequency"
    if not guesses:
        return sheet
    said = " and ".join(f"{text!r} for {'t in s' if one == 't' else 'the ' + one}" for text, one in guesses.items())
    remark = (
        f"{short(sheet.name)} does not say what it holds. The run takes {said}. If that is wrong, say so as in "
        f'--set "columns.{list(guesses)[-1]}={"velocity (mm/s)" if records else "frequency (kHz)"}".'
    )
    certain = list(guesses.values()) == ["frequency"]
    return replace(sheet, meanings={**sheet.meanings, **guesses}, remarks=sheet.remarks + (remark,) * (not certain))


def _of_phones(header: list[str]) -> dict[str, str]:
    """The meanings of the headings that phones' sensor apps write. Beside nothing but times, x, y and z are axes."""
    names = [split_unit(text)[0] for text in header]
    meanings = {name: "ignore" for name in names if _LENGTH.fullmatch(name)}
    meanings |= {name: f"acceleration direction={axis[1]}" for name in names if (axis := _AXIS.fullmatch(name))}
    if {name.lower() for name in names} - {"t", "time", "timestamp", "seconds_elapsed"} == set("xyz"):
        meanings |= {name: f"acceleration direction={name}" for name in names if name.lower() in set("xyz")}
    return meanings | ({"time": "ignore"} if {"time", "seconds_elapsed"} <= set(names) else {})


def _with_channels(sheet: Sheet, schema: Schema, layout: Layout) -> Sheet:
    """Channels are known by their units. A complex one is a frequency response, and a nameless one a response."""
    meanings = by_units(sheet.header, schema, layout) | _of_phones(sheet.header) | dict(sheet.meanings)
    own = meanings | layout.columns
    headings = [read_heading(text, schema, own) for text in sheet.header]
    guesses: dict[str, str] = {}
    names = {one.name for one in headings}
    unknown = [n for n, one in enumerate(headings) if one.kind == "unknown" or (one.text == "y" and sheet.arrays)]
    if 0 in unknown and len(headings) > 1 and sheet.header[0] == nameless(0) and not names & {"t", "f"}:
        guesses |= {nameless(0): "t"} if _leading_column(sheet, records=True) else {}
    for index in unknown:
        name = split_unit(sheet.header[index])[0]
        if "f" in names and sheet.arrays and np.iscomplexobj(sheet.arrays[index]):
            guesses[name] = "frequency_response"
        elif "f" not in names and name not in guesses and not key_for(name, own):
            guesses |= {name: "acceleration"} if _ANONYMOUS.fullmatch(name) or _CHANNEL.fullmatch(name) else {}
    times = "".join(f"{name!r} for t in s and " for name, one in guesses.items() if one == "t")
    responses = [name for name, one in guesses.items() if one == "acceleration"]
    remarks = [
        f"{short(sheet.name)} does not say what it holds. The run takes {times}"
        f'{listed(responses)} for responses. If one is a force, say so as in --set "columns.{name}=force".'
        + f' If it is a frequency response, begin with "columns.{nameless(0)}=f".'
        * bool(times)
        for name in responses[:1]
        if times or len(responses) > 1
    ]
    return replace(sheet, meanings=meanings | guesses, remarks=(*sheet.remarks, *remarks))


def _is_unsettled(text: str, schema: Schema, meanings: dict[str, str]) -> bool:
    """Whether a column holds, or may hold, the measured values."""
    heading = read_heading(text, schema, meanings)
    return bool(text) and (heading.kind != "column" or heading.name == "value")
