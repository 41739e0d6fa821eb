"""What a reader gathers under the file's own numbers, and how that becomes a `Deck`."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from zoo.errors import InputError
from zoo.fem.mesh import Deck, Mesh, Section, Theory

from .cells import CELLS, collapsed, with_corners
from .elasticity import is_isotropic, rotated
from .source import Line, unsupported

# A key is the file's number of a node or element, plus this for each instance of a part up to its own.
INSTANCE = 2**41
_MOST_DIRECTIONS = 50
_GROUPS = ("points", "curves", "surfaces")


@dataclass(frozen=True, eq=False)
class MeshWithEdges(Mesh):
    """edges: a boundary that the file gives as lines → their ends (lines, 2), which its nodes alone leave in doubt."""

    edges: dict[str, np.ndarray] = field(default_factory=dict)


class Block(NamedTuple):
    kind: str
    keys: np.ndarray
    nodes: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : CELLS[self.kind].corners]


class Assignment(NamedTuple):
    """A section, on the keys of its elements.

    For all but shells its elasticity is in the global axes. A shell's is in the material's: the third is the normal,
    and the first is the projection of `along` or else of the element's first side, turned by `angle` in radians.
    """

    section: Section
    theory: Theory
    where: Line
    along: np.ndarray | None = None
    angle: float = 0.0


class Spring(NamedTuple):
    """Between two ends, each a node's key and a direction. With one end only, it goes to the ground."""

    ends: list[tuple[int, int]]
    stiffness: float
    where: Line


class Index:
    """Finds the position of each key, or −1."""

    def __init__(self, keys: np.ndarray) -> None:
        self._order = np.argsort(keys, kind="stable")
        self._sorted = keys[self._order]

    def __call__(self, keys: ArrayLike) -> np.ndarray:
        keys = np.asarray(keys, np.int64)
        place = np.searchsorted(self._sorted, keys).clip(max=len(self._sorted) - 1)
        return np.where(self._sorted[place] == keys, self._order[place], -1)

    def among(self, keys: ArrayLike) -> np.ndarray:
        """The sorted positions of those keys that exist."""
        found = np.unique(self(keys))
        return found[found >= 0]


@dataclass
class Draft:
    """The elements of the highest dimension are the body. Those of lower ones only carry groups.

    labels: what the file calls element k, where the keys are a running count instead.
    structural: the file is a solver's, so that its elements of lower dimensions are no mere groups.
    turned: the keys of nodes whose directions are not the global ones → the line that says so.
    """

    path: Path
    node_keys: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    labels: np.ndarray | None = None
    instances: list[str] = field(default_factory=list)
    element_sets: dict[str, np.ndarray] = field(default_factory=dict)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    theory: Theory | None = None
    unit: float | None = None
    structural: bool = False
    assignments: list[Assignment] = field(default_factory=list)
    supports: set[tuple[int, int]] = field(default_factory=set)
    turned: dict[int, Line] = field(default_factory=dict)
    masses: list[tuple[int, float, Line]] = field(default_factory=list)
    springs: list[Spring] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def add_nodes(self, keys: ArrayLike, points: ArrayLike) -> None:
        self.node_keys.append(np.asarray(keys, np.int64))
        self.points.append(np.asarray(points, float).reshape(len(self.node_keys[-1]), 3))

    def add_elements(self, kind: str, keys: ArrayLike, nodes: ArrayLike) -> None:
        keys = np.asarray(keys, np.int64)
        if len(keys):
            self.blocks.append(Block(kind, keys, np.asarray(nodes, np.int64).reshape(len(keys), CELLS[kind].nodes)))

    def label(self, key: int) -> str:
        instance, number = divmod(int(key), INSTANCE)
        return f"{self.instances[instance - 1]}.{number}" if instance > 0 and len(self.instances) > 1 else str(number)

    def element(self, key: int) -> str:
        return f"element {self.label(key) if self.labels is None else self.labels[key]}"

    def deck(self) -> Deck:
        keys, points = self._nodes()
        blocks = self._blocks(Index(keys))
        dimension = max((CELLS[block.kind].dimension for block in blocks), default=0)
        if dimension < 2:
            held = "only lines or points, and beams and trusses are not supported" if blocks else "no elements"
            raise InputError(f"{self.path}: holds {held}. A mesh needs surface or volume elements.")
        body = self._body([block for block in blocks if CELLS[block.kind].dimension == dimension])
        used = np.unique(np.concatenate([block.nodes.ravel() for block in body]))
        number = np.full(len(keys), -1)
        number[used] = np.arange(len(used))
        keys, points = keys[used], points[used]
        if not (finite := np.isfinite(points).all(1)).all():
            raise InputError(f"{self.path}: a coordinate of node {self.label(keys[finite.argmin()])} is not a number.")
        body = [block._replace(nodes=number[block.nodes]) for block in body]
        lower = [one._replace(nodes=number[one.nodes]) for one in blocks if CELLS[one.kind].dimension < dimension]
        self._require_groups_only(lower)
        theory = "solid" if dimension == 3 else self._surface_theory()
        if dimension == 2 and not self.assignments and np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points, axis=0).max():
            _face_up(body, points)

        element_keys = np.concatenate([block.keys for block in body])
        nodes, elements = Index(keys), Index(element_keys)
        regions = {name: found for name, members in self.element_sets.items() if len(found := elements.among(members))}
        boundaries, edges = self._boundaries(lower, nodes)
        labels = self._labels(element_keys) if self.labels is None else self.labels[element_keys]
        cells = {block.kind: block.nodes for block in body}
        mesh = MeshWithEdges(points, cells, regions, boundaries, self._labels(keys), labels, edges)
        directions = {"solid": 3, "plane-stress": 2, "plane-strain": 2}.get(theory or "", 6)
        sections = self._sections(mesh, elements)
        supports, springs = self._supports(nodes, directions), self._springs(nodes, directions)
        masses = self._masses(nodes)
        return Deck(mesh, theory, self.unit, sections, supports, masses, springs, tuple(dict.fromkeys(self.remarks)))

    def _labels(self, keys: np.ndarray) -> np.ndarray:
        return np.array([self.label(key) for key in keys]) if len(self.instances) > 1 else keys % INSTANCE

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        if not sum(map(len, self.node_keys)):
            raise InputError(f"{self.path}: holds no mesh: it has no nodes.")
        keys, points = np.concatenate(self.node_keys), np.concatenate(self.points)
        first = Index(keys)(keys)
        again = np.flatnonzero(first != np.arange(len(keys)))
        if len(moved := again[(points[again] != points[first[again]]).any(1)]):
            raise InputError(f"{self.path}: node {self.label(keys[moved[0]])} is defined twice, at different places.")
        return keys, points

    def _blocks(self, nodes: Index) -> list[Block]:
        """One block a type, with the positions of its nodes."""
        blocks = []
        for block in joined(self.blocks):
            if len(missing := np.argwhere((found := nodes(block.nodes)) < 0)):
                row, column = missing[0]
                raise InputError(
                    f"{self.path}: {self.element(block.keys[row])} uses node {self.label(block.nodes[row, column])}, "
                    "which is not defined."
                )
            blocks.append(block._replace(nodes=found))
        return blocks

    def _body(self, blocks: list[Block]) -> list[Block]:
        keys, counts = np.unique(np.concatenate([block.keys for block in blocks]), return_counts=True)
        if counts.max() > 1:
            raise InputError(f"{self.path}: {self.element(keys[counts.argmax()])} is defined twice.")
        parts = [part for block in blocks for part in self._uncollapsed(block)]
        kinds = {part.kind for part in parts}
        if "wedge18" in kinds or {"wedge15", "hexahedron27"} <= kinds:
            # A wedge with 15 nodes has none for the centre of its neighbour's face.
            fewer = {"wedge18": "wedge15", "hexahedron27": "hexahedron20"}
            kinds_now = (fewer.get(part.kind, part.kind) for part in parts)
            parts = [
                Block(kind, part.keys, part.nodes[:, : CELLS[kind].nodes])
                for kind, part in zip(kinds_now, parts, strict=True)
            ]
            self.remarks.append("Nodes at the centres of faces are left out: wedges have 15 nodes, and hexahedra 20.")
        return joined(parts)

    def _uncollapsed(self, block: Block) -> list[Block]:
        """The block, with elements whose corners repeat as the simpler types that they are."""
        repeats = (np.diff(np.sort(block.corners), axis=1) == 0).any(1)
        parts = [Block(block.kind, block.keys[~repeats], block.nodes[~repeats])]
        corners = block.corners[repeats]
        patterns, which = np.unique((corners[:, :, None] == corners[:, None]).argmax(2), axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns.tolist()):
            rows = np.flatnonzero(repeats)[which == index]
            if not (simpler := collapsed(block.kind, pattern)):
                pyramid = CELLS[block.kind].dimension == 3 and len(set(pattern)) == 5
                cause = "is collapsed to a pyramid, which is not supported" if pyramid else "uses a node twice"
                raise InputError(f"{self.path}: {self.element(block.keys[rows[0]])} {cause}.")
            parts.append(Block(simpler[0], block.keys[rows], block.nodes[rows][:, simpler[1]]))
        return [part for part in parts if len(part.keys)]

    def _require_groups_only(self, lower: list[Block]) -> None:
        for block in lower:
            dimension = CELLS[block.kind].dimension
            what = "a mix of solids with shells or plane elements" if dimension == 2 else "a beam or truss"
            if self.structural and dimension:
                raise unsupported(self.path, f"{what} ({self.element(block.keys[0])})")
            for one in self.assignments:
                if len(both := np.intersect1d(one.section.elements, block.keys)):
                    raise unsupported(one.where, f"{what} ({self.element(both[0])})")
            outside = block.keys[(block.corners < 0).any(1)]
            if len(outside) and dimension == 2:
                what = f"a mix of solids with shells ({self.element(outside[0])} is a surface off the solid)"
                raise unsupported(self.path, what)
            if len(outside) and dimension == 1:
                self.remarks.append(f"Lines off the body, such as {self.element(outside[0])}, are left out.")

    def _surface_theory(self) -> Theory | None:
        for one in self.assignments:
            if one.theory != (first := self.assignments[0].theory):
                raise unsupported(one.where, f"a mix of {first} and {one.theory} elements")
        return self.assignments[0].theory if self.assignments else self.theory

    def _boundaries(self, lower: list[Block], nodes: Index) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        boundaries = {name: found for name, keys in self.node_sets.items() if len(found := nodes.among(keys))}
        edges = {}
        for dimension in (2, 1, 0):
            blocks = [(block, Index(block.keys)) for block in lower if CELLS[block.kind].dimension == dimension]
            for name, keys in self.element_sets.items() if blocks else ():
                parts = [block.nodes[index.among(keys)] for block, index in blocks]
                found = np.setdiff1d(np.concatenate([part.ravel() for part in parts]), -1)
                if not len(found):
                    continue
                # Numbers count apart in each dimension, and a node set need not be the element set of its name.
                if (name.isdigit() or name in self.node_sets) and not np.array_equal(
                    boundaries.get(name, found), found
                ):
                    name = f"{name} ({_GROUPS[dimension]})"
                boundaries[name] = np.union1d(boundaries.get(name, found), found)
                if dimension == 1:
                    ends = np.vstack([part[:, :2] for part in parts])
                    edges[name] = ends[(ends >= 0).all(1)]
        return boundaries, edges

    def _sections(self, mesh: Mesh, elements: Index) -> tuple[Section, ...]:
        owner = np.full(mesh.elements, -1)
        for index, one in enumerate(self.assignments):
            owner[elements.among(one.section.elements)] = index
        if self.assignments and (owner < 0).any():
            assert mesh.element_labels is not None
            self.remarks.append(
                f"Some elements have no section, such as element {mesh.element_labels[owner.argmin()]}."
            )
        sections = []
        for index, one in enumerate(self.assignments):
            section = replace(one.section, elements=np.flatnonzero(owner == index))
            if section.thickness is not None and section.thickness <= 0:
                raise InputError(f"{one.where}: the thickness needs to be positive.")
            if section.density is not None and section.density < 0:
                raise InputError(f"{one.where}: the density of the section's material is negative.")
            if len(section.elements):
                sections += _in_global_axes(section, one, mesh) if one.theory == "shell" else [section]
        return tuple(sections)

    def _supports(self, nodes: Index, directions: int) -> np.ndarray:
        for key, where in self.turned.items():
            fixed = [(key, direction) in self.supports for direction in range(directions)]
            # To fix all displacements, or all rotations, means the same in any axes.
            if (len(set(fixed[:3])) > 1 or len(set(fixed[3:])) > 1) and nodes(key) >= 0:
                raise unsupported(where, f"a support in the transformed axes of node {self.label(key)}")
        supports = np.array(sorted(self.supports), np.int64).reshape(-1, 2)
        supports[:, 0] = nodes(supports[:, 0])
        return supports[(supports[:, 0] >= 0) & (supports[:, 1] < directions)]

    def _masses(self, nodes: Index) -> dict[int, float]:
        masses: dict[int, float] = defaultdict(float)
        for key, mass, where in self.masses:
            if nodes(key) < 0:
                raise unsupported(where, f"a point mass off the body (node {self.label(key)})")
            if mass < 0:
                raise InputError(f"{where}: the point mass is negative.")
            masses[int(nodes(key))] += mass
        return dict(masses)

    def _springs(self, nodes: Index, directions: int) -> dict[tuple[int, int], float]:
        springs: dict[tuple[int, int], float] = defaultdict(float)
        for ends, stiffness, where in self.springs:
            free = [end for end in ends if end not in self.supports]
            if len(free) > 1:
                raise unsupported(where, "a spring between two nodes that both move")
            if stiffness < 0:
                raise InputError(f"{where}: the spring's stiffness is negative.")
            if turned := [key for key, _ in ends if key in self.turned]:
                raise unsupported(where, f"a spring in the transformed axes of node {self.label(turned[0])}")
            for key, direction in free:
                if nodes(key) < 0:
                    raise unsupported(where, f"a spring off the body (node {self.label(key)})")
                if direction < directions:
                    springs[int(nodes(key)), direction] += stiffness
        return dict(springs)


def joined(blocks: list[Block]) -> list[Block]:
    """One block for each type."""
    by_kind = defaultdict(list)
    for block in blocks:
        by_kind[block.kind].append(block)
    return [
        Block(kind, np.concatenate([one.keys for one in same]), np.vstack([one.nodes for one in same]))
        for kind, same in by_kind.items()
    ]


def _areas(corners: np.ndarray) -> np.ndarray:
    """Twice the area vector of each triangle or quadrilateral (elements, corners, 3), from its diagonals."""
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])


def _face_up(body: list[Block], points: np.ndarray) -> None:
    """Renumber the surfaces in the x-y plane that face −z as a whole, as a mesher's do when drawn clockwise.

    Elements of one surface run through a shared side in opposite senses. A single inverted element stays as it is.
    """
    down = np.concatenate([_areas(points[block.corners])[:, 2] < 0 for block in body])
    if not down.any():
        return
    tails = np.concatenate([block.corners.ravel() for block in body])
    heads = np.concatenate([np.roll(block.corners, -1, 1).ravel() for block in body])
    sides = np.concatenate([np.full(len(block.keys), CELLS[block.kind].corners) for block in body])
    owner = np.repeat(np.arange(len(down)), sides)
    opposite = Index(tails * len(points) + heads)(heads * len(points) + tails)
    pairs = owner[opposite >= 0], owner[opposite[opposite >= 0]]
    _, surface = connected_components(coo_array((np.ones(len(pairs[0])), pairs), (len(down),) * 2), directed=False)
    size = np.bincount(surface)
    turn = ((np.bincount(surface, down) == size) & ((size > 1) | down.all()))[surface]
    for block, rows in zip(body, np.split(turn, np.cumsum([len(block.keys) for block in body])), strict=False):
        order = with_corners(block.kind, [0, *range(CELLS[block.kind].corners - 1, 0, -1)])
        block.nodes[rows, : len(order)] = block.nodes[rows][:, order]


def _in_global_axes(section: Section, assignment: Assignment, mesh: Mesh) -> list[Section]:
    """A shell's section, split by the directions that its material takes."""
    if section.elasticity is None or is_isotropic(section.elasticity):
        return [section]
    four = [nodes[:, [0, 1, 2, CELLS[kind].corners - 1]] for kind, nodes in mesh.cells.items()]
    corners = mesh.points[np.vstack(four)[section.elements]]
    with np.errstate(invalid="ignore"):
        normal = _areas(corners)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        along = corners[:, 1] - corners[:, 0] if assignment.along is None else assignment.along
        second = np.cross(normal, along / np.linalg.norm(along, axis=-1, keepdims=True))
    if not ((length := np.linalg.norm(second, axis=1, keepdims=True)) > 2e-3).all():
        raise InputError(f"{assignment.where}: the material's first direction is normal to the shell.")
    second /= length
    first = np.cos(assignment.angle) * np.cross(second, normal) + np.sin(assignment.angle) * second
    axes = np.stack([first, np.cross(normal, first), normal], 1)
    sections: list[Section] = []
    left = np.ones(len(axes), bool)
    while left.any():
        if len(sections) == _MOST_DIRECTIONS:
            raise unsupported(assignment.where, "an anisotropic shell whose axes change from element to element")
        these = axes[left.argmax()]
        same = left & (np.abs(axes - these).max((1, 2)) < 1e-3)
        sections.append(
            replace(section, elements=section.elements[same], elasticity=rotated(section.elasticity, these))
        )
        left &= ~same
    return sections
