"""`plate-gp`: the deflection is a Gaussian process, and every other quantity a linear operator on it.

y_i = amplitude × rigidity^(0 or 1) × (operator_i w)(x_i, y_i) + noise_i,   given that the supports' zeros hold.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.fields import gaussian
from zoo.fields.kernels import fixed, gram
from zoo.fields.plate import OPERATORS, QUANTITIES, Pairs, PlateKernel, rigidity_powers
from zoo.findings import Finding
from zoo.likelihoods.noise import Noise
from zoo.model import Draws, Field, Predictive, Simulation
from zoo.numerics.thinning import count_of

from . import checks
from .base import MOST_ROWS, Conditioned, ProcessModel, grid
from .boundary import zero_inputs
from .cards import PLATE_QUANTITIES, PlateSettings, PlateSimulation
from .ritz import Ritz

# The share of its prior variance that is added to each row, so that exact and repeated rows factorise.
_JITTER = 1e-11
# That acts as noise, and a fit can raise it with the amplitude to hide a misfit. It excuses this share of a
# quantity's size, and no more.
_RESOLUTION = 1e-4
# The sd of each prior's logarithm, and the noise's centre as a share of its quantity's size.
_RIGIDITY_SD, _AMPLITUDE_SD, _LENGTH_SD, _NOISE_SD, _NOISE_SHARE = 3.0, 4.0, 0.35, 1.5, 0.03
# Of the plate's side. At a few times that the supports leave less variance than the jitter, so the prior is tight.
_LENGTH_SHARE = 0.6


class Plate(ProcessModel):
    settings: PlateSettings
    spans: ClassVar[Mapping[str, str]] = {"length": "x", "width": "y"}

    def __init__(self, settings: PlateSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        data.require_one_specimen()
        for column in ("t", "mode"):
            data.refuse(np.isfinite(data[column]), f"plate-gp fits one static load case, so {column} must be empty.")
        measured, zeros = self.points(data), self.tensor(zero_inputs(settings))
        if len(measured) + len(zeros) > MOST_ROWS:
            raise InputError(
                f"{len(data)} rows and {len(zeros)} boundary conditions are more than the {MOST_ROWS} that "
                "plate-gp takes, as its time grows with their cube. Average neighbouring sensors."
            )
        self._inputs, self._zeros = torch.cat([zeros, measured]), len(zeros)
        self._kernel = fixed(PlateKernel, device, settings.poisson, unit_rigidity=True)
        self._pairs = Pairs.among(self._inputs, settings.poisson)
        self.workspace = len(self._inputs) ** 2
        self._powers = rigidity_powers(self._inputs)
        self._values = self.tensor(np.r_[np.zeros(self._zeros), data["value"]])
        sigma, quantities = np.r_[np.zeros(self._zeros), data["sigma"]], np.r_[[""] * self._zeros, data["quantity"]]
        self._noise = Noise(sigma, quantities, device, partial(sorted, key=QUANTITIES.index))
        self._sizes = {name: math.sqrt((rows**2).mean()) for name, rows in data.frame.groupby("quantity")["value"]}
        self._centres = self._prior_centres() | dict(saved or {})
        noise = self.tensor([self._centres[f"noise[{name}]"].item() for name in self._noise.inferred])
        self._priors = {
            "log_rigidity": dist.Normal(self._centres["rigidity"], _RIGIDITY_SD),
            "log_amplitude": dist.Normal(self._centres["amplitude"], _AMPLITUDE_SD),
            "log_lengths": dist.Normal(self._centres["lengths"], _LENGTH_SD).to_event(1),
            **({"log_noise": dist.Normal(noise, _NOISE_SD).to_event(1)} if self._noise.inferred else {}),
        }

    def _rectangle(self) -> tuple[np.ndarray, np.ndarray]:
        """The plate, or else the sensors' extent, widened if they lie near a line."""
        if self.settings.length is not None:
            return np.zeros(2), np.array([self.settings.length, self.settings.width])
        sensors = self.data.frame[["x", "y"]].to_numpy()
        low, high = sensors.min(0), sensors.max(0)
        if (low == high).all():
            raise InputError("all rows lie at one point, so the plate's size is unknown. Set length and width.")
        margin = np.maximum(0.2 * (high - low).max() - (high - low), 0) / 2
        return low - margin, high + margin

    def _prior_centres(self) -> dict[str, Tensor]:
        """Logarithms, at which each quantity's prior sd is about the size of its data. So units do not matter."""
        low, high = self._rectangle()
        lengths, zeros = self.tensor(_LENGTH_SHARE * (high - low)).log(), self._zeros
        covariance = self._covariance(lengths)
        lower = gaussian.root(covariance + (_JITTER * covariance.diagonal()).diag())
        variances = lower[zeros:, zeros:].square().sum(1).cpu().numpy()  # given the supports
        unit = {name: math.log(variances[self.data["quantity"] == name].mean()) / 2 for name in self._sizes}
        motions, forces = ([math.log(self._sizes[name]) - unit[name] for name in self._telling(k)] for k in (0, 1))
        if not motions and not forces:
            raise InputError("every value is zero, so there is nothing to learn from.")
        rigidity = math.log(2e11 * ((high - low).min() / 100) ** 3 / 11)  # steel, a hundredth of its span thick
        if self.settings.rigidity:
            rigidity = math.log(self.settings.rigidity)
        elif motions and forces:
            rigidity = float(np.mean(forces) - np.mean(motions))
        amplitude = np.mean(motions) if motions else np.mean(forces) - rigidity
        centres = {"rigidity": rigidity, "amplitude": amplitude, "lengths": lengths}
        for name, size in self._sizes.items():
            level = math.log(size) if size else amplitude + OPERATORS[name][0] * rigidity + unit[name]
            centres[f"noise[{name}]"] = level + math.log(_NOISE_SHARE)
        return {name: self.tensor(value) for name, value in centres.items()}

    def _telling(self, power: int) -> list[str]:
        """The measured quantities with this power of the rigidity that are not all zero."""
        return [name for name, size in self._sizes.items() if size and OPERATORS[name][0] == power]

    def state(self) -> dict[str, Tensor]:
        return self._centres

    def __call__(self) -> None:
        sites = {name: pyro.sample(name, prior) for name, prior in self._priors.items()}
        covariance, values, log_scale = self._scaled(sites)
        density = gaussian.log_density(covariance, values, self._zeros)
        self.factor("value", density - log_scale[self._zeros :].sum())

    def _covariance(self, log_lengths: Tensor) -> Tensor:
        """Among the supports' zeros and the rows, at unit amplitude and rigidity."""
        return gram(self._kernel.given(log_lengths, log=True), self._inputs, self._inputs, pairs=self._pairs)

    def _sigma(self, sites: Draws) -> Tensor:
        return self._noise.sigma(sites["log_noise"].exp() if self._noise.inferred else None)

    @staticmethod
    def _log_scale(sites: Draws, powers: Tensor) -> Tensor:
        return sites["log_amplitude"][..., None] + sites["log_rigidity"][..., None] * powers

    def _scaled(self, sites: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' covariance and values at unit amplitude and rigidity, and the log of what each was divided by."""
        log_scale = self._log_scale(sites, self._powers)
        shrink, covariance = (-log_scale).exp(), self._covariance(sites["log_lengths"])
        diagonal = (self._sigma(sites) * shrink).square() + _JITTER * covariance.diagonal(dim1=-2, dim2=-1)
        return covariance + diagonal.diag_embed(), self._values * shrink, log_scale

    def points(self, rows: Table) -> Tensor:
        for axis, name in (("x", "length"), ("y", "width")):
            if side := getattr(self.settings, name):
                outside = np.abs(rows[axis] - side / 2) > side / 2 * (1 + 1e-9)
                rows.refuse(outside, f"{axis} = {{{axis}:g}} m lies off the plate, whose {name} is {side:g} m.")
        return self.tensor(np.column_stack([rows["x"], rows["y"], [QUANTITIES.index(one) for one in rows["quantity"]]]))

    def conditioned(self, draws: Draws) -> Conditioned:
        covariance, values, _ = self._scaled(draws)
        lower = gaussian.root(covariance)
        weights = gaussian.whiten(lower, values[..., None])
        kernel = self._kernel.given(draws["log_lengths"], log=True)

        def at(points: Tensor, *, joint: bool = False) -> tuple[Tensor, Tensor]:
            scale = self._log_scale(draws, rigidity_powers(points)).exp()
            white = gaussian.whiten(lower, gram(kernel, self._inputs, points))
            mean = scale * (weights.mT @ white)[:, 0]
            if joint:
                covariance = gram(kernel, points, points) - white.mT @ white
                return mean, scale[:, :, None] * covariance * scale[:, None]
            return mean, scale.square() * (kernel(points, diag=True) - white.square().sum(1))

        return at

    def predictive(self, draws: Draws) -> Predictive:
        """Each draw has its own noise, so the fitted values are drawn with the same hyperparameters."""
        parts, count = self.parts(draws, len(self.data)), count_of(draws)
        mean, variance = self.conditioned(parts)(self._inputs[self._zeros :])
        part = np.arange(count) * len(mean) // count
        fitted = mean[part] + variance[part].clamp(min=0).sqrt() * mean.new_empty(count, len(self.data)).normal_()
        excused = self._jitter_sd(parts).minimum(_RESOLUTION * self._row_sizes())
        return Predictive.normal(fitted, self._sigma(parts)[..., self._zeros :].hypot(excused)[part])

    def _jitter_sd(self, draws: Draws) -> Tensor:
        """(draws, rows): the noise that the jitter adds."""
        kernel, rows = self._kernel.given(draws["log_lengths"], log=True), slice(self._zeros, None)
        scale = self._log_scale(draws, self._powers[rows]).exp()
        return scale * (_JITTER * kernel(self._inputs[rows], diag=True)).sqrt()

    def _row_sizes(self) -> Tensor:
        """(rows,): the size of each one's quantity, which is that of the prior if all its values are zero."""
        return torch.stack([self._centres[f"noise[{name}]"] for name in self.data["quantity"]]).exp() / _NOISE_SHARE

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        logs = {"rigidity": draws["log_rigidity"], "amplitude": draws["log_amplitude"]}
        logs |= {f"length_scale_{axis}": draws["log_lengths"][:, index] for index, axis in enumerate("xy")}
        logs |= {f"noise[{name}]": draws["log_noise"][:, index] for index, name in enumerate(self._noise.inferred)}
        return {name: values.exp() for name, values in logs.items()}

    def fields(self, draws: Draws) -> dict[str, Field]:
        if not self.settings.map_points:
            return {}
        nodes, cells = grid(*self._rectangle(), self.settings.map_points)
        points = [np.column_stack([nodes, np.full(len(nodes), QUANTITIES.index(one))]) for one in PLATE_QUANTITIES]
        values = self.field_draws(draws, self.tensor(np.array(points)))
        return {
            name: Field(nodes[:, 0], one, nodes[:, 1], cells)
            for name, one in zip(PLATE_QUANTITIES, values, strict=True)
        }

    def check(self, draws: Draws) -> list[Finding]:
        motions, forces = self._telling(0), self._telling(1)
        findings = [checks.identifiability(motions, forces, draws["log_rigidity"])]
        added = self._jitter_sd(self.parts(draws, len(self.data))).median(0).values
        findings += checks.precision(self.data, added.cpu().numpy(), self._row_sizes().cpu().numpy(), _RESOLUTION)
        if motions and forces:
            found = {name: float(values.median()) for name, values in self.parameters(draws).items()}
            findings.append(checks.signal([motions, forces], self._sizes, found))
            if "load" in forces:
                findings.append(checks.resolution(self.data.take(np.isin(self.data["quantity"], forces)), found))
        return findings

    @classmethod
    def simulate(cls, settings: PlateSettings, simulation: PlateSimulation, rng: np.random.Generator) -> Simulation:
        plate = Ritz(settings, simulation)
        counts = dict.fromkeys(simulation.quantities, simulation.sensors)
        counts |= {"load": simulation.load_points} if "load" in counts and simulation.load_points else {}
        parts = []
        for name, count in counts.items():
            sensors = grid(np.zeros(2), np.ones(2), count)[0].clip(0.05, 0.95) * plate.sides
            exact = plate.at(name, sensors)
            size = np.abs(exact).max()
            noise = (exact.std() if exact.std() > 1e-9 * size else size) / simulation.snr
            columns = {"x": sensors[:, 0], "y": sensors[:, 1], "value": rng.normal(exact, noise)}
            parts.append(pd.DataFrame({"quantity": name, **columns}))
        nodes, cells = grid(np.zeros(2), plate.sides, settings.map_points or 2)
        fields = {
            name: Field(nodes[:, 0], torch.from_numpy(plate.at(name, nodes))[None], nodes[:, 1], cells)
            for name in PLATE_QUANTITIES
        }
        return Simulation(pd.concat(parts, ignore_index=True), {"rigidity": simulation.rigidity}, fields)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return cls.simulate(PlateSettings(), PlateSimulation(), np.random.default_rng(0)).data
