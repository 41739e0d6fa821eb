"""From the latent variables, through the surrogate, to what each row should read."""

import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.likelihoods.noise import RelativeNoise
from zoo.likelihoods.shapes import Shapes
from zoo.model import Draws
from zoo.surrogates.chaos import Chaos

from .prior import GradedPrior
from .quarter import hertz
from .surrogate import Surrogate


class Forward:
    """`chaos` is the part of the `surrogate` that gives the rows of `data`."""

    def __init__(
        self, data: Table, prior: GradedPrior, surrogate: Surrogate, chaos: Chaos, shapes: Shapes, noise: RelativeNoise
    ) -> None:
        self.data, self.prior, self.surrogate, self.chaos, self.shapes = data, prior, surrogate, chaos, shapes
        self._noise, self.device = noise, chaos.points.device
        self._is_shape, self._size = (torch.as_tensor(one, device=self.device) for one in (shapes.rows, shapes.size))

    def response(self, draws: Draws) -> Tensor:
        """Each row's log λ at a level of 1 Pa, or its deflection in any scale (..., rows)."""
        return self.chaos(self.prior.inputs(draws))

    def observe(self, draws: Draws, response: Tensor) -> tuple[Tensor, Tensor]:
        """The noise-free observations (..., rows) and their σ."""
        frequency = hertz(response + self.prior.log_level(draws), self.prior.settings.density)
        sigma = self._noise(draws, torch.where(self._is_shape, self._size, frequency))
        return torch.where(self._is_shape, self.shapes.fitted(response, sigma), frequency), sigma
