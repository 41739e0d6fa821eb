"""What is known about a model without importing it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, Literal

from zoo.data.schema import Schema
from zoo.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Card:
    """What an entry point of the group `zoo.models` refers to. Its module should not import torch.

    model: "module:Class" of the `zoo.model.Model` itself.
    results: name → (unit, meaning) of each parameter and field that a run reports.
    details: results that only the files hold, not the printed summary or the figures.
    example: where the example's data come from. `example_settings` go with them.
    simulation: the settings of `zoo simulate`.
    structure: what an algorithm may exploit.
    """

    name: str
    summary: str
    model: str
    schema: Schema
    settings: type[Settings] = Settings
    simulation: type[Settings] = Settings
    results: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    details: tuple[str, ...] = ()
    paper: str = ""
    example: str = ""
    example_settings: Mapping[str, Any] = field(default_factory=dict)
    structure: tuple[Literal["linear-gaussian", "state-space"], ...] = ()

    @property
    def registered(self) -> bool:
        """False for a user's bare Pyro program."""
        return not self.model.startswith("zoo.program:")

    def load(self) -> Any:
        """The model's class."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`torch.jit.script.*` is deprecated")  # GPyTorch uses it on import
            return resolve_name(self.model)

    def unit(self, name: str) -> str:
        """The SI unit of a result or a quantity, or "" if it has none."""
        if name in self.results:
            return self.results[name][0]
        base, bracket, _ = name.partition("[")
        for key in (base, f"{base}[NAME]") if bracket else ():
            if key in self.results:
                return self.results[key][0]
        quantity = self.schema.find(name)
        return (quantity and quantity.unit) or ""
