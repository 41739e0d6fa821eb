"""A tensile test on a box of any anisotropic material, by conjugate gradients that never form the stiffness matrix."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from zoo.fem.elements import Solid
from zoo.fem.primitives import block

Material = Callable[[Tensor, Tensor], Tensor]
"""From the centres and edge lengths (cells, 3) of small boxes, in m, to the elasticity tensor of each (cells, 6, 6)."""

# Work goes by slices of the mesh with this many Gauss points, which stay in the processor's cache.
_SLICE = 16_384
# The preconditioned residual's share of the energy. The modulus is then right to about 1e-5.
_TOLERANCE = 1e-7
_MOST_STEPS = 5000
# The diagonal entry of C that stiffens displacement i against its derivative along j.
_DIAGONAL = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]


def _line_modes(length: float, count: int, order: int, kept: slice) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and mass-normalised vectors of −u'' on a line of elements. Only `kept` nodes move."""
    stiffness, mass = {
        1: (np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6),
        2: (np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3, np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30),
    }[order]
    size, step = order * count + 1, length / count
    whole = np.zeros((2, size, size))
    for first in range(0, size - 1, order):
        whole[:, first : first + order + 1, first : first + order + 1] += [stiffness / step, mass * step]
    values, vectors = np.full(size, np.inf), np.zeros((size, size))
    values[kept], vectors[kept, kept] = scipy.linalg.eigh(*whole[:, kept, kept])
    return np.where(values * length**2 < 1e-3, 0, values), vectors


class TensileTest:
    """The box from the origin to `lengths`. Its face x = length is moved along x, and is free to slide sideways.

    The face x = 0 is `clamped`, or else fixed along x alone. An element of order 1 has one material, and one of
    order 2 has one for each Gauss point.

    The preconditioner is the uniform box without coupling between the three displacements. That operator is a sum of
    Kronecker products, so the eigenvectors of three lines invert it (Lynch, Rice and Thomas 1964), and the number of
    steps hardly depends on the mesh.
    """

    def __init__(
        self, lengths: Sequence[float], divisions: Sequence[int], order: int, clamped: bool, device: torch.device
    ) -> None:
        mesh = block(lengths, divisions, order)
        solid = Solid(*(torch.as_tensor(one, device=device) for one in (mesh.points, *mesh.cells.values())))
        element, tensor = Solid(solid.points, solid.cells[:1]), solid.points.new_tensor
        strain = element.strain_matrices()[0]
        self._strain = strain.transpose(0, 1).flatten(0, 1)
        self._force = (strain * element.volumes()[0, :, None, None]).transpose(0, 1).flatten(0, 1).T.contiguous()
        self._volume, self._nodes = float(np.prod(lengths)), [order * count + 1 for count in divisions]
        # Unknowns are ordered by direction first, as the preconditioner takes them.
        dofs, count = solid.dofs, _SLICE // len(strain)
        self._dofs = [part.T.flatten() for part in (dofs % 3 * len(solid.points) + dofs // 3).split(count)]
        self._corners = solid.points[solid.cells[:, 0]].split(count)
        self._stretched = torch.cat([solid.points[:, 0], solid.points.new_zeros(2 * len(solid.points))])

        shares = leggauss(3)[1] / 2 if order == 2 else np.ones(1)
        self._centres, self._sizes = (
            tensor(np.stack(np.meshgrid(one, one, one, indexing="ij"), -1).reshape(-1, 3) * lengths / divisions)
            for one in (shares.cumsum() - shares / 2, shares)
        )
        ends = [slice(1, -1), *[slice(int(clamped), None)] * 2]
        along = [_line_modes(lengths[0], divisions[0], order, kept) for kept in ends]
        across = [_line_modes(lengths[axis], divisions[axis], order, slice(None)) for axis in (1, 2)]
        lines = [[np.stack(part) for part in zip(*along, strict=True)], *across]
        self._values, self._vectors = ([tensor(line[part]) for line in lines] for part in (0, 1))

    def modulus(self, material: Material) -> float:
        """⟨σ_xx⟩ / ⟨ε_xx⟩, the ratio of the volume averages. At a mean strain of 1 it is uᵀ K u over the volume."""
        elasticity = [self._sample(material, corners) for corners in self._corners]
        precondition = self._preconditioner(elasticity)
        residual = -self._forces(elasticity, self._stretched)
        energy = -float(residual @ self._stretched)
        direction = precondition(residual)
        size = float(residual @ direction)
        for _ in range(_MOST_STEPS):
            if size <= _TOLERANCE * energy:
                return energy / self._volume
            forces = self._forces(elasticity, direction)
            step = size / float(forces @ direction)
            energy -= step * size
            residual.sub_(forces, alpha=step)
            search, previous = precondition(residual), size
            size = float(residual @ search)
            direction = search.add_(direction, alpha=size / previous)
        raise ArithmeticError(f"the tensile test did not converge in {_MOST_STEPS} steps")

    def _sample(self, material: Material, corners: Tensor) -> Tensor:
        """C as (6, 6, materials in an element, elements)."""
        centres = corners + self._centres[:, None]
        elasticity = material(centres.flatten(0, 1), self._sizes[:, None].expand_as(centres).flatten(0, 1))
        return elasticity.permute(1, 2, 0).contiguous().unflatten(2, centres.shape[:2])

    def _forces(self, elasticity: list[Tensor], displacements: Tensor) -> Tensor:
        """K u."""
        forces = torch.zeros_like(displacements)
        for dofs, part in zip(self._dofs, elasticity, strict=True):
            count = part.shape[-1]
            strain = (self._strain @ displacements.index_select(0, dofs).view(-1, count)).view(6, -1, count)
            stress = part[0] * strain[0]
            for row in range(1, 6):
                stress.addcmul_(part[row], strain[row])
            forces.scatter_add_(0, dofs, (self._force @ stress.view(-1, count)).view(-1))
        return forces

    def _preconditioner(self, elasticity: list[Tensor]) -> Callable[[Tensor], Tensor]:
        """It gives zero wherever a displacement is prescribed, so the reactions there need no masking."""
        diagonal = torch.stack([part.diagonal().mean((0, 1)) for part in elasticity]).mean(0)
        weights = torch.stack([diagonal[row] for row in _DIAGONAL])[..., None, None, None]
        (x, y, z), (along, wide, high) = self._values, self._vectors
        total = weights[:, 0] * x[:, :, None, None] + weights[:, 1] * y[:, None] + weights[:, 2] * z
        inverse = torch.where(total > 0, 1 / total, 0)

        def apply(residual: Tensor) -> Tensor:
            modal = wide.T @ (along.mT @ residual.view(3, self._nodes[0], -1)).view(3, *self._nodes) @ high
            return (along @ (wide @ (modal * inverse) @ high.T).flatten(2)).flatten()

        return apply
