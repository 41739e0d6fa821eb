"""Dispersion of Lamb waves in an isotropic plate, from the Rayleigh-Lamb equations."""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq

from zoo_models.defect.physics.plate import Plate

_SCAN = 4000


def _determinant(plate: Plate, omega: float, symmetric: bool, k: np.ndarray) -> np.ndarray:
    """With p² = (ω/c_p)² − k², q² = (ω/c_s)² − k² and d half the thickness, a symmetric mode has

        (q² − k²)² cos(pd) sin(qd) / q + 4 k² p sin(pd) cos(qd) = 0,

    and an antisymmetric one the same with p and q exchanged outside the bracket. Both are real and have no poles.
    """
    half = plate.thickness / 2
    p, q = (np.sqrt((omega / speed) ** 2 - k**2 + 0j) for speed in (plate.pressure_speed, plate.shear_speed))
    bracket = (q**2 - k**2) ** 2
    a, b = (p, q) if symmetric else (q, p)
    first = bracket * np.cos(a * half) * half * np.sinc(b * half / np.pi)
    return np.real(first + 4 * k**2 * a * np.sin(a * half) * np.cos(b * half))


def wavenumber(plate: Plate, mode: str, frequency: float) -> float:
    """k (rad/m) of a mode such as "A0" or "S1"; NaN below its cut-off."""
    omega, order = 2 * math.pi * frequency, int(mode[1:])
    function = partial(_determinant, plate, omega, {"S": True, "A": False}[mode[0]])
    bending = (plate.density * plate.thickness * omega**2 / plate.rigidity) ** 0.25
    k = np.geomspace(bending + 1.5 * omega / plate.shear_speed, 1e-3 * omega / plate.pressure_speed, _SCAN)
    crossings = np.flatnonzero(np.diff(np.signbit(function(k))))
    if order >= len(crossings):
        return math.nan
    return float(brentq(function, k[crossings[order] + 1], k[crossings[order]], xtol=1e-14, rtol=1e-14))


def phase_velocity(plate: Plate, mode: str, frequency: float) -> float:
    return 2 * math.pi * frequency / wavenumber(plate, mode, frequency)


def group_velocity(plate: Plate, mode: str, frequency: float) -> float:
    """dω/dk (m/s)."""
    step = 1e-4 * frequency
    below, above = (wavenumber(plate, mode, frequency + sign * step) for sign in (-1, 1))
    return 4 * math.pi * step / (above - below)


def matching_shear_factor(plate: Plate, frequency: float) -> float:
    """The κ that gives a Mindlin plate the wavenumber of A0 at this frequency.

    Its dispersion relation (S k² − m ω²)(D k² + S − J ω²) = S² k² is linear in the shear stiffness S = κ G h.
    """
    k, inertia = wavenumber(plate, "A0", frequency), plate.density * plate.thickness * (2 * math.pi * frequency) ** 2
    bending = plate.rigidity * k**2 - inertia * plate.thickness**2 / 12
    return inertia * bending / (k**2 * bending - inertia) / (plate.shear_modulus * plate.thickness)
