"""The oscillator's stiffness without linearising in it.

The augmented filter takes a product of the stiffness and the motion to first order. Where the force noise is large
beside the sensor's, that drags the stiffness down a little at every sample. Given κ the oscillator is linear, so one
batch of plain Kalman filters gives κ's exact posterior on a grid.
"""

import torch
from torch import Tensor

from zoo.model import Draws

from .filter import Filter

_POINTS, _REACH, _MOST_GRIDS = 41, 10.0, 4
# In exact standard deviations. Below it the filter's own estimate stands, as it does on the bar and the plate.
_HARMLESS = 1.0


def corrected_material(filter: Filter, hyper: Draws, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor] | None:
    """κ's exact mean (1,) and sd (1, 1), if they contradict the filter's `mean` and `root`."""
    if filter.case.axes or filter.members or not filter.settings.update_material:
        return None
    steps = torch.linspace(-_REACH, _REACH, _POINTS, dtype=mean.dtype, device=mean.device)
    centre, sd, batch = mean[0], root.norm(), {name: value.expand(_POINTS) for name, value in hyper.items()}
    for _ in range(_MOST_GRIDS):
        grid = centre + sd * steps
        log_likelihood = filter.run(batch, filter.given_material(grid))[1].log_likelihood.nan_to_num(-torch.inf)
        weights = (log_likelihood - (grid / filter.settings.variation).square() / 2).softmax(0)
        centre = weights @ grid
        if weights[0] + weights[-1] < 1e-3:
            sd = (weights @ (grid - centre).square()).sqrt().clamp(min=sd / 4)
            return (centre[None], sd[None, None]) if (centre - mean[0]).abs() > _HARMLESS * sd else None
        sd = 1.5 * sd
    return None
