"""A free plate as a 3D solid in spectral elements: its waves and its natural frequencies.

One layer of hexahedra follows the defect's profile. Their nodes are the Gauss-Lobatto points that also integrate,
so the mass is diagonal (Komatitsch and Tromp 1999).
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.polynomial import legendre
from scipy.sparse import diags_array
from torch import Tensor

from zoo.fem.affine import Factorised, ordering_of
from zoo.fem.assembly import Assembly
from zoo.fem.lanczos import lowest_modes
from zoo.fem.rigid import rigid_motions
from zoo_models.defect.physics.plate import Burst, Defect, Plate

_THICKNESS_ORDER = 3


def _lobatto(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [−1, 1], and the Legendre series (terms, nodes) of each node's shape function."""
    top = legendre.Legendre.basis(order)
    nodes = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    return nodes, 2 / (order * (order + 1) * top(nodes) ** 2), np.linalg.inv(legendre.legvander(nodes, order))


class SpectralPlate:
    """Elements of an `order` in the plane, between the `edges` along x and along y."""

    def __init__(
        self, plate: Plate, edges: Sequence[np.ndarray], order: int, defect: Defect | None, device: torch.device
    ) -> None:
        self._plate, self._edges, self._order, self._device = plate, edges, order, device
        rules = [_lobatto(order), _lobatto(order), _lobatto(_THICKNESS_ORDER)]
        (nodes, _, self._shapes), _, (layers, _, _) = rules
        x, y = (one[:-1, None] + np.diff(one)[:, None] * (nodes + 1) / 2 for one in edges)
        x, y = np.broadcast_arrays(x[:, None, :, None, None], y[None, :, None, :, None])
        thickness = plate.thickness - (defect.loss(x, y) if defect else 0 * x)
        positions = np.stack(np.broadcast_arrays(x - x[:, :, :1], y - y[:, :, :, :1], thickness * (layers - 1) / 2), -1)
        positions = positions.reshape(x.shape[0] * x.shape[1], -1, 3)

        i, j = (order * np.arange(len(one) - 1)[:, None] + np.arange(order + 1) for one in edges)
        numbers = np.arange((i.max() + 1) * (j.max() + 1) * len(layers) * 3).reshape(i.max() + 1, j.max() + 1, -1, 3)
        self._numbers, self.size = numbers, numbers.size
        dofs = numbers[i[:, None, :, None], j[None, :, None, :]].reshape(len(positions), -1)
        self._points = np.empty((self.size // 3, 3))
        corners = np.stack([x[:, :, 0, 0, 0], y[:, :, 0, 0, 0], np.zeros(x.shape[:2])], -1)
        self._points[dofs[:, ::3] // 3] = positions + corners.reshape(-1, 1, 3)
        # Elements of one shape share a matrix. Those of the commonest come first.
        _, firsts, kinds, counts = np.unique(
            np.round(positions / plate.thickness, 9) + 0.0,
            axis=0,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        ordered = np.argsort(kinds != counts.argmax(), kind="stable")
        self._common, self._kinds = int(counts.max()), torch.as_tensor(kinds[ordered], device=device)
        self._dofs = torch.as_tensor(dofs[ordered], device=device)
        self._stiffness, self._masses = self._elements(torch.as_tensor(positions[firsts], device=device), rules)
        self.mass = self._assemble(self._masses[self._kinds])

    def _elements(self, positions: Tensor, rules: Sequence[tuple[np.ndarray, ...]]) -> tuple[Tensor, Tensor]:
        """Stiffness (kinds, dofs, dofs) and diagonal mass (kinds, dofs) for nodes at `positions` (kinds, nodes, 3)."""
        slopes = [legendre.legval(nodes, legendre.legder(shapes)).T for nodes, _, shapes in rules]
        factors = [[slope if a == b else np.eye(len(slope)) for b, slope in enumerate(slopes)] for a in range(3)]
        local = positions.new_tensor(np.stack([np.kron(np.kron(a, b), c) for a, b, c in factors], 1))
        jacobian = local @ positions[:, None]
        volumes = jacobian.det() * positions.new_tensor(np.kron(np.kron(rules[0][1], rules[1][1]), rules[2][1]))
        gradients = (torch.linalg.inv(jacobian) @ local).mT.flatten(2)
        # products[a, i, b, j] = ∫ ∂N_a/∂x_i ∂N_b/∂x_j
        products = ((gradients * volumes[..., None]).mT @ gradients).view(len(positions), len(local), 3, len(local), 3)
        shear = self._plate.shear_modulus
        lame = self._plate.density * self._plate.pressure_speed**2 - 2 * shear
        stiffness = lame * products + shear * products.transpose(2, 4)
        stiffness.diagonal(dim1=2, dim2=4).add_(shear * products.diagonal(dim1=2, dim2=4).sum(-1, keepdim=True))
        return stiffness.flatten(3).flatten(1, 2), self._plate.density * volumes.repeat_interleave(3, 1)

    def _assemble(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.size).scatter_add_(0, self._dofs.flatten(), values.flatten())

    def _probes(self, points: np.ndarray, face: int) -> tuple[Tensor, Tensor]:
        """The dofs (points, nodes, 3) around each point on a face, and their weights (points, nodes)."""
        lines, weights = [], []
        for edges, position in zip(self._edges, points.T, strict=True):
            element = np.searchsorted(edges[1:-1], position)
            lines.append(self._order * element[:, None] + np.arange(self._order + 1))
            weights.append(
                legendre.legval(2 * (position - edges[element]) / np.diff(edges)[element] - 1, self._shapes).T
            )
        dofs = self._numbers[lines[0][:, :, None], lines[1][:, None], face].reshape(len(points), -1, 3)
        both = (weights[0][:, :, None] * weights[1][:, None]).reshape(len(points), -1)
        return torch.as_tensor(dofs, device=self._device), self.mass.new_tensor(both)

    def stable_step(self) -> float:
        """2 / ω of the stiffest element, which no mode of the whole exceeds."""
        scale = self._masses.rsqrt()
        return 2 / math.sqrt(torch.linalg.eigvalsh(scale[:, :, None] * self._stiffness * scale[:, None]).max())

    def waves(self, burst: Burst, receivers: np.ndarray, times: np.ndarray, longest_step: float) -> Tensor:
        """The velocity along z (2, receivers, times) on the transducers' face and on the back, by central differences.

        `times` run evenly from 0.
        """
        substeps = math.ceil(times[1] / longest_step)
        step = times[1] / substeps
        source, spread = self._probes(np.array([burst.source]), -1)
        push = (spread[..., None] * spread.new_tensor(burst.force)).flatten()
        (front, weights), (back, _) = self._probes(receivers, -1), self._probes(receivers, 0)
        heard, dofs = torch.stack([front[..., 2], back[..., 2]]), self._dofs.flatten()
        common, others = self._stiffness[self._kinds[0]], self._stiffness[self._kinds[self._common :]]
        displacement, velocity, rate = torch.zeros_like(self.mass), torch.zeros_like(self.mass), step / self.mass
        forces, signals = self.mass.new_empty(self._dofs.shape), []
        for index, pulse in enumerate(burst(step * np.arange((len(times) - 1) * substeps + 1))):
            local = displacement.index_select(0, dofs).view_as(forces)
            torch.mm(local[: self._common], common, out=forces[: self._common])
            torch.bmm(local[self._common :, None], others, out=forces[self._common :, None])
            kick = self._assemble(forces).index_add_(0, source.flatten(), push, alpha=-pulse).mul_(rate)
            if index % substeps == 0:
                signals.append(((velocity[heard] - kick[heard] / 2) * weights).sum(-1))
            displacement.add_(velocity.sub_(kick), alpha=step)
        return torch.stack(signals, -1)

    def frequencies(self, count: int) -> np.ndarray:
        """The first `count` elastic bending frequencies in Hz. Modes that move mostly in the plane are left out."""
        cells, mass = self._dofs[:, ::3] // 3, self.mass.cpu().numpy()
        stiffness = Assembly([cells.cpu().numpy()], len(self._points), 3)([(cells, self._stiffness[self._kinds])])
        motions = rigid_motions(self._points)[:, :3].reshape(-1, 6)
        solved = Factorised(stiffness, diags_array(mass), np.ones(self.size, bool), motions, ordering_of(stiffness))
        wanted = count + 2
        while True:
            values, shapes = lowest_modes(solved.solve, solved.mass, wanted, tolerance=1e-6)
            bending = mass[2::3] @ shapes[2::3] ** 2 > 0.5
            if bending.sum() >= count:
                return np.asarray(np.sqrt(values[bending][:count]) / (2 * np.pi))
            wanted += count


def even_edges(plate: Plate, size: float) -> list[np.ndarray]:
    """Equal elements of at most this size."""
    return [np.linspace(0, side, math.ceil(side / size) + 1) for side in (plate.length, plate.width)]


def graded_edges(plate: Plate, size: float, defect: Defect) -> list[np.ndarray]:
    """Elements of at most this size, with two across the defect and a slim one at each edge for its boundary layer."""
    lines = []
    for side, centre in ((plate.length, defect.x), (plate.width, defect.y)):
        marks = [centre + sign * defect.diameter / 2 for sign in (-1, 0, 1)]
        slim = min(1.5 * plate.thickness, size / 2)
        near = [one for one in (slim, side - slim) if not marks[0] - slim / 2 < one < marks[-1] + slim / 2]
        marks = sorted({0.0, side, *near, *(one for one in marks if slim / 100 < one < side - slim / 100)})
        spans = [np.linspace(a, b, math.ceil((b - a) / size), endpoint=False) for a, b in pairwise(marks)]
        lines.append(np.append(np.concatenate(spans), side))
    return lines
