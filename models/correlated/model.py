"""`correlated-fields`: several fields along one specimen, each informed by the measurements of the others."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.fields.correlations import UniformCorrelation, alphabetical, named_pairs
from zoo.findings import Finding, judge
from zoo.likelihoods.noise import Noise
from zoo.model import Draws, Field, Model, Predictive, Simulation

from .cards import CORRELATED, CorrelatedSettings, CorrelatedSimulation
from .prior import POINTS, JointPrior, per_field
from .simulation import simulate

# An inferred noise is log-normal, in units of its field's prior sd.
_NOISE_MEDIAN, _NOISE_LOG_SD = 0.1, 1.5
_NUMBERS_AT_ONCE = 2_000_000


class CorrelatedFields(Model):
    """value = mean_p + sd_p g_p(x) + noise, where g is linear in standard normal coefficients.

    With correlation and noise given, the site "xi" holds those coefficients. Otherwise they are integrated out of
    the likelihood, and "xi" is their standardised deviation from their conditional mean: a sampler then meets no
    funnel. An inferred correlation mixes independent fields by its Cholesky factor.
    """

    settings: CorrelatedSettings

    def __init__(
        self, settings: CorrelatedSettings, data: Table, device: torch.device, saved: Draws | None = None
    ) -> None:
        super().__init__(settings, data, device)
        data.require_one_specimen()
        self._names = names = alphabetical(data["quantity"])
        self.settings = settings = self._completed(settings)
        self._index = self._locate(data)
        self.prior = JointPrior(settings, names, device, saved)
        self._mean, self._sd = (self.tensor(per_field(settings, name, names)) for name in ("mean", "sd"))
        self._basis, self._values = self.prior.basis(data["x"]), self.observed()
        self._points = np.linspace(0, settings.length or 0, POINTS)
        self.workspace = max(self._basis.numel(), self.prior.terms**2)

        zeros = self.tensor(np.zeros(self.prior.terms))
        self._identity = (zeros + 1).diag()
        self._priors: dict[str, dist.TorchDistribution] = {"xi": dist.Normal(zeros, zeros + 1)}
        if settings.correlation == "infer" and len(names) > 1:
            self._correlation = UniformCorrelation(len(names), device)
            self._priors["partial"] = self._correlation.prior
        self._noise = Noise(data["sigma"], data["quantity"], device, alphabetical)
        if self._noise.inferred:
            sd = self._sd[[names.index(name) for name in self._noise.inferred]]
            self._priors["noise"] = dist.LogNormal((_NOISE_MEDIAN * sd).log(), _NOISE_LOG_SD * torch.ones_like(sd))
        self._collapsed = len(self._priors) > 1

    def _completed(self, settings: CorrelatedSettings) -> CorrelatedSettings:
        values = [self.data["value"][self.data["quantity"] == name] for name in self._names]
        length = settings.length or float(self.data["x"].max())
        if length <= 0:
            raise InputError(f"{self.data.origins[0]}: no x lies above 0. Shift x, or give --set length=VALUE.")
        for name, own in zip(self._names, values, strict=True):
            if settings.sd is None and not np.ptp(own):
                raise InputError(f"the values of {name!r} do not vary, so its prior needs --set sd=VALUE.")
        found = {
            "length": length,
            "correlation_length": length / 5,
            "mean": tuple(float(one.mean()) for one in values),
            "sd": tuple(float(one.std()) for one in values),
        }
        return settings.model_copy(update=found | settings.model_dump(exclude_none=True))

    def _locate(self, rows: Table) -> Tensor:
        """Each row's field."""
        index, length = pd.Index(self._names).get_indexer(rows["quantity"]), self.settings.length or 0
        if (index < 0).any():
            first = int(index.argmin())
            raise InputError(f"{rows.origins[first]}: {unknown('quantity', rows['quantity'][first], self._names)}")
        outside = np.abs(rows["x"] - length / 2) > length * (0.5 + 1e-9)
        rows.refuse(outside, f"x = {{x:g}} lies outside the length, 0 to {length:g}.")
        for column in ("y", "t", "mode"):
            rows.refuse(np.isfinite(rows[column]), f"the fields vary over x alone, so {column} must be empty.")
        return torch.as_tensor(index, device=self.device)

    def __call__(self) -> None:
        draw = {name: pyro.sample(name, prior.to_event(1)) for name, prior in self._priors.items()}
        if self._collapsed:
            self.factor("evidence", self._conditional(draw)[2])
        else:
            expected = self._mean[self._index] + self._design(draw) @ draw["xi"]
            pyro.sample("value", dist.Normal(expected, self._noise.stated), obs=self._values)

    def _mixing(self, draws: Draws) -> Tensor:
        """(..., fields, fields): from the prior's unit fields to the fields' deviations from their means."""
        return self._sd[:, None] * self._correlation.root(draws["partial"]) if "partial" in draws else self._sd.diag()

    def _design(self, draw: Draws) -> Tensor:
        return (self._mixing(draw).index_select(0, self._index).T[..., None] * self._basis).sum(0)

    def _sigma(self, draws: Draws) -> Tensor:
        return self._noise.sigma(draws.get("noise"))

    def _conditional(self, draw: Draws) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients' mean, the Cholesky factor of their precision, and the log evidence."""
        sigma = self._sigma(draw)
        design, values = self._design(draw) / sigma[:, None], (self._values - self._mean[self._index]) / sigma
        root = torch.linalg.cholesky_ex(design.T @ design + self._identity).L
        half = torch.linalg.solve_triangular(root, (values @ design)[:, None], upper=False)
        mean = torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]
        misfit = (values - design @ mean).square().sum() + mean.square().sum() + len(values) * math.log(2 * math.pi)
        return mean, root, -misfit / 2 - root.diagonal().log().sum() - sigma.log().sum()

    def _coefficients(self, draws: Draws) -> Tensor:
        def one(draw: Draws) -> Tensor:
            mean, root, _ = self._conditional(draw)
            return mean + torch.linalg.solve_triangular(root.T, draw["xi"][:, None], upper=True)[:, 0]

        if not self._collapsed:
            return draws["xi"]
        return torch.vmap(one, chunk_size=max(1, _NUMBERS_AT_ONCE // self.workspace))(dict(draws))

    def _all_fields(self, draws: Draws, coefficients: Tensor, basis: Tensor) -> Tensor:
        """(draws, fields, points)."""
        return self._mean[:, None] + self._mixing(draws) @ torch.einsum("dk,pnk->dpn", coefficients, basis)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        index = self._locate(rows)
        values = self._all_fields(draws, self._coefficients(draws), self.prior.basis(rows["x"]))
        return values[:, index, torch.arange(len(rows), device=self.device)]

    def predictive(self, draws: Draws) -> Predictive:
        return Predictive.normal(self.predict(draws, self.data), self._sigma(draws))

    def leave_one_out(self, draws: Draws) -> Tensor:
        return dist.Normal(self.predict(draws, self.data), self._sigma(draws)).log_prob(self._values)

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        found, coefficients = {}, self._coefficients(draws)
        if "partial" in draws:
            root = self._correlation.root(draws["partial"])
            found = named_pairs(root @ root.mT, self._names)
        basis = torch.trapezoid(self.prior.basis(self._points), dim=1)[:, None] / (POINTS - 1)
        averages = self._all_fields(draws, coefficients, basis)[..., 0]
        found |= {f"average[{name}]": averages[:, index] for index, name in enumerate(self._names)}
        found |= {f"noise[{name}]": draws["noise"][:, index] for index, name in enumerate(self._noise.inferred)}
        return found | {"xi": coefficients}

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.prior_fields({**draws, "xi": self._coefficients(draws)})

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        values = self._all_fields(draws, draws["xi"], self.prior.basis(self._points))
        return {name: Field(self._points, values[:, index]) for index, name in enumerate(self._names)}

    def check(self, draws: Draws) -> list[Finding]:
        """Between the nodes the expansion misses some of the prior, which the data must not be able to see."""
        between = (np.arange(self.settings.nodes - 1) + 0.5) * self._points[-1] / (self.settings.nodes - 1)
        lost = (1 - self.prior.basis(between).square().sum(-1)).amax(1).clamp(min=0).sqrt()
        noise = self._sigma(draws).reshape(-1, len(self.data)).median(0).values
        ratio = float(((self._sd * lost)[self._index] / noise).max())
        measured = f"What the expansion leaves out is up to {ratio:.2g} times the noise (good up to 1)."
        return [judge("Expansion", ratio <= 1, measured, "Raise nodes, or use copula-field, which needs none.")]

    def require_linear_gaussian(self) -> None:
        needs = {"partial": "a given correlation", "noise": "a sigma in every row"}
        if unmet := [need for site, need in needs.items() if site in self._priors]:
            raise InputError(f"correlated-fields is linear-Gaussian only with {' and '.join(unmet)}.")

    def state(self) -> dict[str, Tensor]:
        return self.prior.state()

    @classmethod
    def simulate(
        cls, settings: CorrelatedSettings, simulation: CorrelatedSimulation, rng: np.random.Generator
    ) -> Simulation:
        return simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = CorrelatedSettings(**CORRELATED.example_settings)
        return simulate(settings, CorrelatedSimulation(), np.random.default_rng(0)).data
