"""Natural frequencies of a free plate with a defect: batched, and differentiable in the defect's four parameters."""

import math

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.polynomial.chebyshev import chebder, chebvander
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from zoo.fem.eigenpairs import largest_eigenpairs
from zoo.numerics import chebyshev
from zoo_models.defect.physics.mindlin import FIELDS, Line, families
from zoo_models.defect.physics.plate import Plate, hann
from zoo_models.defect.physics.scatterer import CIRCULAR, Disc, Scatterer, polar_interpolation

_SHEAR_FACTOR = 5 / 6
_FURTHER_MODES = 10
_NODES = 7
_DIAMETERS, _DEPTHS = 5, 8
_REPEATED = 1e-6


def intact_modes(plate: Plate, count: int) -> tuple[np.ndarray, np.ndarray]:
    """ω² (modes,) of at least the first `count` elastic bending modes, and their deflections as Chebyshev series.

    The series (modes, terms in x, terms in y) have unit modal mass. A repeated frequency is never cut in two.
    """
    wavenumber = math.sqrt(4 * math.pi * count / (plate.length * plate.width))
    along, across = (Line.polynomials(side, int(wavenumber * side / 2) + 14) for side in (plate.length, plate.width))
    squares, shapes = [], []
    for family in families(plate, along, across, _SHEAR_FACTOR, bending=True):
        lowest = family.shapes[:, : count + 4].T
        whole = np.zeros((len(lowest), FIELDS * len(along) * len(across)))
        whole[:, family.dofs] = lowest
        squares.append(family.squares[: len(lowest)])
        shapes.append(whole.reshape(len(lowest), FIELDS, len(along), len(across))[:, 0])
    values = np.concatenate(squares)
    elastic = values.argsort()[3:]
    kept = elastic[values[elastic] <= values[elastic[count - 1]] * (1 + _REPEATED)]
    return values[kept], along.chebyshev() @ np.concatenate(shapes)[kept] @ across.chebyshev().T


def _weakening(plate: Plate, diameters: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The static T (diameters, depths, nodes², nodes²) for a deflection on the grid, times diameter² / depth."""
    disc = Disc(_NODES - 1, _NODES)
    scatterer = Scatterer(plate, _SHEAR_FACTOR, disc, np.zeros(1))
    same = np.eye(_NODES)
    slope = chebvander(disc.nodes, _NODES - 2) @ chebder(chebyshev.coefficients(same, 1))
    table = np.zeros((len(diameters), len(depths), _NODES**2, _NODES**2))
    for i, diameter in enumerate(diameters):
        # The modes meet the defect with ψ = −∇w. In a thin plate, any error in their own ψ would pass for shear.
        bending = [np.kron(same, same), -2 / diameter * np.kron(slope, same), -2 / diameter * np.kron(same, slope)]
        series = np.tensordot(CIRCULAR[:, :3], disc.projection @ np.stack(bending), 1).reshape(-1, _NODES**2)
        met = np.vstack([series, np.zeros(_NODES**2)])[np.moveaxis(disc.slots, -1, 0)]
        for j, depth in enumerate(depths):
            forces = (scatterer(diameter, depth)[0] @ met).reshape(-1, _NODES**2)
            table[i, j] = (met.reshape(-1, _NODES**2).conj().T @ forces).real * diameter**2 / depth
    return table


def _lightening(plate: Plate) -> np.ndarray:
    """The change in mass (nodes², nodes²) for a deflection on the grid, over diameter² depth."""
    rho, weights = legendre.leggauss(2 * _NODES)
    rho, angle = (rho + 1) / 2, np.linspace(0, 2 * np.pi, 4 * _NODES, endpoint=False)
    values = polar_interpolation(_NODES, rho, angle)
    volumes = np.repeat(hann(rho) * rho * weights * np.pi / 4 / len(angle), len(angle))
    return np.asarray(-plate.density * (values.T * volumes) @ values)


class PlateModes:
    """The first `count` bending modes, for defects (..., 4) within the ranges of `diameters` and `depths`.

    In the intact plate's modes Φ, whose ω² are Λ, the flexibility is Λ⁻¹ − Λ⁻¹ ΦᵀTΦ Λ⁻¹ and the mass I + ΦᵀΔMΦ.
    T is the defect's static answer in an unbounded plate, so it holds the local deformation that no low mode has.
    It is interpolated over diameter and depth. `intact` (count,) are the intact plate's frequencies in Hz.
    """

    def __init__(
        self,
        plate: Plate,
        count: int,
        diameters: tuple[float, float],
        depths: tuple[float, float],
        device: torch.device,
    ) -> None:
        def tensor(values: object) -> Tensor:
            return torch.as_tensor(values, dtype=torch.float64, device=device)

        squares, shapes = intact_modes(plate, count + _FURTHER_MODES)
        self.count, self.intact = count, tensor(np.sqrt(squares[:count]) / (2 * np.pi))
        self._thickness, self._sides = plate.thickness, tensor([plate.length, plate.width])
        # T is smooth in the logarithms of the diameter and of the thickness that remains.
        ends = np.log([diameters, plate.thickness - np.array(depths)])
        middle, half = ends.mean(1), np.diff(ends)[:, 0] / 2
        sizes = [np.exp(middle[i] + half[i] * chebyshev.nodes(n)) for i, n in enumerate((_DIAMETERS, _DEPTHS))]
        table = chebyshev.coefficients(_weakening(plate, sizes[0], plate.thickness - sizes[1]), 2)
        self._middle, self._half = tensor(middle), tensor(half)
        self._weakening, self._lightening = tensor(table.reshape(_DIAMETERS * _DEPTHS, -1)), tensor(_lightening(plate))
        self._squares, self._nodes = tensor(squares), tensor(chebyshev.nodes(_NODES))
        self._terms = shapes.shape[1:]
        self._shapes = tensor(shapes.transpose(1, 0, 2).reshape(shapes.shape[1], -1))
        self._identity = tensor(np.eye(len(squares)))

    def _matrix(self, defect: Tensor) -> Tensor:
        """M^½ F M^½, whose eigenvalues are 1 / ω²."""
        diameter, depth = defect[..., 2:3], defect[..., 3:]
        grid = (2 * defect[..., :2, None] + diameter[..., None] * self._nodes) / self._sides[:, None] - 1
        x, y = (chebyshev.polynomials(grid[..., axis, :], terms) for axis, terms in enumerate(self._terms))
        lines = (x @ self._shapes).unflatten(-1, (-1, self._terms[1])).flatten(-3, -2)
        modes = (lines @ y.mT).unflatten(-2, (_NODES, -1)).transpose(-3, -2).flatten(-2)
        size = (torch.cat([diameter, self._thickness - depth], -1).log() - self._middle) / self._half
        terms = chebyshev.polynomials(size, _DEPTHS)
        weights = (terms[..., 0, :_DIAMETERS, None] * terms[..., 1, None, :]).flatten(-2) * depth / diameter**2
        weakening = (weights @ self._weakening).unflatten(-1, (_NODES**2, -1))
        compliant = modes / self._squares[:, None]
        flexibility = self._identity / self._squares - compliant @ weakening @ compliant.mT
        lighter = (diameter**2 * depth)[..., None] * (modes @ self._lightening @ modes.mT)
        root = self._identity + lighter / 2 - lighter @ lighter / 8
        return root @ flexibility @ root

    def __call__(self, defect: Tensor) -> Tensor:
        """The frequencies (..., count) in Hz, ascending."""
        return largest_eigenpairs(self._matrix(defect), self.count)[0].rsqrt() / (2 * math.pi)

    def tracked(self, defects: Tensor) -> tuple[Tensor, Tensor]:
        """For each mode of the intact plate: the frequency (defects, count) of the most similar mode, and their MAC.

        Any mix of the shapes of a repeated frequency is a shape too, so the modal assurance criterion is summed over
        those, and their matches stay in ascending order.
        """
        values, vectors = largest_eigenpairs(self._matrix(defects), len(self._squares))
        repeated = (self._squares[:, None] / self._squares - 1).abs() < _REPEATED
        assurance = repeated.to(vectors) @ vectors.detach().square()
        groups = repeated.int().argmax(1).cpu().numpy()
        matches = [linear_sum_assignment(one, maximize=True)[1] for one in assurance.cpu().numpy()]
        order = torch.as_tensor(np.stack([one[np.lexsort((one, groups))] for one in matches]), device=values.device)
        similarity = assurance.gather(-1, order[..., None])[:, : self.count, 0]
        return values.gather(-1, order[:, : self.count]).rsqrt() / (2 * math.pi), similarity
