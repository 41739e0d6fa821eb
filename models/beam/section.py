"""The shapes of a beam's cross-section."""

import math
from typing import NamedTuple


class CrossSection(NamedTuple):
    """Area (m²), second moment of area (m⁴), Timoshenko's shear factor, and height in the bending direction (m)."""

    area: float
    second_moment: float
    shear_factor: float
    height: float


def rectangular(width: float, height: float, wall: float | None) -> CrossSection:
    """Solid, or a box whose two webs carry the shear: k = 5/6 · 2 t h / A, which is 5/6 once the box is filled."""
    if wall is None:
        return CrossSection(width * height, width * height**3 / 12, 5 / 6, height)
    inner_width, inner_height = width - 2 * wall, height - 2 * wall
    area = width * height - inner_width * inner_height
    moment = (width * height**3 - inner_width * inner_height**3) / 12
    return CrossSection(area, moment, 5 / 6 * 2 * wall * height / area, height)


def circular(diameter: float, wall: float | None, poisson: float) -> CrossSection:
    """A rod or a tube. With m the ratio of its diameters, Cowper's shear factor is

    k = 6 (1 + ν) (1 + m²)² / ((7 + 6ν) (1 + m²)² + (20 + 12ν) m²).
    """
    m2 = 0.0 if wall is None else (1 - 2 * wall / diameter) ** 2
    shear = 6 * (1 + poisson) / (7 + 6 * poisson + (20 + 12 * poisson) * m2 / (1 + m2) ** 2)
    return CrossSection(math.pi / 4 * diameter**2 * (1 - m2), math.pi / 64 * diameter**4 * (1 - m2**2), shear, diameter)


def general(area: float, second_moment: float) -> CrossSection:
    """Its height and shear factor are those of the rectangle with the same area and second moment."""
    return CrossSection(area, second_moment, 5 / 6, math.sqrt(12 * second_moment / area))
