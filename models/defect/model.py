"""`plate-defect`: a round loss of thickness, from natural frequencies, waveforms and arrival times."""

from dataclasses import fields
from importlib.resources import files

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.peaks import are_peaks
from zoo.data.states import is_intact
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.likelihoods.numbering import Nominal, most_modes, numbered
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Model, Predictive, Simulation
from zoo.numerics.thinning import at_most
from zoo_models.defect.physics.plate import Defect

from . import checks, truth
from .boxes import Boxes, tabulate
from .cards import DEFECT, HIGHEST_MODE, DefectSettings, DefectSimulation
from .charts import position_chart
from .forward import Forward, check_rows, intact_frequencies
from .likelihood import LEVEL_ERROR, Likelihood, baseline
from .parts import MirrorImages, Parts, Peaks
from .search import Search
from .specimen import Region

_WAVE_DRAWS, _CHECKED_DRAWS = 100, 8


class PlateDefect(Model):
    """p(defect | data) ∝ p(data | change(defect)) p(defect), with a uniform prior.

    The posterior has separate parts: the mirror images with frequencies alone, and with waves the peaks that a search
    finds. Let part k have the prior volume V_k, and the defect d_k(u) at the local coordinates u ~ Uniform. Then

        m_k = V_k p(data | change(d_k(u))),   p(data | u) = Σ_k m_k,   defect = d_k(u) with probability m_k / Σ_k m_k.
    """

    settings: DefectSettings

    def __init__(self, settings: DefectSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._numbering: list[Finding] = []
        if are_peaks(data).any():  # the likelihood adds this model's own error to any sigma
            intact = intact_frequencies(settings, most_modes(data, HIGHEST_MODE), device)
            data, self._numbering = numbered(data, Nominal(intact, level=2 * LEVEL_ERROR, tolerance=0.01, error=0.0))
            self.data = data
        self._damaged = ~is_intact(data)
        self._check_data()
        self.rows, self.region = data.take(self._damaged), Region(settings, device)
        self.forward = Forward(settings, self.rows, device)
        self.likelihood = Likelihood(settings, data, self.rows, self.forward.intact)
        self.boxes = self._tabulate(saved) if self.forward.waves else None
        self.parts: Parts
        if self.boxes is None:
            assert self.forward.frequencies
            self.parts = MirrorImages(self.region, self.forward.frequencies)
        else:
            self.parts = Peaks(self.region, self.boxes)
            self.workspace = max(len(self.boxes) * len(self.rows), self.boxes.series.shape[1:5].numel())

    def __call__(self) -> None:
        local = self.parts.sample_local()
        log_masses = self.parts.log_volumes + self.likelihood(self.parts.change(local))
        pyro.deterministic("defect", self.parts.sample_defect(local, log_masses))
        self.factor("data", log_masses.logsumexp(0))

    def _tabulate(self, saved: Draws | None) -> Boxes:
        checks.require_waves_like_the_model(self.rows, self.likelihood)
        if saved and "patterns" in saved and saved["rows"] == len(self.data):
            return Boxes(*(saved[one.name] for one in fields(Boxes)))
        peaks = Search(self.region, self.forward, self.likelihood).peaks()
        return tabulate(peaks, self.region, self.forward, self.likelihood)

    def _check_data(self) -> None:
        data = self.data
        check_rows(self.settings, data)
        cause = "every row has the specimen {specimen!r}. Add the measurements of the plate with its defect."
        data.refuse(~self._damaged & (not self._damaged.any()), cause)
        data.take(self._damaged).require_one_specimen()
        given = ~np.isnan(data["sigma"])
        mixed = ~given & np.isin(data["quantity"], data["quantity"][given])
        data.refuse(mixed, "sigma is missing. Give it in every row of {quantity}, or in none.")

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return dict(zip(Defect._fields, draws["defect"].unbind(1), strict=True))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        if (rows["quantity"] != "frequency").any():  # each draw is a scattering problem of its own
            draws = at_most(draws, _WAVE_DRAWS)
        return self.realise(draws, rows)

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        forward, fitted = Forward(self.settings, rows, self.device), self.parts.chosen_change(draws)
        gain = self.tensor(np.where(rows["quantity"] == "velocity", self.likelihood.gain, 1))
        change = forward.change(draws["defect"]) * gain * self.tensor(~is_intact(rows))
        measured = self.tensor(baseline(self.data, rows)["value"].to_numpy(copy=True))
        values = torch.where(measured.isnan(), gain * forward.intact, measured) + change
        for quantity, misfit in self.likelihood.misfits.items():
            _, best, precision = misfit.parts(fitted)
            shared = best + torch.randn_like(best) * misfit.noise(fitted) / precision.sqrt()
            level = (
                LEVEL_ERROR * forward.intact * measured.isnan() * (quantity == "frequency" and bool(misfit.level.any()))
            )
            values += self.tensor(rows["quantity"] == quantity) * shared * (level + misfit.strength * change)
        return values

    def predictive(self, draws: Draws) -> Predictive:
        """A baseline is an input."""
        change = self.parts.chosen_change(draws)
        mean = self.observed().repeat(len(change), 1)
        sigma, noise = torch.full_like(mean, torch.nan), torch.zeros_like(mean)
        positions = torch.as_tensor(np.flatnonzero(self._damaged), device=self.device)
        for misfit in self.likelihood.misfits.values():
            own = positions[misfit.rows]
            mean[:, own] -= misfit.parts(change)[0] * misfit.sd
            sigma[:, own] = misfit.noise(change) * misfit.sd
            noise[:, own] = sigma[:, own] * misfit.standard_noise(len(change))
        return Predictive(mean, sigma, mean + noise)

    def check(self, draws: Draws) -> list[Finding]:
        some = at_most(draws, 200)
        findings = checks.baselines(self.data, self.rows, self.likelihood)
        findings += check_unused(self.data, DEFECT.schema) + self._numbering
        findings += [checks.detection(self.likelihood, self.parts.chosen_change(some), self.forward.modal)]
        findings += checks.prior_limits(self.region, draws["defect"])
        if self.forward.frequencies:
            findings += checks.crossings(self.forward.frequencies.modes, some["defect"])
        if self.boxes is None:
            return [*findings, checks.images(self.region)]
        few = at_most(draws, _CHECKED_DRAWS)
        error = self.likelihood(self.parts.chosen_change(few)) - self.likelihood(self.forward.change(few["defect"]))
        return [
            *findings,
            checks.table(error),
            *checks.positions(self.boxes, draws),
            *checks.intact_waves(self.likelihood),
        ]

    def charts(self, draws: Draws) -> list[Chart]:
        return [position_chart(self.settings, self.rows, draws["defect"].cpu().numpy(), self.region)]

    def state(self) -> dict[str, Tensor]:
        if self.boxes is None:
            return {}
        return {one.name: getattr(self.boxes, one.name) for one in fields(Boxes)} | {
            "rows": self.tensor(len(self.data))
        }

    @classmethod
    def simulate(cls, settings: DefectSettings, simulation: DefectSimulation, rng: np.random.Generator) -> Simulation:
        return truth.simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        with (files(__package__) / "example.csv").open(encoding="utf-8") as file:
            return pd.read_csv(file)
