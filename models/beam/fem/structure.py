"""A discretised linear structure whose flexibility varies from point to point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from zoo.fem.rigid import anchors


@dataclass(frozen=True, eq=False)
class Structure:
    """K(c) = Bᵀ diag(1 / c[point]) B with a constant mass matrix M, on the free degrees of freedom.

    c is the flexibility at each material point, relative to that of the reference material in B.

    strain: B (strains, dofs). A row holds the square root of its quadrature weight and stiffness.
    point: (strains,) the material point of each row.
    mass: M (dofs, dofs).
    rigid: R (dofs, rigid-body modes), with B R = 0 and Rᵀ M R = I. No columns on a supported structure.
    """

    strain: csr_array
    point: np.ndarray
    mass: csr_array
    rigid: np.ndarray

    @property
    def dofs(self) -> int:
        return int(self.strain.shape[1])

    @property
    def points(self) -> int:
        return int(self.point.max()) + 1

    @property
    def redundancy(self) -> int:
        """The degree of static indeterminacy. At zero, displacements are linear in c."""
        return int(self.strain.shape[0]) - len(self.unanchored)

    @cached_property
    def unanchored(self) -> np.ndarray:
        """All degrees of freedom but the fewest that stop rigid-body motion when they are constrained."""
        return np.setdiff1d(np.arange(self.dofs), anchors(self.rigid))
