"""Gmsh's own format in the versions 2.2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from zoo.errors import InputError

from .cells import CELLS
from .draft import Draft
from .source import decode, lines, unsupported
from .stream import Numbers

_KINDS = {
    15: "vertex",
    1: "line",
    8: "line3",
    2: "triangle",
    9: "triangle6",
    3: "quad",
    16: "quad8",
    10: "quad9",
    4: "tetra",
    11: "tetra10",
    6: "wedge",
    18: "wedge15",
    13: "wedge18",
    5: "hexahedron",
    17: "hexahedron20",
    12: "hexahedron27",
}
_WEDGE = [*range(6), 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]
_HEXAHEDRON = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
ORDER = {
    "tetra10": [*range(8), 9, 8],
    "wedge15": _WEDGE[:15],
    "wedge18": _WEDGE,
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
}
_START = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)

# A type, the physical groups of some elements, and a row for each with its number and its nodes.
Listing = tuple[str, list[int], np.ndarray]


def read(path: Path, content: bytes) -> Draft:
    sections = _sections(path, content)
    header, _, rest = sections["MeshFormat"].lstrip().partition(b"\n")
    version, binary, width = decode(header).split()[:3]
    if version.split(".")[0] != "2" and version not in ("4", "4.0", "4.1"):
        raise InputError(f"{path}: is a Gmsh mesh of version {version}. Save it as version 2.2 or 4.1.")
    order = None if binary == "0" else "<" if rest[:1] == b"\1" else ">"
    if "Elements" not in sections or not sections.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError(f"{path}: holds no elements. Was it saved before meshing, or cut short?")
    draft = Draft(path)
    if version.startswith("2"):
        _nodes_2(draft, sections, order)
        listings = list(_elements_2(path, sections["Elements"], order))
    else:
        size, old = f"u{int(width)}", version != "4.1"
        _nodes_4(draft, Numbers(sections["Nodes"], order), size, old)
        groups = _entities(sections, order, size, old)
        listings = list(_elements_4(path, Numbers(sections["Elements"], order), groups, size, old))
    _add(draft, listings, _names(sections.get("PhysicalNames", b"")))
    return draft


def _sections(path: Path, content: bytes) -> dict[str, bytes]:
    sections, at = {}, 0
    while start := _START.search(content, at):
        name = start[1].decode()
        if (at := content.find(b"$End" + start[1], start.end())) < 0:
            raise InputError(f"{path}: is cut short or damaged: its section ${name} has no end.")
        if name in sections and name in ("Nodes", "Elements"):
            raise InputError(f"{path}: has several sections ${name}. Open it in Gmsh and save it again.")
        sections[name] = content[start.end() : at]
        at += 1
    return sections


def _names(section: bytes) -> dict[tuple[int, int], str]:
    rows = (line.split(maxsplit=2) for line in lines(section))
    return {(int(row[0]), int(row[1])): row[2].strip().strip('"') for row in rows if len(row) == 3}


def _kind(path: Path, code: int) -> str:
    if code not in _KINDS:
        what = "a pyramid" if code in (7, 14, 19) else "an element of third or higher order"
        raise unsupported(path, f"{what} (Gmsh's element type {code})")
    return _KINDS[code]


def _counted(section: bytes, order: str | None) -> tuple[int, Numbers]:
    count, _, rest = section.lstrip().partition(b"\n")
    return int(count), Numbers(rest, order)


def _nodes_2(draft: Draft, sections: dict[str, bytes], order: str | None) -> None:
    if "Nodes" in sections:
        count, numbers = _counted(sections["Nodes"], order)
        draft.add_nodes(*numbers.labelled(count, 3))
    else:
        count, numbers = _counted(sections["ParametricNodes"], order)
        for _ in range(count):
            draft.add_nodes(*numbers.labelled(1, 3))
            dimension, _ = numbers.take("i4", 2)
            numbers.take("f8", dimension % 3)
    numbers.require_end()


def _elements_2(path: Path, section: bytes, order: str | None) -> Iterator[Listing]:
    count, numbers = _counted(section, order)
    values = numbers.rest().tolist()
    rows, at = defaultdict(list), 0
    while count > 0:
        # Text has "number type tags …" for each element, and binary "type elements tags" before some of them.
        code, repeats, tags = values[at : at + 3] if order else (values[at + 1], 1, values[at + 2])
        if repeats < 1 or tags < 0:
            raise ValueError("an element has a negative count")
        kind = _kind(path, code)
        at += 3 if order else 0
        for _ in range(repeats):
            first = at + (1 if order else 3)
            end = first + tags + CELLS[kind].nodes
            rows[kind, values[first] if tags else 0].append([values[at], *values[first + tags : end]])
            at = end
        count -= repeats
    if at != len(values):
        raise ValueError("it holds another number of elements than it announces")
    for (kind, group), listed in rows.items():
        yield kind, [group] if group else [], np.array(listed)


def _entities(sections: dict[str, bytes], order: str | None, size: str, old: bool) -> dict[tuple[int, int], list[int]]:
    """The dimension and tag of each entity → its physical groups."""
    groups = {}
    for name in sections.keys() & {"Entities", "PartitionedEntities"}:
        numbers, partitioned = Numbers(sections[name], order), name != "Entities"
        if partitioned:
            numbers.one(size)
            numbers.take("i4", 2 * numbers.one(size))
        for dimension, count in enumerate(numbers.take(size, 4)):
            for _ in range(count):
                tag, parent = numbers.one("i4"), dimension
                if partitioned:
                    parent, _ = numbers.take("i4", 2)
                    numbers.take("i4", numbers.one(size))
                numbers.take("f8", 6 if dimension or old else 3)
                tags = numbers.take("i4", numbers.one(size)).tolist()
                # The cut between two partitions carries the groups of what it cuts.
                groups[dimension, tag] = tags if parent == dimension else []
                if dimension:
                    numbers.take("i4", numbers.one(size))
    return groups


def _nodes_4(draft: Draft, numbers: Numbers, size: str, old: bool) -> None:
    for _ in range(numbers.take(size, 2 if old else 4)[0]):
        first, second, parametric = numbers.take("i4", 3)
        count, width = numbers.one(size), 3 + int(parametric * (second if old else first))
        if old:
            keys, rows = numbers.labelled(count, width)
        else:
            keys, rows = numbers.take(size, count), numbers.take("f8", count * width).reshape(count, width)
        draft.add_nodes(keys, rows[:, :3])
    numbers.require_end()


def _elements_4(
    path: Path, numbers: Numbers, groups: dict[tuple[int, int], list[int]], size: str, old: bool
) -> Iterator[Listing]:
    for _ in range(numbers.take(size, 2 if old else 4)[0]):
        first, second, code = numbers.take("i4", 3).tolist()
        kind, count = _kind(path, code), numbers.one(size)
        width = 1 + CELLS[kind].nodes
        rows = numbers.take("i4" if old else size, count * width).reshape(count, width)
        yield kind, groups.get((second, first) if old else (first, second), []), rows
    numbers.require_end()


def _add(draft: Draft, listings: list[Listing], names: dict[tuple[int, int], str]) -> None:
    members, labels = defaultdict(list), np.zeros(0, np.int64)
    for kind in dict.fromkeys(kind for kind, _, _ in listings):
        same = [(groups, rows) for other, groups, rows in listings if other == kind]
        listed = np.vstack([rows for _, rows in same])
        # Version 2.2 lists an element once for each group that it is in.
        _, first, which = np.unique(np.sort(listed[:, 1:]), axis=0, return_index=True, return_inverse=True)
        kept, keys = np.sort(first), len(labels) + first[which]
        draft.add_elements(kind, len(labels) + kept, listed[kept, 1:][:, ORDER.get(kind, slice(None))])
        labels = np.concatenate([labels, listed[:, 0]])
        for (groups, _), part in zip(same, np.split(keys, np.cumsum([len(rows) for _, rows in same])), strict=False):
            for group in map(abs, groups):  # a reversed curve's is negative
                members[names.get((CELLS[kind].dimension, group)) or str(group)].append(part)
    draft.labels = labels
    draft.element_sets = {name: np.concatenate(parts) for name, parts in members.items()}
    if names and not members:
        draft.remarks.append(
            "The file names groups but puts no element in them, as Mesh.SaveAll does in version 2.2. "
            "Save it as version 4.1 to keep them."
        )
