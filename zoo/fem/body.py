"""An elastic body: a mesh with its materials, supports, springs and point masses, and its matrices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array, kron
from torch import Tensor

from zoo.errors import InputError
from zoo.fem import faults
from zoo.fem.affine import Factorised
from zoo.fem.assembly import Assembly
from zoo.fem.elements import THEORIES, Elements
from zoo.fem.factorisation import SingularError
from zoo.fem.lanczos import lowest_modes
from zoo.fem.mesh import Deck, Mesh, Theory
from zoo.fem.ordering import Ordering
from zoo.fem.probes import locate
from zoo.fem.refinement import Refinement, converted
from zoo.fem.rigid import rigid_motions

# Cells that lock in bending, and those that take their place. Shells need the ninth node too.
_RAISED = {
    "tetra": "tetra10",
    "wedge": "wedge15",
    "hexahedron": "hexahedron20",
    "triangle": "triangle6",
    "quad": "quad9",
    "quad8": "quad9",
}
# Element matrices are computed for about this many of their entries at once, which stay in the processor's cache.
_SLICE = 500_000


@dataclass(frozen=True, eq=False)
class Attachment:
    """Masses or springs to the ground at `points` (points, 3), with `amounts` (points, 6) in each direction."""

    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    amounts: np.ndarray = field(default_factory=lambda: np.zeros((0, 6)))


@dataclass(frozen=True)
class Slice:
    """Some `elements` of a body, their `numbers` in it, and the numbers of their quadrature `points`."""

    elements: Elements
    numbers: slice
    points: slice


@dataclass(frozen=True, eq=False)
class Body:
    """In any consistent units. Its vectors hold all unknowns, node by node, with zeros at the constrained ones.

    elasticity: C (materials, 6, 6). material, density, thickness: (elements,); a solid has no thickness.
    fixed: (nodes, 6), a mask over the three displacements and rotations.
    springs: groups, each of which can be scaled on its own.
    """

    mesh: Mesh
    theory: Theory
    elasticity: np.ndarray
    material: np.ndarray
    density: np.ndarray
    thickness: np.ndarray | None
    fixed: np.ndarray
    masses: Attachment = field(default_factory=Attachment)
    springs: tuple[Attachment, ...] = ()

    @classmethod
    def from_deck(cls, deck: Deck) -> Self:
        """From a deck that leaves nothing open. A later section wins over an earlier one.

        A faulty mesh is refused, and linear cells are raised to quadratic ones.
        """
        mesh, theory = deck.mesh, deck.theory
        if theory is None:
            raise InputError("the file does not say whether its elements are plane or shells.")
        material = np.zeros(mesh.elements, int)
        given = {name: np.full(mesh.elements, np.nan) for name in ("elasticity", "density", "thickness")}
        for number, section in enumerate(deck.sections):
            if section.elasticity is not None:
                material[section.elements] = number
            for name, values in given.items():
                if (value := getattr(section, name)) is not None:
                    values[section.elements] = np.max(value)
        for name in list(given)[: 2 if theory == "solid" else 3]:
            if (missing := np.isnan(given[name])).any():
                raise InputError(f"{faults.element_name(mesh, int(missing.argmax()))} has no {name}.")
        tensors = [np.zeros((6, 6)) if one.elasticity is None else one.elasticity for one in deck.sections]
        used, material = np.unique(material, return_inverse=True)
        elasticity, same = np.unique(np.array(tensors)[used], axis=0, return_inverse=True)

        fixed = np.zeros((len(mesh.points), 6), bool)
        fixed[*deck.supports.T] = True
        nodes, directions = np.array(list(deck.springs), int).reshape(-1, 2).T
        faults.refuse_inverted(mesh, theory)
        faults.refuse_loose(mesh, fixed.any(1) | np.isin(np.arange(len(fixed)), nodes))
        masses = Attachment(mesh.points[list(deck.masses)], np.outer(list(deck.masses.values()), [1, 1, 1, 0, 0, 0]))
        springs = Attachment(mesh.points[nodes], np.eye(6)[directions] * np.array([*deck.springs.values()])[:, None])
        thickness = None if theory == "solid" else given["thickness"]
        body = cls(mesh, theory, elasticity, same[material], given["density"], thickness, fixed, masses)
        body = replace(body, springs=(springs,) if len(nodes) else ())
        return body.on(converted(mesh, _RAISED)) if _RAISED.keys() & mesh.cells else body

    def on(self, refinement: Refinement) -> Self:
        """The same body on a mesh that was made from its own."""
        parents = refinement.parents
        return replace(
            self,
            mesh=refinement.mesh,
            material=self.material[parents],
            density=self.density[parents],
            thickness=None if self.thickness is None else self.thickness[parents],
            fixed=refinement.inherited(self.fixed),
        )

    @property
    def directions(self) -> list[int]:
        return list(THEORIES[self.theory].directions)

    @property
    def free(self) -> np.ndarray:
        """A mask (unknowns,)."""
        return ~self.fixed[:, self.directions].ravel()

    @property
    def size(self) -> float:
        """Its largest extent along an axis."""
        return float(np.ptp(self.mesh.points, axis=0).max())

    @cached_property
    def slices(self) -> list[Slice]:
        points, found, element, point = torch.from_numpy(self.mesh.points), [], 0, 0
        for block in self.mesh.cells.values():
            for cells in torch.from_numpy(block).split(max(1, _SLICE // (block.shape[1] * len(self.directions)) ** 2)):
                numbers = slice(element, element := element + len(cells))
                thickness = None if self.thickness is None else torch.from_numpy(self.thickness[numbers])
                elements = THEORIES[self.theory](points, cells, thickness)
                found.append(
                    Slice(elements, numbers, slice(point, point := point + len(cells) * len(elements.rule[1])))
                )
        return found

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each quadrature point's position (points, 3), the volume that it stands for, and its element."""
        volumes = [one.elements.volumes().numpy() for one in self.slices]
        positions = np.vstack([one.elements.positions().flatten(0, 1).numpy() for one in self.slices])
        counts = np.concatenate([np.full(len(one), one.shape[1]) for one in volumes])
        return positions, np.concatenate([one.ravel() for one in volumes]), np.arange(len(counts)).repeat(counts)

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(list(self.mesh.cells.values()), len(self.mesh.points), len(self.directions))

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.assembly.graph, len(self.directions))

    def _weights(self, attachment: Attachment) -> csr_array:
        return locate(self.mesh, attachment.points).weights

    def _attached(self, attachment: Attachment, weights: csr_array) -> csr_array:
        """Σ amount Nᵀ N over its points."""
        pairs = zip(attachment.amounts[:, self.directions].T, np.eye(len(self.directions)), strict=True)
        return csr_array(sum(kron(weights.T @ diags_array(one) @ weights, diags_array(unit)) for one, unit in pairs))

    @cached_property
    def spring_matrices(self) -> list[csr_array]:
        return [self._attached(one, self._weights(one)) for one in self.springs]

    @cached_property
    def mass(self) -> csr_array:
        density = torch.from_numpy(self.density)
        parts = ((one.elements.cells, one.elements.mass(density[one.numbers])) for one in self.slices)
        mass = self.assembly(parts).tocsr() if self.theory == "shell" else self.assembly.uncoupled(parts)
        mass.eliminate_zeros()
        return mass + self._attached(self.masses, self._weights(self.masses)) if len(self.masses.points) else mass

    def constitutive(self, elasticity: Tensor) -> Tensor:
        return THEORIES[self.theory].constitutive(elasticity)

    def stiffness(
        self, constitutive: Tensor | None = None, factor: np.ndarray | None = None, springs: np.ndarray | None = None
    ) -> bsr_array:
        """K = ∫ factor Bᵀ D B dV + Σ springs_k S_k. What is not given is the body's own, or 1.

        constitutive: D (materials, 6, 6). factor: (quadrature points,). springs: (groups,).
        """
        tensors = self.constitutive(torch.from_numpy(self.elasticity)) if constitutive is None else constitutive

        def parts() -> Iterator[tuple[Tensor, Tensor]]:
            for one in self.slices:
                local = tensors[self.material[one.numbers], None]
                if factor is not None:
                    local = local * torch.from_numpy(factor[one.points]).view(len(local), -1, 1, 1)
                yield one.elements.cells, one.elements.stiffness(local)

        return self.with_springs(self.assembly(parts()), np.ones(len(self.springs)) if springs is None else springs)

    def with_springs(self, matrix: bsr_array, scales: np.ndarray) -> bsr_array:
        """Adds them in place, which keeps the pattern."""
        for scale, springs in zip(scales, map(coo_array, self.spring_matrices), strict=True):
            (rows, direction), columns = np.divmod(springs.row, self.assembly.width), springs.col // self.assembly.width
            if springs.nnz:
                matrix.data[self.assembly.slots(rows, columns), direction, direction] += scale * springs.data
        return matrix

    @cached_property
    def motions(self) -> np.ndarray:
        """The rigid-body motions (unknowns, motions) that neither supports nor springs stop."""
        kept = [0, 1, 5] if len(self.directions) == 2 else slice(None)
        motions = rigid_motions(self.mesh.points)[:, self.directions][..., kept]
        motions = motions.reshape(-1, motions.shape[-1])
        stopped = [motions[~self.free].T @ motions[~self.free]]
        stopped += [motions.T @ (springs @ motions) for springs in self.spring_matrices]
        values, vectors = np.linalg.eigh(sum(one / (one.trace() or 1) for one in stopped))
        return np.asarray(motions @ vectors[:, values < 1e-11] * self.free[:, None])

    def factorised(self, stiffness: bsr_array) -> Factorised:
        try:
            return Factorised(stiffness, self.mass, self.free, self.motions, self.ordering)
        except SingularError as error:
            raise faults.mechanism(self.mesh, error.dof // len(self.directions)) from None

    def modes(self, count: int) -> tuple[Factorised, np.ndarray, np.ndarray]:
        """Its factorisation, and its lowest elastic modes: λ (count,) and φ (unknowns, count)."""
        stiffness = self.stiffness()
        solved = self.factorised(stiffness)
        values, shapes = lowest_modes(solved.solve, self.mass, count, tolerance=1e-5)
        # Rounding can leave the pivot of a mechanism just above the limit.
        if not values[0] > 1e-15 * stiffness.diagonal() @ shapes[:, 0] ** 2:
            raise faults.mechanism(self.mesh, int(np.abs(shapes[:, 0]).argmax()) // len(self.directions))
        return solved, values, shapes

    def frequencies(self, count: int) -> np.ndarray:
        """The lowest elastic ones, in cycles per unit of time."""
        return np.asarray(np.sqrt(self.modes(count)[1]) / (2 * math.pi))

    def probes(self, points: np.ndarray, directions: np.ndarray, reach: float) -> tuple[csr_array, np.ndarray]:
        """P (points, unknowns) such that P u is the displacement along `directions` (points, 3), and each point's
        distance from the body. A point beside a shell turns with it."""
        found = locate(self.mesh, points, reach)
        along = np.hstack([directions, np.cross(points - found.weights @ self.mesh.points, directions)])
        pairs = zip(along[:, self.directions].T, np.eye(len(self.directions)), strict=True)
        matrix = csr_array(sum(kron(diags_array(share) @ found.weights, unit[None]) for share, unit in pairs))
        half = 0 if self.thickness is None else self.thickness.max() / 2
        return matrix, (found.distances - half).clip(0)
