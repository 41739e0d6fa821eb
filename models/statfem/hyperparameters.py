"""The hyperparameters' priors, and their marginal likelihood."""

import math
from functools import cached_property

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.model import Draws
from zoo.progress import stage
from zoo.surrogates.tabulated import Tabulated

from .filter import Filter

# Prior sds of the logarithms. That of σ_f is so wide that the posterior's peak is the likelihood's maximum.
_SIGMA_F_SPREAD, _NOISE_SPREAD, _LENGTH_SPREAD = 3.0, 2.0, 0.7
_USUAL_SHARE = 0.05


class Hyperparameters:
    """Each is log-normal about a centre that scales with the load and the data, or else `fixed`."""

    def __init__(self, filter: Filter) -> None:
        self.filter, case, settings = filter, filter.case, filter.settings
        self._tensor = filter.prior_root.new_tensor
        self.fixed: dict[str, Tensor] = {}
        self._priors: dict[str, tuple[float, float]] = {}
        if settings.sigma_f:
            self.fixed["sigma_f"] = self._tensor(settings.sigma_f)
        else:
            self._priors["sigma_f"] = (_USUAL_SHARE * self._force_size() * math.sqrt(case.period), _SIGMA_F_SPREAD)
        if case.force_length and settings.force_correlation_length == "infer":
            self._priors["force_correlation_length"] = (case.force_length, _LENGTH_SPREAD)
        for name, rows in zip(filter.noise.names, filter.noise.unstated.values(), strict=True):
            self._priors[name] = (_USUAL_SHARE * math.sqrt(np.mean(filter.centred()[rows] ** 2)), _NOISE_SPREAD)
        if not all(centre > 0 for centre, _ in self._priors.values()):
            raise InputError(
                f"{filter.observations.origins[0].rpartition(',')[0]}: a quantity is the same in every row."
            )
        self.names = [*self.fixed, *self._priors]
        self._centre, self._spread = (
            self._tensor([[math.log(centre), spread] for centre, spread in self._priors.values()]).reshape(-1, 2).T
        )
        self._sites = {
            name: dist.Normal(*pair) for name, *pair in zip(self._priors, self._centre, self._spread, strict=True)
        }

    def _force_size(self) -> float:
        """The load's root mean square, or without one the force that the motion's inertia amounts to."""
        filter, case = self.filter, self.filter.case
        forces = filter.system.forces(0.0, (float(filter.rows.time.max()) - filter.origin.time) / 10_000, 10_000)
        inertia = filter.amplitude() * (2 * math.pi / case.period) ** 2 * case.mass.sum() / case.load.sum()
        return float(forces.square().mean().sqrt()) or 0.1 * float(inertia)

    @property
    def inferred(self) -> list[str]:
        return [name for name in self._sites if name not in self.fixed]

    def sample(self) -> dict[str, Tensor]:
        """The sites are the logarithms: with priors this wide, a value's own density would peak near zero."""
        values = self.fixed | {name: pyro.sample(f"log_{name}", self._sites[name]).exp() for name in self.inferred}
        return {name: pyro.deterministic(name, value) for name, value in values.items()}

    def standard(self, hyper: Draws) -> Tensor:
        """The inferred ones (..., count) in prior standard deviations."""
        return (torch.stack([hyper[name] for name in self.inferred], -1).log() - self._centre) / self._spread

    def best(self) -> dict[str, Tensor]:
        """Close to the most probable values."""
        if not self.inferred:
            return self.fixed
        values = (self._centre + self._spread * self._tensor(self.table.best)).exp()
        return self.fixed | dict(zip(self.inferred, values, strict=True))

    def direct(self, hyper: Draws) -> Tensor:
        """The log-likelihood (n,) of hyperparameters (n,), each from a pass of the filter."""
        filter = self.filter
        if filter.batched:
            return filter.run(hyper, filter.origin)[1].log_likelihood
        rows = (dict(zip(hyper, row, strict=True)) for row in zip(*hyper.values(), strict=True))
        return torch.stack([filter.run(row, filter.origin)[1].log_likelihood for row in rows])

    @cached_property
    def table(self) -> Tabulated:
        dim = len(self.inferred)
        with stage("Tabulating the marginal likelihood") as advance, torch.no_grad():
            calls = 0

            def evaluate(z: np.ndarray) -> np.ndarray:
                nonlocal calls
                values = (self._centre + self._spread * self._tensor(z)).exp()
                fixed = {name: value.expand(len(z)) for name, value in self.fixed.items()}
                found = self.direct(fixed | dict(zip(self.inferred, values.T, strict=True)))
                calls += len(z)
                advance(min(0.95, calls / (10 + 15 * dim**2)))
                return found.cpu().numpy()

            return Tabulated(evaluate, dim, self._centre.device)
