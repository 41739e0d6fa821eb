"""Nodes (datasets 15 and 2411), and the coordinate systems that they move in (18 and 2420)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zoo.data.formats.universal.datasets import Dataset
from zoo.data.layout import Layout
from zoo.errors import InputError

_CARTESIAN, _CYLINDRICAL = 0, 1


def axis(name: str) -> np.ndarray:
    return np.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1)


def model_axes(layout: Layout) -> np.ndarray:
    """The model's right-handed axes as columns, in the file's."""
    x, y = axis(layout.along), axis(layout.across or "yzx"["xyz".index(layout.along[-1])])
    return np.column_stack([x, y, np.cross(x, y)])


def _unit(vector: np.ndarray) -> np.ndarray:
    if not (size := np.linalg.norm(vector)):
        raise ValueError("no direction")
    return np.asarray(vector / size)


@dataclass(frozen=True)
class _System:
    """`axes` are rows in global coordinates, and `origin` is in m."""

    kind: int
    origin: np.ndarray
    axes: np.ndarray

    def at(self, point: np.ndarray) -> np.ndarray:
        """The directions of the motion's three components at a point, as rows."""
        if self.kind == _CARTESIAN:
            return self.axes
        if self.kind != _CYLINDRICAL:
            raise ValueError("spherical")
        tangent = _unit(np.cross(self.axes[2], point - self.origin))
        return np.array([np.cross(tangent, self.axes[2]), tangent, self.axes[2]])


_GLOBAL = _System(_CARTESIAN, np.zeros(3), np.eye(3))


def _systems(one: Dataset) -> dict[int, _System]:
    found: dict[int, _System] = {}
    if one.kind == 2420:
        for line in range(2, len(one.lines) - 5, 6):
            (label, kind, *_), rows = one.integers(line), one.numbers(line + 2, line + 6).reshape(4, 3)
            found[label] = _System(kind, rows[3] / one.length, rows[:3])
        return found
    for line in range(0, len(one.lines), 4):
        label, kind, reference, *_ = one.integers(line)
        parent = found.get(reference, None if reference else _GLOBAL)
        if parent and parent.kind == _CARTESIAN:
            points = one.numbers(line + 2, line + 4).reshape(3, 3) / one.length
            origin, on_x, in_xz = parent.origin + points @ parent.axes
            x = _unit(on_x - origin)
            y = _unit(np.cross(in_xz - origin, x))
            found[label] = _System(kind, origin, np.array([x, y, np.cross(x, y)]))
    return found


@dataclass(frozen=True)
class _Node:
    """`system` is the number of the one that it moves in."""

    file: Path
    point: np.ndarray
    system: int


class Nodes:
    """Those of all files. A file's own come first, as two files may use the same numbers."""

    def __init__(self, datasets: list[Dataset], layout: Layout, remarks: list[str]) -> None:
        self._layout, self._remarks = layout, remarks
        self._files: dict[Path, dict[int, _Node]] = {}
        self._systems: dict[Path, dict[int, _System]] = {}
        for one in (one for one in datasets if one.kind in (18, 2420)):
            own = self._systems.setdefault(one.file, {})
            with suppress(ValueError, IndexError):  # it matters only to nodes that name it
                own |= _systems(one)
        for one in (one for one in datasets if one.kind in (15, 2411)):
            with one.parsing():
                self._add(one)

    def __bool__(self) -> bool:
        return any(self._files.values())

    def __contains__(self, number: int) -> bool:
        return any(number in nodes for nodes in self._files.values())

    def _add(self, one: Dataset) -> None:
        rows = one.numbers(0).reshape(-1, 7)
        if (rows[:, :4] % 1).any() or not np.isfinite(rows).all():
            raise ValueError("a field is missing")
        if one.kind == 15 and one.file in self._systems:
            for label in set(rows[:, 1].astype(int).tolist()) - {0}:
                system = self._systems[one.file].get(label)
                if not system or system.kind or system.origin.any() or not np.allclose(system.axes, np.eye(3)):
                    raise InputError(f"{one.file}: places its nodes in local coordinates. Export in the global system.")
        nodes = self._files.setdefault(one.file, {})
        for (number, _, label, _), point in zip(
            rows[:, :4].astype(int).tolist(), rows[:, 4:] / one.length, strict=True
        ):
            if number in nodes and not _same(nodes[number].point, point):
                raise InputError(f"{one.file}: has node {number} twice, at different points.")
            nodes[number] = _Node(one.file, point, label)

    def _node(self, file: Path, number: int) -> _Node:
        if own := self._files.get(file, {}).get(number):
            return own
        if not (found := [nodes[number] for nodes in self._files.values() if number in nodes]):
            raise InputError(f"{file}: node {number} has no coordinates. Add the file that holds them with --data.")
        if other := next((one for one in found[1:] if not _same(one.point, found[0].point)), None):
            raise InputError(f"{file}: {found[0].file} and {other.file} put its node {number} at different points.")
        return found[0]

    def points(self, file: Path, numbers: Sequence[int], axes: np.ndarray) -> np.ndarray:
        """The nodes' coordinates in m from data.origin, along the columns of `axes`."""
        points = np.array([self._node(file, number).point for number in numbers]) - self._layout.origin
        return np.asarray(points @ axes).round(12) + 0.0

    def in_plane(self, file: Path, numbers: Sequence[int], direction: str) -> np.ndarray:
        """The model's x and y (nodes, 2), for a motion along `direction`."""
        along = self._layout.along
        across: str = self._layout.across or next(name for name in "xyz" if name not in (along[-1], direction[-1]))
        return self.points(file, numbers, np.column_stack([axis(along), axis(across)]))

    def frames(self, file: Path, numbers: Sequence[int]) -> np.ndarray:
        """For each node, the global directions of its motion's components, as rows (nodes, 3, 3)."""
        frames, undefined, labels = np.tile(np.eye(3), (len(numbers), 1, 1)), set(), set()
        refusal = InputError(f"{file}: its nodes move in coordinate systems of their own. Export in the global one.")
        for row, node in ((row, self._node(file, number)) for row, number in enumerate(numbers) if number in self):
            labels.add(node.system)
            if system := self._systems.get(node.file, {}).get(node.system):
                try:
                    frames[row] = system.at(node.point)
                except ValueError:
                    raise refusal from None
            elif node.system:
                undefined.add(node.file)
        if undefined and len(labels) > 1:
            raise refusal
        for other in undefined & set(self._systems):
            self._remarks.append(
                f"{other.name} names a coordinate system for its nodes' motion, which is taken for the global one. "
                "If it is turned, export in the global system."
            )
        if not np.allclose(frames, np.eye(3), atol=1e-6):
            self._remarks.append(f"{file.name}: the motion is turned from its nodes' own axes to the global ones.")
        return np.where(np.abs(frames) < 1e-6, 0.0, frames)


def _same(point: np.ndarray, other: np.ndarray) -> bool:
    """To the six digits of dataset 15."""
    return bool(np.linalg.norm(point - other) <= 2e-5 * np.linalg.norm(point))
