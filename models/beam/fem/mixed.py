"""A structure as a `System` of the core's solvers, with its flexibilities as the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_array, diags_array
from scipy.sparse.linalg import splu

from .structure import Structure


class MixedForm:
    """−c σ + B u = 0,  Bᵀ σ = f  at one flexibility c (points,).

    Its condition number is about the square root of the stiffness matrix's, which a fine mesh of a slender
    beam needs, and the stresses σ come out in equilibrium to rounding.
    """

    def __init__(self, structure: Structure, flexibility: np.ndarray) -> None:
        self._structure, self.mass, self.rigid = structure, structure.mass, structure.rigid
        self._inertia = structure.mass @ structure.rigid
        strain = structure.strain[:, structure.unanchored]
        blocks = [[diags_array(-flexibility[structure.point]), strain], [strain.T, None]]
        self._factors = splu(block_array(blocks, format="csc"))

    def _solution(self, loads: np.ndarray) -> list[np.ndarray]:
        strains = len(self._structure.point)
        right = np.zeros((self._factors.shape[0], loads.shape[1]))
        right[strains:] = (loads - self._inertia @ (self.rigid.T @ loads))[self._structure.unanchored]
        return np.split(self._factors.solve(right), [strains])

    def stresses(self, loads: np.ndarray) -> np.ndarray:
        """σ (strains, cases) under loads (dofs, cases)."""
        return self._solution(loads)[0]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        moved = np.zeros(loads.shape)
        moved[self._structure.unanchored] = self._solution(loads)[1]
        return np.asarray(moved - self.rigid @ (self._inertia.T @ moved))


@dataclass(frozen=True)
class MixedSystem:
    structure: Structure

    def at(self, parameters: np.ndarray) -> MixedForm:
        return MixedForm(self.structure, parameters)

    def stiffness_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        products = ((self.structure.strain @ left) * (self.structure.strain @ right)).sum(1)
        return np.asarray(-np.bincount(self.structure.point, products, len(parameters)) / parameters**2)

    def mass_slopes(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        return 0.0
