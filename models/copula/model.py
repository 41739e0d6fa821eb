"""`copula-field`: the distributions and correlations of several properties, from measurements on specimens."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from scipy.stats import binom
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.fields.copula.layouts import Sites
from zoo.findings import Finding
from zoo.model import Draws, Field, Model, Predictive, Simulation

from .cards import COPULA, CopulaSettings, CopulaSimulation
from .charts import charts
from .field import CopulaField
from .observations import Observations, field_points
from .simulation import simulate

_LOWEST_COVERAGE, _UNLIKELY = 0.85, 0.005


class Copula(Model):
    """The fields are integrated out, so only the parameters of their distribution are sampled."""

    settings: CopulaSettings

    def __init__(self, settings: CopulaSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._observations = Observations(data, settings.marginal)
        # A finished run is never too large to open, even if it does not state its size.
        fitted = 0 if saved is None else float(saved.get("points", math.inf))
        self._field = CopulaField(
            self._observations.sites,
            self.observed(),
            self._observations.marginals,
            structure=settings.structure,
            kernel=settings.kernel,
            nugget=settings.nugget,
            two_stage=settings.fit == "two-stage",
            most_points=max(settings.most_points, fitted),
        )
        self.workspace = self._field.workspace

    def __call__(self) -> None:
        self.factor("copula", self._field.log_likelihood(self._field.sample()))

    def state(self) -> dict[str, Tensor]:
        return {"points": self.tensor(self._field.points)}

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return self._field.parameters(draws)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        return self._field.predict(draws, self._observations.locate(rows))

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        return self._field.realise(draws, self._observations.locate(rows))

    def predictive(self, draws: Draws) -> Predictive:
        return replace(self._field.predictive(draws), left_out=True)

    def leave_one_out(self, draws: Draws) -> Tensor:
        return self._field.leave_one_out(draws)

    def fields(self, draws: Draws) -> dict[str, Field]:
        """The properties of the first specimen."""
        names, sites = self._field.names, self._observations.sites
        points, cells = field_points(sites.points[sites.specimen == 0])
        if not np.ptp(points[:, 0]):
            return {}
        index, point = np.indices((len(names), len(points))).reshape(2, -1)
        values = self._field.predict(draws, Sites(np.zeros_like(index), index, points[point])).split(len(points), 1)
        y = None if cells is None else points[:, 1]
        return {name: Field(points[:, 0], one, y, cells) for name, one in zip(names, values, strict=True)}

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        return {}  # the prior is centred on the data, so its band would tell nothing

    def charts(self, draws: Draws) -> list[Chart]:
        return charts(self._field, draws, self.data["value"])

    def _check_fit(self, draws: Draws) -> Finding:
        """Whether each value lies where the others expect it."""
        errors = self._field.surprises(draws).abs().cpu().numpy()
        count, worst, inside = len(errors), int(errors.argmax()), float(np.mean(errors < ndtri(0.975)))
        text = (
            f"Predicted from all the others, {inside:.1%} of the values lie in their 95% interval. The furthest lies "
            f"{errors[worst]:.1f} sd away ({self.data.origins[worst]}: {self.data.label(worst)})."
        )
        figures = {"left_out_coverage": inside}
        if inside < _LOWEST_COVERAGE and binom.cdf(round(inside * count), count, 0.95) < _UNLIKELY:
            advice = "Leave the nugget unset, or try a rougher kernel or another marginal."
            return Finding("Fit to the data", "failed", f"{text} {advice}", figures)
        if errors[worst] > -ndtri(_UNLIKELY / 2 / count):
            advice = "Check that row. If it is right, the property has jumps or peaks that new specimens will lack."
            return Finding("Fit to the data", "caution", f"{text} {advice}", figures)
        return Finding("Fit to the data", "passed", text, figures)

    def check(self, draws: Draws) -> list[Finding]:
        findings = [self._check_fit(draws), *self._observations.check()]
        if self.settings.fit == "two-stage":
            text = (
                "The marginals were fitted as if all values were independent, so their intervals are too narrow, "
                "and new specimens leave out that uncertainty. Use fit=joint."
            )
            findings.append(Finding("Two stages", "caution", text))
        for name, distribution in self._observations.marginals.items():
            if distribution.family == "normal" and self.data["value"][self.data["quantity"] == name].min() == 0:
                text = (
                    f"{name} is never below 0, but its normal distribution lets predictions and new specimens be "
                    "negative. A positive distribution allows no zeros: leave those rows out, or put the detection "
                    "limit in their place."
                )
                findings.append(Finding("Bounds", "caution", text))
        if np.isfinite(self.data["sigma"]).any():
            text = "The column sigma is not used: measurement noise counts as a part of each property's nugget."
            findings.append(Finding("Stated noise", "caution", text))
        return findings

    @classmethod
    def simulate(cls, settings: CopulaSettings, simulation: CopulaSimulation, rng: np.random.Generator) -> Simulation:
        return simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = CopulaSettings(**COPULA.example_settings)
        return simulate(settings, CopulaSimulation(properties=3, points=30), np.random.default_rng(0)).data
