"""An open crack as a rotational spring, and what it does to a uniform beam's modes."""

import math
from functools import cache

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ..cards import ModalSettings
from ..fem import solvers
from ..specimen import build_beam, clamp_reference, section_of

_FURTHER_MODES = 20


@cache
def _compliances() -> tuple[np.ndarray, np.ndarray]:
    depth = np.linspace(1e-6, 0.95, 2000)
    angle = math.pi * depth / 2
    factor = np.sqrt(np.tan(angle) / angle) * (0.923 + 0.199 * (1 - np.sin(angle)) ** 4) / np.cos(angle)
    return depth, 6 * math.pi * cumulative_trapezoid(depth * factor**2, depth, initial=0)


def compliance(depth: np.ndarray) -> np.ndarray:
    """c EI / h of an edge crack in a rectangle, for its `depth` over the height h. A moment M turns it by c M.

    From the energy that it releases: c EI / h = 6π ∫ α F(α)² dα, with Tada's factor F of the stress intensity.
    """
    return np.asarray(np.interp(depth, *_compliances()))


def depth_of(compliance: np.ndarray) -> np.ndarray:
    """The inverse of `compliance`."""
    return np.asarray(np.interp(compliance, *_compliances()[::-1]))


class SpringModel:
    """Cracks add a term of low rank to the flexibility. In the intact modes φ_j, with eigenvalues λ_j, it is

        F = diag(1 / λ) + V (diag(1 / ℓ) + R)⁻¹ Vᵀ,   V_jk = M_j(x_k) / (λ_j √EI),   ℓ_k = c_k EI,

    where M_j is the mode's bending moment, and R the moment with which two clamps resist a unit kink, over EI.
    The eigenvalues of F are the cracked beam's 1 / λ.
    """

    def __init__(self, settings: ModalSettings, modulus: float, count: int) -> None:
        self.count, self._settings, kept = count, settings, count + _FURTHER_MODES
        self._beam = beam = build_beam(
            settings, modulus, max(settings.elements or 0, 5 * kept), masses=settings.point_masses
        )
        uniform = torch.from_numpy(np.ones(beam.structure.points))
        self.eigenvalues, self._shapes = (one.numpy() for one in solvers.modes(beam.structure, uniform, kept))
        x = beam.positions
        weights = np.repeat(math.sqrt(3) / 2 * np.abs(x[1::2] - x[::2]), 2)  # two Gauss points an element
        moments = (beam.structure.strain @ self._shapes)[: len(x)] / np.sqrt(weights)[:, None]
        self._turns = CubicSpline(np.sort(x), moments[np.argsort(x)] / self.eigenvalues)

        self._redundant = np.zeros(2)
        if settings.supports == "clamped-clamped":  # the self-equilibrated moments 1 and x − L/2
            section, length = section_of(settings, modulus), settings.length
            clamp = section.bending / (clamp_reference(settings, modulus) or math.inf)
            linear = length**3 / 12 + clamp * length**2 / 2 + length * section.bending / section.shear
            self._redundant = 1 / np.array([length + 2 * clamp, linear])

    @property
    def frequencies(self) -> np.ndarray:
        """Of the intact beam (count,), in Hz."""
        return np.asarray(np.sqrt(self.eigenvalues[: self.count]) / (2 * math.pi))

    def shapes(self, x: np.ndarray) -> np.ndarray:
        """The intact modes (len(x), kept modes), with a modal mass of 1."""
        return np.asarray(self._beam.probes(x.clip(0, self._settings.length)).T @ self._shapes)

    def cracked(self, positions: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For positions (..., cracks) in m and depths over the height: log(f / f_intact) as (..., count), and the
        change of each shape in the intact modes (..., kept modes, count)."""
        turns = self._turns(positions)
        moments = np.stack([np.ones_like(positions), positions - self._settings.length / 2], -1)
        springs = 1 / (self._settings.section.height * compliance(depths) + 1e-30)
        stiffness = (moments * self._redundant) @ moments.mT + springs[..., None] * np.eye(positions.shape[-1])
        values, vectors = np.linalg.eigh(np.diag(1 / self.eigenvalues) + turns.mT @ np.linalg.solve(stiffness, turns))
        values, vectors = values[..., : -self.count - 1 : -1], vectors[..., : -self.count - 1 : -1]
        vectors = vectors * np.copysign(1, np.diagonal(vectors, axis1=-2, axis2=-1))[..., None, :]
        return -np.log(values * self.eigenvalues[: self.count]) / 2, vectors - np.eye(*vectors.shape[-2:])
