"""The model contract: all that algorithms, runs and studies know about a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pyro
import torch
from pyro import poutine
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding

Draws = Mapping[str, Tensor]
"""The values of a program's latent sites by name, each with one leading dimension of draws."""


@dataclass(frozen=True)
class Field:
    """A field's values (draws, points) at `x` (points,), at `y` in two dimensions, and at `z` in three.

    `cells` are the triangles (cells, 3) or the tetrahedra (cells, 4) of the points' mesh, if they have one.
    """

    x: np.ndarray
    values: Tensor
    y: np.ndarray | None = None
    cells: np.ndarray | None = None
    z: np.ndarray | None = None

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Those of x, y and z that it has."""
        return {name: one for name, one in zip("xyz", (self.x, self.y, self.z), strict=True) if one is not None}


@dataclass(frozen=True)
class NodalData:
    """Named `arrays` (points,) or (points, components) at the `points` (points, 3) of a mesh.

    `cells` are triangles (cells, 3), tetrahedra (cells, 4), or any cells by meshio's names, such as "hexahedron20".
    """

    points: np.ndarray
    cells: np.ndarray | Mapping[str, np.ndarray]
    arrays: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Predictive:
    """Per draw and observation (draws, rows): its mean, its noise's sd, and a repeat of the measurement.

    A row that is an input, such as a measured force, has a `sigma` of NaN. A model that passes through its data
    gives instead what it expects of each row with that row `left_out`, and judges that in its own `check`.
    So does one that is fitted to something made from its data, such as their spectrum, which it gives as `rows`.
    """

    mean: Tensor
    sigma: Tensor
    repeat: Tensor
    left_out: bool = False
    rows: Table | None = None

    @classmethod
    def normal(cls, mean: Tensor, sigma: Tensor) -> Self:
        return cls(mean, sigma.expand_as(mean), mean + sigma * torch.randn_like(mean))


@dataclass(frozen=True)
class Simulation:
    """Synthetic observations and the truth behind them. Each field has a single draw."""

    data: pd.DataFrame
    parameters: dict[str, float] = field(default_factory=dict)
    fields: dict[str, Field] = field(default_factory=dict)


class Model(ABC):
    """A Pyro program bound to its settings and data.

    The constructor does the set-up and refuses bad input with `InputError`. It replaces `self.settings` if it
    fills in a default from the data, so that the saved run repeats. Every tensor is float64 on `self.device`.
    `saved` is what `state()` returned in an earlier run of the same model with the same settings.
    """

    workspace = 0
    """The numbers in the largest tensor that one draw makes, if they are many. Batches of draws are cut to suit."""
    steep = False
    """Whether the posterior has such high curvature that `nuts` need not try its usual steps, which would diverge."""
    spans: ClassVar[Mapping[str, str]] = {}
    """Setting → the columns, such as "x", that run along that dimension. Within its tolerance they stretch with it."""

    def __init__(self, settings: Any, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        self.settings = settings
        self.data = data
        self.device = device

    @abstractmethod
    def __call__(self) -> None:
        """The Pyro program, written for one draw; the framework batches and traces it.

        Observations go in a site named "value", in the table's order. A likelihood that a filter or a Gaussian
        process computes goes in `self.factor`, with one term a row where it factorises in that order.
        Sample every latent site before the costly part: to read draws, the program is run only up to its last site.
        """

    @abstractmethod
    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """The noise-free quantity (draws, rows). Whatever the program integrates out is drawn here."""

    @abstractmethod
    def predictive(self, draws: Draws) -> Predictive:
        """What the model expects of the observed rows."""

    @classmethod
    @abstractmethod
    def simulate(cls, settings: Any, simulation: Any, rng: np.random.Generator) -> Simulation:
        """Observations of a random truth, from a finer or different model than the one that is fitted."""

    @classmethod
    @abstractmethod
    def example(cls) -> pd.DataFrame:
        """The observations that go with the card's example settings."""

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        """What the summary reports, in SI units, the headline first: name → (draws, ...).

        A name may end in a user's text in brackets, as in "factor[web/left]". The card lists it as "factor[NAME]".
        """
        return dict(draws)

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        """As `predict`, with the rows of each draw one joint realisation. `predict` need only get the margins right."""
        return self.predict(draws, rows)

    def leave_one_out(self, draws: Draws) -> Tensor | None:
        """log p(row | the other rows, draw) as (draws, rows), for a likelihood that has no term for each row."""
        return None

    def fields(self, draws: Draws) -> dict[str, Field]:
        return {}

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        """The fields for draws from the prior. They differ only where the program integrates a field out."""
        return self.fields(draws)

    def check(self, draws: Draws) -> list[Finding]:
        """What only the model can tell about a posterior, such as the error of its reduced basis."""
        return []

    def charts(self, draws: Draws) -> list[Chart]:
        """Further sections of the report."""
        return []

    def meshes(self, draws: Draws) -> dict[str, NodalData]:
        """Further files NAME.vtu for the run folder, such as mode shapes."""
        return {}

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """d log r / d log s of the first result r, for those physical settings s where that costs next to nothing."""
        return {}

    def stretched(self, rows: Table, setting: str, factor: float) -> Table:
        """The rows on a specimen whose `setting` is that many times as large: a sensor at the tip stays at the tip."""
        return rows.assign(**{name: rows[name] * factor for name in self.spans.get(setting, "") if name in rows.frame})

    def starts(self) -> Draws | None:
        """Where the search for the posterior's peaks should also start, if the model has searched on its own."""
        return None

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        """Further CSV files for the run folder, by name."""
        return {}

    def mirror(self, draws: Draws) -> Draws | None:
        """The image of each draw under a symmetry that leaves the posterior unchanged, if there is one."""
        return None

    def require_linear_gaussian(self) -> None:
        """Raise `InputError`, naming the setting, unless priors and noise are normal and the model linear."""
        raise InputError("this model is not linear-Gaussian.")

    def state(self) -> dict[str, Tensor]:
        """Whatever gives the latent sites their meaning and must not change, such as an expansion's basis.

        Entries named "files/SETTING/..." hold what was read from that file setting. `saved` has them as long as the
        file is the same, also where other data or settings leave it without any other entry.
        """
        return {}

    def running(self) -> AbstractContextManager[None]:
        """Entered for as long as a verb uses the model."""
        return nullcontext()

    def observed(self) -> Tensor:
        return self.tensor(self.data["value"])

    def resimulate(self, truth: Draws) -> tuple[Table, dict[str, Field]]:
        """Observations that the program itself draws given the single draw `truth`, and the fields behind them."""
        given = poutine.condition(poutine.uncondition(self), {name: value[0] for name, value in truth.items()})
        values = poutine.trace(given).get_trace().nodes["value"]["value"]
        assert values is not None
        return self.data.assign(value=values.cpu().numpy()), self.fields(truth)

    def factor(self, name: str, log_likelihood: Tensor) -> None:
        """`pyro.factor`, which on its own moves the value to torch's default device."""
        with self.device:
            pyro.factor(name, log_likelihood)

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)


class StateSpaceModel(Model):
    """A model whose program holds hyperparameters and the marginal likelihood of a filter."""

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        raise InputError("a filter gives each row's distribution on its own, not joint draws. Leave out --draws.")

    @abstractmethod
    def filtering(self, *, members: int, carry_on: bool) -> None:
        """Called before the program first runs, by an algorithm that calibrates the hyperparameters and filters.

        members: of the ensemble, or 0 for the Kalman filter.
        carry_on: continue from the saved belief, with its hyperparameters, if all new rows come after it.
        """
