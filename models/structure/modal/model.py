"""`structure-modal`: the stiffness of any structure from its natural frequencies and mode shapes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.states import is_intact
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Field, Model, NodalData, Predictive, Simulation
from zoo.numerics.thinning import at_most

from ..matrices.assembled import AssembledStructure
from ..settings import SPANS
from ..structure import Structure
from . import charts, checks, simulation
from .cards import HIGHEST_MODE, MODAL, ModalSettings, ModalSimulation
from .likelihood import misfit_of
from .measured import Measured
from .preparation import Preparation
from .sensitivity import sensitivities

_MEASURED_KHZ = """
109.076 136.503 144.899 184.926 188.476 195.562 199.246 208.460 231.220 232.630
239.057 241.684 242.159 249.891 266.285 272.672 285.217 285.670 288.796 296.976
301.101 303.024 305.115 305.827 306.939 310.428 318.000 319.457 322.249 323.464
"""


class ModalStructure(Model):
    """K(θ) φ_j = (2π F_j)² M φ_j. Each measured mode is one of these, up to its noise and the model's discrepancy."""

    settings: ModalSettings
    spans: ClassVar[Mapping[str, str]] = SPANS

    def __init__(self, settings: ModalSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        if is_intact(data).any() and not is_intact(data).all():
            raise InputError("the rows are of an intact state and of another. To compare them, set vary = damage.")
        data.require_one_specimen()
        is_shape = data["quantity"] == "mode_shape"
        self._check_numbers(data, data["mode"][is_shape])
        plain = data.take(~is_shape & ~np.isin(data["mode"], data["mode"][is_shape]))
        modes = max(
            np.nan_to_num(plain["mode"]).max(initial=0), np.isnan(plain["mode"]).sum() + len({*data["mode"][is_shape]})
        )
        data.refuse(
            np.full(len(data), modes > HIGHEST_MODE), f"the data have more than {HIGHEST_MODE} modes, the limit."
        )
        self.structure: Structure = (
            AssembledStructure(settings, device)
            if settings.matrices
            else simulation.structure_of(settings, int(modes), device, saved)
        )
        probes, sensors = self.structure.sensors(data.take(is_shape)) if is_shape.any() else (None, np.zeros(0, int))
        self._preparation = Preparation(self.structure, Measured(data, sensors, device), probes, settings)
        if saved is not None and "rows" in saved and int(saved["rows"]) == len(data):
            self._prepared = self._preparation.restored(saved)
        else:
            self._prepared = self._preparation.afresh()
        self.likelihood = self._prepared.likelihood
        self.measured, self.forward, self.workspace = (
            self.likelihood.measured,
            self.likelihood.forward,
            self.likelihood.workspace,
        )
        self._priors, _ = self.likelihood.priors, self.likelihood.at_sensors

    def __call__(self) -> None:
        theta = self.structure.sample()
        errors = {name: pyro.sample(name, prior) for name, prior in self._priors.items()}
        self.factor("modes", self.likelihood(theta, errors))

    def _check_numbers(self, rows: Table, tied: np.ndarray) -> None:
        high = (rows["mode"] > HIGHEST_MODE) & ~np.isin(rows["mode"], tied)
        rows.refuse(high, f"mode {{mode:.0f}} is above {HIGHEST_MODE}, the highest that this model computes.")

    def starts(self) -> Draws:
        return self.likelihood.starts(self._prepared.solutions)

    def predictive(self, draws: Draws) -> Predictive:
        found = self.likelihood.expected(draws)
        normal = Predictive.normal(found.mean, found.sigma)
        return replace(normal, sigma=found.sigma.where(~found.outlier, torch.nan))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """A number that a measured shape has means the mode that it is paired with, in its sign and scale. Any other
        counts the elastic modes, and such a shape has a root mean square of 1 over the mass."""
        rows.refuse(np.isnan(rows["mode"]), "the mode is missing, which says what to predict.")
        self._check_numbers(rows, self.measured.shape_numbers)
        is_shape, tied = rows["quantity"] == "mode_shape", np.isin(rows["mode"], self.measured.shape_numbers)
        theta, forward = self.structure.joined(draws), self.forward
        if (count := int(rows["mode"][~tied].max(initial=0))) > forward.plain.count:
            forward = self._preparation.with_modes(self._prepared, count)
        at_sensors, sensor = None, np.zeros(len(rows), int)
        if is_shape.any():
            probes, sensor[is_shape] = self.structure.sensors(rows.take(is_shape))
            at_sensors = forward.plain.read(probes)
        predicted = theta.new_empty(len(theta), len(rows))
        if not tied.all():
            predicted[:, np.flatnonzero(~tied).tolist()] = forward.by_number(
                theta, draws.get("mesh_error"), rows.take(~tied), at_sensors, sensor[~tied]
            )
        if tied.any():
            found, shape = (
                self.likelihood.expected(draws),
                (rows["mode"][tied, None] == self.measured.shape_numbers).argmax(1),
            )
            predicted[:, np.flatnonzero(tied).tolist()] = found.shape_frequencies[:, shape]
            if (asked := tied & is_shape).any():
                vectors = self.forward.corrected(self.structure.coefficients(theta))[1] @ found.amplitudes.mT
                values = self.forward.plain.read(probes) @ vectors
                predicted[:, np.flatnonzero(asked).tolist()] = values[:, sensor[asked], shape[is_shape[tied]]]
        return predicted

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        own = {name: draws[name] for name in self._priors if name != "mesh_error"}
        return self.structure.parameters(self.structure.joined(draws)) | own

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.structure.fields(self.structure.joined(draws))

    def check(self, draws: Draws) -> list[Finding]:
        some, theta = at_most(draws, 400), self.structure.joined(draws)
        found = self.likelihood.expected(some)
        return [
            *self.structure.check(theta),
            *self.measured.remarks,
            *check_unused(self.data, MODAL.schema, also={"mode_shape": ["t"]}),
            *checks.check_pairing(self.measured, found, theta),
            *checks.check_misfit(self.measured, found, misfit_of(draws), self.settings.usual_misfit),
            *checks.check_mesh(self.forward, found),
            checks.check_basis(self.likelihood, some),
        ]

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        return sensitivities(self.likelihood, draws, self.settings)

    def _typical(self, draws: Draws) -> Tensor:
        """The draw of θ that lies nearest to their median."""
        theta = self.structure.joined(draws)
        return theta[((theta - theta.median(0).values) / (theta.std(0, correction=0) + 1e-12)).square().sum(1).argmin()]

    def charts(self, draws: Draws) -> list[Chart]:
        found = self.likelihood.expected(at_most(draws, 400))
        return [*charts.pairing(self.measured, found), *charts.shapes(self.forward, self._typical(draws), found)]

    def meshes(self, draws: Draws) -> dict[str, NodalData]:
        return charts.shape_files(self.forward, self._typical(draws))

    def state(self) -> dict[str, Tensor]:
        return self.structure.state() | self._prepared.state()

    def resimulate(self, truth: Draws) -> tuple[Table, dict[str, Field]]:
        return self.data.assign(value=self.predictive(truth).repeat[0].cpu().numpy()), self.fields(truth)

    @classmethod
    def simulate(cls, settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> Simulation:
        return simulation.simulate(settings, options, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        value = (1e3 * np.array(_MEASURED_KHZ.split(), float)).round()
        return pd.DataFrame({"quantity": "frequency", "mode": np.arange(1, len(value) + 1), "value": value})
