"""The Timoshenko beam: quadratic elements for the deflection w and the rotation ψ."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import block_array, block_diag, csr_array

from zoo.fem.elements.base import Isoparametric


@dataclass(frozen=True)
class Section:
    """Stiffness and inertia per length: EI (N m²), kGA (N), ρA (kg/m), ρI (kg m)."""

    bending: float
    shear: float
    mass: float
    rotary: float

    @classmethod
    def rectangle(cls, *, width: float, height: float, modulus: float, poisson: float, density: float) -> "Section":
        area, moment = width * height, width * height**3 / 12
        shear = 5 / 6 * modulus / (2 * (1 + poisson)) * area
        return cls(modulus * moment, shear, density * area, density * moment)


class Timoshenko:
    """Strain energy ½ ∫ (EI ψ'² + kGA (w' − ψ)²) dx, and kinetic energy ½ ∫ (ρA ẇ² + ρI ψ̇²) dx.

    The nodes at `x` are the `vertices` and then the elements' middles. The unknowns are w at all nodes, and then ψ.
    Two Gauss points an element, at `positions`, integrate the strain energy, which avoids shear locking.
    """

    def __init__(self, vertices: np.ndarray) -> None:
        self._vertices, self.x = vertices, np.concatenate([vertices, (vertices[1:] + vertices[:-1]) / 2])
        self._cells: np.ndarray = np.arange(len(vertices) - 1)[:, None] + [0, 1, len(vertices)]
        self._line = Isoparametric(torch.from_numpy(self.x[:, None]), torch.from_numpy(self._cells))
        self.positions = self._line.positions().flatten().numpy()

    def _weighted(self, degree: int) -> tuple[csr_array, csr_array]:
        """Shape functions and their slopes (Gauss points, nodes), times the root of each point's weight."""
        line, rule = self._line, self._line.cell.rule(degree)
        root = line.sizes(rule).sqrt().numpy()[..., None]
        return line.rows(root * line.cell.values(rule[0])), line.rows(root * line.gradients(rule[0])[:, :, 0].numpy())

    def strain(self, section: Section) -> csr_array:
        """B (2 × positions, unknowns) with K = Bᵀ B: the bending strains, and then the shear strains."""
        (value, slope), (bending, shear) = self._weighted(3), np.sqrt([section.bending, section.shear])
        return csr_array(block_array([[None, bending * slope], [shear * slope, -shear * value]]))

    def mass(self, section: Section) -> csr_array:
        value = self._weighted(4)[0]
        return csr_array(block_diag([section.mass * value.T @ value, section.rotary * value.T @ value]))

    def uniform_load(self) -> np.ndarray:
        """The load (unknowns,) of 1 N/m."""
        return np.asarray(self.mass(Section(0, 0, 1, 0)).sum(1))

    def probes(self, x: np.ndarray) -> np.ndarray:
        """P (unknowns, len(x)) with w(x) = Pᵀ u. A column is also the load of a unit force there."""
        element = np.searchsorted(self._vertices[1:-1], x)
        local = 2 * (x - self._vertices[element]) / np.diff(self._vertices)[element] - 1
        probes = np.zeros((2 * len(self.x), len(x)))
        probes[self._cells[element], np.arange(len(x))[:, None]] = self._line.cell.values(local[:, None])
        return probes
