"""`correlated-fields`: several fields along one specimen, each informed by the measurements of the others."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.fields.correlations import UniformCorrelation, alphabetical, coordinate_as_property, named_pairs
from zoo.fields.kernels import gram, kernel
from zoo.findings import Finding, judge
from zoo.likelihoods.noise import Noise
from zoo.model import Draws, Field, Model, Predictive, Simulation

from .cards import CORRELATED, CorrelatedSettings, CorrelatedSimulation
from .conditional import Conditional, IntegratedSd, conditional
from .prior import POINTS, JointPrior, check_rows, per_field
from .simulation import simulate

# An inferred noise is log-normal, in units of its field's prior sd.
_NOISE_MEDIAN, _NOISE_LOG_SD = 0.1, 1.5
# An inferred mean is normal about its field's measured values, with this many of the field's sd. An inferred sd is
# log-normal about what their scatter suggests.
_MEAN_REACH, _SD_LOG_SD = 5.0, 1.5
_FEWEST_EFFECTIVE = 10
# The share of a field's sd that an expansion in float64 may lose, however many its nodes.
_ROUNDING = 1e-5
_MOST_WORK, _NUMBERS_AT_ONCE = 5e9, 2_000_000


class CorrelatedFields(Model):
    """value = centre_p + sd_p g_p(x) + noise, where g is linear in standard normal coefficients.

    With correlation, sd and noise given, the site "xi" holds those coefficients. Otherwise they are integrated out of
    the likelihood, and "xi" is their standardised deviation from their conditional mean: a sampler then meets no
    funnel. An inferred correlation mixes independent fields by its Cholesky factor. An inferred mean is one more
    coefficient a field. If the sd alone is unknown it is integrated out too, so that `exact` still applies.
    """

    settings: CorrelatedSettings

    def __init__(
        self, settings: CorrelatedSettings, data: Table, device: torch.device, saved: Draws | None = None
    ) -> None:
        super().__init__(settings, data, device)
        data.require_one_specimen()
        self._names = names = alphabetical(data["quantity"])
        self._length_is_guessed = settings.correlation_length is None
        self.settings = settings = self._completed(settings)
        check_rows(len(names), settings.nodes, len(data))
        self._index, self._values = self._locate(data), self.observed()
        self._noise = Noise(data["sigma"], data["quantity"], device, alphabetical)
        self._centres = self._prior_centres()
        if saved and len(saved.get("mean", ())) == len(names):  # further data leave the prior as it was
            self._centres = {name: saved[name] for name in self._centres}
        finest = np.nan_to_num(data["sigma"], nan=np.inf) / self._centres["sd"][self._index].cpu().numpy()
        self.prior = JointPrior(settings, names, device, saved, lost=(finest.min() / 30) ** 2)
        self._levels = _MEAN_REACH * self.tensor(np.eye(len(names))[:, : len(names) * (settings.mean is None)])
        self._basis, self._points = self.prior.basis(data["x"]), np.linspace(0, settings.length or 0, POINTS)
        self.workspace = max(self._basis.numel(), self.prior.terms**2)

        zeros = self.tensor(np.zeros(self.prior.terms + self._levels.shape[1]))
        self._priors: dict[str, dist.TorchDistribution] = {"xi": dist.Normal(zeros, zeros + 1)}
        if settings.correlation == "infer" and len(names) > 1:
            self._correlation = UniformCorrelation(len(names), device)
            self._priors["partial"] = self._correlation.prior
        if self._noise.inferred:
            sd = self._centres["scatter"][[names.index(name) for name in self._noise.inferred]]
            self._priors["noise"] = dist.LogNormal((_NOISE_MEDIAN * sd).log(), _NOISE_LOG_SD * torch.ones_like(sd))
        if saved is None and (len(self._priors) > 1 or settings.sd is None):
            self._require_affordable()
        self._integrated = None
        if settings.sd is None:
            # The mean's prior widens with the sd, which weighs each sd by 1/sd. The shift undoes that.
            shift = _SD_LOG_SD**2 if settings.mean is None else 0
            prior = dist.Normal(self._centres["sd"].log() + shift, _SD_LOG_SD)
            if len(self._priors) > 1:
                self._priors["log_sd"] = prior
            else:
                sigma = self._noise.stated
                self._integrated = IntegratedSd(
                    self._design({}) / sigma[:, None], self._deviations() / sigma, self._index, prior
                )
                self._priors["sd_rank"] = dist.Normal(zeros[:1], zeros[:1] + 1)
        self._collapsed = len(self._priors) > 1

    def _require_affordable(self) -> None:
        rows, terms = len(self.data), self.prior.terms
        if rows * terms**2 > _MOST_WORK:
            raise InputError(
                f"{rows} rows and {terms} terms are too many to infer a correlation, sd or noise: rows × terms² may "
                f"be up to {_MOST_WORK:.0e}. Use fewer nodes, or give the settings correlation and sd, and a sigma."
            )

    def _completed(self, settings: CorrelatedSettings) -> CorrelatedSettings:
        length = settings.length or float(self.data["x"].max())
        if length <= 0:
            raise InputError(f"{self.data.origins[0]}: no x lies above 0. Shift x, or give --set length=VALUE.")
        usual = {"length": length, "correlation_length": length / 5}
        return settings.model_copy(update=usual | settings.model_dump(exclude_none=True))

    def _prior_centres(self) -> dict[str, Tensor]:
        """(fields,) each: the mean and sd, as given or as the data suggest them, and the values' `scatter`."""
        settings, names = self.settings, self._names
        rows = [self.data.take(self.data["quantity"] == name) for name in names]
        found = {"mean": np.array([one["value"].mean() for one in rows])}
        if settings.mean is not None:
            found["mean"] = per_field(settings, "mean", names)
        if settings.sd is not None:
            found["sd"] = found["scatter"] = per_field(settings, "sd", names)
        else:
            for name, one in zip(names, rows, strict=True):
                if not np.ptp(one["value"]):
                    raise InputError(f"the values of {name!r} do not vary, so its prior needs --set sd=VALUE.")
            found["scatter"] = np.array([one["value"].std() for one in rows])
            shown = list(map(self._share_shown, rows, per_field(settings, "correlation_length", names)))
            offsets = [one["value"].mean() for one in rows] - found["mean"]
            found["sd"] = np.hypot(found["scatter"] / np.sqrt(shown), offsets)
        return {name: self.tensor(values) for name, values in found.items()}

    def _share_shown(self, rows: Table, length: float) -> float:
        """Of a field's variance, in the scatter of its values at these rows: neighbours move together."""
        x = self.tensor(np.quantile(rows["x"], np.linspace(0, 1, min(len(rows), POINTS))))[:, None]
        return max(1 - float(gram(kernel(self.settings.kernel, length, self.device), x, x).mean()), 1e-4)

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
        if self._integrated:
            self.factor("evidence", self._integrated.log_evidence - self._noise.stated.log().sum())
        elif self._collapsed:
            self.factor("evidence", self._conditional(draw).log_evidence - self._sigma(draw).log().sum())
        else:
            expected = self._centres["mean"][self._index] + self._scaled_design(draw) @ draw["xi"]
            pyro.sample("value", dist.Normal(expected, self._noise.stated), obs=self._values)

    def _sd(self, draws: Draws) -> Tensor:
        """(..., fields)."""
        if "log_sd" in draws:
            return draws["log_sd"].exp()
        return self._integrated.sd(draws["sd_rank"]) if self._integrated else self._centres["sd"]

    def _sigma(self, draws: Draws) -> Tensor:
        return self._noise.sigma(draws.get("noise"))

    def _mixing(self, draws: Draws) -> Tensor:
        """(..., fields, fields): from the prior's unit fields to those with the inferred correlation."""
        if "partial" in draws:
            return self._correlation.root(draws["partial"])
        return torch.ones_like(self._centres["sd"]).diag()

    def _deviations(self) -> Tensor:
        return self._values - self._centres["mean"][self._index]

    def _design(self, draw: Draws) -> Tensor:
        """(rows, coefficients) of g."""
        varying = (self._mixing(draw).index_select(0, self._index).T[..., None] * self._basis).sum(0)
        return torch.cat([varying, self._levels[self._index]], 1) if self._levels.numel() else varying

    def _scaled_design(self, draw: Draws, sigma: Tensor | float = 1.0) -> Tensor:
        return (self._sd(draw).index_select(0, self._index) / sigma)[:, None] * self._design(draw)

    def _conditional(self, draw: Draws) -> Conditional:
        sigma = self._sigma(draw)
        return conditional(self._scaled_design(draw, sigma), self._deviations() / sigma)

    def _coefficients(self, draws: Draws) -> Tensor:
        def one(draw: Draws) -> Tensor:
            return self._conditional(draw).at(draw["xi"][None])[0]

        if self._integrated:
            return self._integrated.coefficients(draws["sd_rank"], draws["xi"])
        if not self._collapsed:
            return draws["xi"]
        return torch.vmap(one, chunk_size=max(1, _NUMBERS_AT_ONCE // self.workspace))(dict(draws))

    def _all_fields(self, draws: Draws, coefficients: Tensor, basis: Tensor) -> Tensor:
        """(draws, fields, points)."""
        varying, levels = coefficients.tensor_split([self.prior.terms], 1)
        g = self._mixing(draws) @ torch.einsum("dk,pnk->dpn", varying, basis) + (levels @ self._levels.T)[..., None]
        return self._centres["mean"][:, None] + self._sd(draws)[..., None] * g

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
        if self.settings.sd is None:
            found |= {f"sd[{name}]": one for name, one in zip(self._names, self._sd(draws).T, strict=True)}
        found |= {f"noise[{name}]": draws["noise"][:, index] for index, name in enumerate(self._noise.inferred)}
        return found | {"xi": coefficients}

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self._fields(draws, self._coefficients(draws))

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        """At the centres of an inferred mean and sd, whose priors are so wide that they would hide the posterior."""
        varying = torch.arange(draws["xi"].shape[1], device=self.device) < self.prior.terms
        return self._fields({**draws, "log_sd": self._centres["sd"].log()}, draws["xi"] * varying)

    def _fields(self, draws: Draws, coefficients: Tensor) -> dict[str, Field]:
        values = self._all_fields(draws, coefficients, self.prior.basis(self._points))
        return {name: Field(self._points, values[:, index]) for index, name in enumerate(self._names)}

    def _check_expansion(self, draws: Draws) -> Finding:
        """Between the nodes the expansion misses some of the prior, which the data must not be able to see."""
        between = (np.arange(self.settings.nodes - 1) + 0.5) * self._points[-1] / (self.settings.nodes - 1)
        lost = (1 - self.prior.basis(between).square().sum(-1)).amax(1).clamp(min=0).sqrt()
        noise = self._sigma(draws).reshape(-1, len(self.data)).median(0).values
        sd = self._sd(draws).reshape(-1, len(self._names)).median(0).values
        ratio = float(((sd * lost)[self._index] / noise).max())
        measured = f"What the expansion leaves out is up to {ratio:.2g} times the noise (good up to 1)."
        advice = "Raise nodes, or use copula-field, which needs none."
        if lost.max() < _ROUNDING:
            advice = f"Rounding allows no noise below about {_ROUNDING:g} of a field's sd. Raise sigma to that."
        return judge("Expansion", ratio <= 1, measured, advice)

    def check(self, draws: Draws) -> list[Finding]:
        findings = [self._check_expansion(draws), *coordinate_as_property(self._names, "x")]
        if self._integrated:
            effective = self._integrated.effective
            measured = f"The sd is integrated over {effective:.0f} effective points (good from {_FEWEST_EFFECTIVE})."
            findings.append(judge("Unknown sd", effective >= _FEWEST_EFFECTIVE, measured, "Give the setting sd."))
        if self._length_is_guessed:
            text = (
                f"The correlation length is not inferred: it was taken as {self.settings.correlation_length:.3g} m, a "
                "fifth of the length, and the bands between the measurements depend on it. Set correlation_length, "
                "or use copula-field, which infers it."
            )
            findings.append(Finding("Correlation length", "caution", text))
        return findings

    def require_linear_gaussian(self) -> None:
        needs = {"partial": "a given correlation", "noise": "a sigma in every row"}
        if unmet := [need for site, need in needs.items() if site in self._priors]:
            raise InputError(f"correlated-fields is linear-Gaussian only with {' and '.join(unmet)}.")

    def state(self) -> dict[str, Tensor]:
        return self.prior.state() | self._centres

    @classmethod
    def simulate(
        cls, settings: CorrelatedSettings, simulation: CorrelatedSimulation, rng: np.random.Generator
    ) -> Simulation:
        return simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = CorrelatedSettings(**CORRELATED.example_settings)
        return simulate(settings, CorrelatedSimulation(), np.random.default_rng(0)).data
