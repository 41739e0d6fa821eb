"""The Timoshenko beam: quadratic elements for the deflection w and the rotation ψ."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import skfem
from scipy.sparse import block_array, block_diag, csr_array, eye_array, vstack

from zoo_models.beam.fem.structure import Structure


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


def vertices(length: float, elements: int, through: Sequence[float] = ()) -> np.ndarray:
    """About `elements` even elements, with a vertex at each of `through`, where the shear force jumps."""
    breaks = [0.0]
    for position in sorted(through):
        if min(position - breaks[-1], length - position) > 1e-4 * length:
            breaks.append(position)
    spans = [
        np.linspace(left, right, max(1, round(elements * (right - left) / length)), endpoint=False)
        for left, right in pairwise([*breaks, length])
    ]
    return np.concatenate([*spans, [length]])


class Beam:
    """Strain energy ½ ∫ (EI ψ'² + kGA (w' − ψ)²) / c dx, kinetic energy ½ ∫ (ρA ẇ² + ρI ψ̇²) dx.

    Two Gauss points an element integrate the strain energy. That avoids shear locking, and it leaves a
    cantilever with as many strains as degrees of freedom, so its deflection is exactly linear in c.

    ends: "clamped", "pinned" or "free", at x = 0 and at x = length.
    masses: (position m, mass kg) pairs.
    clamp: rotational stiffness of each clamp (N m/rad), rigid if None. It is the last material point.

    The material points lie at `positions` (m).
    """

    def __init__(
        self,
        vertices: np.ndarray,
        section: Section,
        ends: Sequence[str],
        *,
        masses: Sequence[tuple[float, float]] = (),
        clamp: float | None = None,
    ) -> None:
        mesh = skfem.MeshLine(vertices)
        self._basis = skfem.Basis(mesh, skfem.ElementLineP2(), intorder=4)
        nodes = self._basis.N
        held: list[int] = []
        sprung: list[int] = []
        for end, node in zip(ends, self._basis.nodal_dofs[0, [0, -1]], strict=True):
            if end != "free":
                held.append(node)
            if end == "clamped":
                (held if clamp is None else sprung).append(nodes + node)
        self._free = np.setdiff1d(np.arange(2 * nodes), held)

        gauss = skfem.Basis(mesh, skfem.ElementLineP2(), intorder=3)
        self.positions = np.asarray(gauss.global_coordinates()).ravel()
        value, slope = _weighted_shapes(gauss)
        bending, shear = np.sqrt([section.bending, section.shear])
        strain = block_array([[None, bending * slope], [shear * slope, -shear * value]])
        point = np.tile(np.arange(len(self.positions)), 2)
        if clamp is not None:
            strain = vstack([strain, np.sqrt(clamp) * eye_array(2 * nodes, format="csr")[sprung]])
            point = np.append(point, np.full(len(sprung), len(self.positions)))

        overlap = csr_array(skfem.BilinearForm(lambda u, v, _: u * v).assemble(self._basis))
        mass = block_diag([section.mass * overlap, section.rotary * overlap], format="csr")
        mass = mass[self._free][:, self._free]
        for position, amount in masses:
            probe = csr_array(self.probes(np.array([position])))
            mass = mass + amount * probe @ probe.T
        rigid = self._rigid(mass, vertices, ends)
        self.structure = Structure(csr_array(strain)[:, self._free], point, csr_array(mass), rigid)

    def probes(self, x: np.ndarray) -> np.ndarray:
        """P (dofs, len(x)) with w(x) = Pᵀ u. A column is also the load of a unit force there."""
        if not len(x):
            return np.zeros((len(self._free), 0))
        return self._on_deflection(self._basis.probes(np.asarray(x, dtype=float)[None]).T.toarray())

    def uniform_load(self) -> np.ndarray:
        """The load (dofs,) of 1 N/m along the whole beam."""
        return self._on_deflection(skfem.LinearForm(lambda v, _: v).assemble(self._basis))

    def _on_deflection(self, nodal: np.ndarray) -> np.ndarray:
        return np.concatenate([nodal, np.zeros_like(nodal)])[self._free]

    def _rigid(self, mass: csr_array, vertices: np.ndarray, ends: Sequence[str]) -> np.ndarray:
        x = self._basis.doflocs[0]
        pins = [at for end, at in zip(ends, vertices[[0, -1]], strict=True) if end == "pinned"]
        if "clamped" in ends or len(pins) == 2:
            return np.zeros((len(self._free), 0))
        turn = np.concatenate([x - sum(pins), np.ones_like(x)])
        shift = np.concatenate([np.ones_like(x), np.zeros_like(x)])
        motions = np.column_stack([turn] if pins else [shift, turn])[self._free]
        return np.linalg.solve(np.linalg.cholesky(motions.T @ (mass @ motions)), motions.T).T


def _weighted_shapes(basis: skfem.Basis) -> tuple[csr_array, csr_array]:
    """Shape functions and their slopes (Gauss points, nodes), times the root of each point's weight."""
    root = np.sqrt(basis.dx)
    rows = np.tile(np.arange(root.size), basis.Nbfun)
    columns = np.repeat(basis.element_dofs.ravel(), root.shape[1])
    values = np.ravel([np.asarray(shape) * root for (shape,) in basis.basis])
    slopes = np.ravel([shape.grad[0] * root for (shape,) in basis.basis])
    size = (root.size, basis.N)
    return csr_array((values, (rows, columns)), size), csr_array((slopes, (rows, columns)), size)
