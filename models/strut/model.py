"""`strut-fields`: random fields for the beams that stand in for a population of struts."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.fields.copula.marginals import Marginal
from zoo.findings import Finding
from zoo.model import Draws, Field, Model, Predictive, Simulation
from zoo.numerics.thinning import count_of, picked
from zoo_models.copula.field import CopulaField

from . import truth
from .beam import with_wall
from .cards import FIELDS, POISSON_RANGE, STRUT, StrutSettings, StrutSimulation
from .charts import strut_charts
from .rows import Probes, positions
from .scatter import check_scatter
from .struts import Struts

_STRUTS_AT_ONCE = 250


class StrutFields(Model):
    """Five fields are fitted to each strut, and then count as observations of Gaussian copula fields.

    The four radii have Weibull marginals, a Matérn 3/2 kernel and the chosen structure. Poisson's ratio is independent
    of them, with a beta marginal and a squared-exponential kernel (section 6 of the paper).
    """

    settings: StrutSettings
    spans: ClassVar[Mapping[str, str]] = {"length": "x"}

    def __init__(self, settings: StrutSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self.struts = Struts(settings, data, device, saved)
        self.centres = (np.arange(settings.elements) + 0.5) * settings.length / settings.elements
        count = min(settings.points, settings.elements)
        chosen = (2 * np.arange(count) + 1) * settings.elements // (2 * count)
        values = self.struts.fields[..., torch.as_tensor(chosen, device=device)]
        points = self.tensor(self.centres[chosen, None])
        part = partial(CopulaField.on_grid, nugget=settings.nugget, two_stage=settings.fit == "two-stage")
        radii, poisson = dict.fromkeys(FIELDS[:4], Marginal("weibull")), {"poisson": Marginal("beta", *POISSON_RANGE)}
        self._parts = {
            "radii": part(values[:, :4], points, radii, structure=settings.structure, kernel="matern-3/2", prefix="r_"),
            "poisson": part(values[:, 4:], points, poisson, structure="independent", kernel="squared-exponential"),
        }
        self.workspace = max(part.workspace for part in self._parts.values())

    def __call__(self) -> None:
        draws = [(part, part.sample()) for part in self._parts.values()]
        radii, poisson = (part.log_likelihood(draw) for part, draw in draws)
        self.factor("fields", radii + poisson)

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return {name: values for part in self._parts.values() for name, values in part.parameters(draws).items()}

    def new_struts(self, draws: Draws) -> Tensor:
        """The fields (draws, 5, elements) of one new strut a draw."""
        points = self.tensor(self.centres[:, None])
        return with_wall(torch.cat([part.new_specimens(draws, points) for part in self._parts.values()], 1))

    def population(self, draws: Draws) -> Tensor:
        """As many new struts as the settings ask for, from draws that are spread over the posterior."""
        return self.new_struts(picked(draws, self.settings.new_struts))

    def fields(self, draws: Draws) -> dict[str, Field]:
        new = self.new_struts(draws)
        return {name: Field(self.centres, new[:, index]) for index, name in enumerate(FIELDS)}

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        return {}

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """One new strut gives the margins of them all."""
        return self.realise(draws, rows, one_new=True)

    def realise(self, draws: Draws, rows: Table, *, one_new: bool = False) -> Tensor:
        """A measured specimen is its fitted beam. Any other name, or none, is a new strut."""
        measured = {name: index for index, name in enumerate(self.struts.names) if name}
        names = np.where(np.isin(rows["specimen"], list(measured)) | (not one_new), rows["specimen"], "")
        values = self.struts.fields.new_empty(count_of(draws), len(rows))
        for name in dict.fromkeys(names):
            fields = self.struts.fields[measured[name], None] if name in measured else self.new_struts(draws)
            values[:, torch.as_tensor(names == name, device=self.device)] = self._read(fields, rows.take(names == name))
        return values

    def _read(self, fields: Tensor, rows: Table) -> Tensor:
        """The rows' values (struts, rows), which may be responses or the fields themselves."""
        values, local = fields.new_empty(len(fields), len(rows)), np.isin(rows["quantity"], FIELDS)
        mask = torch.as_tensor(local, device=self.device)
        if local.any():
            share = positions(rows.take(local), self.settings) / self.settings.length
            element = (share * self.settings.elements).astype(int).clip(max=self.settings.elements - 1)
            index = [FIELDS.index(name) for name in rows["quantity"][local]]
            values[:, mask] = fields[:, index, element.tolist()]
        if not local.all():
            probes = Probes.of(rows.take(~local), self.settings)
            values[:, ~mask] = torch.cat([probes(some) for some in fields.split(_STRUTS_AT_ONCE)])
        return values

    def predictive(self, draws: Draws) -> Predictive:
        """The fitted beams, which are the same in every draw."""
        return Predictive.normal(self.struts.fitted().expand(count_of(draws), -1), self.struts.sigma)

    def check(self, draws: Draws) -> list[Finding]:
        return [*self.struts.check(), check_scatter(self.settings, self.struts.fields, self.population(draws))]

    def charts(self, draws: Draws) -> list[Chart]:
        return strut_charts(self.settings, self.struts.names, self.struts.fields, self.population(draws))

    def state(self) -> dict[str, Tensor]:
        return self.struts.state()

    @classmethod
    def simulate(cls, settings: StrutSettings, simulation: StrutSimulation, rng: np.random.Generator) -> Simulation:
        return truth.simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return truth.simulate(StrutSettings(**STRUT.example_settings), StrutSimulation(), np.random.default_rng(0)).data
