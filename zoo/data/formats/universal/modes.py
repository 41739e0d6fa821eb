"""Modes, from datasets 55 and 2414."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from zoo.data.formats.universal.datasets import Dataset
from zoo.data.formats.universal.nodes import Nodes, axis, model_axes
from zoo.data.layout import Layout
from zoo.data.schema import Schema
from zoo.data.sheets import Sheet, check_size
from zoo.errors import InputError

_NORMAL, _COMPLEX = 2, (3, 7)
# Unknown, general, displacement, velocity and acceleration; then dataset 2414's own codes for the unknown.
_MOTIONS = (0, 1, 8, 11, 12, 93, 95, 96)
# A mode counts as rigid below this share of the highest frequency, and a direction dominates with this share.
_RIGID, _DOMINANT = 1e-4, 0.8
# Frequencies this close are one number written twice, and this close one mode measured twice.
_EQUAL, _REPEATED = 2e-5, 0.05


@dataclass(frozen=True, eq=False)
class Mode:
    """`shape` (nodes, 3) is real, and in each node's own axes."""

    file: Path
    number: int
    frequency: float
    nodes: np.ndarray
    shape: np.ndarray


def is_mode(one: Dataset) -> bool:
    """Whether it holds a mode's motion, and not its stresses or any other result."""
    if one.kind not in (55, 2414):
        return False
    with one.parsing():
        if one.kind == 2414 and one.integers(2) != [1]:
            return False
        _, analysis, form, result, _, width = one.integers(5 if one.kind == 55 else 8)
    return analysis in (_NORMAL, *_COMPLEX) and form in (0, 2, 3) and result in _MOTIONS and width in (3, 6)


def read_mode(one: Dataset) -> Mode:
    with one.parsing():
        _, analysis, _, _, precision, width = one.integers(5 if one.kind == 55 else 8)
        if one.kind == 55:
            number, reals, body = one.integers(6)[3], one.numbers(7, 8), one.numbers(8)
            frequency = reals[0] if analysis == _NORMAL else math.hypot(reals[0], reals[1]) / (2 * math.pi)
        else:
            number, reals, body = one.integers(9)[5], one.numbers(11, 13), one.numbers(13)
            angular = math.sqrt(abs(reals[2])) if analysis == _NORMAL else math.hypot(reals[6], reals[7])
            frequency = (reals[1] if analysis == _NORMAL or not angular else 0) or angular / (2 * math.pi)
        rows = body.reshape(-1, 1 + width * (2 if precision in (5, 6) else 1))
        if (rows[:, 0] % 1).any() or not np.isfinite([frequency, rows.sum()]).all():
            raise ValueError("a field is missing")
    if len(np.unique(rows[:, 0])) < len(rows):
        raise InputError(f"{one.file}: its dataset {one.count} has a node twice, or lacks some of a node's values.")
    shape = rows[:, 1:7:2] + 1j * rows[:, 2:7:2] if precision in (5, 6) else rows[:, 1:4]
    # A complex shape is turned to the phase that holds most of it.
    shape = (shape * np.exp(-0.5j * np.angle(np.sum(shape.astype(complex) ** 2)))).real
    return Mode(one.file, number, float(frequency), rows[:, 0].astype(int), shape)


def _is_copy(one: Mode, other: Mode) -> bool:
    """Whether two have one frequency, and on the nodes that they share one shape, of any sign and scale."""
    if not math.isclose(one.frequency, other.frequency, rel_tol=_EQUAL):
        return False
    _, mine, theirs = np.intersect1d(one.nodes, other.nodes, return_indices=True)
    a, b = one.shape[mine].ravel(), other.shape[theirs].ravel()
    return len(mine) == min(len(one.nodes), len(other.nodes)) and (a @ b) ** 2 >= 0.999 * (a @ a) * (b @ b)


def _distinct(modes: list[Mode], remarks: list[str]) -> list[Mode]:
    """Each once, and with a number from 1."""
    kept: list[Mode] = []
    lost = set()
    for one in modes:
        twin = next((row for row, other in enumerate(kept) if _is_copy(one, other)), None)
        if twin is None:
            kept.append(one)
            continue
        lost |= {one.number} - {kept[twin].number}
        if len(one.nodes) > len(kept[twin].nodes):
            kept[twin] = replace(one, number=kept[twin].number)
    name = ", ".join(dict.fromkeys(one.file.name for one in modes))
    if len(kept) < len(modes):
        remarks.append(f"{name}: {len(modes) - len(kept)} datasets repeat a mode of another. Each mode counts once.")
    numbers, frequencies = [one.number for one in kept], [one.frequency for one in kept]
    if min(numbers) == 0 and len(set(numbers)) == len(kept) > 1 and not lost:
        remarks.append(f"{name} counts its modes from 0. They are counted from 1 here.")
        return [replace(one, number=one.number + 1) for one in kept]
    alike = len(set(numbers)) == 1 and max(frequencies) > (1 + _REPEATED) * min(frequencies)
    if min(numbers) < 1 or alike or any(number < max(numbers) and number not in numbers for number in lost):
        remarks.append(f"{name} does not number its modes. They count 1, 2, ... in the order of their frequencies.")
        return _counted(kept)
    return kept


def _counted(modes: list[Mode]) -> list[Mode]:
    return [replace(one, number=n) for n, one in enumerate(sorted(modes, key=lambda one: one.frequency), 1)]


def _listing(modes: list[Mode]) -> str:
    listed = ", ".join(f"{one.number} ({one.frequency:.5g} Hz)" for one in modes[:30])
    return f"Its modes are {listed}. List those that are the model's 1, 2, ... as in --set data.modes=[7,9]."


def _chosen(modes: list[Mode], layout: Layout, spatial: bool, remarks: list[str]) -> dict[int, list[Mode]]:
    """By the model's number. A mode has several datasets if it was measured again, or in parts."""
    file, highest, numbered = modes[0].file, max(one.frequency for one in modes), defaultdict(list)
    for one in modes:
        numbered[one.number].append(one)
    if layout.modes is not None:
        if absent := set(layout.modes) - {0, *numbered}:
            raise InputError(f"{file}: has no mode {min(absent)}. {_listing(modes)}")
        if not (chosen := {own: numbered[number] for own, number in enumerate(layout.modes, 1) if number}):
            raise InputError("data.modes names no mode.")
        return chosen
    elastic = {number: same for number, same in numbered.items() if same[0].frequency > _RIGID * highest}
    if len(elastic) == len(numbered):
        return elastic
    if not (spatial and elastic):
        raise InputError(f"{file}: holds rigid-body modes, which the model does not count. {_listing(modes)}")
    remarks.append(f"{file.name}: its {len(numbered) - len(elastic)} rigid-body modes are left out.")
    return dict(enumerate((elastic[number] for number in sorted(elastic)), 1))


def _frequencies(same: list[Mode]) -> list[Mode]:
    """The datasets of one mode that each state another measurement of its frequency."""
    first = same[0]
    for one in same:
        if not math.isclose(one.frequency, first.frequency, rel_tol=_REPEATED):
            raise InputError(
                f"{one.file}: mode {one.number} is at {one.frequency:.5g} Hz, and in {first.file.name} at "
                f"{first.frequency:.5g} Hz. Export each test or load case to a file of its own, and run it alone."
            )
    return [first, *(one for one in same if not math.isclose(one.frequency, first.frequency, rel_tol=_EQUAL))]


def _parts(same: list[Mode], remarks: list[str]) -> list[Mode]:
    """The datasets that make up one mode's shape. One that measures a node again has a scale of its own."""
    parts: list[Mode] = []
    for one in sorted(same, key=lambda one: -len(one.nodes)):
        if len(one.nodes) and not any(np.isin(one.nodes, part.nodes).any() for part in parts):
            parts.append(one)
    if len(same) > 1:
        use = "Their shapes are joined, as if of one scale" if len(parts) > 1 else "Only one of their shapes is used"
        remarks.append(f"{same[-1].file.name}: {len(same)} datasets have the mode number {same[0].number}. {use}.")
    return parts


def _direction(shapes: list[tuple[Mode, np.ndarray]], layout: Layout) -> str:
    energies = np.array([np.square(shape).sum(0) for _, shape in shapes])
    shares = energies / energies.sum(1, keepdims=True).clip(1e-300)
    name = layout.direction or "xyz"[shares.sum(0).argmax()]
    along = shares[:, "xyz".index(name[-1])]
    # A direction that was asked for need only show in the mode.
    if (weak := along < (0.05 if layout.direction else _DOMINANT)).any():
        one = shapes[weak.argmax()][0]
        raise InputError(
            f"{one.file}: only {along[weak.argmax()]:.0%} of mode {one.number} moves along {name[-1]}. Give the axis "
            "of the bending as data.direction, and the bending modes as data.modes."
        )
    return name


def _sheet(one: Mode, columns: dict[str, np.ndarray], nodes: np.ndarray) -> Sheet:
    name = f"{one.file}, mode {one.number}"
    return Sheet(name, list(columns), [], "point", {}, "node", list(columns.values()), nodes.tolist())


def _bending(parts: list[tuple[int, Mode]], nodes: Nodes, layout: Layout) -> list[Sheet]:
    """The deflection of a beam or plate, along the one axis that it bends in."""
    shapes = [(one, np.einsum("nl,nlg->ng", one.shape, nodes.frames(one.file, one.nodes.tolist()))) for _, one in parts]
    direction, sheets = _direction(shapes, layout), []
    if direction[-1] == layout.along[-1]:
        raise InputError(f"{parts[0][1].file}: its modes move along {direction}. Give the beam's axis as data.along.")
    for (own, one), (_, shape) in zip(parts, shapes, strict=True):
        x, y = nodes.in_plane(one.file, one.nodes.tolist(), direction).T
        if np.ptp(x) < np.ptp(y):
            raise InputError(f"{one.file}: its nodes lie across {layout.along}. Give the beam's axis as data.along.")
        columns = {"x": x} | ({"y": y} if np.ptp(y) else {}) | {f"mode {own}": shape @ axis(direction)}
        sheets.append(_sheet(one, columns, one.nodes))
    return sheets


def _in_space(parts: list[tuple[int, Mode]], nodes: Nodes, layout: Layout, remarks: list[str]) -> list[Sheet]:
    """A row for each node and measured axis. A component that is 0 in every mode was not measured."""
    numbers = np.unique(np.concatenate([one.nodes for _, one in parts]))
    moves, axes, name = np.zeros((len(numbers), 3), bool), model_axes(layout), parts[0][1].file.name
    for _, one in parts:
        moves[np.searchsorted(numbers, one.nodes)] |= one.shape != 0
    if not moves.all():
        remarks.append(
            f"{name}: {(~moves).sum()} directions at its nodes are 0 in every mode, and count as unmeasured."
        )
    wanted = np.abs(axis(layout.direction) @ axes) > 0 if layout.direction else np.ones(3, bool)
    sheets = []
    for own, one in parts:
        frames = nodes.frames(one.file, one.nodes.tolist()) @ axes
        measured = moves[np.searchsorted(numbers, one.nodes)]
        # The motion along an axis is known if that axis lies in the span of the measured directions.
        known = np.einsum("nl,nlg->ng", measured, frames**2) > 1 - 1e-4
        if oblique := measured.sum() - known.sum():
            remarks.append(f"{name}: {oblique} measured directions lie oblique to the axes, and are left out.")
        rows, columns = np.nonzero(known & wanted)
        points = nodes.points(one.file, one.nodes.tolist(), axes)[rows]
        values = np.einsum("nl,nlg->ng", one.shape, frames)[rows, columns]
        cells = dict(zip("xyz", points.T, strict=True)) | {"direction": np.array([*"xyz"])[columns]}
        if len(rows):
            sheets.append(_sheet(one, cells | {f"mode {own}": values}, one.nodes[rows]))
    return sheets


def modal_sheets(modes: list[Mode], nodes: Nodes, schema: Schema, layout: Layout, remarks: list[str]) -> list[Sheet]:
    shape = schema.find("mode_shape")
    spatial = shape is not None and {"z", "direction"} <= set(shape.takes)
    chosen = _chosen(_distinct(modes, remarks), layout, spatial, remarks)
    # A test numbers the modes that it found. Without shapes, only the user can say that it missed none.
    numbered = bool(layout.modes or nodes) or not schema.lists_frequencies
    rows = defaultdict(list)
    for own, same in chosen.items():
        for one in _frequencies(same):
            rows[one.file].append((one.number, [str(own) * numbered, repr(one.frequency)]))
    sheets = [Sheet(str(file), ["mode", "frequency"], own, "point", {}, "mode") for file, own in rows.items()]
    if not shape:
        return sheets
    if not nodes:
        remarks.append(
            f"{modes[0].file.name} has no coordinates of its nodes, so only its frequencies are used. To use the "
            "shapes, add the file that holds the nodes with --data."
        )
        return sheets
    if not (parts := [(own, one) for own, same in chosen.items() for one in _parts(same, remarks)]):
        return sheets
    check_size(modes[0].file, sum(len(one.nodes) for _, one in parts))
    return sheets + (_in_space(parts, nodes, layout, remarks) if spatial else _bending(parts, nodes, layout))
