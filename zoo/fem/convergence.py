"""A mesh's own error, from the same body in elements of half the size."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse import bsr_array

from zoo.fem.affine import Solved
from zoo.fem.body import Body
from zoo.fem.lanczos import conjugate_gradients
from zoo.fem.refinement import halved
from zoo.fem.rigid import mass_normalised
from zoo.numerics.threads import side_by_side

# A solid with more unknowns than this, once halved, is not factorised.
_MOST_DIRECT = 40_000
_CASES_AT_ONCE = 8


class Finer:
    """The `body` with every edge halved, and its `stiffness`. `solved` is the coarse body's factorisation."""

    def __init__(self, coarse: Body, solved: Solved) -> None:
        refinement = halved(coarse.mesh)
        self.body, self._interpolation, self._solved = coarse.on(refinement), refinement.interpolation, solved
        self.stiffness, self._free = self.body.stiffness(), self.body.free[:, None]
        direct = coarse.theory != "solid" or len(self._free) <= _MOST_DIRECT
        self._solve = self.body.factorised(self.stiffness).solve if direct else self._two_grid(self.stiffness)

    def interpolated(self, vectors: np.ndarray) -> np.ndarray:
        """Coarse vectors (unknowns, cases) on the finer mesh."""
        nodal = self._interpolation @ vectors.reshape(self._interpolation.shape[1], -1)
        return np.asarray(nodal.reshape(-1, vectors.shape[1]) * self._free)

    def _two_grid(self, stiffness: bsr_array) -> Callable[[np.ndarray], np.ndarray]:
        """Conjugate gradients, preconditioned by the coarse solve plus the inverse of each node's own block."""
        rows = np.repeat(np.arange(len(stiffness.indptr) - 1), np.diff(stiffness.indptr))
        free = self._free.reshape(-1, 3, 1)
        inverses = np.linalg.inv(stiffness.data[stiffness.indices == rows]) * free * free.mT

        def precondition(residual: np.ndarray) -> np.ndarray:
            coarse = (self._interpolation.T @ (residual * self._free).reshape(len(inverses), -1)).reshape(
                -1, residual.shape[1]
            )
            search = self.interpolated(self._solved.solve(coarse))
            search += (inverses @ residual.reshape(len(inverses), 3, -1)).reshape(residual.shape)
            return search

        return lambda loads: conjugate_gradients(
            stiffness.dot, loads, precondition=precondition, tolerance=0.03, steps=40
        )

    def corrected(self, vectors: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """The displacements under `loads` (unknowns, cases), given `vectors` that are nearly those."""
        residual = loads - self.stiffness @ vectors
        chunks = np.array_split(residual, -(-residual.shape[1] // _CASES_AT_ONCE), 1)
        return vectors + np.hstack(side_by_side(lambda chunk: self._solve(np.ascontiguousarray(chunk)), chunks, 2))

    def frequency_changes(self, values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """The relative change (modes,) of each coarse mode's frequency, which is negative as a rule.

        One step of inverse iteration and a Rayleigh-Ritz step give the finer modes. Each coarse mode is matched with
        them by its shape, so modes may cross or repeat.
        """
        mass, coarse = self.body.mass, self.interpolated(shapes)
        inertia, rigid = mass @ coarse, mass_normalised(self.body.motions, mass)
        basis = self.corrected(coarse, inertia * values)
        basis -= rigid @ ((mass @ rigid).T @ basis)
        finer, vectors = scipy.linalg.eigh(basis.T @ (self.stiffness @ basis), basis.T @ (mass @ basis))
        shares = (inertia.T @ basis @ vectors) ** 2
        # Of the others only a like frequency counts: a trace of a far one is no change of this.
        shares /= 1 + (np.log(finer / values[:, None]) / 0.5) ** 4
        return np.asarray(np.exp(shares @ np.log(finer) / shares.sum(1) / 2) / np.sqrt(values) - 1)
