"""Tolerances as users write them: "5.14 ± 0.05 mm", "5.14 +- 0.05 mm" or "7850 ± 1%". Each is one sd."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from zoo.errors import InputError
from zoo.units import parse_amount

Place = tuple[str | int, ...]
"""A setting's name, and then the keys and indices that lead to one number within it."""
_SIGN = r"(?:±|\+\s*/?\s*[-−])"
_AMOUNT = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+)\s*([^±]*?)"
_TOLERANCE = re.compile(rf"{_AMOUNT}\s*{_SIGN}\s*{_AMOUNT}")


class Tolerance(NamedTuple):
    """A number of the settings and its standard deviation, in SI units."""

    place: Place
    value: float
    sd: float

    @property
    def name(self) -> str:
        """As in "height", "thickness.web" or "point_masses[0][1]"."""
        return str(self.place[0]) + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.place[1:])


def leaves(value: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    """All that a setting's lists and tables hold."""
    if isinstance(value, Mapping | list | tuple):
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from leaves(inner, (*place, key))
    else:
        yield place, value


def replaced(values: Any, place: Place, new: Any) -> Any:
    """A copy of nested lists and tables with `new` at that place."""
    if not place:
        return new
    copy: Any = dict(values) if isinstance(values, Mapping) else list(values)
    copy[place[0]] = replaced(copy[place[0]], place[1:], new)
    return copy


def _read(text: str, unit: str) -> tuple[float, float] | None:
    """The value and its sd in `unit`, or None for text that is no number with a tolerance."""
    bare = re.sub(r"^\((.*)\)", r"\1", text.strip()).strip()
    if len(bare) > 200 or not re.match(rf"[-+.\d].*{_SIGN}", bare):
        return None
    if not (match := _TOLERANCE.fullmatch(bare)) or float(match[3]) < 0:
        raise InputError('a tolerance is written as "5.14 ± 0.05 mm" or "7850 ± 1%".')

    def amount(number: str, own: str) -> float:
        found = float(number) if not own else parse_amount(f"{number} {own}", unit) if unit else None
        if found is None:
            raise InputError(f"{own!r} is not a unit that it takes. Write the numbers in {unit or 'SI units'}.")
        return found

    number, own, spread, spread_unit = match.groups()
    if spread_unit == "%":
        return (value := amount(number, own)), abs(value) * float(spread) / 100
    return amount(number, own or spread_unit), amount(spread, spread_unit or own)


def split(values: Mapping[str, Any], unit_of: Callable[[str], str]) -> tuple[Mapping[str, Any], list[Tolerance]]:
    """The values without their tolerances, and those, by name."""
    found = []
    for place, text in list(leaves(values, ())):
        try:
            read = _read(text, unit_of(str(place[0]))) if isinstance(text, str) else None
        except InputError as error:
            raise InputError(f"setting {Tolerance(place, 0, 0).name} = {text!r}: {error}") from None
        if read:
            values = replaced(values, place, read[0])
            found += [Tolerance(place, *read)] * (read[1] > 0)
    return values, sorted(found, key=lambda one: one.name)
