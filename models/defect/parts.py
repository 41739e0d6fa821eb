"""The separate parts of the posterior, laid over each other so that no sampler has to cross between them."""

from abc import ABC, abstractmethod

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.model import Draws

from .boxes import Boxes
from .forward import Frequencies
from .specimen import Region

_BATCH = 256


def local_coordinates(site: Tensor) -> Tensor:
    """Standard normal → uniform between −1 and 1."""
    return torch.erf(site / 2**0.5)


class Parts(ABC):
    """Each part maps the same local coordinates (4,) to a defect. The site `local` holds those, and `part` chooses.

    `log_volumes` (parts,) are the logarithms of the parts' shares of the prior.
    """

    log_volumes: Tensor

    def __init__(self, region: Region, device: torch.device) -> None:
        self._region = region
        self._normal = dist.Normal(*torch.tensor([0.0, 1.0], dtype=torch.float64, device=device))

    def sample_local(self) -> Tensor:
        return local_coordinates(pyro.sample("local", self._normal.expand([4]).to_event(1)))

    def _sample_uniform(self) -> Tensor:
        """(1,), between 0 and 1."""
        return self._normal.cdf(pyro.sample("part", self._normal))[None]

    @abstractmethod
    def change(self, local: Tensor) -> Tensor:
        """What each part's defect does to the rows: (..., 4) → (..., parts, rows)."""

    @abstractmethod
    def sample_defect(self, local: Tensor, log_masses: Tensor) -> Tensor:
        """The defect (4,) of one part, which is chosen with a probability in proportion to its mass (parts,)."""

    @abstractmethod
    def chosen_change(self, draws: Draws) -> Tensor:
        """What each draw's own defect does to the rows (draws, rows)."""


class MirrorImages(Parts):
    """For frequencies alone. All images change them alike, so they count as one part, which is the whole prior."""

    def __init__(self, region: Region, frequencies: Frequencies) -> None:
        super().__init__(region, frequencies.intact.device)
        self._frequencies, self.log_volumes = frequencies, frequencies.intact.new_zeros(1)

    def change(self, local: Tensor) -> Tensor:
        return self._frequencies.change(self._region.defect(self._region.fold((local + 1) / 2)))[..., None, :]

    def sample_defect(self, local: Tensor, log_masses: Tensor) -> Tensor:
        region = self._region
        index = (self._sample_uniform() * region.images).floor().clamp(max=region.images - 1)
        return region.defect(region.image(region.fold((local + 1) / 2), index))

    def chosen_change(self, draws: Draws) -> Tensor:
        return torch.cat([self._frequencies.change(some) for some in draws["defect"].split(_BATCH)])


class Peaks(Parts):
    """With waves: a box about each peak of the likelihood. The site `box` marks the chosen one with a 1."""

    def __init__(self, region: Region, boxes: Boxes) -> None:
        super().__init__(region, boxes.low.device)
        self._boxes, self.log_volumes = boxes, boxes.log_volumes()

    def change(self, local: Tensor) -> Tensor:
        return self._boxes.change(local)

    def sample_defect(self, local: Tensor, log_masses: Tensor) -> Tensor:
        chosen = torch.ones_like(log_masses)
        if len(self._boxes) > 1:
            passed = (log_masses.detach().softmax(0).cumsum(0)[:-1] < self._sample_uniform()).to(log_masses)
            chosen = torch.cat([chosen[:1], passed]) - torch.cat([passed, 0 * chosen[:1]])
        return self._region.defect(pyro.deterministic("box", chosen) @ self._boxes.points(local))

    def chosen_change(self, draws: Draws) -> Tensor:
        pairs = zip(local_coordinates(draws["local"]).split(_BATCH), draws["box"].split(_BATCH), strict=True)
        return torch.cat([(self.change(local) * box[..., None]).sum(1) for local, box in pairs])
