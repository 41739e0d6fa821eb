"""The plate, the burst and the prior's region that the settings describe."""

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo_models.defect.physics.plate import Burst, Plate

from .cards import DefectSettings


def plate_of(settings: DefectSettings) -> Plate:
    names = ("length", "width", "thickness", "modulus", "density", "poisson")
    return Plate(**{name: getattr(settings, name) for name in names})


def burst_of(settings: DefectSettings) -> Burst:
    if settings.source is None or settings.force is None or settings.burst_frequency is None:
        missing = [name for name in ("source", "force", "burst_frequency") if getattr(settings, name) is None]
        raise InputError(
            f"waves need these settings, which have no default: {', '.join(missing)}. Give them as in "
            "--set source=[0.2,0.1] --set force=[0,0,1] --set burst_frequency=70e3."
        )
    burst = Burst(settings.source, settings.force, settings.burst_frequency, settings.cycles)
    plate = plate_of(settings)
    # Below the lower limit the plate is shorter than two waves, and has no travelling burst.
    lowest = 8 * np.pi * np.sqrt(plate.rigidity / plate.density / plate.thickness) / min(plate.length, plate.width) ** 2
    highest = 0.8 * plate.shear_speed / (2 * plate.thickness) * burst.frequency / burst.above(2)
    if not lowest <= burst.frequency <= highest:
        raise InputError(
            f"burst_frequency {burst.frequency:g} Hz is not between {lowest:.3g} Hz, where two waves fit on this "
            f"plate, and {highest:.3g} Hz, where the burst nears the cut-off of A1 and plate theory ends."
        )
    return burst


def receiver_grid(plate: Plate, count: int) -> np.ndarray:
    """(count² + (count − 1)², 2): a square grid 7.5% in from the edges, and the centres of its cells."""
    corners = np.linspace(0.075, 0.925, count)
    grids = [
        np.stack(np.meshgrid(line, line), -1).reshape(-1, 2) for line in (corners, corners[1:] / 2 + corners[:-1] / 2)
    ]
    return np.round(np.vstack(grids) * [plate.length, plate.width], 9)


class Region:
    """The prior: uniform on the unit cube of x, y, log diameter and log depth. The widest defect just fits.

    Natural frequencies are the same for `images` mirror images of a defect: 8 on a square and otherwise 4.
    """

    def __init__(self, settings: DefectSettings, device: torch.device) -> None:
        margin = settings.diameter_range[1] / 2
        positions = [(margin, side - margin) for side in (settings.length, settings.width)]
        ends = np.vstack([positions, np.log([settings.diameter_range, settings.depth_range])])
        self._low, self._span = (torch.as_tensor(one, device=device) for one in (ends[:, 0], ends[:, 1] - ends[:, 0]))
        self.images = 8 if np.isclose(settings.length, settings.width, rtol=1e-6) else 4

    def defect(self, unit: Tensor) -> Tensor:
        """x, y, diameter and depth (..., 4) in m."""
        values = self._low + self._span * unit
        return torch.cat([values[..., :2], values[..., 2:].exp()], -1)

    def fold(self, unit: Tensor) -> Tensor:
        """The cube, evenly onto the part of it that holds one image of each defect."""
        x, y, size = unit[..., :1], unit[..., 1:2], unit[..., 2:]
        if self.images == 8:
            x, y = x.sqrt(), x.sqrt() * y
        return torch.cat([x / 2, y / 2, size], -1)

    def image(self, unit: Tensor, index: Tensor) -> Tensor:
        """The image number `index` (..., 1), whose bits mirror x, mirror y and exchange the two."""
        x, y, size = unit[..., :1], unit[..., 1:2], unit[..., 2:]
        x, y = torch.where(index % 2 >= 1, 1 - x, x), torch.where(index % 4 >= 2, 1 - y, y)
        return torch.cat([torch.where(index >= 4, y, x), torch.where(index >= 4, x, y), size], -1)
