"""The card of a user's program. Its arguments are its settings, or the columns of its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationInfo, create_model, field_validator

from zoo.card import Card
from zoo.data.layout import Layout
from zoo.data.table import Table
from zoo.programs.arguments import PREFIX, SCHEMA, from_columns, read_arguments
from zoo.programs.model import ProgramModel
from zoo.programs.script import Program, Script
from zoo.settings import Settings, setting


class _Arguments(Settings):
    @classmethod
    def _physical(cls) -> list[str]:
        return list(cls.model_fields)

    def exact_settings(self) -> dict[str, Any]:
        """Nothing says which of a program's arguments were measured."""
        return {}

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: Any, info: ValidationInfo) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, bool | int | float | str | list | tuple | None):
            raise ValueError("a run folder can hold a number, text or a list. Bind others with functools.partial")
        return value


@dataclass(frozen=True, kw_only=True)
class ProgramCard(Card):
    script: Script

    @property
    def registered(self) -> bool:
        return False

    def load(self) -> Any:
        return partial(ProgramModel, self.script)

    def _observations(self, sources: Sequence[Any], layout: Layout, *, lenient: bool = False) -> Table:
        return read_arguments(sources, layout, self.script.arguments, lenient=lenient)

    def _requests(self, source: Any, layout: Layout) -> tuple[Table, pd.DataFrame, np.ndarray]:
        rows = self._observations([source], layout, lenient=True)
        return rows, rows.compact().rename(columns=lambda name: name.removeprefix(PREFIX)), np.ones(len(rows))

    def _stored(self, data: pd.DataFrame, saved: Mapping[str, np.ndarray]) -> Table:
        return from_columns({key.partition("/")[2]: one for key, one in saved.items() if key.startswith("arguments/")})


def program_card(program: Program) -> ProgramCard:
    script = Script(program)
    names = [name for name in script.arguments if not (name.startswith(("_", "model_")) or hasattr(Settings, name))]
    fields: dict[str, Any] = {name: (Any, setting(None, help="An argument of the program.")) for name in names}
    return ProgramCard(
        name=script.name,
        summary="A Pyro program.",
        model="zoo.programs.model:ProgramModel",
        schema=SCHEMA,
        settings=create_model("Arguments", __base__=_Arguments, **fields),
        script=script,
    )
