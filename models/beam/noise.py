"""Measurement noise: given in the table, or inferred as one relative level a quantity."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding
from zoo.model import Draws

_USUAL = {"frequency": 0.005, "mode_shape": 0.02, "deflection": 0.01}
_SPREAD = 0.75


class Noise:
    """σ_i is the table's sigma where it has one, and otherwise η size_i with η ~ LogNormal for each quantity."""

    def __init__(self, data: Table, median: float | None, device: torch.device) -> None:
        missing = np.isnan(data["sigma"])
        self._given = torch.as_tensor(np.where(missing, 0.0, data["sigma"]), device=device)
        self._rows, self._medians = {}, {}
        # A guess at the noise from the low side, to size a reduced basis before any is inferred.
        self._low = np.zeros(len(data))
        for quantity in dict.fromkeys(data["quantity"][missing]):
            rows = missing & (data["quantity"] == quantity)
            self._rows[f"noise_{quantity}"] = self._given.new_tensor(rows)
            self._medians[f"noise_{quantity}"] = median or _USUAL[quantity]
            self._low[rows] = (median or _USUAL[quantity]) / 20
        self._sites = {
            name: dist.LogNormal(self._given.new_tensor(math.log(value)), _SPREAD)
            for name, value in self._medians.items()
        }

    @property
    def inferred(self) -> list[str]:
        return list(self._sites)

    def sample(self) -> dict[str, Tensor]:
        return {name: pyro.sample(name, site) for name, site in self._sites.items()}

    def sigma(self, draws: Draws, size: Tensor) -> Tensor:
        """σ (..., rows), where `size` (..., rows) is what an inferred noise is relative to."""
        sigma = self._given
        for name, rows in self._rows.items():
            sigma = sigma + draws[name][..., None] * rows * size
        return sigma

    def lowest_relative(self, size: np.ndarray) -> np.ndarray:
        """The smallest σ / size (rows,) to be expected."""
        return self._given.cpu().numpy() / size + self._low

    def check(self, draws: Draws) -> list[Finding]:
        findings = []
        for name, median in self._medians.items():
            found = float(draws[name].median())
            if found > median * math.exp(2.5 * _SPREAD):
                text = (
                    f"The {name.removeprefix('noise_').replace('_', ' ')} data fit only with a noise of {found:.1%}, "
                    f"where about {median:.1%} was expected. Check the supports and the mode numbers or positions; "
                    "if the measurements are that noisy, say so with the setting noise or a sigma column."
                )
                findings.append(Finding("Noise", "failed", text))
        return findings
