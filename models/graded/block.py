"""A long rectangular block of 27-node hexahedra whose modulus varies along x."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.fem import primitives, solvers
from zoo.fem.body import Body
from zoo.fem.elements import Solid
from zoo.fem.materials import isotropic
from zoo.fem.probes import locate

from .band import BandSystem


class Block:
    """K(E) = Σ_s E_s K_s over the `stations` s, three Gauss points along x in each element, at a density of 1.

    `constrained` maps the nodes' positions (nodes, 3) to a mask (nodes, 3) of the displacements that are zero.
    """

    def __init__(
        self,
        lengths: Sequence[float],
        divisions: Sequence[int],
        poisson: float,
        constrained: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._mesh = mesh = primitives.block(lengths, divisions, 2)
        self.points, (cells,) = mesh.points, mesh.cells.values()
        self.solid = Solid(torch.from_numpy(self.points), torch.from_numpy(cells))
        self._element = Solid(self.solid.points, self.solid.cells[:1])  # all are alike
        self.stations = self.solid.positions()[:: divisions[1] * divisions[2], ::9, 0].flatten().numpy()
        self._elasticity = isotropic(self.solid.points.new_ones(()), poisson)
        fixed, ones = np.pad(constrained(self.points), ((0, 0), (0, 3))), np.ones(len(cells), int)
        body = Body(mesh, "solid", self._elasticity.numpy()[None], 0 * ones, 1.0 * ones, None, fixed)
        self.mass = body.mass
        at_station = self.solid.points.new_tensor(np.eye(3).repeat(9, 1))[:, None, :, None, None]
        matrices = self._element.stiffness(at_station * self._elasticity)[:, 0].numpy()
        dofs = self.solid.dofs.unflatten(0, (divisions[0], -1)).numpy()
        self._system = BandSystem(matrices, dofs, self.mass, body.free, body.motions)

    def solve(self, modulus: np.ndarray, load: np.ndarray) -> np.ndarray:
        """u with K(E) u = f, for E (stations,)."""
        return self._system.at(modulus).solve(load[:, None])[:, 0]

    def stresses(self, modulus: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """σ (stations, points, 6) at each station, over the nodes of each element's section."""
        along = np.polynomial.legendre.leggauss(3)[0]
        local = np.array([(x, y, z) for x in along for y in (-1, 0, 1) for z in (-1, 0, 1)])
        matrices = (self._elasticity @ self._element.strain_matrices(local)[0]).numpy()
        unit = np.einsum("qsd,ed->eqs", matrices, displacements[self.solid.dofs.numpy()])
        unit = unit.reshape(len(modulus) // 3, -1, 3, 9, 6).swapaxes(1, 2)
        return np.asarray(modulus[:, None, None] * unit.reshape(len(modulus), -1, 6))

    def modes(self, modulus: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """λ = ρ ω² (count,) and φ (unknowns, count) of the lowest elastic modes, differentiable in E (stations,)."""
        return solvers.modes(self._system, modulus, count)

    def probes(self, positions: np.ndarray) -> csr_array:
        """The weights (positions, nodes) that interpolate at `positions` (positions, 3)."""
        return locate(self._mesh, positions).weights
