"""Linear elasticity in three dimensions."""

from typing import ClassVar

import numpy as np
from torch import Tensor

from zoo.fem.elements.base import Elements
from zoo.fem.materials import VOIGT


class Solid(Elements):
    """ε = (∇u + ∇uᵀ) / 2, fully integrated. The linear cells lock in bending, so a `Body` raises their order."""

    directions: ClassVar[tuple[int, ...]] = (0, 1, 2)
    cell_names: ClassVar[tuple[str, ...]] = (
        *("tetra", "tetra10", "wedge", "wedge15"),
        *("hexahedron", "hexahedron20", "hexahedron27", "hexahedron64"),
    )

    def strain_matrices(self, local: np.ndarray | None = None) -> Tensor:
        """At the quadrature points, or at `local` (points, dimensions)."""
        gradients = self.gradients(self.rule[0] if local is None else local)
        elements, points, dimensions, nodes = gradients.shape
        matrices = gradients.new_zeros(elements, points, 6, nodes, dimensions)
        for row, (i, j) in enumerate(VOIGT):
            if j < dimensions:
                matrices[:, :, row, :, i], matrices[:, :, row, :, j] = gradients[:, :, j], gradients[:, :, i]
        return matrices.flatten(3)
