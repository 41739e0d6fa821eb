"""`beam-modal`: the modulus field from natural frequencies and mode shapes."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.peaks import are_peaks
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.likelihoods.level import OPEN_LEVEL, STEEL
from zoo.likelihoods.noise import RelativeNoise
from zoo.likelihoods.numbering import FREQUENCY_ERROR, Nominal, most_modes, numbered, shear_share, wavenumbers
from zoo.likelihoods.shapes import Shapes
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Simulation
from zoo.numerics.thinning import spread

from .base import SNAPSHOTS, BeamModel, symmetric
from .cards import HIGHEST_MODE, MODAL, ModalSettings, ModalSimulation
from .fem import dense, solvers
from .fem.reduced import ReducedModes, reduce_modes
from .prior import BeamPrior
from .specimen import build_beam, draw_truth, report_points, sensor_points, true_modulus

_MEASURED_HZ = (6.60, 41.45, 117.93, 230.01, 380.35, 569.21, 797.43, 1057.23)


def _hertz(eigenvalues: Tensor) -> Tensor:
    return eigenvalues.sqrt() / (2 * math.pi)


def nominal_beam(settings: ModalSettings, data: Table) -> Nominal:
    """The uniform beam, by which a test's peaks get their numbers. Its error grows with the shear that it omits."""
    count = most_modes(data, HIGHEST_MODE)
    rigid = settings.model_copy(update={"clamp_stiffness": None})
    beam = build_beam(rigid, settings.modulus or STEEL / 3, max(100, 4 * count), masses=settings.point_masses)
    values, shapes = solvers.modes(beam.structure, torch.from_numpy(np.ones(beam.structure.points)), count)
    gyration = math.sqrt(settings.section.second_moment / settings.section.area)
    shear = shear_share(wavenumbers(settings.ends, settings.length, count), gyration)
    return Nominal(
        _hertz(values).numpy() * (1 - shear),
        level=0.15 if settings.modulus else 0.8,
        tolerance=np.hypot(0.02, shear / 3),
        error=np.hypot(settings.noise or FREQUENCY_ERROR, shear),
        shapes=lambda x: beam.probes(x.clip(0, settings.length)).T @ shapes.numpy(),
    )


class ModalBeam(BeamModel):
    """K(c) φ_j = (2π f_j)² M φ_j. A frequency is f_j plus noise, and a shape is a φ_j(x) plus noise."""

    settings: ModalSettings

    def __init__(self, settings: ModalSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._numbering: list[Finding] = []
        if are_peaks(data).any():
            data, self._numbering = numbered(data, nominal_beam(settings, data))
            self.data = data
        self._elements = settings.elements or max(100, 10 * min(int(data["mode"].max()), HIGHEST_MODE))
        self._check_data()
        self._check_order()
        self._shapes = Shapes(data, device)
        self._count = int(data["mode"].max())
        modulus = settings.modulus or self._uniform_modulus()
        self.settings = settings.model_copy(update={"modulus": modulus})
        self._beam = build_beam(settings, modulus, self._elements, masses=settings.point_masses)
        self.prior = BeamPrior(settings, self._beam, modulus, device, saved)
        self.noise = RelativeNoise(data, settings.noise, device)

        x, probe = np.unique(data["x"][self._shapes.rows].clip(0, settings.length), return_inverse=True)
        self._probes = self._beam.probes(x)
        self._mode = torch.as_tensor(data["mode"].astype(int) - 1, device=device)
        self._entry = self._mode.clone()
        self._is_shape = torch.as_tensor(self._shapes.rows, device=device)
        self._entry[self._is_shape] += torch.as_tensor(probe * self._count, device=device)
        self._size, self._values = self.tensor(self._shapes.size), self.observed()
        if settings.reduced:
            self._basis = self._reduce()
        self.mirror_cause = ""
        if symmetric(settings, settings.point_masses) and not self._shapes.count:
            self.mirror_cause = "With symmetric supports, add a mode shape, or a point mass off centre."

    def __call__(self) -> None:
        draws = self.prior.sample() | self.noise.sample()
        frequency, shape = self._computed(draws, reduced=self.settings.reduced)
        mean, sigma = self._observe(draws, frequency, shape)
        pyro.sample("value", dist.Normal(mean, sigma), obs=self._values)
        if shape is not None:
            self.factor("amplitudes", self._shapes.log_volume(shape, sigma))

    def _computed(self, draws: Draws, *, reduced: bool) -> tuple[Tensor, Tensor | None]:
        """For each row (..., rows): its mode's frequency, and that mode's shape at its position."""
        flexibility = self.prior.flexibility(draws)
        if reduced and not self._shapes.count:
            return _hertz(self._basis.eigenvalues(flexibility).index_select(-1, self._mode)), None
        values, shapes = self._basis(flexibility) if reduced else self._full(flexibility, self._probes, self._count)
        frequency = _hertz(values.index_select(-1, self._mode))
        return frequency, shapes.flatten(-2).index_select(-1, self._entry) if self._shapes.count else None

    def _full(self, flexibility: Tensor, probes: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
        values, shapes = solvers.modes(self._beam.structure, flexibility, count)
        return values, self.tensor(probes).T @ shapes if probes.size else shapes[..., :0, :].detach()

    def _observe(self, draws: Draws, frequency: Tensor, shape: Tensor | None) -> tuple[Tensor, Tensor]:
        if shape is None:
            return frequency, self.noise(draws, frequency)
        sigma = self.noise(draws, torch.where(self._is_shape, self._size, frequency))
        return torch.where(self._is_shape, self._shapes.fitted(shape, sigma), frequency), sigma

    def _expected(self, draws: Draws, *, reduced: bool) -> tuple[Tensor, Tensor]:
        return self._observe(draws, *self._computed(draws, reduced=reduced))

    def _reduce(self) -> ReducedModes:
        is_shape = self._shapes.rows
        allowed = self.settings.basis_tolerance * self.noise.lowest_relative(
            np.where(is_shape, self._shapes.size, np.abs(self.data["value"]))
        )
        tolerance = np.full((2, self._count), np.inf)
        np.minimum.at(tolerance, (is_shape.astype(int), self.data["mode"].astype(int) - 1), allowed)
        return reduce_modes(
            self._beam.structure,
            self.prior.snapshots(SNAPSHOTS),
            self._probes,
            frequency_tolerance=tolerance[0],
            shape_tolerance=tolerance[1],
        )

    def _uniform_modulus(self) -> float:
        """The modulus at which a uniform beam best matches the frequencies."""
        rows = ~self._shapes.rows
        if not rows.any():
            return STEEL
        rigid = self.settings.model_copy(update={"clamp_stiffness": None})
        structure = build_beam(rigid, STEEL, self._elements, masses=rigid.point_masses).structure
        computed = _hertz(solvers.modes(structure, torch.from_numpy(np.ones(structure.points)), self._count)[0])
        ratio = self.data["value"][rows] / computed.numpy()[self.data["mode"][rows].astype(int) - 1]
        return float(f"{STEEL * np.median(ratio) ** 2:.3g}")

    def _uniform_response(self, settings: ModalSettings, data: Table) -> float:
        if self._shapes.rows.all():
            return 0.0
        beam = build_beam(settings, settings.modulus or STEEL, 2 * self._count + 4, masses=settings.point_masses)
        values = dense.modes(beam.structure, torch.from_numpy(np.ones(beam.structure.points)), self._count)[0]
        return float(np.log(values.numpy()[data["mode"][~self._shapes.rows].astype(int) - 1]).mean())

    def _check_rows(self, rows: Table) -> None:
        super()._check_rows(rows)
        highest = f"mode {{mode:.0f}} is above {HIGHEST_MODE}, the highest that this model computes."
        rows.refuse(rows["mode"] > HIGHEST_MODE, highest)
        coarse = f"mode {{mode:.0f}} needs two elements a mode, and there are {self._elements}: raise elements."
        rows.refuse(2 * rows["mode"] > self._elements, coarse)

    def _check_order(self) -> None:
        """Modes are numbered by frequency, so a higher mode far below a lower one is a slip."""
        data = self.data
        measured = data["quantity"] == "frequency"
        slack = 4 * np.nan_to_num(data["sigma"])
        floors = pd.Series(data["value"] - slack)[measured].groupby(data["mode"][measured]).median()
        below = floors.cummax().shift(1).reindex(data["mode"]).to_numpy()
        cause = "mode {mode:.0f} at {value:g} Hz lies below a lower mode. Check the mode numbers and the units."
        data.refuse(measured & (data["value"] + slack < below), cause)

    def check(self, draws: Draws) -> list[Finding]:
        findings = super().check(draws) + self._shapes.check() + self._numbering
        findings += check_unused(self.data, MODAL.schema, also={"mode_shape": ["t"]})
        if self._shapes.rows.all():
            findings.append(OPEN_LEVEL)
        return findings

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """A measured shape comes in the sign and scale of its first measurement. Any other has a root mean
        square of 1 over the length, and is positive in its first lobe."""
        self._check_rows(rows)
        is_shape, mode = rows["quantity"] == "mode_shape", rows["mode"].astype(int) - 1
        count = max(int(mode.max()) + 1, self._count)
        grid = report_points(self.settings)
        x = np.concatenate([grid, rows["x"][is_shape].clip(0, self.settings.length)]) if is_shape.any() else grid[:0]
        probes = np.hstack([self._probes, self._beam.probes(x)])
        flexibility = self.prior.flexibility(draws)
        tolerances = {"frequency_tolerance": np.full(count, 1e-6), "shape_tolerance": np.full(count, 1e-4)}
        if len(flexibility) > SNAPSHOTS:
            basis = reduce_modes(self._beam.structure, spread(flexibility, SNAPSHOTS), probes, **tolerances)
            values, shapes = basis(flexibility)
        else:
            values, shapes = self._full(flexibility, probes, count)
        predicted = _hertz(values)[:, mode]
        if is_shape.any():
            measured, along, asked = shapes.tensor_split([self._probes.shape[1], self._probes.shape[1] + len(grid)], 1)
            scale = self._shape_scales(draws, values, measured, along)
            predicted[:, is_shape] = (asked * scale[:, None])[:, np.arange(is_shape.sum()), mode[is_shape]]
        return predicted

    def _shape_scales(self, draws: Draws, values: Tensor, measured: Tensor, along: Tensor) -> Tensor:
        """The factor (draws, modes) of each computed shape, from its values at the sensors and along the beam."""
        rms = along.square().mean(1, keepdim=True).sqrt()
        first_lobe = (along.abs() > 0.5 * rms).to(torch.uint8).argmax(1, keepdim=True)
        scale = (along.gather(1, first_lobe).sign() / rms)[:, 0]
        if self._shapes.count:
            shape = measured[..., : self._count].flatten(-2).index_select(-1, self._entry)
            sigma = self._observe(draws, _hertz(values.index_select(-1, self._mode)), shape)[1]
            modes, first = np.unique(self._shapes.modes.astype(int) - 1, return_index=True)
            scale[:, modes] = self._shapes.amplitudes(shape, sigma)[:, first]
        return scale

    @classmethod
    def simulate(cls, settings: ModalSettings, simulation: ModalSimulation, rng: np.random.Generator) -> Simulation:
        count = max(simulation.modes, simulation.shapes)
        elements = 2 * (settings.elements or max(100, 10 * count))
        beam = build_beam(settings, true_modulus(settings), max(elements, 4 * count), masses=settings.point_masses)
        flexibility, parameters, fields = draw_truth(settings, beam, rng)
        values, shapes = solvers.modes(beam.structure, flexibility, count)

        mode = np.arange(1, simulation.modes + 1)
        true = _hertz(values).numpy()[: simulation.modes]
        sigma = 10 ** (-simulation.snr / 20) * true * (1 + simulation.growth * (mode - 1) ** 2)
        parts = [pd.DataFrame({"quantity": "frequency", "mode": mode, "value": true, "sigma": sigma})]
        x = sensor_points(settings, simulation.sensors)
        for number, shape in enumerate((shapes.numpy().T @ beam.probes(x))[: simulation.shapes], 1):
            true = shape / np.sqrt(np.mean(shape**2)) * rng.choice([-1, 1])
            columns = {"mode": number, "x": x, "value": true, "sigma": 10 ** (-simulation.shape_snr / 20)}
            parts.append(pd.DataFrame({"quantity": "mode_shape", **columns}))
        data = pd.concat(parts, ignore_index=True)
        data["value"] += data["sigma"] * rng.standard_normal(len(data))
        return Simulation(data, parameters, fields)

    @classmethod
    def example(cls) -> pd.DataFrame:
        value = np.array(_MEASURED_HZ)
        mode = np.arange(1, len(value) + 1)
        return pd.DataFrame({"quantity": "frequency", "mode": mode, "value": value, "sigma": (0.005 * value).round(5)})
