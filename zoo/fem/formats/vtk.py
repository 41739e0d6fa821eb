"""VTK's unstructured grids, in the legacy format and in XML (VTU)."""

import base64
import lzma
import re
import zlib
from itertools import pairwise
from pathlib import Path
from typing import Literal
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from zoo.errors import InputError

from .cells import CELLS, with_corners
from .draft import Draft
from .source import MOST_BYTES, decode, unsupported
from .stream import Numbers

_KINDS = {
    1: "vertex",
    3: "line",
    21: "line3",
    5: "triangle",
    22: "triangle6",
    8: "quad",
    9: "quad",
    23: "quad8",
    28: "quad9",
    10: "tetra",
    24: "tetra10",
    13: "wedge",
    26: "wedge15",
    32: "wedge18",
    11: "hexahedron",
    12: "hexahedron",
    25: "hexahedron20",
    29: "hexahedron27",
}
_GRID_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_MEANING = {7: "a polygon", 14: "a pyramid", 27: "a pyramid", 42: "a polyhedron"}
_MOST_GROUPS = 1000
_LEGACY_TYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
    "float": "f4",
    "double": "f8",
}
_LEGACY_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_WORD_LINE = re.compile(rb"^[ \t]*(?!(?:nan|inf|infinity)\b)[a-z_]", re.MULTILINE | re.IGNORECASE)
_BLANK_LINE = re.compile(rb"\n[ \t\r]*(\n|$)")

Arrays = dict[str, np.ndarray]


def _add(
    draft: Draft, points: np.ndarray, cells: tuple[np.ndarray, np.ndarray, np.ndarray], data: dict[str, Arrays]
) -> None:
    """`cells` are all their nodes, where each cell starts and the last ends, and their types."""
    nodes, offsets, types = cells
    points = points.reshape(-1, 3)
    if len(offsets) != len(types) + 1:
        raise ValueError("the numbers of cells and of their types differ")
    draft.add_nodes(np.arange(len(points)), points)
    for code in dict.fromkeys(types.tolist()):
        rows = np.flatnonzero(types == code)
        if code not in _KINDS:
            raise unsupported(draft.path, f"{_MEANING.get(code, 'a cell')} of VTK's type {code} (element {rows[0]})")
        kind = _KINDS[code]
        if (offsets[rows + 1] - offsets[rows] != CELLS[kind].nodes).any():
            raise ValueError(f"a cell of type {code} does not have {CELLS[kind].nodes} nodes")
        table = nodes[offsets[rows, None] + np.array(_GRID_ORDER.get(code, range(CELLS[kind].nodes)))]
        if kind.startswith("wedge"):
            # Writers disagree on the sense of a wedge's base, as VTK's manuals did. Most of a file's wedges tell.
            sides = points[table[:, 1:4]] - points[table[:, :1]]
            if np.median(np.linalg.det(sides)) < 0:
                order = with_corners(kind, [0, 2, 1, 3, 5, 4])
                table[:, : len(order)] = table[:, order]
        draft.add_elements(kind, rows, table)

    def whole(arrays: Arrays, count: int) -> Arrays:
        kept = {name: values for name, values in arrays.items() if not name.startswith("vtk")}
        return {name: values for name, values in kept.items() if values.dtype.kind == "i" and len(values) == count}

    groups = {}
    for name, values in whole(data.get("cell", {}), len(types)).items():
        distinct = np.unique(values[values >= 0])
        if len(distinct) <= _MOST_GROUPS and (len(distinct) < len(values) or len(values) < 10):  # else they are labels
            groups[name] = {int(value): np.flatnonzero(values == value) for value in distinct}
    for name, members in groups.items():
        prefix = f"{name}:" if len(groups) > 1 else ""
        draft.element_sets |= {f"{prefix}{value}": rows for value, rows in members.items()}
    for name, values in whole(data.get("point", {}), len(points)).items():
        if np.isin(values, (0, 1)).all():
            draft.node_sets[name] = np.flatnonzero(values)


class _Legacy:
    """Lines of words, each followed by its numbers as text or in big-endian binary."""

    def __init__(self, content: bytes) -> None:
        _, _, form, self._content = content.lstrip().split(b"\n", 3)
        self._binary, self._at = form.strip().upper() == b"BINARY", 0

    def line(self) -> bytes:
        end = self._content.find(b"\n", self._at) % (len(self._content) + 1)
        line, self._at = self._content[self._at : end], end + 1
        return line

    def words(self) -> list[str]:
        """Those of the next line that has any, or none at the end."""
        while self._at < len(self._content):
            words = decode(self.line()).split()
            if words == ["METADATA"]:
                end = _BLANK_LINE.search(self._content, self._at - 1)
                self._at = end.end() if end else len(self._content)
            elif words:
                return words
        return []

    def next_is(self, word: bytes) -> bool:
        return self._content[self._at : self._at + 80].lstrip().upper().startswith(word)

    def array(self, name: str, count: int) -> np.ndarray:
        name = name.lower()
        if name == "string":
            for _ in range(count):
                self._string()
            return np.zeros(0)
        sized = re.fullmatch(r"vtktype(u?int|float)(\d+)", name)
        plain = name.removeprefix("unsigned_").removeprefix("signed_")
        if not sized and plain not in _LEGACY_TYPES:
            raise ValueError(f"an array has the unknown type {name[:20]!r}")
        kind = f"{sized[1][0]}{int(sized[2]) // 8}" if sized else _LEGACY_TYPES[plain]
        kind = "u" + kind[1:] if name.startswith("unsigned") else kind
        if self._binary:
            end = self._at + count * int(kind[1:])
        else:
            end = word.start() if (word := _WORD_LINE.search(self._content, self._at)) else len(self._content)
        numbers = Numbers(self._content[self._at : end], ">" if self._binary else None)
        values, self._at = numbers.take(kind, count), end
        numbers.require_end()
        return values

    def _string(self) -> None:
        if not self._binary:
            self.line()
            return
        # The first two bits tell how many bytes the length has, and the others begin it.
        size = 8 >> (self._content[self._at] >> 6)
        self._at += size + int.from_bytes(self._content[self._at : self._at + size]) % 2 ** (8 * size - 2)

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        if self.next_is(b"OFFSETS"):
            offsets = self.array(self.words()[1], count)
            return self.array(self.words()[1], size), offsets
        values, starts = self.array("int", size), [0]
        listed = values.tolist()
        for _ in range(count):
            starts.append(starts[-1] + 1 + abs(listed[starts[-1]]))
        return np.delete(values, starts[:-1]), np.array(starts) - np.arange(count + 1)


def read_legacy(path: Path, content: bytes) -> Draft:
    file, found = _Legacy(content), {}
    data: dict[str, Arrays] = {}
    arrays: Arrays = {}
    count = 0
    while words := file.words():
        match word := words[0].upper():
            case "DATASET":
                _require_grid(path, words[1])
            case "POINTS":
                found["points"] = file.array(words[2], 3 * int(words[1]))
            case "CELLS":
                found["nodes"], found["offsets"] = file.cells(int(words[1]), int(words[2]))
            case "CELL_TYPES":
                found["types"] = file.array("int", int(words[1]))
            case "CELL_DATA" | "POINT_DATA":
                arrays, count = data.setdefault(word.removesuffix("_DATA").lower(), {}), int(words[1])
            case "SCALARS":
                if file.next_is(b"LOOKUP_TABLE"):
                    file.words()
                arrays[unquote(words[1])] = file.array(words[2], count * int([*words, "1"][3]))
            case "FIELD":
                for _ in range(int(words[2])):
                    name, width, length, kind = file.words()
                    arrays[unquote(name)] = file.array(kind, int(width) * int(length))
            case _ if word in _LEGACY_WIDTHS:
                file.array(words[2], count * _LEGACY_WIDTHS[word])
            case _:
                raise InputError(f"{path}: has the section {word[:30]!r}, which cannot be read. Save it as VTU.")
    if len(found) < 4:
        raise ValueError("it lacks its points, cells or cell types")
    draft = Draft(path)
    _add(draft, found["points"], (found["nodes"], found["offsets"], found["types"]), data)
    return draft


def _require_grid(path: Path, kind: str) -> None:
    if kind.replace("_", "").lower() != "unstructuredgrid":
        raise InputError(
            f"{path}: holds VTK's {kind[:30]}, but needs to hold an unstructured grid. "
            "ParaView's filter Append Datasets makes one."
        )


class _Xml:
    """The arrays of a VTU file: as text, in Base64 or appended raw, and perhaps compressed in blocks."""

    def __init__(self, content: bytes) -> None:
        head, found, rest = content.partition(b"<AppendedData")
        tag, _, self._appended = rest.partition(b"_")
        self._raw = b"raw" in tag
        if b"<!ENTITY" in head:
            raise ValueError("it declares XML entities")
        try:
            self.root = ElementTree.fromstring(head + b"</VTKFile>" * bool(found))
        except ElementTree.ParseError as error:
            raise ValueError(error) from None
        self._order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self._order)

    def array(self, element: ElementTree.Element | None) -> np.ndarray:
        if element is None:
            raise ValueError("it lacks its points, cells or cell types")
        dtype, form = np.dtype(element.attrib["type"].lower()).newbyteorder(self._order), element.get("format", "ascii")
        if form == "ascii":
            values = np.array((element.text or "").split(), float if dtype.kind == "f" else np.int64)
        elif form == "binary":
            values = np.frombuffer(self._unpacked("".join((element.text or "").split()).encode(), raw=False), dtype)
        else:
            values = np.frombuffer(self._unpacked(self._appended[int(element.attrib["offset"]) :], self._raw), dtype)
        return values.astype(float if dtype.kind == "f" else np.int64)

    def _unpacked(self, source: bytes, raw: bool) -> bytes:
        def part(start: int, size: int) -> tuple[bytes, int]:
            end = start + (size if raw else -(-size // 3) * 4)
            data = source[start:end] if raw else base64.b64decode(source[start:end])
            if len(data) < size:
                raise ValueError("an array is shorter than it announces")
            return data[:size], end

        def header(count: int) -> tuple[list[int], int]:
            data, end = part(0, count * self._header.itemsize)
            return np.frombuffer(data, self._header).tolist(), end

        (first,), end = header(1)
        if not (compressor := self.root.get("compressor")):
            # Some writers encode the length apart from the data, which leaves its padding.
            if raw or source[:end].endswith(b"="):
                return part(end, first)[0]
            return part(0, self._header.itemsize + first)[0][self._header.itemsize :]
        if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise ValueError(f"its compressor {compressor[:30]} is neither zlib nor LZMA")
        (blocks, most, _, *sizes), end = header(3 + first)
        if not 0 <= blocks * most <= MOST_BYTES or (blocks and not most):
            raise ValueError("an array announces an impossible size")
        data, starts = part(end, sum(sizes))[0], np.cumsum([0, *sizes]).tolist()
        unpacker = zlib.decompressobj if "ZLib" in compressor else lzma.LZMADecompressor
        try:
            return b"".join(unpacker().decompress(data[a:b], most) for a, b in pairwise(starts))
        except (zlib.error, lzma.LZMAError) as error:
            raise ValueError(error) from None


def read_xml(path: Path, content: bytes) -> Draft:
    file = _Xml(content)
    _require_grid(path, file.root.get("type", "dataset"))
    if len(pieces := file.root.findall("UnstructuredGrid/Piece")) != 1:
        raise InputError(
            f"{path}: has {len(pieces)} pieces instead of one. ParaView's filter Clean to Grid joins them."
        )
    nodes, ends, types = (
        file.array(pieces[0].find(f"Cells/DataArray[@Name='{name}']")).astype(np.int64)
        for name in ("connectivity", "offsets", "types")
    )
    data = {
        owner.lower(): {
            array.get("Name", ""): file.array(array)
            for array in pieces[0].findall(f"{owner}Data/DataArray")
            if "Int" in array.get("type", "")
        }
        for owner in ("Cell", "Point")
    }
    draft = Draft(path)
    _add(draft, file.array(pieces[0].find("Points/DataArray")), (nodes, np.append(0, ends), types), data)
    return draft
