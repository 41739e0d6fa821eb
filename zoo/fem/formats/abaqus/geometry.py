"""The nodes, elements and sets of a deck, with each instance of a part in its place."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from zoo.errors import InputError, unknown

from ..cells import CELLS, face_nodes
from ..draft import INSTANCE, Block, Draft, joined
from ..elasticity import axes_from
from ..source import Line, integer, real, through, unsupported
from .keywords import Keyword, squeezed

# Variants of integration and pressure are one element here.
_TYPES = {
    r"C3D(4|6|8|10|15|20|27)(R|I|M|S|T)?(H|HS)?": "solid",
    r"CPS(3|4|6|8|9)[RIM]?": "plane-stress",
    r"CPE(3|4|6|8)[RIM]?H?": "plane-strain",
    r"S(?:TRI)?(3|4|6|8|9)(R|RS|RSW|R5|5)?": "shell",
    r"M3D(3|4|6|8|9)R?": "membrane",
    r"T[23]D(2|3)H?": "truss",
}
_VOLUMES = {cell.nodes: kind for kind, cell in CELLS.items() if cell.dimension == 3}
_OTHERS = {cell.nodes: kind for kind, cell in CELLS.items() if cell.dimension == 2}
_DISCRETE = {"MASS": 1, "SPRING1": 1, "SPRING2": 2, "SPRINGA": 2, "DASHPOT1": 1, "DASHPOT2": 2, "DASHPOTA": 2}
_REFUSED = {
    r"B\d|PIPE|ELBOW|FRAME": "a beam",
    r"C3D(5|13)": "a pyramid",
    r"[CSM]G?AX": "an axisymmetric element",
    r"R[23]D|RB": "a rigid element",
    r"SC\d|CSS": "a continuum shell",
}
_ORDER = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The corners of the faces S1, S2, …, by the number of a solid's corners.
_FACES = {
    4: ({0, 1, 2}, {0, 1, 3}, {1, 2, 3}, {0, 2, 3}),
    6: ({0, 1, 2}, {3, 4, 5}, {0, 1, 3, 4}, {1, 2, 4, 5}, {0, 2, 3, 5}),
    8: ({0, 1, 2, 3}, {4, 5, 6, 7}, {0, 1, 4, 5}, {1, 2, 5, 6}, {2, 3, 6, 7}, {0, 3, 4, 7}),
}
_SETS = {"NSET": "node set", "ELSET": "element set"}


@dataclass(frozen=True)
class Scope:
    """An instance, or the model around all instances. Its point x lies at `origin` + x `axes`."""

    prefix: str = ""
    offset: int = 0
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))


@dataclass
class Set:
    name: str
    scope: Scope
    internal: bool
    keys: list[int] = field(default_factory=list)


def _element_type(keyword: Keyword) -> tuple[str, str]:
    """The cell type, and the theory or else the name of a mass, spring or dashpot."""
    name = squeezed(keyword.needed("TYPE"))
    if name in _DISCRETE:
        return ("vertex" if _DISCRETE[name] == 1 else "line"), name
    for pattern, theory in _TYPES.items():
        if match := re.fullmatch(pattern, name):
            kinds = {"solid": _VOLUMES, "truss": {2: "line", 3: "line3"}}.get(theory, _OTHERS)
            return kinds[int(match[1])], theory
    meaning = next((meaning for pattern, meaning in _REFUSED.items() if re.match(pattern, name)), None)
    raise unsupported(keyword.where, f"{meaning} (element type {name})" if meaning else f"the element type {name}")


def padded(values: list[float], count: int) -> np.ndarray:
    return np.array((values + [0.0] * count)[:count])


class Geometry:
    """keywords: those of the model, a part's once for each of its instances.

    elements: a theory, or the name of a discrete element → its blocks, and the line of each.
    """

    def __init__(self, draft: Draft, keywords: list[Keyword]) -> None:
        self.draft, self.model = draft, Scope()
        self.instances: dict[str, Scope] = {}
        self.sets: dict[str, dict[str, Set]] = {"NSET": {}, "ELSET": {}, "SURFACE": {}}
        self.elements: dict[str, list[tuple[Block, Line]]] = defaultdict(list)
        self.points: dict[int, np.ndarray] = {}
        self._systems: dict[str, Scope] = {}
        self.keywords = list(self._instantiated(keywords))
        # Sets may come before the nodes and elements that they hold.
        self._read({"SYSTEM": self._system, "NODE": self._node, "ELEMENT": self._element})
        self._join_blocks()
        self._read({"ELSET": self._listed})
        self._read({"NSET": self._nset})
        self._read({"SURFACE": self._surface, "TRANSFORM": self._transform})

    def members(self, kind: str, name: str, scope: Scope, where: Line) -> list[int]:
        """The keys that a field means: a number, a set of this `kind`, or either after an instance's name and a dot."""
        if name.isdecimal():
            return [scope.offset + integer(name, where)]
        if found := self.sets[kind].get(squeezed(scope.prefix + name)):
            return found.keys
        instance, _, number = squeezed(name).rpartition(".")
        if instance in self.instances and number.isdecimal():
            return [self.instances[instance].offset + integer(number, where)]
        known = (one.name.removeprefix(scope.prefix) for one in self.sets[kind].values())
        raise InputError(f"{where}: {unknown(_SETS[kind], name, known)}")

    def within(self, keys: list[int]) -> Iterator[tuple[str, Block]]:
        """The elements with these keys, by theory and type."""
        wanted = np.array(keys, np.int64)
        for theory, blocks in self.elements.items():
            for block, _ in blocks:
                if (rows := np.isin(block.keys, wanted)).any():
                    yield theory, Block(block.kind, block.keys[rows], block.nodes[rows])

    def name_sets(self) -> None:
        """Hand the sets to the draft. Those of a single instance need not be called by its name."""
        for kind, sets in self.sets.items():
            named = self.draft.element_sets if kind == "ELSET" else self.draft.node_sets
            for one in sets.values():
                if one.internal and kind == "ELSET":
                    continue
                keys, short = np.unique(np.array(one.keys, np.int64)), one.name.removeprefix(one.scope.prefix)
                short = short if len(self.instances) == 1 and squeezed(short) not in sets else one.name
                # A region under two names would count twice.
                for name in dict.fromkeys([short] if kind == "ELSET" else [short, one.name]):
                    named[name if np.array_equal(named.get(name, keys), keys) else f"{name} (surface)"] = keys

    def _read(self, readers: dict[str, Callable[[Keyword, Scope], None]]) -> None:
        for keyword, scope in self.keywords:
            if keyword.name in readers:
                readers[keyword.name](keyword, scope)

    def _instantiated(self, keywords: list[Keyword]) -> Iterator[tuple[Keyword, Scope]]:
        parts: dict[str, list[Keyword]] = {}
        opened: list[Keyword] = []
        scope = self.model
        for keyword in keywords:
            if keyword.name in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
                if not opened or "END" + opened.pop().name != keyword.name:
                    raise InputError(f"{keyword.where}: {keyword.spelled} ends nothing.")
                scope = self.model
            elif keyword.name in ("PART", "ASSEMBLY", "INSTANCE"):
                opened.append(keyword)
                if keyword.name == "PART":
                    parts[squeezed(keyword.needed("NAME"))] = []
                elif keyword.name == "INSTANCE":
                    if (part := squeezed(keyword.needed("PART"))) not in parts:
                        raise InputError(f"{keyword.where}: {unknown('part', keyword.needed('PART'), parts)}")
                    scope = self._instance(keyword)
                    yield from ((one, scope) for one in parts[part])
            elif opened and opened[-1].name == "PART":
                parts[opened[-1].choice("NAME")].append(keyword)
            else:
                yield keyword, scope
        if opened:
            raise InputError(f"{opened[-1].where}: {opened[-1].spelled} has no end. Is the file cut short?")
        if parts and not self.instances:
            if len(parts) > 1:
                raise InputError(f"{self.draft.path}: has {len(parts)} parts, and no instance that places them.")
            yield from ((one, self.model) for part in parts.values() for one in part)

    def _instance(self, keyword: Keyword) -> Scope:
        """It is moved first, and then turned about the axis from a to b."""
        name, rows = keyword.needed("NAME"), keyword.numbers()
        if squeezed(name) in self.instances:
            raise InputError(f"{keyword.where}: the instance {name!r} is defined twice.")
        if rows and len(rows[0]) > 3:  # the line of the translation was blank
            rows.insert(0, [])
        origin, axes = padded(rows[0] if rows else [], 3), np.eye(3)
        if len(rows) > 1 and (turn := padded(rows[1], 7))[6]:
            if not (length := np.linalg.norm(axis := turn[3:6] - turn[:3])):
                raise InputError(f"{keyword.where}: the axis of the instance's rotation has no length.")
            axes = Rotation.from_rotvec(axis / length * turn[6], degrees=True).as_matrix().T
            origin = turn[:3] + (origin - turn[:3]) @ axes
        self.draft.instances.append(name)
        self.instances[squeezed(name)] = Scope(f"{name}.", INSTANCE * len(self.draft.instances), origin, axes)
        return self.instances[squeezed(name)]

    def _set(self, kind: str, name: str, scope: Scope, keyword: Keyword) -> list[int]:
        new = Set(scope.prefix + name, scope, "INTERNAL" in keyword.parameters)
        return self.sets[kind].setdefault(squeezed(new.name), new).keys

    def _system(self, keyword: Keyword, scope: Scope) -> None:
        """The axes of the nodes that follow: an origin, a point on the x axis, and one in the x-y plane."""
        rows = keyword.numbers()
        origin, on_axis = padded(rows[0] if rows else [], 6).reshape(2, 3)
        axes = np.eye(3)
        if len(rows) > 1:
            axes = axes_from(on_axis - origin, padded(rows[1], 3) - origin, keyword.where)
        elif rows and len(rows[0]) > 3:
            axes = axes_from(axes[2], on_axis - origin, keyword.where)[[1, 2, 0]]
        self._systems[scope.prefix] = Scope(origin=origin, axes=axes)

    def _node(self, keyword: Keyword, scope: Scope) -> None:
        keys, rows = [], []
        for line, where in keyword.data:
            label, *fields = line.split(",")
            if len(fields) > 3 and any(real(one, where) for one in fields[3:]):
                self.draft.remarks.append("Normals given at nodes are left out: a shell's follow from its elements.")
            keys.append(scope.offset + integer(label, where))
            rows.append([real(one, where) for one in (*fields, "0", "0", "0")[:3]])
        points = np.array(rows).reshape(-1, 3)
        if (system := keyword.choice("SYSTEM", "R")) == "C":
            angle = np.radians(points[:, 1])
            points[:, :2] = points[:, :1] * np.column_stack([np.cos(angle), np.sin(angle)])
        elif system != "R":
            raise keyword.refusal(f"SYSTEM={system}")
        for frame in (self._systems.get(scope.prefix, self.model), scope):
            points = frame.origin + points @ frame.axes
        self.draft.add_nodes(keys, points)
        self.points.update(zip(keys, points, strict=True))
        if "NSET" in keyword.parameters:
            self._set("NSET", keyword.needed("NSET"), scope, keyword).extend(keys)

    def _element(self, keyword: Keyword, scope: Scope) -> None:
        kind, theory = _element_type(keyword)
        width = 1 + CELLS[kind].nodes
        rows: list[list[int]] = []
        row: list[int] = []
        for line, where in keyword.data:
            fields = line.rstrip(", \t").split(",")
            if not row and len(fields) > width:
                self.draft.remarks.append("Some elements list more nodes than their type has; the first ones count.")
                fields = fields[:width]
            try:
                row += [scope.offset + int(one) for one in fields]
            except ValueError:
                row += [self._key(one.strip(), scope, where) for one in fields]
            if len(row) > width:
                break
            if len(row) == width:
                rows.append(row)
                row = []
        if row:
            raise InputError(
                f"{where}: element {self.draft.label(row[0])} does not have the {width - 1} nodes of its type "
                f"{keyword.choice('TYPE')}."
            )
        table = np.array(rows, np.int64).reshape(-1, width)
        block = Block(kind, table[:, 0], table[:, 1:][:, _ORDER.get(kind, slice(None))])
        self.elements[theory].append((block, keyword.where))
        if theory not in _DISCRETE:
            self.draft.add_elements(*block)
        if "ELSET" in keyword.parameters:
            self._set("ELSET", keyword.needed("ELSET"), scope, keyword).extend(block.keys.tolist())

    def _key(self, name: str, scope: Scope, where: Line) -> int:
        instance, _, number = squeezed(name).rpartition(".")
        if instance in self.instances:
            return self.instances[instance].offset + integer(number, where)
        return scope.offset + integer(name, where)

    def _join_blocks(self) -> None:
        """Some decks have a keyword for each element."""
        for theory in self.elements.keys() - _DISCRETE.keys():
            blocks = self.elements[theory]
            self.elements[theory] = [(one, blocks[0][1]) for one in joined([block for block, _ in blocks])]

    def _listed(self, keyword: Keyword, scope: Scope) -> None:
        kind, inner = keyword.name, scope
        if instance := keyword.choice("INSTANCE"):
            if instance not in self.instances:
                raise InputError(f"{keyword.where}: {unknown('instance', instance, self.draft.instances)}")
            inner = self.instances[instance]
        keys: list[int] = []
        for fields, where in keyword.rows():
            if "GENERATE" in keyword.parameters:
                first, last, step = (integer(one, where) for one in [*fields, *["", "1"][len(fields) - 1 :]][:3])
                keys += (inner.offset + number for number in through(first, last, step, where))
            else:
                keys += (key for one in fields if one for key in self.members(kind, one, inner, where))
        members = self._set(kind, keyword.needed(kind), scope, keyword)
        members += dict.fromkeys(keys)

    def _nset(self, keyword: Keyword, scope: Scope) -> None:
        self._listed(keyword, scope)
        if "ELSET" in keyword.parameters:
            for _, block in self.within(self.members("ELSET", keyword.needed("ELSET"), scope, keyword.where)):
                self._set("NSET", keyword.needed("NSET"), scope, keyword).extend(np.unique(block.nodes).tolist())

    def _surface(self, keyword: Keyword, scope: Scope) -> None:
        nodes = self._set("SURFACE", keyword.needed("NAME"), scope, keyword)
        if (kind := keyword.choice("TYPE", "ELEMENT")) not in ("NODE", "ELEMENT"):
            raise keyword.refusal(f"a surface of TYPE={kind}")
        sides: dict[str, list[int]] = defaultdict(list)
        for fields, where in keyword.rows():
            if kind == "NODE":
                nodes += self.members("NSET", fields[0], scope, where)
            else:
                sides[squeezed("".join(fields[1:2]))] += self.members("ELSET", fields[0], scope, where)
        for side, keys in sides.items():
            for theory, block in self.within(keys):
                nodes += np.unique(self._side(block, theory, side, keyword.where)).tolist()

    def _side(self, block: Block, theory: str, side: str, where: Line) -> np.ndarray:
        """The nodes on one side of some elements, or with no `side` on those that are free."""
        cell = CELLS[block.kind]
        faces, names = _faces(block.kind), [f"S{number}" for number in range(1, 7)]
        if theory in ("shell", "membrane") or cell.dimension < 2:
            if side in ("", "SPOS", "SNEG", "S1", "S2"):
                return block.nodes
            names = [f"E{number}" for number in range(1, 5)] if side.startswith("E") else names[2:]
        if side in names[: len(faces)]:
            return block.nodes[:, face_nodes(block.kind, faces[names.index(side)])]
        if side in ("SPOS", "SNEG") and cell.dimension == 2:
            return block.nodes
        if side:
            raise InputError(f"{where}: element {self.draft.label(block.keys[0])} has no face {side}.")
        shared = Counter(
            frozenset(row)
            for other, _ in self.elements[theory]
            for face in _faces(other.kind)
            for row in other.nodes[:, sorted(face)].tolist()
        )
        free = [[shared[frozenset(row)] == 1 for row in block.nodes[:, sorted(face)].tolist()] for face in faces]
        return np.concatenate(
            [block.nodes[rows][:, face_nodes(block.kind, face)].ravel() for face, rows in zip(faces, free, strict=True)]
        )

    def _transform(self, keyword: Keyword, scope: Scope) -> None:
        if keyword.choice("TYPE", "R") == "R" and (rows := keyword.numbers()):
            on_axis, in_plane = padded(rows[0], 6).reshape(2, 3)
            axes = axes_from(on_axis, in_plane, keyword.where) @ scope.axes
            if np.allclose(axes, np.eye(3), atol=1e-9):
                return
        keys = self.members("NSET", keyword.needed("NSET"), scope, keyword.where)
        self.draft.turned |= dict.fromkeys(keys, keyword.where)


def _faces(kind: str) -> tuple[set[int], ...]:
    cell = CELLS[kind]
    return _FACES[cell.corners] if cell.dimension == 3 else tuple(map(set, cell.edges))
