"""What users say about their files: the tables [data] and [columns] of the settings."""

import codecs
from collections.abc import Mapping
from datetime import datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from zoo.errors import InputError
from zoo.settings import Settings, setting

Axis = Literal["x", "y", "z", "-x", "-y", "-z"]
Names = Annotated[tuple[str, ...], Field(min_length=1, max_length=2)]


class Layout(Settings):
    """How to read files of observations."""

    columns: dict[str, str] = setting({}, help='What a column holds: --set "columns.Xloc=x (km)". See docs/data.md.')
    sheet: str | None = setting(None, help="The sheet of a workbook that has several.")
    encoding: str | None = setting(None, help="A code page such as cp1250. If unset, Unicode or else cp1252.")
    decimal: Literal["point", "comma"] | None = setting(None, help="The decimal mark: point or comma.")
    unit: str | None = setting(None, help="The unit of the values for which the file states none, such as kHz.")
    missing: tuple[float, ...] = setting((), help="Values that stand for no reading, such as [-9999].")
    rate: float | None = setting(None, unit="Hz", gt=0, help="The sampling rate of records that state no times.")
    start: str | None = setting(None, help="For clock times: the one at which t is 0. If unset, the earliest.")
    band: tuple[Annotated[float, Field(gt=0)], float] | None = setting(
        None, unit="Hz", help="Band-pass each record to [low, high], without a shift of phase."
    )
    span: tuple[float, float] | None = setting(None, unit="s", help="Keep the rows whose t lies in [first, last].")
    every: int | None = setting(
        None, ge=1, help="Keep every n-th row of each record or profile. If unset, all, or as many as data.band needs."
    )
    modes: tuple[Annotated[int, Field(ge=0)], ...] | None = setting(
        None, help="A file's or a test's numbers of the model's modes 1, 2, ...; 0 for one not measured."
    )
    frequencies: Names | None = setting(
        None, help="MATLAB and NumPy files: the vector of frequencies in Hz, and perhaps that of their sds."
    )
    eigenvalues: Names | None = setting(None, help="The same for eigenvalues ω² in rad²/s², in their place.")
    shapes: Names | None = setting(
        None, help="The same for a matrix with a row for each dof and a column for each mode."
    )
    along: Axis = setting("x", help="Universal Files: their axis that is the model's x, such as z or -y.")
    across: Axis | None = setting(None, help="Their axis that is the model's y. If unset, the remaining one.")
    direction: Axis | None = setting(None, help="Their axis of the motion. If unset, the one that clearly dominates.")
    origin: tuple[float, float, float] = setting((0.0, 0.0, 0.0), unit="m", help="Their point where x, y and z are 0.")

    @classmethod
    def of(cls, data: Mapping[str, Any], columns: Mapping[str, Any]) -> Self:
        for name, meaning in columns.items():
            if not isinstance(meaning, str):
                raise InputError(f'setting columns.{name} = {meaning!r}: it takes text, such as "x (mm)" or "ignore".')
        return cls.parse({**data, "columns": dict(columns)}, prefix="data.")

    @field_validator("sheet", mode="before")
    @classmethod
    def _name(cls, name: Any) -> Any:
        return str(name) if isinstance(name, int) else name

    @field_validator("frequencies", "eigenvalues", "shapes", mode="before")
    @classmethod
    def _variables(cls, names: Any) -> Any:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("start", mode="before")
    @classmethod
    def _clock_time(cls, start: Any) -> Any:
        return str(start) if isinstance(start, datetime | time) else start  # as TOML reads one without quotes

    @field_validator("encoding")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        try:
            b"a".decode(name or "ascii", "ignore")
        except LookupError:
            raise ValueError("there is no such encoding") from None
        return name and codecs.lookup(name).name

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        for name, pair in (("band", self.band), ("span", self.span)):
            if pair and pair[0] >= pair[1]:
                raise ValueError(f"data.{name} takes the lower number first")
        if self.frequencies and self.eigenvalues:
            raise ValueError("data.frequencies and data.eigenvalues are both set. Give one of them")
        if self.across and self.across[-1] == self.along[-1]:
            raise ValueError("data.along and data.across name the same axis")
        return self
