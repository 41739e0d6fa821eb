"""Linear elasticity on hexahedra with 8 or 27 nodes.

Node n has the unknowns 3n, 3n + 1 and 3n + 2. Strains and stresses are ordered xx, yy, zz, yz, xz, xy, with
engineering shear strains. An element's nodes lie on a grid over [−1, 1]³, the last direction running fastest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from scipy.sparse import coo_array, csr_array
from torch import Tensor

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


def isotropic(modulus: Tensor, poisson: float) -> Tensor:
    """C (..., 6, 6) with σ = C ε, for Young's modulus (...)."""
    shear, lame = 1 / (2 + 2 * poisson), poisson / ((1 + poisson) * (1 - 2 * poisson))
    unit = np.diag([2 * shear] * 3 + [shear] * 3)
    unit[:3, :3] += lame
    return modulus[..., None, None] * modulus.new_tensor(unit)


def shape_functions(order: int, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (places, nodes) and derivatives (places, nodes, 3) at `local` (places, 3) in [−1, 1]³."""
    coefficients = np.linalg.inv(np.vander(np.linspace(-1, 1, order + 1), increasing=True))
    powers = local.T[..., None] ** np.arange(order + 1)
    values = powers @ coefficients
    slopes = (powers[..., :-1] * np.arange(1, order + 1)) @ coefficients[1:]

    def outer(derived: int | None) -> np.ndarray:
        factors = [slopes[axis] if axis == derived else values[axis] for axis in range(3)]
        return np.asarray(np.einsum("pi,pj,pk->pijk", *factors).reshape(len(local), -1))

    return outer(None), np.stack([outer(axis) for axis in range(3)], -1)


def grid_cells(numbers: np.ndarray, order: int = 1) -> np.ndarray:
    """The cells (elements, nodes) of a three-dimensional array of node numbers. To close a ring, repeat a layer."""
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (order + 1,) * 3)
    return windows[::order, ::order, ::order].reshape(-1, (order + 1) ** 3).copy()


@dataclass(frozen=True)
class Solid:
    """Nodes at `points` (nodes, 3) in m, and `cells` (elements, 8 or 27) of node numbers.

    To bound the memory of a large mesh, work on slices of its cells: `Solid(points, cells[a:b])`.
    """

    points: Tensor
    cells: Tensor

    @classmethod
    def box(cls, lengths: Sequence[float], divisions: Sequence[int], order: int, device: torch.device) -> Self:
        """From the origin to `lengths`. Nodes and cells are numbered with z running fastest."""
        axes = [np.linspace(0, length, order * count + 1) for length, count in zip(lengths, divisions, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        cells = grid_cells(np.arange(points[..., 0].size).reshape(points.shape[:3]), order)
        return cls(torch.as_tensor(points.reshape(-1, 3), device=device), torch.as_tensor(cells, device=device))

    @property
    def order(self) -> int:
        return {8: 1, 27: 2}[self.cells.shape[1]]

    @property
    def dofs(self) -> Tensor:
        """The unknowns of each element (elements, 3 × nodes)."""
        return (3 * self.cells[..., None] + torch.arange(3, device=self.cells.device)).flatten(1)

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        places, weights = (np.array(list(product(one, repeat=3))) for one in leggauss(self.order + 1))
        return places, weights.prod(1)

    def _jacobians(self, local: np.ndarray) -> tuple[Tensor, Tensor]:
        slopes = self.points.new_tensor(shape_functions(self.order, local)[1])
        return slopes, torch.einsum("eni,qnj->eqij", self.points[self.cells], slopes)

    def places(self, local: np.ndarray | None = None) -> Tensor:
        """Where the Gauss points, or `local` (places, 3), lie in each element: (elements, places, 3)."""
        values = shape_functions(self.order, self._rule()[0] if local is None else local)[0]
        return self.points.new_tensor(values) @ self.points[self.cells]

    def volumes(self) -> Tensor:
        """The volume that each Gauss point stands for (elements, places), in m³."""
        local, weights = self._rule()
        return torch.linalg.det(self._jacobians(local)[1]).abs() * self.points.new_tensor(weights)

    def strain_matrices(self, local: np.ndarray | None = None) -> Tensor:
        """B (elements, places, 6, 3 × nodes) with ε = B u, at the Gauss points or at `local`."""
        slopes, jacobians = self._jacobians(self._rule()[0] if local is None else local)
        gradients = slopes @ torch.linalg.inv(jacobians)
        matrices = gradients.new_zeros(*gradients.shape[:2], 6, gradients.shape[2], 3)
        for row, (i, j) in enumerate(VOIGT):
            matrices[:, :, row, :, i], matrices[:, :, row, :, j] = gradients[..., j], gradients[..., i]
        return matrices.flatten(3)

    def stiffness(self, elasticity: Tensor) -> Tensor:
        """∫ Bᵀ C B dV (..., elements, 3 × nodes, 3 × nodes), for C that broadcasts to (..., elements, places, 6, 6)."""
        strain = self.strain_matrices()
        stress = (elasticity * self.volumes()[..., None, None]) @ strain
        return strain.flatten(1, 2).mT @ stress.flatten(-3, -2)

    def mass(self, density: float | Tensor) -> Tensor:
        """∫ ρ Nᵀ N dV (elements, 3 × nodes, 3 × nodes), for ρ that broadcasts to (elements, places)."""
        values = self.points.new_tensor(shape_functions(self.order, self._rule()[0])[0])
        scalar = torch.einsum("eq,qa,qb->eab", density * self.volumes(), values, values)
        return torch.kron(scalar.contiguous(), self.points.new_tensor(np.eye(3))[None])

    def assemble(self, matrices: Tensor) -> csr_array:
        """The sum of element matrices (elements, 3 × nodes, 3 × nodes), for SciPy's factorisations."""
        dofs, size = self.dofs.cpu().numpy(), 3 * len(self.points)
        rows, columns = np.repeat(dofs, dofs.shape[1], 1), np.tile(dofs, dofs.shape[1])
        return coo_array(
            (matrices.detach().cpu().numpy().ravel(), (rows.ravel(), columns.ravel())), (size, size)
        ).tocsr()
