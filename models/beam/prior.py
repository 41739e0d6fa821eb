"""The prior of a beam's flexibility: a level, a random field about it, and the clamp."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.special import chdtri
from torch import Tensor

from zoo.fields.line import LineField
from zoo.findings import Finding
from zoo.likelihoods.level import check_level
from zoo.model import Draws, Field

from .cards import BeamSettings
from .fem.beam import Beam
from .specimen import FLOOR, clamp_reference, report_points

_CLAMP_SPREAD = 1.5


class BeamPrior:
    """With g(x) = s₀ level + s Σ_k √λ_k φ_k(x) ξ_k, and level, ξ_k ~ N(0, 1), the flexibility c = E₀ / E is

        c = exp(−g)   for "log-normal",
        c = 1 + g     for "gaussian-flexibility".

    E₀ is `modulus`, s₀ `level_variation` and s `variation`. An inferred correlation length is log-uniform from
    a tenth of the length to the length; an inferred clamp stiffness is log-normal.
    """

    def __init__(
        self, settings: BeamSettings, beam: Beam, modulus: float, device: torch.device, saved: Draws | None
    ) -> None:
        self._settings, self._modulus = settings, modulus
        self._gaussian = settings.prior == "gaussian-flexibility"
        self._level_variation = settings.level_variation or (0.2 if self._gaussian else 0.5)
        self._range = (settings.length / 10, settings.length)
        length = settings.correlation_length or settings.length / 5
        self.field = LineField(
            settings.kernel,
            settings.length,
            self._range if length == "infer" else length,
            terms=settings.terms,
            retained=settings.retained_variance,
            device=device,
            saved=saved,
        )
        self._x = report_points(settings)
        self._at_points, self._at_report = self._basis(beam.positions), self._basis(self._x)

        zero = self._at_points.new_zeros(())
        self._sites: dict[str, dist.TorchDistribution] = {
            "level": dist.Normal(zero, 1.0),
            "xi": dist.Normal(zero, 1.0).expand([self.field.terms]).to_event(1),
        }
        if length == "infer":
            low, high = (zero + math.log(bound) for bound in self._range)
            self._sites["log_correlation_length"] = dist.Uniform(low, high)
        if settings.clamp_stiffness == "infer":
            self._sites["clamp"] = dist.Normal(zero, 1.0)

    def _basis(self, x: np.ndarray) -> Tensor:
        """Rows that multiply (level, ξ) to give g, or −g for the log-normal prior."""
        varying = self._settings.variation * self.field.basis(x)
        basis = torch.cat([torch.full_like(varying[:1], self._level_variation), varying])
        return basis if self._gaussian else -basis

    def sample(self, weights: Tensor | None = None) -> dict[str, Tensor]:
        """With `weights` (points,), the level of a log-normal field is sampled as that of this mean of its flexibility.

        The prior is the same. But precise data on that mean then fix one site, in place of a thin, curved ridge.
        """
        if weights is None:
            return {name: pyro.sample(name, site) for name, site in self._sites.items()}
        draws = {name: pyro.sample(name, site) for name, site in self._sites.items() if name != "level"}
        offset = (
            self.flexibility(draws | {"level": self._sites["level"].mean}) @ weights
        ).log() / self._level_variation
        level = pyro.sample("mean_level", dist.Normal(-offset, 1.0)) + offset
        return draws | {"level": pyro.deterministic("level", level)}

    def snapshots(self, count: int) -> Tensor:
        """Positive flexibilities (count, points) from the prior; the same ones in every run."""
        rng = np.random.default_rng(0)
        arrays = {name: rng.standard_normal((count, *site.shape())) for name, site in self._sites.items()}
        if "log_correlation_length" in arrays:
            arrays["log_correlation_length"] = rng.uniform(math.log(self._range[0]), math.log(self._range[1]), count)
        return self.flexibility({name: self._at_points.new_tensor(one) for name, one in arrays.items()})

    def _along(self, draws: Draws, basis: Tensor) -> Tensor:
        weights = draws["xi"]
        if "log_correlation_length" in draws:
            weights = self.field.mixed(weights, draws["log_correlation_length"].exp())
        change = torch.cat([draws["level"][..., None], weights], -1) @ basis
        return 1 + change if self._gaussian else change.exp()

    def flexibility(self, draws: Draws, *, positive: bool = True) -> Tensor:
        """c (..., points) at the beam's material points, the clamp's last."""
        flexibility = self._along(draws, self._at_points)
        if self._gaussian and positive:
            flexibility = flexibility.clamp(min=FLOOR)
        if self._settings.clamp_stiffness is None:
            return flexibility
        clamp = draws.get("clamp", torch.zeros_like(draws["level"]))
        return torch.cat([flexibility, (-_CLAMP_SPREAD * clamp).exp()[..., None]], -1)

    def fields(self, draws: Draws) -> dict[str, Field]:
        flexibility = self._along(draws, self._at_report)
        if not self._gaussian:
            return {"modulus": Field(self._x, self._modulus / flexibility)}
        return {
            "modulus": Field(self._x, self._modulus / flexibility.clamp(min=FLOOR)),
            "flexibility": Field(self._x, flexibility / self._modulus),
        }

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        modulus = self.fields(draws)["modulus"].values
        found = {"mean_modulus": torch.trapezoid(modulus, dx=1 / (len(self._x) - 1))}
        if "clamp" in draws and (median := clamp_reference(self._settings, self._modulus)):
            found["clamp_stiffness"] = (_CLAMP_SPREAD * draws["clamp"]).exp() * median
        if "log_correlation_length" in draws:
            found["correlation_length"] = draws["log_correlation_length"].exp()
        return found

    def check(self, draws: Draws) -> list[Finding]:
        retained = self.field.retained()
        text = f"The field's {self.field.terms} terms hold {retained:.2%} of its prior variance."
        if self._settings.terms is None and retained < min(self._settings.retained_variance, 0.98):
            findings = [Finding("Expansion", "caution", f"{text} The band leaves out the finer detail: raise terms.")]
        else:
            findings = [Finding("Expansion", "passed", text)]
        findings += check_level(draws["level"], self._modulus)
        if float(draws["xi"].square().sum(-1).mean()) > chdtri(self.field.terms, 1e-4):
            text = (
                "The data are fitted only by a field far rougher than the prior allows. Check the supports, the "
                "dimensions and the mode numbers or positions; if they are right, raise variation."
            )
            findings.append(Finding("Prior", "failed", text))
        share = float((self._along(draws, self._at_report).amin(-1) < FLOOR).double().mean())
        if self._gaussian and share > 0.01:
            text = (
                f"In {share:.0%} of the draws the Gaussian flexibility falls to nearly zero somewhere, and the "
                f"modulus there is capped at {1 / FLOOR:.0f} times the prior's centre. Try prior=log-normal."
            )
            findings.append(Finding("Positive flexibility", "caution", text))
        return findings
