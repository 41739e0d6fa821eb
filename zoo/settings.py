"""Typed settings: a unit, a default and one line of help for each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from zoo.errors import InputError, unknown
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
        try:
            return cls(**values)
        except ValidationError as error:
            raise InputError(cls._explain(error, values, prefix)) from None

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
        """`plain`, with each file under the name that its copy gets."""
        return self.plain() | {name: name + path.suffix for name, path in self.files().items()}

    def plain(self) -> dict[str, Any]:
        """The values as TOML can hold them."""
        return self.model_dump(mode="json", exclude_none=True)
