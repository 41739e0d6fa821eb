"""`beam-static`: the modulus field from deflections under a known load."""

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
from .prior import BeamPrior
from .specimen import build_beam, draw_truth, sensor_points, true_modulus

_ELEMENTS = 100


def _load(settings: StaticSettings, beam: Beam) -> np.ndarray:
    """The load vector (dofs, 1)."""
    x, force = np.reshape(settings.forces, (-1, 2)).T
    return (beam.probes(x) @ force + (settings.distributed_load or 0.0) * beam.uniform_load())[:, None]


def _deflection(settings: StaticSettings, beam: Beam, flexibility: Tensor, probes: np.ndarray) -> Tensor:
    """w (..., probes) of the full model."""
    displacements = solvers.solve(beam.structure, flexibility, flexibility.new_tensor(_load(settings, beam)))
    return displacements[..., 0] @ flexibility.new_tensor(probes)


class StaticBeam(BeamModel):
    """K(c) u = f. A deflection is w(x) plus noise."""

    settings: StaticSettings

    def __init__(self, settings: StaticSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._check_data()
        self._elements = settings.elements or _ELEMENTS
        x = data["x"].clip(0, settings.length)
        uniform = self._uniform_modulus(x)
        modulus = settings.modulus or uniform
        self.settings = settings.model_copy(update={"modulus": modulus})
        self._beam = build_beam(settings, modulus, self._elements, forces=settings.forces)
        self.prior = BeamPrior(settings, self._beam, modulus, device, saved)
        self.noise = RelativeNoise(data, settings.noise, device)
        self._probes, self._values = self._beam.probes(x), self.observed()
        if settings.reduced:
            noise = self.noise.lowest_relative(np.abs(data["value"]).max()).min()
            self._basis = reduce_statics(
                self._beam.structure,
                self.prior.snapshots(SNAPSHOTS),
                self._probes,
                _load(settings, self._beam),
                tolerance=settings.basis_tolerance * noise,
            )
        self.mirror_cause = ""
        if symmetric(settings, settings.forces) and np.allclose(x, settings.length / 2):
            self.mirror_cause = "Supports, load and sensors are all symmetric: measure away from mid-span."

    def __call__(self) -> None:
        draws = self.prior.sample() | self.noise.sample()
        deflection, sigma = self._expected(draws, reduced=self.settings.reduced)
        pyro.sample("value", dist.Normal(deflection, sigma), obs=self._values)

    def _flexibility(self, draws: Draws) -> Tensor:
        # A determinate beam is linear in c, whatever its sign; a floor would spoil that.
        return self.prior.flexibility(draws, positive=self._beam.structure.redundancy > 0)

    def _expected(self, draws: Draws, *, reduced: bool) -> tuple[Tensor, Tensor]:
        flexibility = self._flexibility(draws)
        if reduced:
            deflection = self._basis(flexibility)[..., 0]
        else:
            deflection = _deflection(self.settings, self._beam, flexibility, self._probes)
        return deflection, self.noise(draws, deflection.square().mean(-1, keepdim=True).sqrt())

    def _uniform_modulus(self, x: np.ndarray) -> float:
        """The modulus at which a uniform beam best matches the deflections."""
        rigid = self.settings.model_copy(update={"clamp_stiffness": None})
        beam = build_beam(rigid, 1e9, self._elements, forces=rigid.forces)
        computed = _deflection(rigid, beam, torch.from_numpy(np.ones(beam.structure.points)), beam.probes(x)).numpy()
        source = self.data.origins[0].rpartition(",")[0]
        if np.abs(beam.probes(x)).max() < 1e-9:
            raise InputError(f"{source}: every x lies on a support, where the beam does not deflect.")
        if computed @ self.data["value"] <= 0:
            raise InputError(f"{source}: the deflections do not follow the load. They are positive along the force.")
        return float(f"{1e9 * (computed @ computed) / (computed @ self.data['value']):.3g}")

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
        return super().check(draws) + check_unused(self.data, STATIC.schema)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        self._check_rows(rows)
        flexibility = self._flexibility(draws)
        probes, load = (
            self._beam.probes(rows["x"].clip(0, self.settings.length)),
            _load(self.settings, self._beam),
        )
        snapshots = torch.cat([self.prior.snapshots(SNAPSHOTS), spread(self.prior.flexibility(draws), SNAPSHOTS)])
        return reduce_statics(self._beam.structure, snapshots, probes, load, tolerance=1e-8)(flexibility)[..., 0]

    @classmethod
    def simulate(cls, settings: StaticSettings, simulation: StaticSimulation, rng: np.random.Generator) -> Simulation:
        elements = 2 * (settings.elements or _ELEMENTS)
        beam = build_beam(settings, true_modulus(settings), elements, forces=settings.forces)
        flexibility, parameters, fields = draw_truth(settings, beam, rng)
        x = sensor_points(settings, simulation.sensors)
        true = _deflection(settings, beam, flexibility, beam.probes(x)).numpy()
        sigma = 10 ** (-simulation.snr / 20) * (np.abs(true) if simulation.relative else np.sqrt(np.mean(true**2)))
        value = true + sigma * rng.standard_normal(len(x))
        data = pd.DataFrame({"quantity": "deflection", "x": x, "value": value, "sigma": sigma})
        return Simulation(data, parameters, fields)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = StaticSettings(**STATIC.example_settings)
        return cls.simulate(settings, StaticSimulation(), np.random.default_rng(0)).data
