"""The mesh in a Universal File: nodes (2411), elements (2412), groups, and the unit of length (164)."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from zoo.errors import InputError

from .cells import CELLS
from .draft import Draft
from .msh import ORDER as GMSH_ORDER
from .source import Line, integer, lines, real, unsupported

_START = re.compile(rb"^ {0,5}-1 *\r?\n *(\d+)(b?)[^\n]*\n", re.MULTILINE)
_END = re.compile(rb"^ {0,5}-1 *\r?$", re.MULTILINE)
_END_OF_BINARY = re.compile(rb" {4}-1 *\r?$", re.MULTILINE)
# The datasets of groups, and how many numbers each has for a member.
_GROUPS = dict.fromkeys((752, 2417, 2429, 2430, 2432), 2) | dict.fromkeys((2435, 2452, 2467, 2477), 4)
# Headers, coordinate systems, trace lines, loads, measurements and results.
_HARMLESS = {18, 55, 56, 57, 58, 82, 83, 151, 241, 782, 790, 792, 1806, 1807, 1808, 1810, 1815, 1858, 1859, 2400}
_HARMLESS |= {2414, 2420, 2431}
_PROPERTIES = {772, 773, 776, 789, 1710, 1714, 1716, 2437, 2448, 2470}
_MEANING = {754: "constraints", 755: "restraints", 791: "restraints", 71: "old elements", 780: "old elements"}
_LINES = (11, 21, 22, 23, 24, 31, 32)
_SURFACES = [10 * family + shape for family in (4, 5, 6, 9) for shape in (1, 2, 4, 5)]
_VOLUMES = (111, 112, 113, 115, 116, 118)
_REFUSED = {
    "a membrane": range(71, 77),
    "an axisymmetric element": (*range(81, 86), 171, 172),
    "a rigid element": (121, 122),
    "a spring": range(136, 140),
    "a point mass": (161,),
    "a pyramid": (119, 312),
}
# Corners and mid-side nodes alternate around each end. Gmsh also writes the types that the format lacks, in its order.
_ORDER = GMSH_ORDER | {
    "line3": [0, 2, 1],
    "triangle6": [0, 2, 4, 1, 3, 5],
    "quad8": [0, 2, 4, 6, 1, 3, 5, 7],
    "tetra10": [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
    "wedge15": [0, 2, 4, 9, 11, 13, 1, 3, 5, 10, 12, 14, 6, 7, 8],
    "hexahedron20": [0, 2, 4, 6, 12, 14, 16, 18, 1, 3, 5, 7, 13, 15, 17, 19, 8, 9, 10, 11],
}
_KINDS = {(cell.dimension, cell.nodes): kind for kind, cell in CELLS.items()}


class _Records:
    """The lines of one dataset."""

    def __init__(self, start: Line, content: bytes) -> None:
        self._lines, self._start, self._at = lines(content.rstrip()) if content.strip() else [], start, 0

    def __bool__(self) -> bool:
        return self._at < len(self._lines)

    @property
    def where(self) -> Line:
        return Line(self._start.path, self._start.number + self._at)

    def text(self) -> str:
        if not self:
            raise InputError(f"{self.where}: the dataset ends in the middle of a record.")
        self._at += 1
        return self._lines[self._at - 1]

    def integers(self, count: int) -> list[int]:
        values: list[int] = []
        while len(values) < count:
            fields = self.text().split()
            try:
                values += map(int, fields)
            except ValueError:
                values += [integer(one, self.where) for one in fields]
        if len(values) != count:
            raise InputError(f"{self.where}: the record has {len(values)} numbers instead of {count}.")
        return values

    def reals(self) -> list[float]:
        fields, where = self.text().replace("D", "E").split(), self.where
        if len(fields) != 3:
            raise InputError(f"{where}: the record has {len(fields)} numbers instead of 3.")
        return [real(one, where) for one in fields]


def read(path: Path, content: bytes) -> Draft:
    draft, datasets = Draft(path), list(_datasets(path, content))
    if not {number for number, _, _ in datasets} & {2412, 71, 780}:
        raise InputError(f"{path}: holds no mesh: this Universal File has no elements (dataset 2412).")
    by_property: dict[str, list[int]] = defaultdict(list)
    for number, where, body in datasets:
        if number in _HARMLESS:
            continue
        records = _Records(where, body)
        if number in (2411, 781, 15):
            _nodes(draft, records, old=number == 15)
        elif number == 2412:
            _elements(draft, records, by_property)
        elif number in _GROUPS:
            _groups(draft, records, _GROUPS[number])
        elif number == 164:
            records.text()
            if (per_metre := records.reals()[0]) <= 0 or draft.unit not in (None, 1 / per_metre):
                raise InputError(f"{where}: the factor for lengths is not positive, or not the file's earlier one.")
            draft.unit = 1 / per_metre
        elif number in _PROPERTIES:
            draft.structural = True
            draft.remarks.append("The file's materials and physical properties are not read: the settings give them.")
        else:
            raise unsupported(where, f"dataset {number}" + (f" ({_MEANING[number]})" if number in _MEANING else ""))
    if not draft.element_sets and len(by_property) > 1:
        draft.element_sets = {name: np.array(keys) for name, keys in by_property.items()}
    return draft


def _datasets(path: Path, content: bytes) -> Iterator[tuple[int, Line, bytes]]:
    at, counted, line = 0, 0, 0
    while start := _START.search(content, at):
        line, counted = line + content.count(b"\n", counted, start.end()), start.end()
        if not (end := (_END_OF_BINARY if start[2] else _END).search(content, start.end())):
            raise InputError(f"{Line(path, line)}: dataset {int(start[1])} has no end. Is the file cut short?")
        yield int(start[1]), Line(path, line), content[start.end() : end.start()]
        at = end.end()
    if _END.search(content, at):
        raise InputError(f"{path}: is cut short where a dataset begins.")


def _nodes(draft: Draft, records: _Records, *, old: bool) -> None:
    keys, points = [], []
    while records:
        if old:
            line, where = records.text(), records.where
            if integer(line[10:20], where):
                raise unsupported(where, "a node of dataset 15 in a coordinate system of its own")
            keys.append(integer(line[:10], where))
            points.append([real(line[start : start + 13], where) for start in (40, 53, 66)])
        else:
            keys.append(records.integers(4)[0])
            points.append(records.reals())
    draft.add_nodes(keys, points)


def _elements(draft: Draft, records: _Records, by_property: dict[str, list[int]]) -> None:
    rows = defaultdict(list)
    while records:
        key, code, physical, _, _, count = records.integers(6)
        dimension = 1 if code in _LINES else 2 if code in _SURFACES else 3 if code in _VOLUMES else None
        if (dimension, count) not in _KINDS:
            what = next((what for what, codes in _REFUSED.items() if code in codes), f"an element of {count} nodes")
            raise unsupported(records.where, f"{what} (element {key}, of type {code})")
        # Meshers write their edges as beams too, with the cross-section 0 or 1, so those cannot be told from real ones.
        if dimension == 1 and max(records.integers(3)[1:]) > 1:
            raise unsupported(records.where, f"a beam (element {key})")
        if dimension == 1:
            draft.remarks.append("Rods and beams are read as groups of nodes, with no stiffness or mass.")
        if 51 <= code <= 55:
            draft.theory = "plane-strain"
        rows[_KINDS[dimension or 0, count]].append([key, *records.integers(count)])
        by_property[str(physical)].append(key)
    for kind, listed in rows.items():
        table = np.array(listed, np.int64)
        draft.add_elements(kind, table[:, 0], table[:, 1:][:, _ORDER.get(kind, slice(None))])


def _groups(draft: Draft, records: _Records, width: int) -> None:
    while records:
        header = records.text().split()
        number, count = integer("".join(header[:1]), records.where), integer("".join(header[-1:]), records.where)
        name = (records.text().strip() if records or count else "") or str(number)
        members = np.array(records.integers(count * width), np.int64).reshape(count, width)
        for code, sets in ((7, draft.node_sets), (8, draft.element_sets)):
            if len(keys := members[members[:, 0] == code, 1]):
                sets[name] = np.union1d(sets.get(name, keys), keys)
