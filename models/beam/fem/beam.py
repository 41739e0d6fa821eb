"""A beam with its supports and point masses."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from zoo.fem.elements.beam import Section, Timoshenko
from zoo.fem.rigid import mass_normalised

from .structure import Structure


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
    """Timoshenko elements whose stiffness at each Gauss point is divided by a flexibility c.

    A cantilever has as many strains as degrees of freedom, so its deflection is exactly linear in c.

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
        self._elements = Timoshenko(vertices)
        nodes = len(self._elements.x)
        constrained: list[int] = []
        sprung: list[int] = []
        for end, node in zip(ends, (0, len(vertices) - 1), strict=True):
            if end != "free":
                constrained.append(node)
            if end == "clamped":
                (constrained if clamp is None else sprung).append(nodes + node)
        self._free = np.setdiff1d(np.arange(2 * nodes), constrained)

        self.positions, strain = self._elements.positions, self._elements.strain(section)
        point = np.tile(np.arange(len(self.positions)), 2)
        if clamp is not None:
            strain = vstack([strain, np.sqrt(clamp) * eye_array(2 * nodes, format="csr")[sprung]])
            point = np.append(point, np.full(len(sprung), len(self.positions)))

        mass = self._elements.mass(section)[self._free][:, self._free]
        for position, amount in masses:
            probe = csr_array(self.probes(np.array([position])))
            mass = mass + amount * probe @ probe.T
        rigid = self._rigid(mass, vertices, ends)
        self.structure = Structure(csr_array(strain)[:, self._free], point, csr_array(mass), rigid)

    def probes(self, x: np.ndarray) -> np.ndarray:
        """P (dofs, len(x)) with w(x) = Pᵀ u. A column is also the load of a unit force there."""
        return self._elements.probes(np.asarray(x, dtype=float))[self._free]

    def uniform_load(self) -> np.ndarray:
        """The load (dofs,) of 1 N/m along the whole beam."""
        return self._elements.uniform_load()[self._free]

    def _rigid(self, mass: csr_array, vertices: np.ndarray, ends: Sequence[str]) -> np.ndarray:
        x = self._elements.x
        pins = [at for end, at in zip(ends, vertices[[0, -1]], strict=True) if end == "pinned"]
        if "clamped" in ends or len(pins) == 2:
            return np.zeros((len(self._free), 0))
        turn = np.concatenate([x - sum(pins), np.ones_like(x)])
        shift = np.concatenate([np.ones_like(x), np.zeros_like(x)])
        motions = np.column_stack([turn] if pins else [shift, turn])[self._free]
        return mass_normalised(motions, mass)
