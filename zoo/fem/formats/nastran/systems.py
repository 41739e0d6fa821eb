"""Nastran's coordinate systems and grid points."""

from dataclasses import dataclass

import numpy as np

from zoo.errors import InputError

from ..elasticity import axes_from
from ..source import Line
from .cards import Card

SYSTEMS = {f"CORD{way}{kind}" for way in "12" for kind in "RCS"}


@dataclass(frozen=True)
class System:
    """`kind` is R, C (r, θ, z) or S (r, θ, φ), with angles in degrees. The rows of `axes` are its x, y and z."""

    kind: str
    origin: np.ndarray
    axes: np.ndarray

    @property
    def is_basic(self) -> bool:
        """Whether its directions are the basic system's everywhere."""
        return self.kind == "R" and np.allclose(self.axes, np.eye(3), atol=1e-7)

    def to_basic(self, coordinates: np.ndarray) -> np.ndarray:
        r, second, third = coordinates.T
        theta, phi = np.radians(second), np.radians(third)
        if self.kind == "C":
            coordinates = np.array([r * np.cos(theta), r * np.sin(theta), third]).T
        elif self.kind == "S":
            coordinates = (r * np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])).T
        return self.origin + coordinates @ self.axes


class Systems:
    """Systems rest on other systems or on grid points, in any order. `default` is the system of a GRID with none."""

    def __init__(self, cards: list[Card], grids: dict[int, Card], default: int) -> None:
        self._grids, self._default = grids, default
        self._known = {0: System("R", np.zeros(3), np.eye(3))}
        self._waiting = {
            card.integer(first): (card, first)
            for card in cards
            for first in ((0, 4) if card.name.startswith("CORD1") else (0,))
            if card.text(first)
        }

    def get(self, number: int, where: Line) -> System:
        if number not in self._known:
            if number not in self._waiting:
                raise InputError(f"{where}: the coordinate system {number} is not defined, or rests on itself.")
            card, first = self._waiting.pop(number)
            if card.name.startswith("CORD1"):
                origin, on_z, in_xz = (self.point(card.integer(first + index), card.where) for index in (1, 2, 3))
            else:
                parent = self.get(card.integer(1, 0), card.where)
                origin, on_z, in_xz = parent.to_basic(np.reshape(card.reals(2, 9), (3, 3)))
            axes = axes_from(on_z - origin, in_xz - origin, card.where)[[1, 2, 0]]
            self._known[number] = System(card.name[-1], origin, axes)
        return self._known[number]

    def point(self, number: int, where: Line) -> np.ndarray:
        if number not in self._grids:
            raise InputError(f"{where}: GRID {number} is not defined.")
        return self.points([self._grids[number]])[0]

    def points(self, grids: list[Card]) -> np.ndarray:
        points = np.array([card.reals(2, 3) for card in grids]).reshape(-1, 3)
        numbers = np.array([card.integer(1, self._default) for card in grids], np.int64)
        for number, first in zip(*np.unique(numbers, return_index=True), strict=True):
            points[numbers == number] = self.get(int(number), grids[first].where).to_basic(points[numbers == number])
        return points
