"""Figures as plain data, so that a model can describe one without loading a plotting library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Curve:
    """A line, with a band from `low` to `high` if they are given; or just its `points`.

    Lines are blue and points orange, unless `colour` numbers one of the page's eight colours.
    """

    label: str
    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    points: bool = False
    colour: int | None = None


@dataclass(frozen=True)
class Panel:
    """Curves in one pair of axes. `unit` is the SI unit of their y."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    unit: str = ""
    title: str = ""
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Map:
    """`values` (len(y), len(x)) on a grid, as colours, with `marks` drawn over them. `unit` is their SI unit.

    Axes that measure different things are not drawn `to_scale`. With `shades`, the colours of 0 and of 1, it is a
    picture and has no colour bar.
    """

    title: str
    x: Sequence[float]
    y: Sequence[float]
    values: Sequence[Sequence[float]]
    unit: str = ""
    x_label: str = "x (m)"
    y_label: str = "y (m)"
    marks: Sequence[Curve] = ()
    to_scale: bool = True
    shades: Sequence[str] = ()


@dataclass(frozen=True)
class Body:
    """One view of a surface in space, coloured by `values` (points,) at its `points` (points, 3).

    `triangles` (triangles, 3) index the points. `unit` is the values' SI unit.
    """

    title: str
    points: Sequence[Sequence[float]]
    triangles: Sequence[Sequence[int]]
    values: Sequence[float]
    unit: str = ""


@dataclass(frozen=True)
class Chart:
    """A section of the report, saved as `name`.png too. It holds panels, maps or bodies, `across` of them in a row.

    Below them, or alone, stands the `table`: rows of text, the header first.
    All its numbers are Python's own, in lists, because the run folder keeps it as JSON.
    """

    name: str
    heading: str
    text: str
    panels: Sequence[Panel | Map | Body]
    across: int = 1
    table: Sequence[Sequence[str]] = ()

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""

        def panel(one: Mapping[str, Any]) -> Panel | Map | Body:
            if "triangles" in one:
                return Body(**one)
            kind, key = (Map, "marks") if "marks" in one else (Panel, "curves")
            return kind(**{**one, key: [Curve(**curve) for curve in one[key]]})

        return cls(**{**plain, "panels": [panel(one) for one in plain["panels"]]})
