"""What a model of measurements needs of a structure, whatever describes it."""

from abc import ABC, abstractmethod

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.data.table import Table
from zoo.fem.affine import AffineSystem, Solved
from zoo.findings import Finding
from zoo.model import Draws, Field


class Structure(ABC):
    """An affine `system` whose coefficients follow from standard normal unknowns θ (..., size).

    sites: the names and sizes of θ's parts. Those that a search over a few unknowns can do without come last.
    """

    system: AffineSystem
    total_mass: float

    def __init__(self, sites: dict[str, int], device: torch.device) -> None:
        self.device, self.sites = device, {name: size for name, size in sites.items() if size}
        self.size = sum(sites.values())
        self.centre = torch.zeros(self.size, dtype=torch.float64, device=device)
        self._priors = {name: dist.Normal(part, 1.0).to_event(1) for name, part in self.split(self.centre).items()}

    def sample(self) -> Tensor:
        return torch.cat([pyro.sample(name, prior) for name, prior in self._priors.items()], -1)

    def joined(self, draws: Draws) -> Tensor:
        return torch.cat([draws[name] for name in self.sites], -1)

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.sites, theta.split(list(self.sites.values()), -1), strict=True))

    @abstractmethod
    def coefficients(self, theta: Tensor) -> Tensor:
        """The system's parameters (..., parameters)."""

    def solved(self, theta: Tensor) -> Solved:
        """The full model at one θ, with no approximation."""
        return self.system.at(self.coefficients(theta).cpu().numpy())

    def without_field(self) -> "Structure":
        """The same with only the first of the unknowns."""
        return self

    @abstractmethod
    def sensors(self, rows: Table) -> tuple[csr_array, np.ndarray]:
        """P (sensors, unknowns), which reads a displacement at the distinct sensors of these rows, and each row's."""

    @abstractmethod
    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """What a run reports, for θ (draws, size)."""

    def fields(self, theta: Tensor) -> dict[str, Field]:
        return {}

    @abstractmethod
    def check(self, theta: Tensor) -> list[Finding]: ...

    def state(self) -> dict[str, Tensor]:
        return {}
