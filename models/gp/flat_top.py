"""A flat-top prior, under which the most probable value is the most likely one."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

_TAILS = math.sqrt(2 * math.pi)


class FlatTop(TorchDistribution):
    """Flat within `half` of `centre`, and falling as a standard normal beyond.

    Unlike a uniform prior it has no bound, so a likelihood that rises for ever still gives a proper maximum.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(self, centre: Tensor, half: float) -> None:
        self.centre, self.half = centre, half
        super().__init__(centre.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return -((value - self.centre).abs() - self.half).relu().square() / 2 - math.log(2 * self.half + _TAILS)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        empty = self.centre.new_empty(*sample_shape, *self.centre.shape)
        size, normal = torch.rand_like(empty) * (self.half + _TAILS / 2), torch.randn_like(empty)
        return self.centre + normal.sign() * torch.where(size < self.half, size, self.half + normal.abs())
