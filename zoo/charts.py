"""Figures as plain data, so that a model can describe one without loading a plotting library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Curve:
    """A line, with a band from `low` to `high` if they are given; or just its `points`."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    points: bool = False


@dataclass(frozen=True)
class Panel:
    """Curves in one pair of axes. `unit` is the SI unit of their y."""

    x_label: str
    y_label: str
    curves: Sequence[Curve]
    unit: str = ""
    title: str = ""
    log_x: bool = False


@dataclass(frozen=True)
class Chart:
    """A section of the report, saved as `name`.png too."""

    name: str
    heading: str
    text: str
    panels: Sequence[Panel]

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        panels = [Panel(**{**one, "curves": [Curve(**curve) for curve in one["curves"]]}) for one in plain["panels"]]
        return cls(plain["name"], plain["heading"], plain["text"], panels)
