"""A strut as a solid of trilinear hexahedra (section 3.1 of the paper), seen from its centre line."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from zoo.fem.elements import Solid
from zoo.fem.materials import isotropic
from zoo.fem.primitives import grid_cells

from .layers import layer_stiffness, move_end
from .modes import Response

# Element matrices are computed for about this many elements at once, which stays within the processor's cache.
_BATCH = 500


def layers(nodes: Tensor, elasticity: Tensor) -> Iterator[Tensor]:
    """The stiffness of each layer between the planes of `nodes` (planes, around, rings, 3)."""
    around, rings = nodes.shape[1:3]
    step = max(1, _BATCH // (around * (rings - 1)))
    numbers = np.arange((step + 1) * around * rings).reshape(-1, around, rings)
    cells = torch.as_tensor(grid_cells(np.concatenate([numbers, numbers[:, :1]], 1)), device=nodes.device)
    cells = cells.unflatten(0, (step, -1))
    dofs = Solid(nodes, cells[0]).dofs
    for start in range(0, len(nodes) - 1, step):
        part = nodes[start : start + step + 1]
        elements = Solid(part.reshape(-1, 3), cells[: len(part) - 1].flatten(0, 1)).stiffness(elasticity)
        for layer in elements.unflatten(0, (len(part) - 1, -1)):
            yield layer_stiffness(layer, dofs, 6 * around * rings)


def _rigid(arms: Tensor) -> Tensor:
    """R (..., 3, 6), which gives the displacement t + ω × arm of the motion (t, ω)."""
    unit = torch.eye(3, dtype=arms.dtype, device=arms.device).expand(*arms.shape, 3)
    return torch.cat([unit, torch.linalg.cross(unit, arms[..., None].expand_as(unit), dim=-2)], -1)


def _area_shares(nodes: Tensor) -> Tensor:
    """The share (planes, nodes of a plane) of its section's area that each node stands for."""
    ahead = nodes.roll(-1, 1)
    quarters = torch.linalg.cross(ahead[:, :, 1:] - nodes[:, :, :-1], ahead[:, :, :-1] - nodes[:, :, 1:]).norm(dim=-1)
    sides = quarters + quarters.roll(1, 1)
    areas = (torch.nn.functional.pad(sides, (0, 1)) + torch.nn.functional.pad(sides, (1, 0))).flatten(1)
    return areas / areas.sum(1, keepdim=True)


def solve_solid(nodes: Tensor, modulus: float, poisson: float, motions: Tensor, x: np.ndarray) -> Response:
    """Clamp x = 0, and move the other end as a rigid body by each of `motions` (modes, 6) about the x axis's end.

    The centre line moves as the rigid motion that best fits each section, about that section's own centroid.
    """
    points = nodes.flatten(1, 2)
    end = _rigid(points[-1] * nodes.new_tensor([0, 1, 1])).flatten(0, 1)
    displacements, forces = move_end(layers(nodes, isotropic(nodes.new_tensor(modulus), poisson)), end @ motions.T)

    shares = _area_shares(nodes)[..., None]
    rigid = _rigid(points - (shares * points).sum(1, keepdim=True))
    weighted = (shares[..., None] * rigid).flatten(1, 2).mT
    line = torch.linalg.solve(weighted @ rigid.flatten(1, 2), weighted @ displacements)
    return Response(_interpolate(x, points[:, 0, 0], line.permute(2, 1, 0)), forces.T @ end)


def _interpolate(x: np.ndarray, planes: Tensor, line: Tensor) -> Tensor:
    """`line` (modes, 6, planes) at x, linearly. The deflections also get the curvature of the rotations."""
    positions, planes = planes.new_tensor(x), planes.contiguous()
    left = (torch.searchsorted(planes, positions) - 1).clamp(0, len(planes) - 2)
    thickness = planes.diff()[left]
    share = (positions - planes[left]) / thickness
    values = torch.lerp(line[..., left], line[..., left + 1], share)
    sag = (line[..., left + 1] - line[..., left]) * thickness * share * (1 - share) / 2
    values[:, 1] -= sag[:, 5]
    values[:, 2] += sag[:, 4]
    return values
