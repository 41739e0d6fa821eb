"""What all elastic elements share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.fem.cells import Cell, Rule, cell_with


@dataclass(frozen=True)
class Isoparametric:
    """Elements of one cell type: `points` (nodes, coordinates) in m, and `cells` (elements, nodes) of node numbers."""

    points: Tensor
    cells: Tensor

    @property
    def dimensions(self) -> int:
        return self.points.shape[1]

    @cached_property
    def cell(self) -> Cell:
        return cell_with(self.dimensions, self.cells.shape[1])

    @cached_property
    def rule(self) -> Rule:
        """It integrates the stiffness of an undistorted element exactly."""
        cell = self.cell
        return cell.rule(2 * cell.order - 2 * (len(cell.simplices) == 1) or 1)

    def positions(self, local: np.ndarray | None = None) -> Tensor:
        """Where the quadrature points, or `local` (points, dimensions), lie: (elements, points, coordinates)."""
        values = self.cell.values(self.rule[0] if local is None else local)
        return self.points.new_tensor(values) @ self.points[self.cells]

    def tangents(self, local: np.ndarray) -> Tensor:
        """∂x/∂ξ (elements, points, dimensions, coordinates)."""
        slopes = self.points.new_tensor(self.cell.slopes(local))
        return torch.einsum("qnd,enc->eqdc", slopes, self.points[self.cells])

    def jacobians(self, local: np.ndarray) -> Tensor:
        """det ∂x/∂ξ (elements, points)."""
        tangents = self.tangents(local)[..., : self.dimensions]
        if self.dimensions == 3:  # LAPACK takes several times as long on such small matrices
            return (torch.linalg.cross(tangents[:, :, 0], tangents[:, :, 1]) * tangents[:, :, 2]).sum(-1)
        return torch.linalg.det(tangents)

    def sizes(self, rule: Rule | None = None) -> Tensor:
        """The length, area or volume (elements, points) that each quadrature point stands for."""
        local, weights = rule or self.rule
        return self.jacobians(local).abs() * self.points.new_tensor(weights)

    def gradients(self, local: np.ndarray) -> Tensor:
        """∂N/∂x (elements, points, dimensions, nodes)."""
        inverse = torch.linalg.inv(self.tangents(local)[..., : self.dimensions])
        return inverse @ self.points.new_tensor(self.cell.slopes(local)).mT

    def rows(self, values: np.ndarray) -> csr_array:
        """`values` (elements, ..., nodes of one) as the rows of a matrix with a column for each node of the mesh."""
        columns = self.cells.numpy().repeat(values[0].size // values.shape[-1], 0)
        ends = np.arange(0, values.size + 1, values.shape[-1])
        return csr_array((values.ravel(), columns.ravel(), ends), (len(columns), len(self.points)))


@dataclass(frozen=True)
class Elements(Isoparametric, ABC):
    """Elastic elements, with `points` in space. Node n has the unknowns `width` n, `width` n + 1, and so on.

    thickness: (elements,) in m, of a surface. To bound the memory of a large mesh, work on slices of its cells.
    """

    thickness: Tensor | None = None

    directions: ClassVar[tuple[int, ...]]
    """A node's unknowns: 0, 1 and 2 are displacements along x, y and z, and 3, 4 and 5 are rotations."""
    cell_names: ClassVar[tuple[str, ...]]

    @staticmethod
    def constitutive(elasticity: Tensor) -> Tensor:
        """D (..., 6, 6), which takes the place of C under this theory. The stiffness is linear in it."""
        return elasticity

    @abstractmethod
    def strain_matrices(self) -> Tensor:
        """B (elements, points, layers × 6, unknowns of one) with ε = B u. The layers of a point count equally."""

    @property
    def dofs(self) -> Tensor:
        """The unknowns of each element (elements, width × nodes)."""
        width = len(self.directions)
        return (width * self.cells[..., None] + torch.arange(width, device=self.cells.device)).flatten(1)

    def volumes(self, rule: Rule | None = None) -> Tensor:
        """The volume (elements, points) that each quadrature point stands for, in m³."""
        return self.sizes(rule) if self.thickness is None else self.sizes(rule) * self.thickness[:, None]

    def stiffness(self, constitutive: Tensor) -> Tensor:
        """∫ Bᵀ D B dV (..., elements, unknowns, unknowns), for D that broadcasts to (..., elements, points, 6, 6)."""
        strain = self.strain_matrices().unflatten(2, (-1, 6))
        weighted = constitutive * (self.volumes() / strain.shape[2])[..., None, None]
        return strain.flatten(1, 3).mT @ (weighted[..., None, :, :] @ strain).flatten(-4, -2)

    def mass(self, density: float | Tensor) -> Tensor:
        """∫ ρ Nᵀ N dV (elements, nodes, nodes, width), for one ρ or (elements,). Directions do not couple."""
        rule = self.cell.rule(2 * self.cell.order)
        values = self.points.new_tensor(self.cell.values(rule[0]))
        masses = (self.volumes(rule).T * density).T
        scalar = (masses @ (values[:, :, None] * values[:, None]).flatten(1)).unflatten(1, (values.shape[1], -1))
        return scalar[..., None].expand(-1, -1, -1, len(self.directions))
