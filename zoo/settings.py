"""Typed settings: a unit, a default and one line of help for each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from zoo.errors import InputError, unknown
from zoo.tolerances import Place, Tolerance, leaves, replaced, split
from zoo.units import parse_amount
from zoo.wording import with_unit

Positive = Annotated[float, Field(gt=0)]
KernelName = Literal["squared-exponential", "matern-5/2", "matern-3/2", "exponential"]


def setting(default: Any = ..., *, help: str, unit: str = "", file: bool = False, **limits: Any) -> Any:
    """Declare a setting. Without a default it is required. `limits` are pydantic's: gt, ge, lt, le.

    A `file` setting names a file, which a run folder then holds a copy of.
    """
    return Field(default, description=help, json_schema_extra={"unit": unit, "file": file}, **limits)


def _unit(field: FieldInfo) -> str:
    extra = field.json_schema_extra
    return str(extra.get("unit", "")) if isinstance(extra, dict) else ""


def _in_unit(value: Any, unit: str) -> Any:
    """Text such as "759 mm" as a number, also within lists and tables."""
    if isinstance(value, list | tuple):
        return [_in_unit(one, unit) for one in value]
    if isinstance(value, Mapping):
        return {name: _in_unit(one, unit) for name, one in value.items()}
    amount = parse_amount(value, unit) if isinstance(value, str) else None
    return value if amount is None else amount


class Settings(BaseModel):
    """The base of a model's settings, a simulator's and an algorithm's."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
    physical_settings: ClassVar[tuple[str, ...] | None] = None
    """Those that are measured on the specimen or the test, and so take a tolerance. If None, those with a unit."""
    _tolerances: tuple[Tolerance, ...] = PrivateAttr(())

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: Any, info: ValidationInfo) -> Any:
        field = cls.model_fields[str(info.field_name)]
        if isinstance(value, bool) and field.annotation is not bool:
            raise ValueError("it takes no true or false")
        if isinstance(value, str) and value.lower() == "none" and field.default is None:
            return None
        return _in_unit(value, _unit(field)) if _unit(field) else value

    @classmethod
    def parse(cls, values: Mapping[str, Any], *, prefix: str = "") -> Self:
        """Check users' values. `prefix` is what they write before these names, such as "nuts."."""
        for name in values:
            if name not in cls.model_fields:
                raise InputError(unknown("setting", prefix + name, (prefix + one for one in cls.model_fields)))
        text = {name: values[name] for name in values if prefix not in ("", "truth.") or name in cls.file_settings()}
        exact, tolerances = split({name: values[name] for name in values if name not in text}, cls._unit_of)
        for one in tolerances:
            if one.place[0] not in (physical := cls._physical()):
                raise InputError(f"setting {one.name} takes no tolerance. These do: {', '.join(physical) or 'none'}.")
        try:
            settings = cls(**exact, **text)
        except ValidationError as error:
            raise InputError(cls._explain(error, values, prefix)) from None
        settings._tolerances = tuple(tolerances)
        return settings

    @classmethod
    def _unit_of(cls, name: str) -> str:
        return _unit(cls.model_fields[name])

    @classmethod
    def _physical(cls) -> list[str]:
        named = cls.physical_settings
        return [name for name in cls.model_fields if (cls._unit_of(name) if named is None else name in named)]

    def tied(self, place: Place) -> list[Place]:
        """The numbers that one instrument measures together with this one, and that share its relative error."""
        return [place]

    @property
    def input_tolerances(self) -> tuple[Tolerance, ...]:
        """Of numbers that are `tied`, the one with the largest relative tolerance stands for all."""
        ranked = sorted(self._tolerances, key=lambda one: -one.sd / (abs(one.value) or 1))
        return tuple(
            one
            for one in self._tolerances
            if one == next(other for other in ranked if other.place in self.tied(one.place))
        )

    def exact_settings(self) -> dict[str, Any]:
        """The physical settings without a tolerance, but for those that are 0. Where only some of a setting's numbers
        have one, the others stand by themselves."""
        values, found = self.plain(), dict[str, Any]()
        stated = {place for one in self._tolerances for place in self.tied(one.place)}
        for name in self._physical():
            numbers = {place: one for place, one in leaves(values.get(name), (name,)) if isinstance(one, float) and one}
            if any(place[0] == name for place in stated):
                found |= {Tolerance(place, one, 0).name: one for place, one in numbers.items() if place not in stated}
            elif numbers:
                found[name] = values[name]
        return found

    def varied_at(self, place: Place, value: float) -> Self:
        """With one number changed, and no tolerances. Override it to move whatever goes with that number."""
        values = self.plain()
        numbers = dict(leaves(values, ()))
        for other in self.tied(place):
            values = replaced(values, other, value if other == place else numbers[other] * value / numbers[place])
        return self.parse(values)

    def with_tolerances(self) -> dict[str, Any]:
        """`plain`, with each tolerance as `parse` reads it."""
        values = self.plain()
        for one in self._tolerances:
            values = replaced(values, one.place, f"{one.value!r} ± {one.sd:.12g}")
        return values

    @classmethod
    def _explain(cls, error: ValidationError, values: Mapping[str, Any], prefix: str) -> str:
        faults = error.errors()
        absent = [str(one["loc"][0]) for one in faults if one["type"] == "missing" and len(one["loc"]) == 1]
        faults = [one for one in faults if not one["loc"] or one["loc"][0] not in absent]
        if not faults:
            units = {name: _unit(cls.model_fields[name]) for name in absent}
            names = ", ".join(with_unit(prefix + name, unit) for name, unit in units.items())
            return f"these settings have no default: {names}. Give each as --set {prefix}{absent[0]}=VALUE."
        place = faults[0]["loc"][:1]
        causes = [one["msg"].removeprefix("Value error, ").rstrip(".") for one in faults if one["loc"][:1] == place]
        if not place:
            return f"{causes[0]}."
        name = str(place[0])
        start = f"setting {prefix}{name} = {values[name]!r}:"
        if len(causes) == 1 and faults[0]["type"] == "literal_error":
            choices = faults[0]["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            return f"{start} {unknown('value', str(values[name]), choices)}"
        cause = ", or ".join(dict.fromkeys(one.replace("Input should", "it should") for one in causes))
        return f"{start} {cause}. ({cls.model_fields[name].description})"

    @classmethod
    def describe(cls) -> list[dict[str, Any]]:
        """Each setting's name, unit, default and help."""
        return [
            {
                "name": name,
                "unit": _unit(field),
                "required": field.is_required(),
                "default": None if field.is_required() else field.default,
                "help": field.description or "",
            }
            for name, field in cls.model_fields.items()
        ]

    @classmethod
    def is_whole(cls, values: Mapping[str, Any]) -> bool:
        """Whether these describe a specimen of their own, so that a simulation takes nothing from the example."""
        required = {name for name, field in cls.model_fields.items() if field.is_required()}
        return bool(required) and required <= values.keys()

    @classmethod
    def file_settings(cls) -> list[str]:
        extras = {name: field.json_schema_extra for name, field in cls.model_fields.items()}
        return [name for name, extra in extras.items() if isinstance(extra, dict) and extra.get("file")]

    def files(self) -> dict[str, Path]:
        return {name: Path(getattr(self, name)).absolute() for name in self.file_settings() if getattr(self, name)}

    def file_content(self, name: str) -> bytes:
        """What the copy of a file setting holds. Override it to merge in the files that this one includes."""
        try:
            return self.files()[name].read_bytes()
        except OSError as error:
            raise InputError(f"{getattr(self, name)}: cannot be read: {error.strerror}.") from None

    def portable(self) -> dict[str, Any]:
        """`with_tolerances`, with each file under the name that its copy gets."""
        return self.with_tolerances() | {name: name + path.suffix for name, path in self.files().items()}

    def plain(self) -> dict[str, Any]:
        """The values as TOML can hold them."""
        return self.model_dump(mode="json", exclude_none=True)
