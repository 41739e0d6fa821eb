"""The modes that a run of modal-test found, as data for another model.

A test does not know which modes it missed, so the numbers of these rows only tie a frequency to its shape. Their
note says so, and stays with them in every later run's data.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, short
from zoo.data.table import Table
from zoo.errors import InputError

FILE, NOTE = "modes.csv", "modal-test peak"
TOLD = ", numbered"
"""Ends the note of a row whose number the user has given in data.modes."""
_PLACES = ("x", "y", "z", "direction")


def are_peaks(table: Table) -> np.ndarray:
    """The rows that a test found."""
    return table.frame["note"].astype(str).str.startswith(NOTE).to_numpy(bool)


def file_in(folder: Path) -> Path:
    if not (folder / FILE).is_file():
        kind = "a run of another model" if (folder / "summary.json").is_file() else "a folder"
        raise InputError(f"{folder}: is {kind}. Give a file, or the folder of a run of modal-test.")
    return folder / FILE


def _one_direction(shapes: list[dict[str, str]], layout: Layout) -> list[dict[str, str]]:
    """For a model that moves one way: along data.direction, or else the axis across it with the most motion."""
    sizes = {
        axis: sum(float(one["value"]) ** 2 for one in shapes if one.get("direction", "")[-1:] == axis) for axis in "zy"
    }
    axis = layout.direction[-1] if layout.direction else max(sizes, key=lambda one: sizes[one])
    kept = [one for one in shapes if one.get("direction", "")[-1:] in ("", axis)]
    return [one | {"value": repr(-float(one["value"]))} if one.get("direction", "")[:1] == "-" else one for one in kept]


def _renumbered(rows: list[dict[str, str]], modes: tuple[int, ...], name: str) -> list[dict[str, str]]:
    numbers = {f"{NOTE} {peak}": str(mode) for mode, peak in enumerate(modes, 1) if peak}
    if not numbers or set(numbers) - {one["note"] for one in rows} or len(numbers) < np.count_nonzero(modes):
        count = len({one["note"] for one in rows})
        raise InputError(f"{name}: has {count} peaks. data.modes takes some of their numbers, each once.")
    return [one | {"mode": numbers[one["note"]], "note": one["note"] + TOLD} for one in rows if one["note"] in numbers]


def suited(sheet: Sheet, schema: Schema, layout: Layout) -> Sheet:
    """A sheet of a test's modes with only what the model can use. Any other sheet stays as it is."""
    rows = [dict(zip(sheet.header, cells, strict=False)) | {"": str(number)} for number, cells in sheet.rows]
    if not rows or not all(one.get("note", "").startswith(NOTE) and {"quantity", "value"} <= set(one) for one in rows):
        return sheet
    frequency, shape = schema.find("frequency"), schema.find("mode_shape")
    if frequency is None or schema.names_are_free:
        raise InputError(f"{sheet.name}: holds the modes of a test, and this model takes no frequencies.")
    rows = _renumbered(rows, layout.modes, sheet.name) if layout.modes else rows
    given, remarks = [one for one in rows if one["quantity"] == "mode_shape"], []
    needs = [name for name in (shape.needs if shape else ()) if name != "mode"]
    if shape and "direction" in shape.takes:  # a whole body
        needs = list(dict.fromkeys([*needs, "x", "y", "direction"]))
        given = [one | {"direction": one.get("direction") or layout.direction or ""} for one in given]
    shapes = [one for one in given if shape and all(one.get(name) for name in needs)]
    if shape and "direction" not in shape.takes:
        shapes = _one_direction(shapes, layout)
    if shape and len(shapes) < len(given):
        remarks.append(
            f"{short(sheet.name)}: {len(given) - len(shapes)} of its {len(given)} shape entries are left out. "
            f"This model takes those with {', '.join(needs)}"
            + (". data.direction gives all a direction." if "direction" in shape.takes else ", along one axis.")
        )
    tied = {one.get("mode") for one in shapes}
    frequencies = [one for one in rows if one["quantity"] != "mode_shape"]
    for one in frequencies:
        number = one.get("mode") or one["note"].removeprefix(NOTE).strip()
        one["mode"] = number if "mode" in frequency.needs or number in tied or layout.modes else ""
    header = [
        name
        for name in dict.fromkeys([*sheet.header, "mode", "direction"])
        if name not in _PLACES or (shapes and shape and name in shape.takes)
    ]
    kept = [(int(one[""]), [one.get(name, "") for name in header]) for one in [*frequencies, *shapes]]
    return replace(sheet, header=header, rows=kept, remarks=(*sheet.remarks, *remarks))
