"""What is known about a model without importing it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

from zoo.data.schema import Schema
from zoo.settings import Settings

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from zoo.data.layout import Layout
    from zoo.data.table import Table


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
        """Whether its name finds it again. A user's bare Pyro program has to be given anew."""
        return True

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

    # How the verbs get the model's tables. The readers load on first use, as `zoo list` does without them.

    def _observations(self, sources: Sequence[Any], layout: "Layout", *, lenient: bool = False) -> "Table":
        """Those of the sources, or else the example's."""
        from zoo.data.reader import read_observations

        name = "the DataFrame" if sources else "the example"
        return read_observations(sources or self.load().example(), self.schema, layout, name=name, lenient=lenient)

    def _requests(self, source: Any, layout: "Layout") -> tuple["Table", "pd.DataFrame", "np.ndarray"]:
        from zoo.data.reader import read_requests

        return read_requests(source, self.schema, layout)

    def _stored(self, data: "pd.DataFrame", saved: Mapping[str, "np.ndarray"]) -> "Table":
        """The table that a run was given, from its data.csv and its model's state."""
        from zoo.data.reader import read_observations

        return read_observations(data, self.schema, name="the run's data")
