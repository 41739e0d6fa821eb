"""The beam as a solid. Symmetry leaves a quarter of its section to mesh, and only bending to compute."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError

from .block import Block
from .cards import GradedSettings

_MOST_BAND_ENTRIES = 1e8


def usual_elements(settings: GradedSettings) -> tuple[int, int, int]:
    """About as long as the beam is high, and not much wider or higher than long."""
    along = min(max(round(settings.length / settings.height), 40), 120)
    step = settings.length / along
    return along, math.ceil(settings.width / 2 / (1.5 * step)), math.ceil(settings.height / 2 / (2 * step))


def hertz(log_eigenvalues: Tensor, density: float) -> Tensor:
    """f from log λ, where λ = ρ ω²."""
    return (log_eigenvalues / 2).exp() / (2 * math.pi * math.sqrt(density))


class Quarter:
    """The part of the beam on one side of its centre line and above its mid-plane.

    With a modulus that varies along x alone, bending is symmetric about the centre line (u_y = 0 there) and
    antisymmetric about the mid-plane (u_x = u_y = 0). That is exact, and it rules out torsion, stretching and
    sideways bending, so no mode needs tracking. A clamp fixes its whole end face, and a pin that face's u_z.
    """

    def __init__(self, settings: GradedSettings, elements: tuple[int, int, int]) -> None:
        self._settings, self.elements = settings, elements
        along, across, through = (2 * count + 1 for count in elements)
        if 3 * along * (3 * across * through) ** 2 > _MOST_BAND_ENTRIES:
            raise InputError(f"a mesh of {list(elements)} elements is too large for the memory: lower elements.")
        sizes = settings.length, settings.width / 2, settings.height / 2
        self.block = Block(sizes, elements, settings.poisson, self._constrained)
        self._top = np.arange(len(self.block.points)).reshape(along, across, through)[..., -1]

    def _constrained(self, points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        constrained = np.stack([z == 0, (y == 0) | (z == 0), np.zeros(len(x), bool)], 1)
        for face, end in zip((x == 0, x == x.max()), self._settings.ends, strict=True):
            constrained[face] |= [end == "clamped", end == "clamped", end != "free"]
        return constrained

    def modes(self, modulus: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """λ = ρ ω² (count,) and u_z (count, top nodes) for one modulus (stations,).

        A shape has a root mean square of 1 and is positive in its first lobe, so it is smooth in the modulus.
        """
        values, vectors = self.block.modes(modulus, count)
        shapes = vectors[torch.as_tensor(3 * self._top + 2, device=vectors.device)].permute(2, 0, 1)
        shapes = shapes / shapes.square().mean((1, 2), keepdim=True).sqrt()
        line = shapes.detach().mean(2)
        if (plate_like := line.square().mean(1) < 0.5).any():
            mode = int(plate_like.to(torch.uint8).argmax()) + 1
            raise InputError(f"mode {mode} of this specimen bends across its width, as in a plate. Use lower modes.")
        first_lobe = (line.abs() > 0.1).to(torch.uint8).argmax(1, keepdim=True)
        return values, shapes.flatten(1) * line.gather(1, first_lobe).sign()

    def outputs(self, modulus: Tensor, count: int) -> Tensor:
        """`modes` as one vector, which the surrogate learns: for each mode, log λ and then its shape."""
        values, shapes = self.modes(modulus, count)
        return torch.cat([values.log()[:, None], shapes], 1).flatten()

    @staticmethod
    def size(elements: tuple[int, int, int], count: int) -> int:
        """The length of `outputs`."""
        return count * (1 + (2 * elements[0] + 1) * (2 * elements[1] + 1))

    def mesh_error(self, count: int, device: torch.device) -> Tensor:
        """What a uniform beam's `outputs` lack: twice their change with elements half as long, as at first order."""
        finer = Quarter(self._settings, (2 * self.elements[0], *self.elements[1:]))
        fine, coarse = (
            one.outputs(torch.ones(len(one.block.stations), dtype=torch.float64, device=device), count).view(count, -1)
            for one in (finer, self)
        )
        shapes = fine[:, 1:].unflatten(1, finer._top.shape)[:, ::2].flatten(1)
        shapes = shapes / shapes.square().mean(1, keepdim=True).sqrt()
        return 2 * (torch.cat([fine[:, :1], shapes], 1) - coarse).flatten()

    def reader(self, rows: Table, device: torch.device) -> Callable[[Tensor], Tensor]:
        """The linear map from `outputs` (..., size) to each row's log λ or deflection (..., rows)."""
        is_shape, settings = rows["quantity"][:, None] == "mode_shape", self._settings
        x, off_centre = np.nan_to_num([rows["x"], np.abs(rows["y"] - settings.width / 2)])
        weights = self.block.probes(np.stack([x, off_centre, np.full(len(x), settings.height / 2)], 1))
        on_top = weights[:, self._top.ravel()]  # nine nodes in every row
        entries = self.size(self.elements, 1) * (rows["mode"].astype(int)[:, None] - 1) + is_shape * (
            1 + on_top.indices.reshape(-1, 9)
        )
        shares = np.where(is_shape, on_top.data.reshape(-1, 9), np.eye(9)[0])
        pairs = list(zip(*(torch.as_tensor(one.T.copy(), device=device) for one in (entries, shares)), strict=True))
        return lambda outputs: reduce(torch.add, (outputs[..., entry] * share for entry, share in pairs))

    def von_mises(self, modulus: np.ndarray, *, tip_force: float = 0.0, line_load: float = 0.0) -> np.ndarray:
        """The largest stress (stations,) over each section, under a force (N) spread over the face x = length and a
        uniform load (N/m) spread through the volume."""
        block, area = self.block, self._settings.width * self._settings.height
        volumes = block.mass @ np.tile([0.0, 0.0, 1.0], len(block.points))
        # On a uniform mesh the nodes of a face share its area as they share the volume.
        face = volumes * np.repeat(block.points[:, 0] == block.points[-1, 0], 3)
        load = line_load / area * volumes + tip_force / 4 * face / face.sum()
        stress = block.stresses(modulus, block.solve(modulus, load))
        normal, shear = stress[..., :3], stress[..., 3:]
        squares = np.square(normal - np.roll(normal, 1, -1)).sum(-1) / 2 + 3 * np.square(shear).sum(-1)
        return np.asarray(np.sqrt(squares).max(1))
