"""How a round defect answers a field that meets it in an unbounded Mindlin plate.

With Z the dynamic stiffness and ΔZ the defect's part in it, a field u of the intact plate makes the defect act like
the forces −T u on the intact plate, where T = ΔZ − ΔZ Z⁻¹ ΔZ. T does not depend on where the defect is.

In the components w, ψ±, u±, where v± = (vx ± i vy) / √2, the harmonics decouple: w ∝ exp(inθ) goes with
v± ∝ exp(i(n ± 1)θ). Each is a small problem along the radius, in Zernike polynomials on the defect and finite
elements around it. The loss is from one face, so it couples bending to motion in the plane.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.chebyshev import chebvander
from scipy.special import eval_jacobi

from zoo.numerics import chebyshev
from zoo_models.defect.physics.mindlin import FIELDS
from zoo_models.defect.physics.plate import Plate, hann

_SHIFTS = np.array([0, 1, -1, 1, -1])
CIRCULAR = np.array([[2**0.5, 0, 0, 0, 0], [0, 1, 1j, 0, 0], [0, 1, -1j, 0, 0], [0, 0, 0, 1, 1j], [0, 0, 0, 1, -1j]])
CIRCULAR = CIRCULAR / 2**0.5
"""From the five fields to w, ψ+, ψ−, u+, u−. It is unitary."""
# The field in the defect is finer than the one that meets it, above all where little thickness remains.
_FURTHER_TERMS, _LEAST_TERMS = 3, 10
_DEGREE, _GROWTH = 4, 4.0


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _zernike(m: np.ndarray, j: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The radial polynomial of harmonic m and degree |m| + 2j, orthonormal under ρ dρ, and its slope."""
    m = np.abs(m)
    scale = np.sqrt(2 * (2 * j + m + 1)) * rho**m
    value = scale * eval_jacobi(j, 0, m, 2 * rho**2 - 1)
    inner = (j > 0) * 2 * rho * (j + m + 1) * eval_jacobi(np.maximum(j - 1, 0), 1, m + 1, 2 * rho**2 - 1)
    return value, m * value / rho + scale * inner


def polar_interpolation(count: int, radii: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The matrix (radii × angles, count²) from a square grid of Chebyshev nodes to a polar grid within it."""
    cardinal = chebyshev.coefficients(np.eye(count), 1)
    x, y = (chebvander(np.outer(radii, turn(angles)).ravel(), count - 1) @ cardinal for turn in (np.cos, np.sin))
    return np.asarray((x[:, :, None] * y[:, None]).reshape(len(x), -1))


class Disc:
    """Fields on the unit disc as Zernike series up to a `degree`, from their values on a square grid of `nodes`.

    `projection` (terms, nodes²) gives a field's series. `slots` (degree + 1, 5 radial, 2) picks the harmonics n and
    −n from the five circular components' series laid end to end, with one more zero behind them.
    """

    def __init__(self, degree: int, nodes: int) -> None:
        self.degree, self.radial, self.nodes = degree, degree // 2 + 1, chebyshev.nodes(nodes)
        terms = [(m, j) for m in range(-degree, degree + 1) for j in range((degree - abs(m)) // 2 + 1)]
        rho, weights = _gauss(2 * nodes)
        angle = np.linspace(0, 2 * np.pi, 4 * nodes, endpoint=False)
        m, j = np.array(terms).T[:, :, None, None]
        tests = _zernike(m, j, rho[:, None])[0] * (weights * rho)[:, None] * np.exp(-1j * m * angle) / len(angle)
        self.projection = tests.reshape(len(terms), -1) @ polar_interpolation(nodes, rho, angle)

        # Harmonic −n is the mirror image of n, in which + and − change places.
        slots = np.full((degree + 1, FIELDS, self.radial, 2), FIELDS * len(terms))
        for n, field, j_, side in np.ndindex(slots.shape):
            term = ((n + _SHIFTS[field]) * (1 - 2 * side), j_)
            if term in terms and (n or not side):
                mirrored = (0, 2, 1, 4, 3)[field] if side else field
                slots[n, field, j_, side] = mirrored * len(terms) + terms.index(term)
        self.slots = slots.reshape(degree + 1, -1, 2)


class Scatterer:
    """T at the angular frequencies `omega` (frequencies,): either zero, or with a negative imaginary part."""

    def __init__(self, plate: Plate, shear_factor: float, disc: Disc, omega: np.ndarray) -> None:
        self._plate, self._shear, self._squares = (
            plate,
            shear_factor * plate.shear_modulus,
            omega[:, None, None, None] ** 2,
        )
        self._harmonics = (np.arange(disc.degree + 1)[:, None] + _SHIFTS)[:, :, None, None]
        terms = np.arange(max(disc.radial + _FURTHER_TERMS, _LEAST_TERMS))
        self._rho, self._weights = _gauss(disc.degree + 2 * len(terms))
        self._values, self._slopes = _zernike(self._harmonics, terms, self._rho[:, None])
        self._rim = self._spread(_zernike(self._harmonics, terms, np.ones((1, 1)))[0])[:, :, 0]
        self._met = np.flatnonzero(np.tile(terms < disc.radial, FIELDS))
        self._intact = lru_cache(3)(self._intact_stiffness)

    def __call__(self, diameter: float, depth: float) -> np.ndarray:
        """(frequencies, harmonics, 5 radial, 5 radial), in the order of the disc's slots."""
        radius, back = diameter / 2, -self._plate.thickness / 2
        change = -self._inside(radius, back, back + depth * hann(self._rho))
        coupling = change[..., self._met]
        answer = np.linalg.solve(self._intact(radius) + change, coupling)
        return np.asarray(coupling[..., self._met, :] - coupling.mT @ answer)

    @staticmethod
    def _spread(values: np.ndarray) -> np.ndarray:
        """(harmonics, 5, points, functions) → (harmonics, 5, points, 5 functions): each field has its own dofs."""
        return np.einsum("nfqj,fg->nfqgj", values, np.eye(FIELDS)).reshape(*values.shape[:3], -1)

    def _dynamic(
        self,
        r: np.ndarray,
        dr: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        low: np.ndarray | float,
        high: np.ndarray | float,
    ) -> np.ndarray:
        """K − ω² M (frequencies, harmonics, dofs, dofs) of the material between the heights `low` and `high`."""
        plate, turning = self._plate, self._harmonics * values / r[:, None]
        # ∂x ± i ∂y raise and lower a harmonic.
        up, down = self._spread(slopes - turning), self._spread(slopes + turning)
        fields = self._spread(np.broadcast_to(values, turning.shape))
        moments = [2 * np.pi * r * dr * (high**power - low**power) / power for power in (1, 2, 3)]

        def integral(first: np.ndarray, second: np.ndarray, power: int) -> np.ndarray:
            weighted = first * moments[power][:, None]
            return np.asarray(
                weighted.reshape(len(first), -1, first.shape[-1]).mT @ second.reshape(len(first), -1, first.shape[-1])
            )

        def through(shift: np.ndarray, rotation: np.ndarray) -> np.ndarray:
            mixed = integral(shift, rotation, 1)
            return np.asarray(integral(shift, shift, 0) + mixed + mixed.mT + integral(rotation, rotation, 2))

        def strains(plus: int) -> np.ndarray:
            swelling, distortion = math.sqrt(1 + plate.poisson) / 2, math.sqrt((1 - plate.poisson) / 2)
            parts = [
                swelling * (down[:, plus] + up[:, plus + 1]),
                distortion * up[:, plus],
                distortion * down[:, plus + 1],
            ]
            return np.stack(parts, 1)

        shear = np.stack([up[:, 0], down[:, 0]], 1) / math.sqrt(2) + fields[:, 1:3]
        stiffness = plate.plane_modulus * through(strains(3), strains(1)) + self._shear * integral(shear, shear, 0)
        mass = plate.density * (through(fields[:, 3:], fields[:, 1:3]) + integral(fields[:, :1], fields[:, :1], 0))
        return np.asarray(stiffness - self._squares * mass)

    def _inside(self, radius: float, low: float, high: np.ndarray | float) -> np.ndarray:
        return self._dynamic(radius * self._rho, radius * self._weights, self._values, self._slopes / radius, low, high)

    def _intact_stiffness(self, radius: float) -> np.ndarray:
        half = self._plate.thickness / 2
        return np.asarray(self._inside(radius, -half, half) + self._rim.mT @ self._outside(radius) @ self._rim)

    def _outside(self, radius: float) -> np.ndarray:
        """The stiffness (frequencies, harmonics, 5, 5) of all the plate beyond the rim.

        For waves the radius runs into the complex plane, along which outgoing ones die away.
        """
        half, fastest = self._plate.thickness / 2, math.sqrt(np.abs(self._squares).max())
        first, reach, ray = radius / 3, 40 * radius, 1.0 + 0j
        if fastest:
            first, reach, ray = min(radius, 2 * half), 24 * self._plate.pressure_speed / fastest, np.exp(-0.25j * np.pi)
        count = math.ceil(math.log(reach / first, _GROWTH)) + 1
        edges = radius + ray * np.append(0, np.geomspace(first, reach, count))
        points, weights = _gauss(_DEGREE + 2)
        shapes = np.linalg.inv(legendre.legvander(-np.cos(np.linspace(0, np.pi, _DEGREE + 1)), _DEGREE))
        value, slope = (legendre.legval(2 * points - 1, legendre.legder(shapes, order, scl=2)).T for order in (0, 1))
        stiffness = np.zeros((FIELDS, FIELDS))
        ends = np.arange(FIELDS) * (_DEGREE + 1)
        # From the constrained far end inwards, each element is condensed onto its inner node.
        for index in reversed(range(count)):
            size = edges[index + 1] - edges[index]
            element = self._dynamic(edges[index] + size * points, size * weights, value, slope / size, -half, half)
            element[..., ends[:, None] + _DEGREE, ends + _DEGREE] += stiffness
            free = (ends[:, None] + np.arange(1, _DEGREE + (index < count - 1))).ravel()
            coupling = element[..., free[:, None], ends]
            relief = coupling.mT @ np.linalg.solve(element[..., free[:, None], free], coupling)
            stiffness = element[..., ends[:, None], ends] - relief
        return stiffness
