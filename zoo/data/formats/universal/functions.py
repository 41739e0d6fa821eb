"""Functions of time or frequency, from datasets 58 and 58b, and the records of a model that moves one way."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from zoo.data.channels import sample_times
from zoo.data.formats.universal.datasets import Dataset
from zoo.data.formats.universal.nodes import Nodes
from zoo.data.guesses import quantity_in
from zoo.data.headings import key_for
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, check_size
from zoo.errors import InputError
from zoo.units import is_unit

TIME_RECORD = "time record"
_FUNCTIONS = {1: TIME_RECORD, 2: "auto spectrum", 3: "cross spectrum", 4: "frequency response", 6: "coherence"}
# The codes for what an axis measures.
_QUANTITIES = {3: "strain", 8: "displacement", 11: "velocity", 12: "acceleration", 9: "force", 13: "force"}
_TIME = 17


@dataclass(frozen=True)
class Function:
    """`direction` is 0 for a scalar, 1 to 3 for the axes and 4 to 6 for rotations about them, signed by its sense.

    Over frequency, `times` are the lines, and the `reference` is the force's node and direction.
    """

    source: Dataset
    count: int
    node: int
    direction: int
    times: np.ndarray
    values: np.ndarray
    quantity: str | None
    unit: str
    time_unit: str
    reference: tuple[int, int] = (0, 0)


def function_of(one: Dataset) -> str:
    """What a dataset 58 holds. One of no stated type is a record if it runs over time."""
    with one.parsing():
        kind = int(one.lines[5][:5])
        return TIME_RECORD if not kind and int(one.lines[7][:10]) == _TIME else _FUNCTIONS.get(kind, "function")


def _unit(line: bytes) -> str:
    """Programs pad a label in UTF-8 to 20 bytes or to 20 letters."""
    by_bytes = line[46:47] == b" " and line[47:48].strip() and not line[:47].isascii()
    try:
        unit = line[47:].decode() if by_bytes else line.decode()[46:]
    except UnicodeDecodeError:
        unit = line[46:].decode("cp1252", "replace")
    return "" if unit.strip().upper() == "NONE" else unit.strip()


def _samples(one: Dataset, precision: int, size: int, even: bool) -> np.ndarray:
    """The numbers in their order. In double precision, binary times may still be single."""
    if one.payload is None:
        return one.numbers(11)
    kind, width = np.dtype(f"{one.order}f{4 if precision in (2, 5) else 8}"), 1 + (precision > 4)
    if precision in (4, 6) and not even and len(one.payload) // (4 + 8 * width) == size:
        pairs = np.frombuffer(one.payload, [("t", f"{one.order}f4"), ("value", kind, (width,))], size)
        return np.column_stack([pairs["t"], pairs["value"]]).ravel()
    return np.frombuffer(one.payload, kind, len(one.payload) // kind.itemsize).astype(float)


def read_function(one: Dataset, count: int) -> Function:
    with one.parsing():
        line = one.lines[5] if one.lines[5][41:55].replace(b"-", b"").replace(b" ", b"").isdigit() else b""
        fields = line.decode("latin-1") or one.lines[5].decode(errors="replace")
        node, direction = int(fields[41:51]), int(fields[51:55])
        precision, size, even = map(int, one.numbers(6, 7)[:3])
        check_size(one.file, size)
        timed = function_of(one) == TIME_RECORD
        width = (1 if timed or precision < 5 else 2) + (not even)
        numbers, needed = _samples(one, precision, size, bool(even)), size * width
        # The last line may be padded, but by no more than it holds.
        if (
            precision not in (2, 4, 5, 6)[: 2 if timed else 4]
            or not 0 < needed <= len(numbers)
            or numbers[needed + 5 :].any()
        ):
            raise InputError(
                f"{one.file}: record {count} does not hold the {size} {'real ' * timed}values that it states."
            )
        start, step = one.numbers(6, 7)[3:5] if even else (0.0, 1.0)
        if not (np.isfinite(start) and 0 < step < np.inf):
            raise InputError(f"{one.file}: record {count} states a {'time ' * timed}step of {step:g}.")
        columns = numbers[:needed].reshape(size, width).T
        times = sample_times(start, step, size) if even else columns[0]
        values = columns[-1] if precision < 5 else columns[-2] + 1j * columns[-1]
        reference = (0, 0) if timed else (int(fields[66:76].strip() or 0), int(fields[76:80].strip() or 0))
        unit = _unit(one.lines[8])
        quantity = _QUANTITIES.get(int(one.lines[8][:10])) or quantity_in(unit)
        return Function(one, count, node, direction, times, values, quantity, unit, _unit(one.lines[7]), reference)


def turned(one: Function, nodes: Nodes) -> Function:
    """With its direction among the global axes."""
    if not 1 <= abs(one.direction) <= 3:
        return one
    vector = np.sign(one.direction) * nodes.frames(one.source.file, [one.node])[0, abs(one.direction) - 1]
    if abs(vector[nearest := int(np.abs(vector).argmax())]) < 1 - 1e-4:
        raise InputError(f"{one.source.file}: record {one.count} was measured oblique to the global axes.")
    return replace(one, direction=(nearest + 1) * int(np.sign(vector[nearest])))


def _names(records: list[Function]) -> list[str]:
    """Each is "node N". The N-th is "record N" if it has no node, or if its node was recorded twice at once."""
    ordered = sorted(records, key=lambda one: (one.node, one.quantity or "", one.times[0]))
    twice = {
        (one.node, one.quantity)
        for one, later in pairwise(ordered)
        if (one.node, one.quantity) == (later.node, later.quantity) and later.times[0] < one.times[-1]
    }
    return [
        (f"node {one.node}" if one.node and (one.node, one.quantity) not in twice else f"record {one.count}")
        + " force" * (one.quantity == "force")
        for one in records
    ]


def _sheet(one: Function, name: str, nodes: Nodes, schema: Schema, direction: str) -> Sheet:
    file, quantity = one.source.file, one.quantity
    known = schema.find(quantity) if quantity else None
    # An axial strain is the same from either end of its axis.
    axial = quantity == "strain" and not (known and "y" in known.needs)
    values = one.values * (1 if axial else (np.sign(one.direction) or 1) * (-1 if direction[0] == "-" else 1))
    if quantity and not one.unit:
        values = values / {"force": one.source.force, "strain": 1.0}.get(quantity, one.source.length)
    meaning = quantity
    if known and "x" in known.needs and one.node in nodes:
        position = dict(zip("xy", nodes.in_plane(file, [one.node], direction)[0], strict=True))
        meaning = " ".join([known.name, *(f"{axis}={position[axis]}" for axis in "xy" if axis in known.needs)])
    elif known and "x" in known.needs:
        meaning = None
    if one.unit and not is_unit(one.unit):
        meaning = None  # the user must say what it is, in a unit that is known
    header = [f"t [{one.time_unit}]" if one.time_unit else "t", f"{name} [{one.unit}]" if one.unit else name]
    meanings = {name: meaning} if meaning else {}
    return Sheet(f"{file}, record {one.count}", header, [], "point", meanings, "sample", [one.times, values])


def _along(records: list[Function], nodes: Nodes, schema: Schema, layout: Layout) -> tuple[list[Function], str]:
    """The scalar records and those along the model's one direction, and that direction."""
    file, present = records[0].source.file, sorted({abs(one.direction) for one in records} & {1, 2, 3})
    if layout.direction is None and len(present) > 1:
        axes = " and ".join("xyz"[one - 1] for one in present)
        raise InputError(f"{file}: has records along {axes}. Choose one with --set data.direction=AXIS.")
    needs = {column for one in schema.quantities for column in one.needs}
    axial = nodes and "x" in needs and "y" not in needs
    direction = layout.direction or (layout.along if axial else "xyz"[present[0] - 1 if present else 2])
    if not (kept := [one for one in records if abs(one.direction) in (0, 1 + "xyz".index(direction[-1]))]):
        raise InputError(f"{file}: has no record along {direction[-1]}. See data.along and data.direction.")
    return kept, direction


def record_sheets(
    datasets: list[Dataset], nodes: Nodes, schema: Schema, layout: Layout, remarks: list[str]
) -> list[Sheet]:
    """A sheet for each record."""
    records = [read_function(one, count) for count, one in enumerate(datasets, 1)]
    nodes.frames(datasets[0].file, [one.node for one in records])  # refuses a mix of systems that it does not know
    kept, direction = _along([turned(one, nodes) for one in records], nodes, schema, layout)
    if len(kept) < len(records):
        remarks.append(
            f"{datasets[0].file.name}: {len(records) - len(kept)} records of rotations, or along other axes than "
            f"{direction[-1]}, are left out."
        )
    sheets = [_sheet(one, name, nodes, schema, direction) for one, name in zip(kept, _names(kept), strict=True)]
    if "*" not in layout.columns:
        return sheets
    # Where the user has picked one of several like records, "*" stands for the others.
    picked = [[*sheet.meanings.values()] for sheet in sheets if key_for(sheet.header[1], layout.columns)]
    return [replace(sheet, meanings={}) if [*sheet.meanings.values()] in picked else sheet for sheet in sheets]


def lacks_units(one: Dataset) -> bool:
    return not (one.has_units or _unit(one.lines[8]))
