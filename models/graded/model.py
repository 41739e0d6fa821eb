"""`graded-beam`: the modulus along a solid beam, from its modes through a polynomial chaos."""

from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.peaks import are_peaks
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.likelihoods.level import STEEL
from zoo.likelihoods.noise import RelativeNoise
from zoo.likelihoods.numbering import FREQUENCY_ERROR, Nominal, most_modes, numbered, shear_share, wavenumbers
from zoo.likelihoods.shapes import Shapes
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Field, Model, Predictive, Simulation
from zoo.surrogates.chaos import Chaos

from . import checks, truth
from .cards import GRADED, HIGHEST_MODE, GradedSettings, GradedSimulation
from .charts import departure_chart
from .forward import Forward
from .prior import USUAL_TERMS, GradedPrior, expansion, scaled_basis
from .quarter import hertz
from .surrogate import Surrogate
from .whitening import Whitening


class GradedBeam(Model):
    """A frequency is f_j plus noise, and a shape is a u_z(x, y) plus noise, with its amplitude a integrated out.

    `saved` may hold a surrogate's state alone, which is then recycled.
    """

    settings: GradedSettings
    spans: ClassVar[Mapping[str, str]] = {"length": "x", "width": "y"}

    def __init__(self, settings: GradedSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._numbering: list[Finding] = []
        if are_peaks(data).any():
            data, self._numbering = numbered(data, self._nominal())
            self.data = data
        self._check_rows(data)
        data.require_one_specimen()
        if "mode_shape" not in data["quantity"]:
            raise InputError("graded-beam needs a mode shape. For frequencies alone, use beam-modal.")
        sensors = data.frame.fillna({"y": settings.width / 2}).groupby(["x", "y"], dropna=False).ngroup().to_numpy()
        self.shapes, self.noise = Shapes(data, device, sensors), RelativeNoise(data, settings.noise, device)

        if saved:
            self.surrogate = Surrogate.restore(settings, saved)
        elif settings.surrogate:
            self.surrogate = Surrogate.load(settings, Path(settings.surrogate), device)
        recycled = bool(saved or settings.surrogate)
        own = saved if saved and "series" in saved else None
        terms = self.surrogate.settings.terms if recycled else settings.terms or USUAL_TERMS
        field = expansion(settings, terms, device, own)
        if not recycled:
            data.refuse(data["mode"] > (settings.modes or HIGHEST_MODE), "mode {mode:.0f} is above the setting modes.")
            self.surrogate = Surrogate.train(settings, scaled_basis(settings, field), int(data["mode"].max()))
        chaos = self.surrogate.chaos(data)

        modulus = settings.modulus or self._uniform_modulus(chaos)
        self.settings = settings.model_copy(update={"modulus": modulus})
        self.prior = GradedPrior(settings, modulus, field, self.surrogate.basis)
        self.forward = Forward(data, self.prior, self.surrogate, chaos, self.shapes, self.noise)
        self._values = self.observed()
        self.workspace = len(data)
        self._whitening = None
        if settings.correlation_length == "infer":
            self._whitening = Whitening(own["axes"], own["sharpness"]) if own else Whitening.from_slopes(self._slopes())

    def __call__(self) -> None:
        draws = self.prior.sample(self._whitening) | self.noise.sample()
        response = self.forward.response(draws)
        mean, sigma = self.forward.observe(draws, response)
        pyro.sample("value", dist.Normal(mean, sigma), obs=self._values)
        self.factor("amplitudes", self.shapes.log_volume(response, sigma))

    def _nominal(self) -> Nominal:
        """A uniform beam's bending modes, by which a test's peaks get their numbers."""
        settings, gyration = self.settings, self.settings.height / np.sqrt(12)
        k = wavenumbers(settings.ends, settings.length, most_modes(self.data, settings.modes or HIGHEST_MODE))
        speed, shear = np.sqrt((settings.modulus or STEEL / 3) / settings.density), shear_share(k, gyration)
        frequencies = k**2 * gyration * speed * (1 - shear) / (2 * np.pi)
        level = 0.15 if settings.modulus else 0.8
        return Nominal(frequencies, level, np.hypot(0.03, shear / 3), settings.noise or FREQUENCY_ERROR)

    def _slopes(self) -> Tensor:
        """Roughly, the change of the observations over their noise (1 + terms, rows) with the level and each xi."""
        terms = self.prior.field.terms
        steps = self.tensor(np.eye(2 + terms, 1 + terms, -1))
        draws = {"level": steps[:, 0], "xi": steps[:, 1:]} | dict.fromkeys(self.noise.names, self.tensor(1.0))
        mean = self.forward.observe(draws, self.forward.response(draws))[0]
        size = np.where(self.shapes.rows, self.shapes.size, np.abs(self.data["value"]))
        return (mean[1:] - mean[0]) / self.tensor(self.noise.lowest_relative(size) * size)

    def _uniform_modulus(self, chaos: Chaos) -> float:
        """The modulus at which a uniform beam best matches the frequencies."""
        if self.shapes.rows.all():
            return STEEL
        computed = hertz(chaos(torch.zeros_like(chaos.points[0])), self.settings.density).cpu().numpy()
        return float(f"{np.median((self.data['value'] / computed)[~self.shapes.rows]) ** 2:.3g}")

    def _check_rows(self, rows: Table) -> None:
        for axis, size in (("x", self.settings.length), ("y", self.settings.width)):
            outside = (rows[axis] < -1e-9 * size) | (rows[axis] > (1 + 1e-9) * size)
            rows.refuse(outside, f"{axis} = {{{axis}:g}} m is not on the beam, where {axis} runs from 0 to {size:g} m.")
        highest = f"mode {{mode:.0f}} is above {HIGHEST_MODE}, the highest that this model computes."
        rows.refuse(rows["mode"] > HIGHEST_MODE, highest)

    def predictive(self, draws: Draws) -> Predictive:
        return Predictive.normal(*self.forward.observe(draws, self.forward.response(draws)))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """A measured shape comes in the sign and scale of its first measurement. Any other has a root mean
        square of 1 over the surface, and is positive in its first lobe."""
        self._check_rows(rows)
        asked, measured = self.surrogate.chaos(rows)(self.prior.inputs(draws)), self.forward.response(draws)
        scale = asked.new_ones(len(asked), HIGHEST_MODE)
        modes, first = np.unique(self.shapes.modes.astype(int) - 1, return_index=True)
        scale[:, modes] = self.shapes.amplitudes(measured, self.forward.observe(draws, measured)[1])[:, first]
        frequency = hertz(asked + self.prior.log_level(draws), self.settings.density)
        is_shape = torch.as_tensor(rows["quantity"] == "mode_shape", device=self.device)
        return torch.where(is_shape, asked * scale[:, rows["mode"].astype(int) - 1], frequency)

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return self.prior.parameters(draws) | {name: draws[name] for name in (*self.noise.names, "level", "xi")}

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.prior.fields(draws)

    def state(self) -> dict[str, Tensor]:
        return self.prior.field.state() | self.surrogate.state() | (self._whitening.state() if self._whitening else {})

    def check(self, draws: Draws) -> list[Finding]:
        findings = self.prior.check(draws) + self.noise.check(draws) + checks.check(self.forward, draws)
        return (
            findings
            + self._numbering
            + self.shapes.check()
            + check_unused(self.data, GRADED.schema, also={"mode_shape": ["y", "t"]})
        )

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """Frequencies fix the modulus over the density."""
        return {"density": 1.0} if (self.data["quantity"] == "frequency").any() else {}

    def charts(self, draws: Draws) -> list[Chart]:
        return [departure_chart(self.forward, draws)]

    @classmethod
    def simulate(cls, settings: GradedSettings, simulation: GradedSimulation, rng: np.random.Generator) -> Simulation:
        return truth.simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = GradedSettings(**GRADED.example_settings)
        return cls.simulate(settings, GradedSimulation(configuration=2), np.random.default_rng(0)).data
