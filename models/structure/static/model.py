"""`structure-static`: the stiffness of any structure from its displacements or strains under known loads."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.model import Draws, Field, Model, NodalData, Predictive, Simulation
from zoo.numerics.thinning import spread

from ..geometry import extent
from ..settings import SPANS
from . import charts, checks, simulation
from .allowance import Allowance
from .cards import StaticSettings, StaticSimulation
from .fitted import Fitted
from .forward import Meshes
from .loads import Loads
from .preparation import Preparation
from .readings import Readings, with_cases
from .rigid import RigidMotion

_MOST_SHOWN = 2000


class StaticStructure(Model):
    """K(θ) u = f for each load case. A row reads u at a point, plus a rigid motion and noise that may be correlated."""

    settings: StaticSettings
    spans: ClassVar[Mapping[str, str]] = SPANS

    def __init__(self, settings: StaticSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        data.require_one_specimen()
        self.structure = structure = simulation.structure_of(settings, device, saved)
        self._meshes = meshes = Meshes(structure, Loads.of(structure.body, settings))
        self._names = meshes.loads.names
        super().__init__(settings, with_cases(data, self._names), device)
        self._readings = readings = Readings.of(meshes.fine, self.data, self._names, settings)
        self._remarks = checks.check_points(structure.body, self.data, readings, settings)
        rigid = RigidMotion(structure.body, readings, len(self._names), settings.rigid_motion)
        self._prepared = Preparation(meshes, self.data, readings, rigid, settings)()
        self._fitted = Fitted(self._prepared, readings, rigid, self.data["value"])
        self.likelihood, self.forward = self._prepared.likelihood, self._prepared.likelihood.forward
        self._mesh_error = dist.Normal(self.tensor(0.0), 1.0)
        size = self.forward.basis.shape[1]
        self.workspace = 4 * size**2 + 24 * size * len(self._names)
        self._has_field = any(term.averaged.family.is_field for term in self.likelihood.terms)

    def __call__(self) -> None:
        theta = self.structure.sample()
        mesh_error = pyro.sample("mesh_error", self._mesh_error)
        self.factor("readings", self.likelihood(theta, mesh_error))

    def _unknowns(self, draws: Draws) -> np.ndarray:
        return torch.cat([self.structure.joined(draws), draws["mesh_error"][:, None]], 1).detach().cpu().numpy()

    @cached_property
    def _allowance(self) -> Allowance:
        return Allowance.of(self.likelihood, self._prepared.unknowns, self.settings)

    def _widened(self, draws: Draws) -> Tensor:
        return self._allowance.theta(self.structure.joined(draws))

    def _centre(self, draws: Draws) -> np.ndarray:
        """The mean of the draws' coordinates (cases, size + 1)."""
        return np.asarray(
            self.forward.at(self._unknowns({name: spread(one, 200) for name, one in draws.items()})).mean(0)
        )

    def starts(self) -> Draws:
        best = self.tensor(self._prepared.unknowns[None])
        return self.structure.split(best[:, :-1]) | {"mesh_error": best[:, -1]}

    def _expected(self, draws: Draws, rows: np.ndarray) -> Predictive:
        """Rows that were left out have no sigma. A repeat has the noise of each row, but not its correlation."""
        coordinates = self.forward.at(self._unknowns(draws))
        mean, sigma = (
            self._fitted(self._readings.take(rows), coordinates),
            np.full((len(coordinates), len(rows)), np.nan),
        )
        for term in self.likelihood.terms:
            own = np.isin(rows, term.averaged.rows)
            sigma[:, own] = np.outer(term.noise_draws(coordinates)[1], term.averaged.sigma[rows[own]])
        normal = Predictive.normal(self.tensor(mean), self.tensor(np.nan_to_num(sigma)))
        return replace(normal, sigma=self.tensor(sigma))

    def predictive(self, draws: Draws) -> Predictive:
        """Of a field only some rows are shown, and `check` judges the fit, as the general check needs independence."""
        if not self._has_field:
            return self._expected(draws, np.arange(len(self.data)))
        shown = np.zeros(len(self.data), bool)
        for term in self.likelihood.terms:
            shown[np.random.default_rng(0).permutation(term.averaged.family.rows)[:_MOST_SHOWN]] = True
        return replace(self._expected(draws, np.flatnonzero(shown)), rows=self.data.take(shown))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """In the data's axes, and with the rigid motion that was found in that case."""
        body = self._meshes.fine
        readings = Readings.of(body, with_cases(rows, self._names), self._names, self.settings)
        rows.refuse(~readings.on_mesh, f"the point ({{x:g}}, {{y:g}}) m is off the body, which {extent(body)}.")
        rows.refuse(~readings.in_plane, f"{body.theory} says nothing of {{quantity}}.")
        widened = {**draws, **self.structure.split(self._widened(draws))}
        return self.tensor(self._fitted(readings, self.forward.at(self._unknowns(widened))))

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        found, coordinates = self.structure.parameters(self._widened(draws)), None
        for term in self.likelihood.terms:
            if not (averaged := term.averaged).known:
                coordinates = self.forward.at(self._unknowns(draws)) if coordinates is None else coordinates
                _, factor, length = term.noise_draws(coordinates)
                name, sigma = averaged.family.name, averaged.sigma[averaged.rows]
                found[f"noise_{name}"] = self.tensor(factor * np.sqrt(np.mean(sigma**2)))
                found |= {f"noise_length_{name}": self.tensor(length)} if averaged.correlated else {}
        return found

    def fields(self, draws: Draws) -> dict[str, Field]:
        return {name: self._allowance.field(one) for name, one in self.structure.fields(self._widened(draws)).items()}

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        return self.structure.fields(self.structure.joined(draws))

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """The moduli grow with the loads, and in a plane they fall with the thickness, unless springs have a say."""
        body, settings = self.structure.body, self.settings
        known = {} if settings.loads and settings.pressures else {"loads": 1.0, "pressures": 1.0}
        if body.theory.startswith("plane") and not settings.pressures:
            known["thickness"] = -1.0
        return {} if body.springs else known

    def stretched(self, rows: Table, setting: str, factor: float) -> Table:
        """Data in axes of their own stay as they were measured. A field has its own scale too, and stretching it
        would change its strains, so it only follows the face on which it lies."""
        stays = bool(np.any(self.settings.rotation) or np.any(self.settings.shift))
        if self._has_field:
            stays = stays or any(np.ptp(self.data[axis]) > 0 for axis in self.spans.get(setting, ""))
        return rows if stays else super().stretched(rows, setting, factor)

    def check(self, draws: Draws) -> list[Finding]:
        unknowns, centre, terms = self._unknowns(draws), self._centre(draws), self.likelihood.terms
        signal, residual = self._fitted.without_rigid_motion(centre)
        findings = [*self.structure.check(self._widened(draws)), *self._remarks]
        if self._allowance.at_points is not None and isinstance(variation := self.settings.variation, float):
            findings.append(checks.check_detail(self._allowance.detail, variation))
        for term in terms:
            findings.append(checks.check_outliers(self.data, term))
            if term.averaged.family.is_field:
                findings.append(checks.check_field_misfit(term, self._readings, signal, residual, self.settings.vary))
            findings += checks.check_noise(
                term, *self.forward.linearised(self._prepared.unknowns), judged=self._has_field
            )
        return [
            *findings,
            *checks.check_strain(self.structure.body, self.forward.basis @ centre[:, :-1].T, self._readings),
            checks.check_mesh(self.structure, terms, centre, signal),
            checks.check_basis(self._prepared, unknowns[:: -(-len(unknowns) // 4)]),
        ]

    def charts(self, draws: Draws) -> list[Chart]:
        families = [term.averaged.family for term in self.likelihood.terms]
        parts = self._fitted.without_rigid_motion(self._centre(draws))
        return charts.maps(families, self._readings, self._names, self._prepared.screened.kept, *parts)

    def meshes(self, draws: Draws) -> dict[str, NodalData]:
        view = self.structure.view
        motions = view.displacements(self.forward.basis @ self._centre(draws)[:, :-1].T)
        arrays = {f"displacement {name}".strip(): one for name, one in zip(self._names, motions, strict=True)}
        return {"displacements": NodalData(view.points, view.cells, arrays)}

    def state(self) -> dict[str, Tensor]:
        return self.structure.state()

    def resimulate(self, truth: Draws) -> tuple[Table, dict[str, Field]]:
        repeat = self._expected(truth, np.arange(len(self.data))).repeat[0]
        return self.data.assign(value=repeat.cpu().numpy()), self.fields(truth)

    @classmethod
    def simulate(cls, settings: StaticSettings, options: StaticSimulation, rng: np.random.Generator) -> Simulation:
        return simulation.simulate(settings, options, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return simulation.example()
