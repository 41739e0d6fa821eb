"""Universal Files: modes from datasets 55 and 2414, time records from 58 and 58b, nodes from 15 and 2411."""

import contextlib
import io
import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyuff

from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, check_size
from zoo.data.text import read_bytes
from zoo.errors import InputError
from zoo.units import is_unit, si_unit

_READ = (15, 55, 58, 164, 2411, 2414)
_NAMES = {15: "nodes", 2411: "nodes", 164: "units", 151: "a header", 18: "coordinate systems", 82: "trace lines"}
_NAMES |= {2412: "elements", 2420: "coordinate systems", 55: "results at nodes", 2414: "results"}
_FUNCTIONS = {1: "time record", 2: "auto spectrum", 3: "cross spectrum", 4: "frequency response", 6: "coherence"}
# Dataset 58's codes for what its ordinate measures, and the quantities' SI units.
_QUANTITIES = {3: "strain", 8: "displacement", 11: "velocity", 12: "acceleration", 9: "force", 13: "force"}
_UNITS = {"displacement": "m", "velocity": "m/s", "acceleration": "m/s^2", "force": "N", "strain": ""}
_MOTIONS = (8, 11, 12)
# A mode counts as rigid below this share of the highest frequency, and a direction dominates with this share.
_RIGID, _DOMINANT = 1e-4, 0.8


@dataclass(frozen=True)
class _Mode:
    """`shape` (nodes, 3) is real."""

    file: Path
    number: int
    frequency: float
    nodes: np.ndarray
    shape: np.ndarray


def _tidied(path: Path) -> bytes:
    """pyuff silently leaves out a dataset whose closing line is lost or padded, and fails on padded numbers."""
    content = read_bytes(path).rstrip(b"\x1a\0 \t\r\n")
    if not content.endswith(b"    -1"):
        raise InputError(f"{path}: does not end with the line -1, so it is cut short or is no Universal File.")
    content = re.sub(rb"(?m)    -1[ \t]+(?=\r?$)", b"    -1", content) + b"\n"
    return re.sub(
        rb"(?ms)^    -1\r?\n    5[58][ \r]*\n.*?^    -1\r?$",
        lambda text: b"\n".join(line.rstrip() or b"NONE" for line in text[0].split(b"\n")),
        content,
    )


def _datasets(path: Path) -> list[dict[str, Any]]:
    """Each with its `file`, and the `length` and `force` that divide its numbers into SI."""
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, "tidy.uff")).write_bytes(_tidied(path))
        return _read_sets(pyuff.UFF(str(copy)), path)


def _read_sets(source: pyuff.UFF, path: Path) -> list[dict[str, Any]]:
    found = []
    for index, kind in enumerate(source.get_set_types()):
        if not kind:  # pyuff pairs the lines that end in -1, and has fallen out of step
            raise InputError(f"{path}: near its dataset {index}, a closing line -1 is missing or one too many.")
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                one = source.read_sets(index) if kind in _READ else {"type": int(kind)}
            if kind in (15, 2411):  # stacked with the numbers, so that a node with a field missing raises here
                one["points"] = np.column_stack([one[name] for name in ("node_nums", "x", "y", "z")])[:, 1:]
        except Exception:  # pyuff raises nothing narrower
            raise InputError(
                f"{path}: its dataset {index + 1}, of type {kind}, is damaged or of a rare form."
            ) from None
        found.append(one)
    units = _units(found, path)
    return [one | units | {"file": path} for one in found]


def _units(datasets: list[dict[str, Any]], path: Path) -> dict[str, Any]:
    stated = {(one.get("length") or 0.0, one.get("force") or 0.0) for one in datasets if one["type"] == 164}
    if len(stated) > 1:
        raise InputError(f"{path}: states two systems of units (dataset 164). Give its parts as files of their own.")
    if not stated and any(one["type"] == 156 for one in datasets):
        raise InputError(f"{path}: states its units in the obsolete dataset 156. Export it with dataset 164.")
    length, force = next(iter(stated), (1.0, 1.0))
    if min(length, force) <= 0:
        raise InputError(f"{path}: the factors of its units (dataset 164) are not positive.")
    return {"length": length, "force": force, "has_units": bool(stated)}


def _contents(datasets: list[dict[str, Any]]) -> str:
    def name(one: dict[str, Any]) -> str:
        meaning = _FUNCTIONS.get(one["func_type"], "function") if one["type"] == 58 else _NAMES.get(one["type"])
        meaning = "mode" if _mode(one) else meaning
        return f"dataset {one['type']}" + (f" ({meaning})" if meaning else "")

    return ", ".join(f"{count} × {name}" for name, count in Counter(map(name, datasets)).items()) or "no dataset"


def _mode(one: dict[str, Any]) -> _Mode | None:
    if one["type"] == 55 and one["analysis_type"] in (2, 3, 7) and one["spec_data_type"] in (0, 1, *_MOTIONS):
        number, frequency = one["mode_n"], one["freq"] if "freq" in one else abs(one["eig"]) / (2 * np.pi)
        parts = [one[name] for name in ("r1", "r2", "r3")]
        whole = all(len(part) == len(one["node_nums"]) for part in parts)
        shape = np.column_stack(parts) if whole else None
    elif one["type"] == 2414 and (one["analysis_type"], one["dataset_location"]) == (2, 1):
        if one["result_type"] not in _MOTIONS or one["data_type"] not in (2, 4):
            return None
        number, frequency = one["record10_field6"], one["record12_field2"]
        whole = all(len(row) >= 3 for row in one["data_at_node"]) and len(one["data_at_node"]) == len(one["node_nums"])
        shape = np.array([row[:3] for row in one["data_at_node"]]) if whole else None
    else:
        return None
    if shape is None:
        raise InputError(f"{one['file']}: mode {number} does not have three displacements at each node.")
    # A complex shape is turned to the phase that holds most of it.
    shape = (shape * np.exp(-0.5j * np.angle(np.sum(shape.astype(complex) ** 2)))).real
    return _Mode(one["file"], int(number), float(frequency), np.asarray(one["node_nums"], int), shape)


def _axis(name: str) -> np.ndarray:
    return np.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1)


def _axes(layout: Layout) -> np.ndarray:
    """The model's axes as columns, in the file's. They are right-handed."""
    x, y = _axis(layout.along), _axis(layout.across or "yzx"["xyz".index(layout.along[-1])])
    return np.column_stack([x, y, np.cross(x, y)])


class _Nodes:
    def __init__(self, datasets: list[dict[str, Any]], layout: Layout) -> None:
        self._layout = layout
        self.points: dict[int, np.ndarray] = {}
        self._systems: dict[int, int] = {}
        self.remarks: list[str] = []
        with_systems = {one["file"] for one in datasets if one["type"] in (18, 2420)}
        for one in (one for one in datasets if one["type"] in (15, 2411)):
            if one["file"] in with_systems and one["type"] == 15 and any(one["def_cs"]):
                raise InputError(f"{one['file']}: places its nodes in local coordinates. Export in the global system.")
            if one["file"] in with_systems and any(one["disp_cs"]):
                self.remarks.append(
                    f"{one['file'].name} names a coordinate system for its nodes' motion, which is taken for the "
                    "global one. If it is turned, export in the global system."
                )
            numbers = np.asarray(one["node_nums"], int).tolist()
            self.points |= dict(zip(numbers, one["points"] / one["length"], strict=True))
            self._systems |= dict(zip(numbers, one["disp_cs"], strict=True))

    def positions(self, file: Path, nodes: Sequence[int], direction: str) -> np.ndarray:
        """The model's x and y (nodes, 2)."""
        if absent := [node for node in nodes if node not in self.points]:
            raise InputError(f"{file}: node {absent[0]} has no coordinates. Add the file that holds them with --data.")
        layout = self._layout
        others = [axis for axis in "xyz" if axis != layout.along[-1]]
        default = next(axis for axis in others if axis != direction[-1]) if layout.across is None else ""
        points = np.array([self.points[node] for node in nodes]) - layout.origin
        return (
            np.asarray(points @ np.column_stack([_axis(layout.along), _axis(layout.across or default)])).round(12) + 0.0
        )

    def in_space(self, file: Path, nodes: Sequence[int]) -> np.ndarray:
        """The model's x, y and z (nodes, 3)."""
        self.positions(file, nodes, "z")
        if any(self._systems[node] for node in nodes) and self.remarks:
            raise InputError(f"{file}: its nodes move in coordinate systems of their own. Export in the global one.")
        points = np.array([self.points[node] for node in nodes]) - self._layout.origin
        return np.asarray(points @ _axes(self._layout)).round(12) + 0.0

    def require_one_system(self, file: Path, nodes: Sequence[int]) -> None:
        if len({self._systems[node] for node in nodes if node in self._systems}) > 1:
            raise InputError(f"{file}: its nodes move in coordinate systems of their own. Export in the global one.")


def _chosen(modes: list[_Mode], layout: Layout) -> list[tuple[int, _Mode]]:
    """Each with the model's number for it."""
    file, highest = modes[0].file, max(one.frequency for one in modes)
    listed = ", ".join(f"{one.number} ({one.frequency:.5g} Hz)" for one in modes[:30])
    advice = f"Its modes are {listed}. List those that are the model's 1, 2, ... as in --set data.modes=[7,9]."
    if layout.modes is None:
        if any(one.frequency < _RIGID * highest or one.number < 1 for one in modes):
            raise InputError(f"{file}: holds rigid-body or unnumbered modes, which the model does not count. {advice}")
        return [(one.number, one) for one in modes]
    if absent := set(layout.modes) - {0, *(one.number for one in modes)}:
        raise InputError(f"{file}: has no mode {min(absent)}. {advice}")
    pairs = enumerate(layout.modes, 1)
    return [(own, one) for own, number in pairs for one in modes if number and one.number == number]


def _direction(modes: list[_Mode], layout: Layout) -> str:
    energies = np.array([np.square(one.shape).sum(0) for one in modes])
    shares = energies / energies.sum(1, keepdims=True).clip(1e-300)
    axis = layout.direction or "xyz"[shares.sum(0).argmax()]
    # A direction that was asked for need only show in the mode.
    if (weak := shares[:, "xyz".index(axis[-1])] < (0.05 if layout.direction else _DOMINANT)).any():
        one = modes[weak.argmax()]
        raise InputError(
            f"{one.file}: only {shares[weak.argmax(), 'xyz'.index(axis[-1])]:.0%} of mode {one.number} moves along "
            f"{axis[-1]}. Give the axis of the bending as data.direction, and the bending modes as data.modes."
        )
    return axis


def _spatial_sheets(modes: list[_Mode], nodes: _Nodes, layout: Layout) -> list[Sheet]:
    """A row for each node and measured direction. One that is 0 in every mode was not measured."""
    highest = max(one.frequency for one in modes)
    elastic = [one for one in modes if one.frequency >= _RIGID * highest]
    chosen = _chosen(modes, layout) if layout.modes else list(enumerate(elastic, 1))
    if not layout.modes and len(elastic) < len(modes):
        nodes.remarks.append(f"{modes[0].file.name}: its {len(modes) - len(elastic)} rigid-body modes are left out.")
    numbered = bool(layout.modes or nodes.points)
    rows = [(one.number, [str(own) * numbered, repr(one.frequency)]) for own, one in chosen]
    sheets = [Sheet(str(modes[0].file), ["mode", "frequency"], rows, "point", {}, "mode")]
    if not nodes.points:
        return sheets
    moving = {(one.nodes[row], axis) for _, one in chosen for row, axis in np.argwhere(one.shape @ _axes(layout))}
    for own, one in chosen:
        points, shape = nodes.in_space(one.file, one.nodes.tolist()), one.shape @ _axes(layout)
        rows = [
            (int(node), [*points[row].astype(str), "xyz"[axis], str(shape[row, axis])])
            for row, node in enumerate(one.nodes)
            for axis in range(3)
            if (node, axis) in moving
        ]
        header = ["x", "y", "z", "direction", f"mode {own}"]
        sheets.append(Sheet(f"{one.file}, mode {one.number}", header, rows, "point", {}, "node"))
    return sheets


def _modal_sheets(modes: list[_Mode], nodes: _Nodes, schema: Schema, layout: Layout) -> list[Sheet]:
    if (shape := schema.find("mode_shape")) and {"z", "direction"} <= set(shape.takes):
        return _spatial_sheets(modes, nodes, layout)
    if not (chosen := _chosen(modes, layout)):
        raise InputError("data.modes names no mode.")
    sheets = [
        Sheet(
            str(one.file), ["mode", "frequency"], [(one.number, [str(own), repr(one.frequency)])], "point", {}, "mode"
        )
        for own, one in chosen
    ]
    if not (schema.find("mode_shape") and nodes.points):
        return sheets
    direction = _direction([one for _, one in chosen], layout)
    if direction[-1] == layout.along[-1]:
        raise InputError(f"{modes[0].file}: its modes move along {direction}. Give the beam's axis as data.along.")
    check_size(modes[0].file, sum(len(one.nodes) for _, one in chosen))
    for own, one in chosen:
        numbers = one.nodes.tolist()
        nodes.require_one_system(one.file, numbers)
        x, y = nodes.positions(one.file, numbers, direction).T
        if np.ptp(x) < np.ptp(y):
            raise InputError(f"{one.file}: its nodes lie across {layout.along}. Give the beam's axis as data.along.")
        columns = {"x": x} | ({"y": y} if np.ptp(y) else {}) | {f"mode {own}": one.shape @ _axis(direction)}
        cells = np.column_stack(list(columns.values())).astype(str).tolist()
        rows = list(zip(numbers, cells, strict=True))
        sheets.append(Sheet(f"{one.file}, mode {one.number}", list(columns), rows, "point", {}, "node"))
    return sheets


def _label(record: dict[str, Any], axis: str) -> str:
    """pyuff reads UTF-8 alone. In a unit, a byte of another code page is µ before a letter, and otherwise ²."""
    unit = record.get(f"{axis}_axis_units_lab", "").strip()
    return "" if unit.upper() == "NONE" else re.sub("\ufffd(?=[a-zA-Z])", "µ", unit).replace("\ufffd", "²")


def _record_sheet(count: int, one: dict[str, Any], nodes: _Nodes, schema: Schema, direction: str) -> Sheet:
    """Its column is "node N", or "record N" for the N-th record if that has no node."""
    file, node, size = one["file"], one["rsp_node"], one["num_pts"]
    if len(one["data"]) < size or np.iscomplexobj(one["data"]):
        raise InputError(f"{file}: record {count} does not hold the {size} real values that it states.")
    check_size(file, size)
    unit, clock = _label(one, "ordinate"), _label(one, "abscissa")
    by_unit = {si: name for name, si in _UNITS.items()}.get("m/s^2" if unit in ("g", "G") else si_unit(unit) or "?")
    quantity = _QUANTITIES.get(one["ordinate_spec_data_type"], by_unit)
    known = quantity and schema.find(quantity)
    # An axial strain is the same from either end of its axis.
    axial = quantity == "strain" and not (known and "y" in known.needs)
    values = one["data"][:size] * (1 if axial else (np.sign(one["rsp_dir"]) or 1) * (-1 if direction[0] == "-" else 1))
    if quantity and not unit:
        values = values / {"force": one["force"], "strain": 1.0}.get(quantity, one["length"])
    name = f"node {node}" if node else f"record {count}"
    name += " force" * (quantity == "force")
    meaning = quantity
    if known and node in nodes.points:
        position = dict(zip("xy", nodes.positions(file, [node], direction)[0], strict=True))
        meaning = " ".join([known.name, *(f"{axis}={position[axis]}" for axis in "xy" if axis in known.needs)])
    elif known and "x" in known.needs:
        meaning = None
    if unit and not is_unit(unit):
        meaning = None  # the user must say what it is, in a unit that is known
    header = [f"t [{clock}]" if clock else "t", f"{name} [{unit}]" if unit else name]
    times = [f"{time:.12g}" for time in one["x"][:size]]
    rows = list(enumerate(map(list, zip(times, values.astype(str).tolist(), strict=True)), 1))
    return Sheet(f"{file}, record {count}", header, rows, "point", {name: meaning} if meaning else {}, "sample")


def _record_sheets(records: list[dict[str, Any]], nodes: _Nodes, schema: Schema, layout: Layout) -> list[Sheet]:
    """Direction 0 is a scalar, 1 to 3 are the axes, and 4 to 6 rotations about them. The sign gives the sense."""
    present = sorted({abs(one["rsp_dir"]) for one in records} & {1, 2, 3})
    if layout.direction is None and len(present) > 1:
        axes = " and ".join("xyz"[one - 1] for one in present)
        raise InputError(f"{records[0]['file']}: has records along {axes}. Choose one with --set data.direction=AXIS.")
    needs = {column for one in schema.quantities for column in one.needs}
    axial = nodes.points and "x" in needs and "y" not in needs
    direction = layout.direction or (layout.along if axial else "xyz"[present[0] - 1 if present else 2])
    kept = [
        (count, one)
        for count, one in enumerate(records, 1)
        if abs(one["rsp_dir"]) in (0, 1 + "xyz".index(direction[-1]))
    ]
    if not kept:
        raise InputError(
            f"{records[0]['file']}: has no record along {direction[-1]}. See data.along and data.direction."
        )
    nodes.require_one_system(records[0]["file"], [one["rsp_node"] for _, one in kept])
    return [_record_sheet(count, one, nodes, schema, direction) for count, one in kept]


def read_universal(paths: Sequence[Path], schema: Schema, layout: Layout) -> tuple[list[Sheet], list[str]]:
    """What the model can use of these files, which may share their nodes, and remarks on what it might have used."""
    datasets = [one for path in paths for one in _datasets(path)]
    nodes, sheets, remarks = _Nodes(datasets, layout), [], []
    takes_modes = not schema.names_are_free and schema.find("frequency") is not None
    takes_records = any("t" in one.needs for one in schema.quantities)
    if takes_modes and (modes := [mode for one in datasets if (mode := _mode(one))]):
        sheets += _modal_sheets(modes, nodes, schema, layout)
        if schema.find("mode_shape") and not nodes.points:
            remarks.append(
                f"{modes[0].file.name} has no coordinates of its nodes, so only its frequencies are used. To use the "
                "shapes, add the file that holds the nodes with --data."
            )
    if takes_records and (records := [one for one in datasets if one["type"] == 58 and one["func_type"] == 1]):
        sheets += _record_sheets(records, nodes, schema, layout)
        bare = [one for one in records if not (one["has_units"] or _label(one, "ordinate"))]
        if bare and any(one["length"] != 1 for one in datasets):
            remarks.append(f"{bare[0]['file'].name} states no units, so its records are taken as SI, unlike the nodes.")
    if not sheets:
        wanted = ["modes (dataset 55 or 2414)"] * takes_modes + ["time records (dataset 58)"] * takes_records
        raise InputError(
            f"{', '.join(map(str, paths))}: holds {_contents(datasets)}. This model takes "
            f"{' or '.join(wanted) or 'nothing that a Universal File holds'}."
        )
    return sheets, remarks + nodes.remarks
