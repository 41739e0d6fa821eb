"""What the modal and the static beam share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding, judge
from zoo.likelihoods.noise import RelativeNoise
from zoo.model import Draws, Field, Model, Predictive
from zoo.numerics.thinning import at_most

from .cards import BeamSettings
from .prior import BeamPrior

SNAPSHOTS = 30
_CHECKED_DRAWS = 12
_STEP = 1.001


def symmetric(settings: BeamSettings, attached: Sequence[tuple[float, float]]) -> bool:
    """Whether the supports and the (x, amount) pairs look the same from both ends."""
    mirrored = sorted((settings.length - x, amount) for x, amount in attached)
    alike = np.allclose(sorted(attached), mirrored, rtol=1e-9, atol=1e-9 * settings.length)
    return settings.ends[0] == settings.ends[1] and alike


class BeamModel(Model):
    settings: BeamSettings
    spans: ClassVar[Mapping[str, str]] = {"length": "x"}
    prior: BeamPrior
    noise: RelativeNoise
    # Why the data cannot tell the field from its mirror image and what would, or "" if they can.
    mirror_cause: str

    @abstractmethod
    def _expected(self, draws: Draws, *, reduced: bool) -> tuple[Tensor, Tensor]:
        """The noise-free observations (..., rows) and their σ."""

    @abstractmethod
    def _uniform_response(self, settings: Any, data: Table) -> float:
        """The log of the overall size of what a uniform beam, on a coarse mesh, gives for the data."""

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """The change of a uniform beam's modulus that makes up for each setting's. Of point masses and loads it is
        the amounts that change."""
        settings = self.settings
        names = settings.exact_settings().keys() & type(settings).model_fields.keys()

        def rise(name: str) -> float:
            value = getattr(settings, name)
            if name == "length":
                varied = settings.varied_at((name,), value * _STEP)
            else:
                scaled = (
                    tuple((x, amount / _STEP) for x, amount in value) if isinstance(value, tuple) else value / _STEP
                )
                varied = settings.model_copy(update={name: scaled})
            change = self._uniform_response(varied, self.stretched(self.data, name, _STEP)) - centre
            return change if name == "length" else -change

        centre = self._uniform_response(settings, self.data)
        stiffer = rise("modulus")
        return {name: round(-rise(name) / stiffer, 2) for name in names} if abs(stiffer) > 1e-9 else {}

    def _check_rows(self, rows: Table) -> None:
        length = self.settings.length
        outside = (rows["x"] < -1e-9 * length) | (rows["x"] > (1 + 1e-9) * length)
        rows.refuse(outside, f"x = {{x:g}} m is not on the beam, which runs from 0 to {length:g} m.")

    def _check_data(self) -> None:
        self._check_rows(self.data)
        self.data.require_one_specimen()

    def predictive(self, draws: Draws) -> Predictive:
        return Predictive.normal(*self._expected(draws, reduced=self.settings.reduced))

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        return self.prior.parameters(draws) | {name: draws[name] for name in (*self.noise.names, "level", "xi")}

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.prior.fields(draws)

    def mirror(self, draws: Draws) -> Draws | None:
        return {**draws, "xi": draws["xi"] * self.prior.field.mirror_signs()} if self.mirror_cause else None

    def state(self) -> dict[str, Tensor]:
        return self.prior.field.state()

    def check(self, draws: Draws) -> list[Finding]:
        findings = self.prior.check(draws) + self.noise.check(draws)
        if self.mirror_cause:
            text = f"The data cannot tell the field from its mirror image, so the band covers both. {self.mirror_cause}"
            findings.append(Finding("Mirror image", "caution", text))
        if self.settings.reduced:
            some = at_most(draws, _CHECKED_DRAWS)
            full, sigma = self._expected(some, reduced=False)
            error = float(torch.max((self._expected(some, reduced=True)[0] - full).abs() / sigma))
            measured = (
                f"On {len(full)} of the draws the reduced basis differs from the full finite element model by at "
                f"most {error:.1g} of the noise."
            )
            findings.append(
                judge("Reduced basis", error < 0.2, measured, "Lower basis_tolerance, or set reduced=false.")
            )
        return findings
