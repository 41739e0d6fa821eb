"""Clock times, such as 2024-03-01 10:00:00.005, as whole nanoseconds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache

import numpy as np

from zoo.errors import InputError

_TIME = re.compile(
    r"(?:(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4})(?:T|_|,?\s+)|(?P<days>\d{1,4}) days?,?\s+)?"
    r"(?:(?P<hour>\d\d?):(?=\d\d?:)|(?=\d\d?:\d\d[.,]))(?P<minute>\d\d?):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<rest>\d\d)?)?",
    re.IGNORECASE,
)
_SECOND, _DAY = 10**9, 86_400 * 10**9


@dataclass(frozen=True, order=True)
class Moment:
    """Nanoseconds from the calendar's first day if it is `dated`, and otherwise from midnight."""

    nanoseconds: int
    dated: bool

    def __str__(self) -> str:
        seconds, fraction = divmod(self.nanoseconds, _SECOND)
        text = (datetime.min + timedelta(seconds=seconds)).isoformat(" ")
        return f"{text if self.dated else text[11:]}.{fraction:09d}".rstrip("0").rstrip(".")

    def since(self, start: "Moment") -> float:
        """In seconds. Without both dates, the two are taken to lie within half a day."""
        lapse = self.nanoseconds - start.nanoseconds
        return (lapse if self.dated and start.dated else (lapse + _DAY // 2) % _DAY - _DAY // 2) / _SECOND


def is_clock_time(cell: str) -> bool:
    return ":" in cell and _TIME.fullmatch(cell) is not None


@lru_cache(maxsize=64)
def _day(text: str, day_first: bool) -> int:
    first, middle, last = map(int, re.split("[-/.]", text))
    if first > 31:
        return date(first, middle, last).toordinal() - 1
    day, month = (first, middle) if day_first or "." in text else (middle, first)
    return date(last + 2000 * (last < 100), month, day).toordinal() - 1


def _nanoseconds(match: re.Match[str], day_first: bool) -> int:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if minute > 59 or second > 60:
        raise ValueError
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    if match["sign"]:
        minute -= int(match["sign"] + "1") * (60 * int(match["zone"]) + int(match["rest"] or 0))
    days = _day(match["date"], day_first) if match["date"] else int(match["days"] or 0)
    return days * _DAY + (3600 * hour + 60 * minute + second) * _SECOND + int(f"{match['fraction'] or '':0<9.9}")


def read_clock(cells: Sequence[str], origins: Sequence[str]) -> tuple[np.ndarray, Moment | None]:
    """Seconds from the earliest time, and that time. A stopwatch's times keep their zero, and have no such moment."""
    matches = [_TIME.fullmatch(cell) for cell in cells]
    found = [match for match in matches if match]
    for cell, match, origin in zip(cells, matches, origins, strict=True):
        if cell and not (match and bool(match["date"]) == bool(found[0]["date"])):
            raise InputError(f"{origin}: t {cell!r} is no clock time of the form of {found[0][0]!r}.")
    readings = []
    for day_first in (True, False):
        try:
            readings.append([_nanoseconds(match, day_first) for match in found])
        except ValueError:
            continue
    if not readings:
        raise InputError(f"{origins[0]}: the column t has a date or a time that does not exist.")
    # 01/02 and 02/02 are a day or a month apart. Only a record that runs through midnight settles which.
    times = min(readings, key=lambda one: max(one) - min(one))
    if max(times) - min(times) >= _DAY and len({max(one) - min(one) for one in readings}) > 1:
        raise InputError(f"{origins[0]}: in {found[0][0]!r} the day or the month could be first. Write 2024-03-01.")
    first = found[0]
    lapses = np.array([time - times[0] for time in times], float)
    if not (first["date"] or any(match["days"] for match in found)):
        lapses = np.unwrap(lapses, period=_DAY if first["hour"] else _DAY / 24)
    earliest = times[0] + int(lapses.min())
    stopwatch = not first["date"] and (first["days"] or 0 <= earliest < 60 * _SECOND)
    seconds = np.full(len(cells), np.nan)
    seconds[[match is not None for match in matches]] = (lapses - lapses.min() + earliest * bool(stopwatch)) / _SECOND
    return seconds, None if stopwatch else Moment(earliest if first["date"] else earliest % _DAY, bool(first["date"]))


def read_moment(text: str) -> Moment:
    if not is_clock_time(text):
        raise InputError(f"setting data.start = {text!r}: it takes a clock time, such as 2024-03-01 10:00:00.")
    seconds, moment = read_clock([text], ["setting data.start"])
    return moment or Moment(round(seconds[0] * _SECOND), False)
