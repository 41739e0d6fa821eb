"""A free rectangular plate, its defect and what excites it. Everything is in SI units.

x runs along the length and y along the width, from a corner. z = 0 is the intact plate's mid-plane. Transducers are
on the face z = thickness / 2, which stays flat: a defect is a loss from the other one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Plate:
    length: float
    width: float
    thickness: float
    modulus: float
    density: float
    poisson: float

    @property
    def shear_modulus(self) -> float:
        return self.modulus / (2 + 2 * self.poisson)

    @property
    def plane_modulus(self) -> float:
        """E / (1 − ν²)."""
        return self.modulus / (1 - self.poisson**2)

    @property
    def rigidity(self) -> float:
        return self.plane_modulus * self.thickness**3 / 12

    @property
    def shear_speed(self) -> float:
        return math.sqrt(self.shear_modulus / self.density)

    @property
    def pressure_speed(self) -> float:
        return self.shear_speed * math.sqrt((2 - 2 * self.poisson) / (1 - 2 * self.poisson))


class Defect(NamedTuple):
    """A round loss of thickness about (x, y). Arrays of defects hold these four along their last axis."""

    x: float
    y: float
    diameter: float
    depth: float

    def loss(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.depth * hann(2 * np.hypot(x - self.x, y - self.y) / self.diameter)


def hann(radius: np.ndarray) -> np.ndarray:
    """The defect's profile (1 + cos πρ) / 2, where ρ is 1 at its rim, and 0 beyond."""
    return np.asarray((1 + np.cos(np.pi * np.minimum(radius, 1))) / 2)


@dataclass(frozen=True)
class Burst:
    """A point `force` (x, y, z) at `source` (x, y): some `cycles` of a sine under a Hann window, from t = 0."""

    source: tuple[float, float]
    force: tuple[float, float, float]
    frequency: float
    cycles: float

    @property
    def duration(self) -> float:
        return self.cycles / self.frequency

    def above(self, lobes: float) -> float:
        """The frequency so many times 1 / duration above the centre. The spectrum's main lobe ends at 2."""
        return self.frequency + lobes / self.duration

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(np.sin(2 * np.pi * self.frequency * t) * hann(np.abs(2 * t / self.duration - 1)))
