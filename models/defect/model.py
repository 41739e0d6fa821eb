"""`plate-defect`: a round loss of thickness, from natural frequencies, waveforms and arrival times."""

from dataclasses import fields
from importlib.resources import files

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.model import Draws, Model, Predictive, Simulation
from zoo.numerics.thinning import at_most
from zoo_models.defect.physics.plate import Defect

from . import checks, truth
from .boxes import Boxes, tabulate
from .cards import SOUND, DefectSettings, DefectSimulation
from .charts import position_chart
from .forward import Forward, check_rows
from .likelihood import LEVEL_ERROR, Likelihood, baseline, is_sound
from .search import Search
from .specimen import Region

_WAVE_DRAWS, _CHECKED_DRAWS = 100, 8


class PlateDefect(Model):
    """The posterior has several separate parts, which no sampler crosses between, so they are laid over each other.

    The site `local` is a point within a part, and `part` chooses among them by their probabilities at that point.
    With frequencies alone the parts are the mirror images. With waves they are boxes about the summits of a search.
    """

    settings: DefectSettings

    def __init__(self, settings: DefectSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._damaged = ~is_sound(data)
        self._check_data()
        self.rows, self.region = data.take(self._damaged), Region(settings, device)
        self.forward = Forward(settings, self.rows, device)
        self.likelihood = Likelihood(settings, data, self.rows, self.forward.sound)
        self._normal = dist.Normal(self.tensor(0.0), self.tensor(1.0))
        self.boxes: Boxes | None = None
        if self.forward.waves:
            checks.require_waves_like_the_model(self.rows, self.likelihood)
            if saved and "patterns" in saved and saved["rows"] == len(data):
                self.boxes = Boxes(*(saved[one.name] for one in fields(Boxes)))
            else:
                summits = Search(self.region, self.forward, self.likelihood).summits()
                self.boxes = tabulate(summits, self.region, self.forward, self.likelihood)
            self.workspace = max(len(self.boxes) * len(self.rows), self.boxes.series.shape[1:5].numel())

    def _check_data(self) -> None:
        data = self.data
        check_rows(self.settings, data)
        cause = f'every row has the specimen "{SOUND}". Add the measurements of the plate with its defect.'
        data.refuse(~self._damaged & (not self._damaged.any()), cause)
        data.take(self._damaged).require_one_specimen()
        given = ~np.isnan(data["sigma"])
        mixed = ~given & np.isin(data["quantity"], data["quantity"][given])
        data.refuse(mixed, "sigma is missing. Give it in every row of {quantity}, or in none.")

    def __call__(self) -> None:
        local = torch.erf(pyro.sample("local", self._normal.expand([4]).to_event(1)) / 2**0.5)
        if self.boxes is None:
            assert self.forward.frequencies
            unit = self.region.fold((local + 1) / 2)
            index = (self._choice() * self.region.images).floor().clamp(max=self.region.images - 1)
            pyro.deterministic("defect", self.region.defect(self.region.image(unit, index)))
            self.factor("data", self.likelihood(self.forward.frequencies.change(self.region.defect(unit))))
            return
        masses = self.likelihood(self.boxes.change(local)) + self.boxes.log_volumes()
        chosen = torch.ones_like(masses)
        if len(self.boxes) > 1:
            passed = (masses.detach().softmax(0).cumsum(0)[:-1] < self._choice()).to(masses)
            chosen = torch.cat([chosen[:1], passed]) - torch.cat([passed, 0 * chosen[:1]])
        pyro.deterministic("box", chosen)
        pyro.deterministic("defect", self.region.defect(chosen @ self.boxes.points(local)))
        self.factor("data", masses.logsumexp(0))

    def _choice(self) -> Tensor:
        """Uniform (1,) between 0 and 1."""
        return self._normal.cdf(pyro.sample("part", self._normal))[None]

    def _change(self, draws: Draws) -> Tensor:
        """Of the fitted rows (draws, rows), as the program has it."""
        if self.boxes is None:
            return self.forward.change(draws["defect"])
        pairs = zip(torch.erf(draws["local"] / 2**0.5).split(256), draws["box"].split(256), strict=True)
        return torch.cat([(self.boxes.change(local) * box[..., None]).sum(1) for local, box in pairs])

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return dict(zip(Defect._fields, draws["defect"].unbind(1), strict=True))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        if (rows["quantity"] != "frequency").any():  # each draw is a scattering problem of its own
            draws = at_most(draws, _WAVE_DRAWS)
        return self.realise(draws, rows)

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        forward, fitted = Forward(self.settings, rows, self.device), self._change(draws)
        gain = self.tensor(np.where(rows["quantity"] == "velocity", self.likelihood.gain, 1))
        change = forward.change(draws["defect"]) * gain * self.tensor(~is_sound(rows))
        measured = self.tensor(baseline(self.data, rows)["value"].to_numpy(copy=True))
        values = torch.where(measured.isnan(), gain * forward.sound, measured) + change
        for quantity, misfit in self.likelihood.misfits.items():
            _, best, precision = misfit.parts(fitted)
            shared = best + torch.randn_like(best) * misfit.noise(fitted) / precision.sqrt()
            level = (
                LEVEL_ERROR * forward.sound * measured.isnan() * (quantity == "frequency" and bool(misfit.level.any()))
            )
            values += self.tensor(rows["quantity"] == quantity) * shared * (level + misfit.strength * change)
        return values

    def predictive(self, draws: Draws) -> Predictive:
        """A baseline is an input."""
        change = self._change(draws)
        mean = self.observed().repeat(len(change), 1)
        sigma, noise = torch.full_like(mean, torch.nan), torch.zeros_like(mean)
        places = torch.as_tensor(np.flatnonzero(self._damaged), device=self.device)
        for misfit in self.likelihood.misfits.values():
            own = places[misfit.rows]
            mean[:, own] -= misfit.parts(change)[0] * misfit.sd
            sigma[:, own] = misfit.noise(change) * misfit.sd
            noise[:, own] = sigma[:, own] * misfit.standard_noise(len(change))
        return Predictive(mean, sigma, mean + noise)

    def check(self, draws: Draws) -> list[Finding]:
        some = at_most(draws, 200)
        findings = checks.baselines(self.data, self.rows, self.likelihood)
        findings += [checks.detection(self.likelihood, self._change(some), self.forward.modal)]
        findings += checks.prior_limits(self.region, draws["defect"])
        if self.forward.frequencies:
            findings += checks.crossings(self.forward.frequencies.modes, some["defect"])
        if self.boxes is None:
            return [*findings, checks.images(self.region)]
        few = at_most(draws, _CHECKED_DRAWS)
        error = self.likelihood(self._change(few)) - self.likelihood(self.forward.change(few["defect"]))
        return [*findings, checks.table(error), *checks.places(self.boxes, draws), *checks.sound_waves(self.likelihood)]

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
