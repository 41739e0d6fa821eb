"""`copula-field`: the laws and correlations of several properties, from measurements on specimens."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.fields.layouts import Sites
from zoo.findings import Finding
from zoo.model import Draws, Field, Model, Predictive, Simulation
from zoo.sampling import independent

from .cards import COPULA, CopulaSettings, CopulaSimulation
from .field import CopulaField
from .observations import Observations, field_points
from .simulation import simulate


class Copula(Model):
    """The fields are integrated out, so only the parameters of their law are sampled."""

    settings: CopulaSettings

    def __init__(self, settings: CopulaSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._observations = Observations(data, settings.marginal)
        self._field = CopulaField(
            self._observations.sites,
            self.observed(),
            self._observations.marginals,
            structure=settings.structure,
            kernel=settings.kernel,
            nugget=settings.nugget,
            two_stage=settings.fit == "two-stage",
        )
        self.workspace = self._field.workspace

    def __call__(self) -> None:
        self.factor("copula", self._field.log_likelihood())

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return self._field.parameters(draws)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        return self._field.predict(draws, self._observations.locate(rows))

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        return self._field.realise(draws, self._observations.locate(rows))

    def predictive(self, draws: Draws) -> Predictive:
        return self._field.predictive(draws)

    def leave_one_out(self, draws: Draws) -> Tensor:
        return self._field.leave_one_out(draws)

    def fields(self, draws: Draws) -> dict[str, Field]:
        """The properties of the first specimen."""
        return self._named(self._field.predict(draws, self._grid()))

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        index = self._grid().property
        zeros = self.tensor(np.zeros(len(index)))
        scores = independent(zeros, zeros + 1, len(next(iter(draws.values()))))
        return self._named(self._field.quantiles(draws, index, scores))

    def _points(self) -> tuple[np.ndarray, np.ndarray | None]:
        sites = self._observations.sites
        return field_points(sites.points[sites.specimen == 0])

    def _grid(self) -> Sites:
        points = self._points()[0]
        index, point = np.indices((len(self._field.names), len(points))).reshape(2, -1)
        return Sites(np.zeros_like(index), index, points[point])

    def _named(self, values: Tensor) -> dict[str, Field]:
        points, cells = self._points()
        y = None if cells is None else points[:, 1]
        parts = zip(self._field.names, values.split(len(points), 1), strict=True)
        return {name: Field(points[:, 0], part, y, cells) for name, part in parts}

    def check(self, draws: Draws) -> list[Finding]:
        findings = []
        if self.settings.fit == "two-stage":
            text = (
                "The marginals were fitted as if all values were independent, so their intervals are too narrow, "
                "and new specimens leave out that uncertainty. Use fit=joint."
            )
            findings.append(Finding("Two stages", "caution", text))
        if np.isfinite(self.data["sigma"]).any():
            text = "The column sigma is not used: measurement noise counts as a part of each property's nugget."
            findings.append(Finding("Stated noise", "caution", text))
        return findings

    @classmethod
    def simulate(cls, settings: CopulaSettings, simulation: CopulaSimulation, rng: np.random.Generator) -> Simulation:
        return simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return simulate(CopulaSettings(**COPULA.example_settings), CopulaSimulation(), np.random.default_rng(0)).data
