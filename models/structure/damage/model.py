"""`structure-modal` with `vary = damage`."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.special import ndtr
from torch import Tensor

from zoo.charts import Chart, Curve, Panel
from zoo.data.states import is_intact
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Field, Model, Predictive, Simulation
from zoo.numerics.thinning import at_most
from zoo.progress import stage

from ..modal.cards import MODAL, ModalSettings, ModalSimulation
from ..modal.model import ModalStructure
from . import checks, simulation
from .baseline import Baseline
from .changes import Changes
from .places import SCORES, places_of
from .posterior import Drawn


class DamagedStructure(Model):
    """Which places lost how much stiffness between two states.

    The posterior is discrete and has many peaks, so the set-up sums it (`Posterior`). The program's "scores" are
    standard normal, and pick a case of that sum by their quantiles. So no algorithm has a peak to miss.
    """

    settings: ModalSettings
    spans: ClassVar[Mapping[str, str]] = ModalStructure.spans

    def __init__(self, settings: ModalSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self.baseline = Baseline(settings, data, device, saved)
        self.changes = Changes(self.baseline, settings.noise, settings.shift)
        with stage("Weighing the places"):
            self.places = places_of(self.baseline, self.changes, settings)
        self._scores = dist.Normal(self.tensor(np.zeros(SCORES + 1)), 1.0).to_event(1)
        self._log_evidence = self.tensor(self.places.posterior.log_evidence)

    def __call__(self) -> None:
        pyro.sample("scores", self._scores)
        self.factor("changes", self._log_evidence)

    def _fit(self, draws: Draws) -> tuple[Drawn, np.ndarray, np.ndarray]:
        """The damage, the shift (draws,), and the variances (draws, modes) of the changes about both."""
        scores = draws["scores"].cpu().numpy()
        drawn = self.places.posterior.draw(ndtr(scores[:, :3]))
        variances = self.changes.variances(drawn.computed, drawn.model_error[:, None], drawn.noise[:, None])
        mean, precision = self.changes.shift_given(drawn.computed, variances)
        return drawn, mean + scores[:, SCORES] / np.sqrt(precision), variances

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        scores = draws["scores"].cpu().numpy()
        found = {"damage_probability": np.full(len(scores), self.places.posterior.probability)}
        found |= self.places.parameters(scores) | {"frequency_shift": np.expm1(self._fit(draws)[1])}
        return {name: self.tensor(values) for name, values in found.items()}

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.places.fields(draws["scores"].cpu().numpy(), draws["scores"])

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        return {}

    def predictive(self, draws: Draws) -> Predictive:
        """The frequencies after the damage. All other rows count as inputs."""
        (drawn, shift, variances), modes = self._fit(draws), self.baseline.after.frequencies
        rows = np.flatnonzero(~is_intact(self.data) & (self.data["quantity"] == "frequency"))
        used = np.isin(modes, self.changes.modes)
        rows, column = rows[used], np.searchsorted(self.changes.modes, modes[used])
        mean, sigma = np.tile(self.data["value"], (len(shift), 1)), np.zeros((len(shift), len(self.data)))
        mean[:, rows] = np.exp(self.baseline.logs[modes[used]] + drawn.computed[:, column] + shift[:, None])
        repeats = np.bincount(column)[column]
        sigma[:, rows] = mean[:, rows] * np.sqrt(variances[:, column] + (repeats - 1) * self.changes.stated[column])
        normal = Predictive.normal(self.tensor(mean), self.tensor(sigma))
        return Predictive(normal.mean, normal.sigma.where(normal.sigma > 0, torch.nan), normal.repeat)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """Frequencies, of the damaged structure unless their specimen is the baseline's. `mode` counts the elastic
        modes, unless a measured shape of that state has the number."""
        baseline, intact, count = self.baseline, is_intact(rows), len(self.baseline.logs)
        rows.refuse(rows["quantity"] == "mode_shape", "with vary = damage only frequencies can be predicted.")
        rows.refuse(np.isnan(rows["mode"]), "the mode is missing, which says what to predict.")
        mode = rows["mode"].astype(int) - 1
        for own, state in ((intact, baseline.before), (~intact, baseline.after)):
            for number, paired in zip(state.measured.shape_numbers, state.shapes, strict=True):
                mode[own & (rows["mode"] == number)] = paired
        rows.refuse((mode < 0) | (mode >= count), f"mode {{mode:.0f}} is not among the {count} that this run follows.")
        (drawn, shift, _), rng = self._fit(draws), np.random.default_rng(0)
        computed = self.changes.every_mode(self.places.posterior.softening(drawn.places, drawn.losses))[0]
        size = np.sqrt(np.mean(drawn.computed[:, : len(self.changes.modes)] ** 2, 1)) * drawn.model_error
        errors = rng.standard_normal((2, len(shift), count)) * (len(shift) > 1)
        # A mode that was not measured is as far off as the model is in the others.
        unknown = ~np.isin(np.arange(count), baseline.misfit.index) * np.sqrt(np.mean(baseline.misfit**2))
        since = computed + shift[:, None] + size[:, None] * errors[0]
        return self.tensor(np.exp((baseline.logs + unknown * errors[1])[:, mode] + since[:, mode] * ~intact))

    def check(self, draws: Draws) -> list[Finding]:
        return [
            *checks.check_damage(self.places),
            *checks.check_rival(self.places),
            *checks.check_explained(self.places, self.changes, float(np.median(self._fit(draws)[1]))),
            *checks.check_baseline(self.baseline, self.changes),
            *self.baseline.before.measured.remarks,
            *self.baseline.after.measured.remarks,
            *check_unused(self.data, MODAL.schema, also={"mode_shape": ["t"]}),
        ]

    def charts(self, draws: Draws) -> list[Chart]:
        some = at_most(draws, 1000)
        (drawn, shift, _), modes = self._fit(some), (self.changes.modes + 1).tolist()
        fitted = 100 * np.expm1(drawn.computed[:, : len(modes)] + shift[:, None])
        low, middle, high = np.quantile(fitted, [0.025, 0.5, 0.975], axis=0).tolist()
        measured = Curve("measured", modes, (100 * np.expm1(self.changes.measured)).tolist(), points=True)
        panel = Panel("mode", "change of the frequency (%)", [Curve("fitted", modes, middle, low, high), measured])
        text = "How each frequency changed, beside what the damage and a shift of all frequencies would do."
        return [self.places.chart(some["scores"].cpu().numpy()), Chart("changes", "The changes", text, [panel])]

    def state(self) -> dict[str, Tensor]:
        return self.baseline.structure.state()

    @classmethod
    def simulate(cls, settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> Simulation:
        return simulation.simulate(settings, options, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return ModalStructure.example()
