"""The observation table as arrays: records over time, or frequency responses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from zoo.data.table import Table
from zoo.errors import InputError

# How often each response is a displacement's derivative. A microphone hears the acceleration of a small body.
DERIVATIVES = {"acceleration": 2, "velocity": 1, "displacement": 0}
PARTS = ("real", "imaginary", "magnitude", "phase", "coherence")
FEWEST_SAMPLES = 64
_KEYS = ["channel", "x", "y", "z", "direction"]


@dataclass(frozen=True)
class Point:
    """Where a sensor or a force is. With a position, the `name` is empty unless two channels share that position."""

    name: str
    position: tuple[float | None, float | None, float | None] = (None, None, None)
    direction: str = ""

    @property
    def located(self) -> bool:
        return any(one is not None for one in self.position)

    def __str__(self) -> str:
        place = [f"{axis} = {one:g}" for axis, one in zip("xyz", self.position, strict=True) if one is not None]
        return ", ".join(filter(None, [self.name, *place, self.direction and f"along {self.direction}"]))


@dataclass(frozen=True)
class Sensor:
    """`row` is the first of its rows in the table."""

    point: Point
    quantity: str
    row: int


@dataclass(frozen=True)
class Record:
    """`responses` (samples, sensors) and perhaps a `force` (samples,) at `driven`, from the time `start` in s."""

    name: str
    rate: float
    start: float
    responses: np.ndarray
    sensors: list[Sensor]
    force: np.ndarray | None = None
    driven: Point | None = None


@dataclass(frozen=True)
class Responses:
    """Frequency responses `values` (lines, sensors) at `f` in Hz, each in one of the `records`.

    `coherence` has the same shape, with NaN where it is not given.
    """

    f: np.ndarray
    values: np.ndarray
    coherence: np.ndarray
    sensors: list[Sensor]
    records: list[str]


def _channels(frame: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Point, pd.DataFrame]]:
    parts = [part for _, part in frame.groupby([*keys, *_KEYS], dropna=False, sort=False)]
    firsts = pd.concat([part.head(1) for part in parts])
    shared = firsts.duplicated([*keys, *_KEYS[1:]], keep=False)
    for part, (_, row), twice in zip(parts, firsts.iterrows(), shared, strict=True):
        x, y, z = (None if np.isnan(row[axis]) else float(row[axis]) for axis in "xyz")
        named = twice or (x, y, z) == (None, None, None)
        yield Point(row["channel"] if named else "", (x, y, z), row["direction"]), part


def _along(part: pd.DataFrame, axis: str, data: Table) -> tuple[np.ndarray, np.ndarray]:
    """A channel's times or frequencies in rising order, and its values."""
    order = np.argsort(part[axis].to_numpy(), kind="stable")
    places = part[axis].to_numpy()[order]
    if (again := np.flatnonzero(np.diff(places) == 0)).size:
        raise InputError(
            f"{data.origins[part.index[order[again[0] + 1]]]}: this channel has {axis} = {places[again[0]]:g} twice. "
            "Tell blows apart in a column named record, and sensors in a column named channel."
        )
    return places, part["value"].to_numpy()[order]


def _record(name: str, frame: pd.DataFrame, data: Table) -> Record:
    channels = [
        (Sensor(point, part["quantity"].iloc[0], part.index[0]), *_along(part, "t", data))
        for point, part in _channels(frame, ["quantity"])
    ]
    where = data.origins[frame.index[0]]
    for sensor, times, _ in channels:
        if len(times) < FEWEST_SAMPLES:
            cause = f"this record has {len(times)} samples, and a search for modes needs at least {FEWEST_SAMPLES}."
            raise InputError(f"{data.origins[sensor.row]}: {cause}")
    step = min(np.ptp(times) / (len(times) - 1) for _, times, _ in channels)
    first, last = max(times[0] for _, times, _ in channels), min(times[-1] for _, times, _ in channels)
    if last - first < (FEWEST_SAMPLES - 1.5) * step:
        raise InputError(f"{where}: its channels do not run at the same times. Give each blow its own record.")
    grid, columns = first + step * np.arange(int((last - first) / step + 1.01)), []
    for sensor, times, values in channels:
        if (gap := np.diff(times)).max() > 20 * np.median(gap):
            cause = f"this record has a gap of {gap.max():.3g} s after t = {times[gap.argmax()]:g} s."
            raise InputError(f"{data.origins[sensor.row]}: {cause} Keep one stretch with --set data.span=[FIRST,LAST].")
        # Rounded times are even ones. Those of a phone truly jitter, or skip samples.
        even = len(times) == len(grid) and np.abs(times - grid).max() < 0.1 * step
        columns.append(values if even else CubicSpline(times, values)(grid))
    forces = [index for index, (sensor, _, _) in enumerate(channels) if sensor.quantity == "force"]
    if len({columns[index].tobytes() for index in forces}) > 1:
        raise InputError(
            f"{where}: has {len(forces)} forces at once. If they are of several blows, give each column its record, as "
            'in --set "columns.NAME=force record=2". If they are of several shakers, ignore them all.'
        )
    if not (own := [index for index in range(len(channels)) if index not in forces]):
        raise InputError(f"{where}: has a force but no response. Each file is one record, with all its channels.")
    force, driven = (columns[forces[0]], channels[forces[0]][0].point) if forces else (None, None)
    responses, sensors = np.stack([columns[index] for index in own], 1), [channels[index][0] for index in own]
    return Record(name, 1 / step, first, responses, sensors, force, driven)


def read_records(data: Table) -> list[Record]:
    return [_record(name, frame, data) for name, frame in data.frame.groupby("record", sort=False)]


def _complex(parts: dict[str, tuple[np.ndarray, np.ndarray]], where: str) -> tuple[np.ndarray, np.ndarray]:
    for names in (("real", "imaginary"), ("magnitude", "phase")):
        if set(names) <= set(parts):
            (f, first), (other, second) = (parts[name] for name in names)
            f, own, others = np.intersect1d(f, other, return_indices=True)
            first, second = first[own], second[others]
            if names[0] == "real":
                return f, first + 1j * second
            if first.min(initial=0) < 0:
                raise InputError(f"{where}: a magnitude is negative. If it is in decibels, head it magnitude (dB).")
            # An unwrapped phase in radians is large too, but never jumps as one in degrees does.
            degrees = np.abs(np.diff(second)).max(initial=0) > 2.1 * np.pi
            return f, first * np.exp(1j * (np.radians(second) if degrees else second))
    raise InputError(f"{where}: a frequency response needs real with imaginary, or magnitude with phase.")


def read_responses(data: Table) -> Responses:
    found = []
    channels = [
        (point, frame, {name: _along(part, "f", data) for name, part in frame.groupby("quantity")})
        for point, frame in _channels(data.frame, ["record"])
    ]
    # Coherences under names of their own go with the responses in their order.
    lone = [parts for _, _, parts in channels if list(parts) == ["coherence"]]
    channels = [one for one in channels if list(one[2]) != ["coherence"]] or channels
    for index, (point, frame, parts) in enumerate(channels):
        parts |= lone[index] if len(lone) == len(channels) else {}
        f, values = _complex(parts, data.origins[frame.index[0]])
        coherence = np.interp(f, *parts["coherence"]) if "coherence" in parts else np.full(len(f), np.nan)
        found.append((f, values, coherence, Sensor(point, "", frame.index[0]), frame["record"].iloc[0]))
    lines, values, coherence, sensors, records = zip(*found, strict=True)
    for f, sensor in zip(lines, sensors, strict=True):
        if len(f) != len(lines[0]) or not np.allclose(f, lines[0], rtol=1e-5):
            cause = f"this frequency response has other lines than that of {data.origins[sensors[0].row]}."
            raise InputError(f"{data.origins[sensor.row]}: {cause} Run each on its own.")
    return Responses(lines[0], np.stack(values, 1), np.stack(coherence, 1), list(sensors), list(records))
