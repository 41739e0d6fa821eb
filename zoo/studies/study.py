"""A study file, and the cases that it stands for."""

import itertools
from collections.abc import Iterator
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from zoo.config import PathLike, dotted, read_toml
from zoo.errors import InputError, unknown


def _dotted(value: Any) -> Any:
    return dotted(value) if isinstance(value, dict) else value


Values = Annotated[dict[str, Any], BeforeValidator(_dotted)]
Grid = Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(_dotted)]
Grids = Annotated[list[Grid], BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known(cls, values: Any) -> Any:
        for name in values if isinstance(values, dict) else ():
            if name not in cls.model_fields:
                raise ValueError(unknown("key", name, cls.model_fields))
        return values


class Variant(_Table):
    """An alternative that changes several things at once. With a `grid` of its own it leaves the study's."""

    name: str
    model: str | None = None
    inference: str | None = None
    measure: str | None = None
    settings: Values = {}
    grid: Grids | None = None


class Quick(_Table):
    """What the quick size changes."""

    repeats: int = Field(default=2, ge=1)
    settings: Values = {}
    grid: Grids | None = None


class Plot(_Table):
    """The mean of a metric against the column `x`, a line for each value of the column `by`.

    Lines named q025 and q975 become a band. Rows that have a `y` become maps.
    """

    title: str
    metric: str
    x: str
    by: str = "variant"
    where: Values = {}
    x_label: str = ""
    y_label: str = ""
    log: Literal["", "x", "y", "xy"] = ""


class Claim(_Table):
    """Our figure is the mean of a metric `where`, divided by its mean `against` if that is given.

    The claim holds if the figure lies `above` and `below` these bounds, for `each` value of a column.
    """

    text: str
    published: str | float = ""
    metric: str
    where: Values = {}
    statistic: Literal["mean", "median", "sd"] = "mean"
    against: Values | None = None
    each: str | None = None
    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _is_one_figure(self) -> Self:
        if self.statistic != "mean" and self.against is not None:
            raise ValueError(f"a {self.statistic} takes no against")
        return self


class Study(_Table):
    title: str = ""
    description: str = ""
    model: str | None = None
    inference: str = "nuts"
    truth: Literal["simulate", "prior"] = "simulate"
    measure: str | None = None
    field: str | None = None
    repeats: int = Field(1, ge=1, le=1_000_000)
    seed: int = Field(0, ge=0)
    metrics: list[str] = Field(["field_error", "field_coverage", "parameter_error", "trusted"], min_length=1)
    settings: Values = {}
    grid: Grids = []
    variant: list[Variant] = []
    quick: Quick = Quick()
    figure: list[Plot] = []
    claim: list[Claim] = []

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if len({one.name for one in self.variant}) < len(self.variant):
            raise ValueError("two variants have the same name")
        if any(cell["model"] is None for cell in self.cells()):
            raise ValueError("the key 'model' is missing")
        columns = ["repeat", "name", "x", *self.columns]
        parts: list[Plot | Claim] = [*self.figure, *self.claim]
        for part in parts:
            if part.metric not in self.metrics:
                raise ValueError(unknown("metric", part.metric, self.metrics))
            named = [part.x, part.by] if isinstance(part, Plot) else [part.each, *(part.against or {})]
            for name in filter(None, [*named, *part.where]):
                if name not in columns:
                    raise ValueError(unknown("column", name, columns))
        return self

    @property
    def columns(self) -> list[str]:
        """What tells the cells apart."""
        grids = [*self.grid, *(self.quick.grid or []), *(grid for one in self.variant for grid in one.grid or [])]
        return list(dict.fromkeys(["variant", "model", "inference", *(key for grid in grids for key in grid)]))

    def cells(self, quick: bool = False) -> Iterator[dict[str, Any]]:
        """Each combination once: its variant, model, inference and measure, and all its settings."""
        seen = []
        grids = self.quick.grid if quick and self.quick.grid is not None else self.grid
        for variant in self.variant or [Variant(name="")]:
            base = {"model": variant.model or self.model, "inference": variant.inference or self.inference}
            base["measure"] = variant.measure or self.measure
            base |= self.settings | variant.settings | (self.quick.settings if quick else {})
            for grid in (grids if variant.grid is None else variant.grid) or [{}]:
                for values in itertools.product(*grid.values()):
                    cell = base | dict(zip(grid, values, strict=True)) | {"variant": variant.name}
                    if cell not in seen:
                        seen.append(cell)
                        yield cell


def _shipped() -> dict[str, Path]:
    """The TOML files of each package in the entry-point group `zoo.studies`."""
    folders = [Path(str(files(entry.value))) for entry in entry_points(group="zoo.studies")]
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}


def shipped_titles() -> dict[str, str]:
    return {name: read_toml(path).get("title", "") for name, path in _shipped().items()}


def find_study(name: PathLike) -> Path:
    shipped = _shipped()
    if str(name) in shipped:
        return shipped[str(name)]
    if Path(name).suffix.lower() == ".toml" or Path(name).is_file():
        return Path(name)
    raise InputError(unknown("study", str(name), shipped))


def read_study(path: Path) -> Study:
    try:
        return Study(**read_toml(path))
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(str(part) for part in fault["loc"] if isinstance(part, str))
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        raise InputError(
            f"{path}: {place + ': ' if place else ''}{cause}{'' if cause.endswith('?') else '.'}"
        ) from None
