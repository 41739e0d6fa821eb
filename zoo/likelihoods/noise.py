"""Observation noise: independent and normal, with an error common to many rows, or tolerant of outliers."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding

_RELATIVE_LOG_SD = 0.75


class Noise:
    """Independent noise. σ_i is `sigma` (rows,) where that is a number, and otherwise the level of the row's group.

    `groups` (rows,) names each row's group, usually by its quantity. `inferred` lists those that need a level, as
    they first occur unless `order` sorts them. The levels are the model's latent variables, as is their prior.
    """

    def __init__(
        self,
        sigma: np.ndarray,
        groups: np.ndarray,
        device: torch.device,
        order: Callable[[list[str]], Iterable[str]] = list,
    ) -> None:
        missing = np.isnan(sigma)
        self.inferred = list(order(list(dict.fromkeys(groups[missing]))))
        self.unstated = {name: missing & (groups == name) for name in self.inferred}
        self.stated = torch.as_tensor(np.nan_to_num(sigma), dtype=torch.float64, device=device)
        self._members = self.stated.new_tensor(np.reshape([*self.unstated.values()], (len(self.inferred), len(sigma))))

    def sigma(self, levels: Tensor | None, size: Tensor | None = None) -> Tensor:
        """σ (..., rows) from `levels` (..., inferred), which may be relative to `size` (..., rows).

        If nothing is inferred, `levels` is not read and σ is (rows,).
        """
        if not self.inferred:
            return self.stated
        assert levels is not None
        inferred = levels @ self._members
        return self.stated + (inferred if size is None else inferred * size)

    @property
    def names(self) -> list[str]:
        """Of the levels, for a model that has a variable for each."""
        return [f"noise_{group}" for group in self.inferred]

    def levels(self, draws: Mapping[str, Tensor]) -> Tensor | None:
        """(..., inferred), from draws that hold each under its name."""
        return torch.stack([draws[name] for name in self.names], -1) if self.inferred else None


class RelativeNoise(Noise):
    """One level η ~ LogNormal for each quantity, relative to the size of what is measured. Sites: `noise_QUANTITY`.

    The prior's median is `median` if the user gave one, and otherwise what is `usual` for the quantity.
    """

    USUAL: Mapping[str, float] = {"frequency": 0.005, "mode_shape": 0.02, "deflection": 0.01}

    def __init__(
        self, data: Table, median: float | None, device: torch.device, usual: Mapping[str, float] = USUAL
    ) -> None:
        super().__init__(data["sigma"], data["quantity"], device)
        self._medians = [median or usual[quantity] for quantity in self.inferred]
        self._priors = [dist.LogNormal(self.stated.new_tensor(math.log(m)), _RELATIVE_LOG_SD) for m in self._medians]

    def sample(self) -> dict[str, Tensor]:
        return {name: pyro.sample(name, prior) for name, prior in zip(self.names, self._priors, strict=True)}

    def __call__(self, draws: Mapping[str, Tensor], size: Tensor) -> Tensor:
        """σ (..., rows), where `size` (..., rows) is what an inferred level is relative to."""
        return self.sigma(self.levels(draws), size)

    def lowest_relative(self, size: Any) -> np.ndarray:
        """The smallest σ / size (rows,) to be expected, which sizes a reduced basis before any level is inferred."""
        return self.stated.cpu().numpy() / size + np.array(self._medians) / 20 @ self._members.cpu().numpy()

    def check(self, draws: Mapping[str, Tensor]) -> list[Finding]:
        findings = []
        for quantity, name, median in zip(self.inferred, self.names, self._medians, strict=True):
            found = float(draws[name].median())
            if found > median * math.exp(2.5 * _RELATIVE_LOG_SD):
                text = (
                    f"The {quantity.replace('_', ' ')} data fit only with a noise of {found:.1%}, "
                    f"where about {median:.1%} was expected. Check the supports and the mode numbers or positions; "
                    "if the measurements are that noisy, say so with the setting noise or a sigma column."
                )
                findings.append(Finding("Noise", "failed", text))
        return findings


def without_common_error(residuals: Tensor, direction: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For r = a d + e with standard normal a and e, where `residuals` r and `direction` d are (..., rows).

    Returns r − â d (..., rows), the most probable â (..., 1), and its precision p = 1 + d·d (..., 1). With a integrated
    out, −2 log p(r) = |r − â d|² + â² + log p + rows log 2π.
    """
    precision = 1 + direction.square().sum(-1, keepdim=True)
    best = (residuals * direction).sum(-1, keepdim=True) / precision
    return residuals - best * direction, best, precision


@dataclass(frozen=True)
class HeavyTails:
    """Student's t: `count` normal residuals whose variances share an unknown inverse-gamma factor.

    A count of 1 tolerates single outliers, and a count of all rows integrates out their noise level. With ν = `freedom`
    and the sum of squares s,  log p = log_normaliser − (ν + count) log(1 + s/ν) / 2 − count log(2π) / 2.
    """

    count: float = 1.0
    freedom: int = 4

    def softening(self, squares: Tensor) -> Tensor:
        """The factor on normal residuals that turns their sum of `squares` into that of the t, for least squares."""
        squares = squares + 1e-12
        return ((self.freedom + self.count) * (squares / self.freedom).log1p() / squares).sqrt()

    def scale(self, squares: Tensor) -> Tensor:
        """The factor on the residuals' standard deviation that their sum of `squares` suggests."""
        return ((self.freedom + squares) / (self.freedom + self.count)).sqrt()

    @property
    def log_normaliser(self) -> float:
        gammas = math.lgamma((self.freedom + self.count) / 2) - math.lgamma(self.freedom / 2)
        return gammas - self.count / 2 * math.log(self.freedom / 2)

    def sample(self, like: Tensor) -> Tensor:
        """Independent draws in the shape of `like`, each with a factor of its own."""
        normal = like.new_empty(1 + self.freedom, *like.shape).normal_()
        return normal[0] / normal[1:].square().mean(0).sqrt()
