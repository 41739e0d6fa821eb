"""Settings from a TOML file and from KEY=VALUE pairs, sorted by what they belong to."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from zoo.card import Card
from zoo.data.layout import Layout
from zoo.data.text import read_text
from zoo.errors import InputError, unknown
from zoo.registry import algorithm_for, algorithm_names, find_algorithm
from zoo.settings import Settings, setting

PathLike = str | os.PathLike[str]
_TABLES = ("run", "data", "columns", "simulate", "filter")


class RunTable(Settings):
    """The `[run]` table: defaults for the arguments of `zoo run`."""

    model: str | None = setting(None, help="The model that the file is for.")
    inference: str | None = setting(None, help="The algorithm.")
    seed: int | None = setting(None, help="The seed.")
    data: tuple[str, ...] | str = setting((), help="Files of observations, relative to this file.")


def read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(Path(path)).replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}. Text and amounts with a unit need quotes.") from None


def parse_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs, where a value that is not TOML is text."""
    values = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set takes KEY=VALUE, not {pair!r}.")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def dotted(values: Mapping[str, Any]) -> dict[str, Any]:
    """{"nuts": {"draws": 5}} as {"nuts.draws": 5}."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{name}": inner for name, inner in dotted(value).items()}
        else:
            flat[key] = value
    return flat


@dataclass(frozen=True)
class Config:
    """Values by dotted name. A plain name is the model's; others are an algorithm's or of `_TABLES`.

    File names are relative to `folder`, unless their setting is among the `overridden`.
    """

    values: dict[str, Any] = field(default_factory=dict)
    folder: Path = Path()
    overridden: frozenset[str] = frozenset()

    @classmethod
    def read(cls, path: PathLike | None, overrides: Mapping[str, Any] | None) -> "Config":
        if not isinstance(overrides, Mapping | None):
            raise InputError(f"settings must be a dict, not {type(overrides).__name__}.")
        given = {} if path is None else dotted(read_toml(path))
        changes = dotted(overrides or {})
        return cls(given | changes, Path() if path is None else Path(path).parent, frozenset(changes))

    def table(self, name: str) -> dict[str, Any]:
        return {key[len(name) + 1 :]: value for key, value in self.values.items() if key.startswith(f"{name}.")}

    @property
    def run(self) -> RunTable:
        return RunTable.parse(self.table("run"), prefix="run.")

    @property
    def files(self) -> list[Path]:
        names = self.run.data
        return [self.folder / name for name in ([names] if isinstance(names, str) else names)]

    @property
    def layout(self) -> Layout:
        return Layout.of(self.table("data"), self.table("columns"))

    def model_values(self) -> dict[str, Any]:
        """A setting of the model may be a table too, as in springs.base = 1e6. --set wins over the file."""
        values: dict[str, Any] = {}
        for key in sorted(self.values, key=self.overridden.__contains__):
            name, dot, entry = key.partition(".")
            if not dot:
                values[name] = self.values[key]
            elif name not in (*_TABLES, *algorithm_names()):
                values[name] = (values[name] if isinstance(values.get(name), dict) else {}) | {entry: self.values[key]}
        return values

    def settings(self, card: Card, base: Mapping[str, Any], others: Iterable[str] = ()) -> Any:
        """The model's settings, over `base`. `others` are further names to suggest for a wrong one."""
        tables = [*_TABLES, *algorithm_names()]
        for key in self.values:
            table, dot, _ = key.partition(".")
            if dot and table not in (*tables, *card.settings.model_fields):
                raise InputError(f"setting {key!r}: {unknown('table', table, tables)}")
            if not dot and key not in card.settings.model_fields:
                raise InputError(unknown("setting", key, [*card.settings.model_fields, *others]))
        if self.run.model not in (None, card.name) and card.settings.model_fields:
            raise InputError(f"the settings are for the model {self.run.model!r} (run.model), not {card.name!r}.")
        values = self.model_values()
        for name in card.settings.file_settings():
            if isinstance(values.get(name), str | os.PathLike) and values[name] != "none":
                values[name] = str(Path(values[name]) if name in self.overridden else self.folder / values[name])
        return card.settings.parse({**base, **values})

    def simulation(self, card: Card) -> Any:
        return card.simulation.parse(self.table("simulate"), prefix="simulate.")

    def options(self, card: Card, algorithm: str) -> Any:
        """The options of `algorithm`. The other tables are checked too, so a slip in one never goes unseen."""
        self.simulation(card)
        for name in algorithm_names():
            if name != algorithm and self.table(name):
                find_algorithm(name).Options.parse(self.table(name), prefix=f"{name}.")
        filtering = algorithm_for(card, "filter")
        if self.table("filter"):
            find_algorithm(filtering).Options.parse(self.table("filter"), prefix="filter.")
        tables = (algorithm, "filter") if algorithm == filtering else (algorithm,)
        # "filter" is another name for its algorithm's table. Under either name, --set wins over the file.
        keys = sorted((key for key in self.values if key.partition(".")[0] in tables), key=self.overridden.__contains__)
        values = {key.partition(".")[2]: self.values[key] for key in keys}
        return find_algorithm(algorithm).Options.parse(values, prefix=f"{algorithm}.")
