"""The prior of the modulus, in the coordinates of a surrogate that may have been trained for another prior."""

import math

import pyro
import pyro.distributions as dist
import torch
from scipy.stats import chi2
from torch import Tensor

from zoo.fields.line import LineField
from zoo.findings import Finding
from zoo.likelihoods.level import check_level
from zoo.model import Draws, Field
from zoo.surrogates.recycling import field_error, transformation

from .cards import GradedSettings
from .profiles import GRID, REPORTED, WEIGHTS, relative_modulus
from .whitening import Whitening

USUAL_TERMS = 10
# An inferred correlation length is log-uniform between these multiples of the length.
_RANGE = (0.25, 4.0)


def expansion(settings: GradedSettings, terms: int, device: torch.device, saved: Draws | None = None) -> LineField:
    given, length = settings.correlation_length or settings.length, settings.length
    reach = (_RANGE[0] * length, _RANGE[1] * length) if given == "infer" else given
    return LineField(settings.kernel, length, reach, terms=terms, retained=1.0, device=device, saved=saved)


def scaled_basis(settings: GradedSettings, field: LineField) -> Tensor:
    """s √λ_k φ_k (terms, grid)."""
    return settings.variation * field.basis(GRID * settings.length)


class GradedPrior:
    """E = E₀ exp(s₀ level) exp(g), or E₀ exp(s₀ level) (1 + g) for "gaussian", with level ~ N(0, 1).

    g is the `field`'s expansion with coefficients xi ~ N(0, I), projected on the surrogate's `reference` functions
    (terms, grid). So the modulus that is reported is the very one that the surrogate sees.
    """

    def __init__(self, settings: GradedSettings, modulus: float, field: LineField, reference: Tensor) -> None:
        self.settings, self._modulus, self.field, self._reference = settings, modulus, field, reference
        self._target, self._weights = scaled_basis(settings, field), reference.new_tensor(WEIGHTS)
        self._transformation = transformation(reference, self._target, self._weights)
        zero = reference.new_zeros(())
        self._level, self._xi = dist.Normal(zero, 1.0), dist.Normal(zero, 1.0).expand([field.terms]).to_event(1)
        self._log_length = dist.Uniform(*(zero + math.log(bound * settings.length) for bound in _RANGE))
        self._eye = torch.eye(1 + field.terms, dtype=torch.float64, device=reference.device)

    def sample(self, whitening: Whitening | None) -> dict[str, Tensor]:
        """With a `whitening` the correlation length is inferred. Then xi is standard normal only on average over it."""
        if whitening is None:
            return {"level": pyro.sample("level", self._level), "xi": pyro.sample("xi", self._xi)}
        length = pyro.sample("log_correlation_length", self._log_length).exp()
        root = torch.nn.functional.pad(self.field.mixed(self._eye[1:, 1:], length), (1, 0))
        both = whitening.sample(torch.cat([self._eye[:1], root]))
        return {"level": pyro.deterministic("level", both[0]), "xi": pyro.deterministic("xi", both[1:])}

    def inputs(self, draws: Draws) -> Tensor:
        """The surrogate's ξ (..., its terms)."""
        return draws["xi"] @ self._transformation

    def log_level(self, draws: Draws) -> Tensor:
        """log(E₀) + s₀ level, as (..., 1)."""
        return math.log(self._modulus) + self.settings.level_variation * draws["level"][..., None]

    def _along(self, draws: Draws) -> Tensor:
        return self.log_level(draws).exp() * relative_modulus(self.inputs(draws) @ self._reference, self.settings.prior)

    def fields(self, draws: Draws) -> dict[str, Field]:
        return {"modulus": Field(GRID[REPORTED] * self.settings.length, self._along(draws)[:, REPORTED])}

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        found = {"mean_modulus": self._along(draws) @ self._weights}
        if "log_correlation_length" in draws:
            found["correlation_length"] = draws["log_correlation_length"].exp()
        return found

    def check(self, draws: Draws) -> list[Finding]:
        kept = 1 - field_error(self._reference, self._target, self._weights, self.field.retained()) ** 2
        text = f"The surrogate's {len(self._reference)} terms hold {kept:.2%} of the field's prior variance."
        advice = "The band leaves out the finer detail: train a surrogate with more terms."
        findings = [
            Finding("Expansion", "passed", text) if kept > 0.98 else Finding("Expansion", "caution", f"{text} {advice}")
        ]
        findings += check_level(draws["level"], self._modulus)
        if float(draws.get("standard", draws["xi"]).square().sum(-1).mean()) > chi2.isf(1e-4, self.field.terms):
            text = (
                "The data ask for a field that varies far more than the prior allows. Check the supports, dimensions, "
                "mode numbers and positions; if they are right, raise variation or lower correlation_length."
            )
            findings.append(Finding("Prior", "failed", text))
        return findings
