"""`beam-static`: the modulus field from deflections under a known load."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.likelihoods.noise import RelativeNoise
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Simulation
from zoo.numerics.thinning import spread

from .base import SNAPSHOTS, BeamModel, symmetric
from .cards import STATIC, StaticSettings, StaticSimulation
from .fem import solvers
from .fem.beam import Beam
from .fem.reduced import reduce_statics
from .loading import load_cases, require_load
from .prior import BeamPrior
from .specimen import build_beam, draw_truth, sensor_points, true_modulus

_ELEMENTS = 100


def _beam(settings: StaticSettings, modulus: float, elements: int, loads: np.ndarray) -> Beam:
    own = [] if np.isnan(loads).all() else settings.unit_force
    return build_beam(settings, modulus, elements, forces=settings.forces + own)


def _deflection(
    settings: StaticSettings, beam: Beam, flexibility: Tensor, probes: np.ndarray, loads: np.ndarray
) -> Tensor:
    """w (..., rows) of the full model."""
    cases, amounts = map(flexibility.new_tensor, load_cases(settings, beam, loads))
    displacements = solvers.solve(beam.structure, flexibility, cases)
    return (displacements.mT @ flexibility.new_tensor(probes) * amounts.T).sum(-2)


def _uniform_deflection(settings: StaticSettings, modulus: float, data: Table, elements: int) -> np.ndarray:
    beam = _beam(settings, modulus, elements, data["load"])
    probes, uniform = beam.probes(data["x"].clip(0, settings.length)), np.ones(beam.structure.points)
    if np.abs(probes).max() < 1e-9:
        source = data.origins[0].rpartition(",")[0]
        raise InputError(f"{source}: every x lies on a support, where the beam does not deflect.")
    return _deflection(settings, beam, torch.from_numpy(uniform), probes, data["load"]).numpy()


def _uniform_modulus(settings: StaticSettings, data: Table, elements: int) -> float:
    """The modulus at which a uniform beam with rigid clamps best matches the deflections."""
    computed = _uniform_deflection(settings.model_copy(update={"clamp_stiffness": None}), 1e9, data, elements)
    if computed @ data["value"] <= 0:
        source = data.origins[0].rpartition(",")[0]
        raise InputError(f"{source}: the deflections do not follow the load. They are positive along the force.")
    return float(f"{1e9 * (computed @ computed) / (computed @ data['value']):.3g}")


class StaticBeam(BeamModel):
    """K(c) u = f. A deflection is w(x) plus noise."""

    settings: StaticSettings

    def __init__(self, settings: StaticSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._check_data()
        self._elements = settings.elements or _ELEMENTS
        x = data["x"].clip(0, settings.length)
        require_load(settings, data["load"])
        uniform = _uniform_modulus(settings, data, self._elements)
        modulus = settings.modulus or uniform
        load_factor = settings.load_factor or (None if np.isnan(data["load"]).all() else 1.0)
        self.settings = settings.model_copy(update={"modulus": modulus, "load_factor": load_factor})
        self._beam = _beam(settings, modulus, self._elements, data["load"])
        cases, amounts = load_cases(settings, self._beam, data["load"])
        self._amounts = self.tensor(amounts)
        self.prior = BeamPrior(settings, self._beam, modulus, device, saved)
        self.noise = RelativeNoise(data, settings.noise, device)
        self._probes, self._values = self._beam.probes(x), self.observed()
        if settings.reduced:
            noise = self.noise.lowest_relative(np.abs(data["value"]).max()).min()
            self._basis = reduce_statics(
                self._beam.structure,
                self.prior.snapshots(SNAPSHOTS),
                self._probes,
                cases,
                tolerance=settings.basis_tolerance * noise,
            )
        self.mirror_cause = ""
        own = [] if np.isnan(data["load"]).all() else settings.unit_force
        if symmetric(settings, settings.forces) and symmetric(settings, own) and np.allclose(x, settings.length / 2):
            self.mirror_cause = "Supports, load and sensors are all symmetric: measure away from mid-span."
        self._weights = self._compliance_weights() if own and settings.prior == "log-normal" else None

    def _compliance_weights(self) -> Tensor:
        """What each material point (points,) adds to the deflection amid the rows' load, as a share."""
        probe = self._beam.probes(np.mean(self.settings.unit_force, 0)[:1])
        with torch.enable_grad():
            uniform = torch.from_numpy(np.ones(self._beam.structure.points)).requires_grad_()
            deflection = _deflection(self.settings, self._beam, uniform, probe, np.ones(1))
            weights = torch.autograd.grad(deflection.sum(), uniform)[0].abs() + 1e-30
        return (weights / weights.sum()).to(self.device)

    def __call__(self) -> None:
        draws = self.prior.sample(self._weights) | self.noise.sample()
        deflection, sigma = self._expected(draws, reduced=self.settings.reduced)
        pyro.sample("value", dist.Normal(deflection, sigma), obs=self._values)

    def _flexibility(self, draws: Draws) -> Tensor:
        # A determinate beam is linear in c, whatever its sign; a floor would spoil that.
        return self.prior.flexibility(draws, positive=self._beam.structure.redundancy > 0)

    def _expected(self, draws: Draws, *, reduced: bool) -> tuple[Tensor, Tensor]:
        flexibility = self._flexibility(draws)
        if reduced:
            deflection = (self._basis(flexibility) * self._amounts).sum(-1)
        else:
            deflection = _deflection(self.settings, self._beam, flexibility, self._probes, self.data["load"])
        return deflection, self.noise(draws, deflection.square().mean(-1, keepdim=True).sqrt())

    def _uniform_response(self, settings: StaticSettings, data: Table) -> float:
        return math.log(np.linalg.norm(_uniform_deflection(settings, settings.modulus or 1e9, data, 8)))

    def _check_rows(self, rows: Table) -> None:
        super()._check_rows(rows)
        if self.settings.force is None and not np.isnan(self.data["load"]).all():
            rows.refuse(np.isnan(rows["load"]), "the load is missing. Give it in the column load, or set force.")

    def require_linear_gaussian(self) -> None:
        settings = self.settings
        needs = {
            "prior=gaussian-flexibility": settings.prior == "gaussian-flexibility",
            "a sigma in every row": not self.noise.inferred,
            "supports other than clamped-clamped": not self._beam.structure.redundancy,
            "a given correlation_length": settings.correlation_length != "infer",
            "a given clamp_stiffness": settings.clamp_stiffness != "infer",
        }
        if unmet := [need for need, met in needs.items() if not met]:
            raise InputError(f"beam-static is linear-Gaussian only with {' and '.join(unmet)}.")

    def check(self, draws: Draws) -> list[Finding]:
        findings = super().check(draws) + check_unused(self.data, STATIC.schema)
        if self.settings.force is not None and not np.isnan(self.data["load"]).any():
            text = "The setting force is not used, as every row has a load of its own."
            findings.append(Finding("Use of the data", "caution", text))
        return findings

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        self._check_rows(rows)
        flexibility = self._flexibility(draws)
        probes = self._beam.probes(rows["x"].clip(0, self.settings.length))
        cases, amounts = load_cases(self.settings, self._beam, rows["load"])
        snapshots = torch.cat([self.prior.snapshots(SNAPSHOTS), spread(self.prior.flexibility(draws), SNAPSHOTS)])
        basis = reduce_statics(self._beam.structure, snapshots, probes, cases, tolerance=1e-8)
        return (basis(flexibility) * self.tensor(amounts)).sum(-1)

    @classmethod
    def simulate(cls, settings: StaticSettings, simulation: StaticSimulation, rng: np.random.Generator) -> Simulation:
        elements, loads = 2 * (settings.elements or _ELEMENTS), np.full(simulation.sensors, np.nan)
        require_load(settings, loads)
        beam = build_beam(settings, true_modulus(settings), elements, forces=settings.forces)
        flexibility, parameters, fields = draw_truth(settings, beam, rng)
        x = sensor_points(settings, simulation.sensors)
        true = _deflection(settings, beam, flexibility, beam.probes(x), loads).numpy()
        sigma = 10 ** (-simulation.snr / 20) * (np.abs(true) if simulation.relative else np.sqrt(np.mean(true**2)))
        value = true + sigma * rng.standard_normal(len(x))
        data = pd.DataFrame({"quantity": "deflection", "x": x, "value": value, "sigma": sigma})
        return Simulation(data, parameters, fields)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = StaticSettings(**STATIC.example_settings)
        return cls.simulate(settings, StaticSimulation(), np.random.default_rng(0)).data
