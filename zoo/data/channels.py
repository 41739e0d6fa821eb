"""From the named arrays of a binary file to sheets: those of one length and one sampling rate form a table."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from zoo.data.guesses import by_units
from zoo.data.headings import key_for, read_heading
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, check_size, listed
from zoo.errors import InputError

_RATE = re.compile(r"fs|sr|rate|(time)?sampl(e|ing)(rate|freq|frequency)|fsample")
_STEP = re.compile(r"dt|deltat|timestep|sampl(e|ing)(interval|period|time)")
_SHARED = ("unit", "units", "sigma", "specimen")
# A matrix has a row a sample, unless it is wider than this and than it is high.
_WIDEST, _MOST_CHANNELS = 16, 512


@dataclass(frozen=True)
class Channel:
    """`values` are one-dimensional: numbers or text. `step` and `start` are in s. Only one `group` shares a table."""

    name: str
    values: np.ndarray
    unit: str = ""
    step: float | None = None
    start: float = 0.0
    group: str = ""


@dataclass(frozen=True)
class Channels:
    """What a binary file holds. `remarks` say what it holds besides."""

    channels: list[Channel]
    remarks: list[str] = field(default_factory=list)


def _vectors(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """A matrix as its columns "NAME 1", "NAME 2", ... Empty if it is no table."""
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values)
    elif values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    elif values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    values = np.atleast_1d(values.squeeze())
    if values.dtype.kind == "c" and values.ndim == 3:  # frequency responses of outputs to inputs
        values = np.moveaxis(values, np.argmax(values.shape), 0).reshape(max(values.shape), -1)
    if values.dtype.kind not in "biufcU" or not values.size or values.ndim > 2:
        return {}
    if values.ndim == 1:
        return {name or "column 1": values}
    columns = values if values.shape[1] > max(len(values), _WIDEST) else values.T
    return {f"{name or 'column'} {n}": one for n, one in enumerate(columns, 1) if len(columns) <= _MOST_CHANNELS}


def from_variables(path: Path, variables: Mapping[str, np.ndarray | None]) -> Channels:
    """Of variables by their dotted names; None stands for one that cannot be read.

    A number such as `fs` or `dt` gives the sampling rate of the arrays in its struct.
    """
    leaves = Counter(name.rpartition(".")[2] for name in variables)
    channels, unread, steps = [], [], defaultdict(set)
    for name, values in variables.items():
        group, _, leaf = name.rpartition(".")
        vectors = {} if values is None else _vectors(leaf if leaves[leaf] == 1 else name, values)
        plain = re.sub(r"[\W_]", "", leaf.lower())
        number = values.item() if values is not None and values.size == 1 and values.dtype.kind in "iuf" else 0
        if 0 < number < np.inf and (_RATE.fullmatch(plain) or _STEP.fullmatch(plain)):
            steps[group].add(1 / number if _RATE.fullmatch(plain) else float(number))
        elif not vectors:
            unread.append(name or "its array")
        else:
            channels += [Channel(key, one, group=group) for key, one in vectors.items()]
    if not channels:
        raise InputError(
            f"{path}: holds no vector or matrix that can be read{', only ' * bool(unread)}{listed(unread)}. Save plain "
            "arrays, with a row for each sample; from MATLAB's tables, with table2struct or writetable."
        )
    everywhere = set().union(*steps.values())
    timed = []
    for one in channels:
        own = steps.get(one.group) or everywhere
        agreed = own and max(own) < (1 + 1e-6) * min(own)
        # Structs of one sampling rate share a table, so that the times in one serve the values in another.
        timed.append(replace(one, step=min(own) if agreed else None, group=""))
    remark = f"{path.name}: these are no vectors or tables of numbers, and are left out: {listed(unread)}."
    return Channels(timed, [remark] * bool(unread))


def as_sheets(path: Path, found: Channels, schema: Schema, layout: Layout) -> list[Sheet]:
    """A single unit, sigma or specimen holds for every row."""
    longest = max((len(one.values) for one in found.channels), default=0)
    if not longest:
        raise InputError(f"{path}: holds no values.")
    check_size(path, longest)
    shared = [one for one in found.channels if len(one.values) == 1 < longest and one.name.lower() in _SHARED]
    groups = defaultdict(list)
    for one in found.channels:
        if not any(one is other for other in shared):
            groups[one.group, len(one.values), one.step, one.start].append(one)
    sheets = []
    for (_, size, step, start), channels in groups.items():
        channels += [replace(one, values=one.values.repeat(size)) for one in shared if size > 1]
        header = [f"{one.name} [{one.unit}]" if one.unit else one.name for one in channels]
        arrays = [one.values for one in channels]
        meanings = by_units(header, schema, layout)
        timed = any(read_heading(text, schema, layout.columns).name == "t" for text in header)
        if step and size > 1 and schema.takes_records and not timed and not key_for("t", layout.columns):
            header, arrays = ["t", *header], [sample_times(start, step, size), *arrays]
        sheets.append(Sheet(str(path), header, [], "point", meanings, "sample", arrays, spare=True))
    return sheets


def sample_times(start: float, step: float, count: int) -> np.ndarray:
    """Rounded to 12 digits of the last, so that three steps of 0.1 s are 0.3 s."""
    times = start + step * np.arange(count)
    return times.round(11 - int(np.floor(np.log10(np.abs(times).max() or 1))))
