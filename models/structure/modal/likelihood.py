"""The likelihood of measured modes with its own unknowns, and the best fit that it allows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyro.distributions as dist
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.likelihoods.pairing import ScanErrors
from zoo.model import Draws
from zoo.numerics.optimise import maximise_tensor
from zoo.numerics.thinning import count_of

from ..meshed import MeshedStructure
from .expected import Expected, bad_rows, expected, shape_weight
from .forward import Forward
from .measured import Computed, Measured, Misfit
from .search import Solutions

USUAL_SHAPE_MISFIT, _USUAL_LEAK = 0.02, 0.005
_SCREENINGS = 6
_STARTS = {"discrepancy_mode_shape": 0.05, "discrepancy_leak": 0.02, "missed_share": 0.1, "mesh_error": 0.0}


def misfit_of(draws: Draws) -> Misfit:
    return Misfit(
        draws["discrepancy_frequency"], *map(draws.get, ("discrepancy_mode_shape", "discrepancy_leak", "missed_share"))
    )


@dataclass(frozen=True)
class Likelihood:
    """probes: read the `measured` shapes' sensors. noise: the prior's median of the frequencies' discrepancy.
    correlated: whether a part of the shapes' noise is correlated in space."""

    measured: Measured
    forward: Forward
    probes: csr_array | None
    noise: float
    correlated: bool = False

    @cached_property
    def _scan(self) -> ScanErrors | None:
        if not self.correlated or self.probes is None:
            return None
        rows, first = self.measured.data.take(self.measured.is_shape), np.unique(self.measured.sensors, True)[1]
        points = np.nan_to_num(np.column_stack([rows[axis] for axis in "xyz"]))
        return ScanErrors(points[first], rows["direction"][first], self.forward.changes.device)

    def _misfit(self, draws: Draws) -> Misfit:
        if self._scan is None:
            return misfit_of(draws)
        errors = draws["discrepancy_correlated"][..., None, None] * self._scan(draws["discrepancy_length"])
        return replace(misfit_of(draws), errors=errors)

    @cached_property
    def priors(self) -> dict[str, dist.TorchDistribution]:
        """Of the unknowns that are not the structure's."""
        number = self.forward.changes.new_tensor
        # A whole structure's model misses its shapes for many reasons. Under a long tail of this prior they would buy
        # a better fit with frequencies that are far off. Both priors have the median `noise`.
        priors = dict[str, dist.TorchDistribution](
            discrepancy_frequency=dist.LogNormal(number(math.log(self.noise)), 1.0)
            if isinstance(self.forward.structure, MeshedStructure)
            else dist.Gamma(number(2.0), number(1.678 / self.noise))
        )
        if self.probes is not None:
            priors["discrepancy_mode_shape"] = dist.LogNormal(number(math.log(USUAL_SHAPE_MISFIT)), 1.0)
            priors["discrepancy_leak"] = dist.LogNormal(number(math.log(_USUAL_LEAK)), 1.2)
        if self._scan is not None:
            priors["discrepancy_correlated"] = dist.LogNormal(number(math.log(USUAL_SHAPE_MISFIT)), 1.0)
            priors["discrepancy_length"] = dist.LogNormal(number(math.log(self._scan.size / 8)), 0.7)
        if len(self.measured.listed):
            priors["missed_share"] = dist.Beta(number(1.5), number(8.0))
        if self.forward.changes.any():
            priors["mesh_error"] = dist.Normal(number(0.0), 1.0)
        return priors

    @cached_property
    def at_sensors(self) -> Tensor | None:
        return None if self.probes is None else self.forward.plain.read(self.probes)

    @property
    def workspace(self) -> int:
        size, count = self.forward.plain.size, self.forward.plain.count
        scan = 0 if self._scan is None else 2 * self._scan.patches * len(self.measured.sensors)
        return (
            scan
            + 4 * size * len(self.forward.plain.mixing)
            + count * (len(self.measured.data) + 3 * count * len(self.measured.shape_numbers))
        )

    def computed(self, theta: Tensor, draws: Draws) -> Computed:
        return self.forward(theta, draws.get("mesh_error"), self.at_sensors)

    def __call__(self, theta: Tensor, draws: Draws) -> Tensor:
        return self.measured(self.computed(theta, draws), self._misfit(draws)).log_likelihood

    def expected(self, draws: Draws) -> Expected:
        parts, step = [], max(1, 2_000_000 // self.workspace)
        for start in range(0, count_of(draws), step):
            some = {name: one[start : start + step] for name, one in draws.items()}
            parts.append(
                expected(self.measured, self.computed(self.forward.structure.joined(some), some), self._misfit(some))
            )
        return Expected.joined(parts)

    def starts(self, found: Solutions) -> dict[str, Tensor]:
        """Every site at each of the fits."""
        structure = self.forward.structure
        theta = torch.nn.functional.pad(found.theta, (0, structure.size - found.theta.shape[1]))
        others = {name: torch.full_like(found.misfit, _STARTS[name]) for name in self.priors if name in _STARTS}
        if self._scan is not None:
            others["discrepancy_correlated"] = others["discrepancy_mode_shape"]
            others["discrepancy_length"] = torch.full_like(found.misfit, self._scan.size / 8)
        return structure.split(theta) | {"discrepancy_frequency": found.misfit} | others

    def best_fit(self, found: Solutions) -> tuple["Likelihood", Solutions]:
        """The maximum over all of θ, from the best of the fits. The likelihood that it returns leaves out the shapes'
        rows which lie far off that maximum, and weighs the shapes by their misfit there."""
        structure, start = self.forward.structure, {name: one[:1] for name, one in self.starts(found).items()}
        names, size, own = [name for name in self.priors if name.startswith("discrepancy")], structure.size, self

        def sites(points: Tensor) -> dict[str, Tensor]:
            return start | structure.split(points[:, :size]) | dict(zip(names, points[:, size:].exp().T, strict=True))

        def log_density(points: Tensor) -> Tensor:
            draws = sites(points)
            prior = sum(self.priors[name].log_prob(draws[name]) + draws[name].log() for name in names)
            return (own(points[:, :size], draws) + prior - points[:, :size].square().sum(1) / 2).sum()

        point = torch.cat([structure.joined(start), *(start[name][:, None].log() for name in names)], 1)
        for screening in range(_SCREENINGS if self.probes is not None else 1):
            if self.probes is not None:
                measured, fit = own.measured, own.expected(sites(point))
                bad = bad_rows(measured, fit) & (screening > 0)
                # Correlated noise accounts for a smooth misfit, which the weight would count again.
                weight = 1.0 if self.correlated else shape_weight(measured, fit)
                if screening and not bad.any() and abs(math.log(weight / measured.weight)) < 0.15:
                    break
                own = replace(own, measured=measured.revised(measured.left_out | bad, weight))
            point = maximise_tensor(log_density, point, tolerance=0.3)
        with torch.enable_grad():
            steps = 1e-4 * torch.eye(size + 1, point.shape[1], dtype=point.dtype, device=point.device)
            steps[-1] = 0
            points = (point + steps).requires_grad_()
            slopes = torch.autograd.grad(log_density(points), points)[0][:, :size].nan_to_num()
        values, axes = torch.linalg.eigh((slopes[-1] - slopes[:-1]) / 1e-4)
        precision = axes * values.clamp(min=1) @ axes.T
        return own, Solutions(point[:, :size], point[:, size].exp(), precision[None])
