"""A mesh with its named sets, and what an input deck adds to one."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

Theory = Literal["solid", "shell", "plane-stress", "plane-strain"]


@dataclass(frozen=True, eq=False)
class Mesh:
    """The elements of a body: all of them volumes, or all of them surfaces. Every node belongs to an element.

    points: (nodes, 3).
    cells: meshio's name of a cell type → (elements, nodes of one), in VTK's node order, with a positive Jacobian.
        Elements are numbered through the types in this order.
    regions: name → the numbers of its elements.
    boundaries: name → the numbers of its nodes.
    node_labels, element_labels: (nodes,) and (elements,), what the file calls each. They serve in messages.
    """

    points: np.ndarray
    cells: dict[str, np.ndarray]
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    node_labels: np.ndarray | None = None
    element_labels: np.ndarray | None = None

    @property
    def elements(self) -> int:
        return sum(len(block) for block in self.cells.values())


@dataclass(frozen=True, eq=False)
class Section:
    """What a deck says of some `elements`. What it leaves open is None.

    elasticity: C (6, 6) in the global axes, in the order xx, yy, zz, yz, xz, xy with engineering shear strains.
    """

    name: str
    elements: np.ndarray
    elasticity: np.ndarray | None = None
    density: float | None = None
    thickness: float | None = None


@dataclass(frozen=True, eq=False)
class Deck:
    """All that a mesh file says about a structure, in the file's own units.

    A direction is 0, 1 or 2 for a displacement along x, y or z, and 3, 4 or 5 for a rotation about them.

    theory: None for surface elements of which the file does not say whether they are plane or shells.
    unit: the file's unit of length in m, if it states one.
    supports: (constraints, 2), a node and a direction that is fixed there.
    masses: node → point mass. springs: (node, direction) → the stiffness of a spring to the ground.
    remarks: what the user should know about how the file was read.
    """

    mesh: Mesh
    theory: Theory | None = None
    unit: float | None = None
    sections: tuple[Section, ...] = ()
    supports: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    masses: dict[int, float] = field(default_factory=dict)
    springs: dict[tuple[int, int], float] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
