"""All the modes of an intact, free Mindlin plate, by the Ritz method.

The five fields are the deflection w, the rotations ψx, ψy and the mid-plane's displacements ux, uy, so that a point
moves by (u + z ψ, w). Each is a sum of products of functions of x and of y, with coefficients (5, nx, ny).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag, eigh

from zoo.numerics import chebyshev
from zoo_models.defect.physics.plate import Plate

FIELDS = 5
_NEGLIGIBLE = 1e-3
Term = tuple[int, int, int]
"""A field, and the orders of its derivative along x and along y."""


def _orthonormal(x: np.ndarray, degree: int) -> np.ndarray:
    return np.asarray(legendre.legvander(x, degree) * np.sqrt(2 * np.arange(degree + 1) + 1))


@dataclass(frozen=True, eq=False)
class Line:
    """Orthonormal functions on [0, length]: their Legendre `series` (terms, functions), and which are `odd`."""

    length: float
    series: np.ndarray
    odd: np.ndarray

    @classmethod
    def polynomials(cls, length: float, degree: int) -> Self:
        orders = np.arange(degree + 1)
        return cls(length, np.diag(np.sqrt((2 * orders + 1) / length)), orders % 2)

    @classmethod
    def waves(cls, length: float, wavenumber: float, decay: float) -> Self:
        """The fewest functions that hold all waves up to `wavenumber` and all edge layers up to the rate `decay`.

        That takes about 2/π as many as polynomials do, which makes the eigenproblems ten times cheaper.
        """
        degree = int(max(wavenumber * length / 2, 2 * np.sqrt(decay * length))) + 14
        x, weights = legendre.leggauss(2 * degree)
        phases = np.outer(x, np.linspace(0, wavenumber * length / 2, 2 * degree))
        layers = np.exp(np.outer(x - 1, np.linspace(0, decay * length / 2, 12)))
        family = (_orthonormal(x, degree).T * weights / 2) @ np.hstack([np.cos(phases), np.sin(phases), layers])
        parts = []
        for odd in (0, 1):
            vectors, sizes, _ = np.linalg.svd(family[odd::2], full_matrices=False)
            parts.append(vectors[:, sizes > _NEGLIGIBLE])
        series = cls.polynomials(length, degree).series
        series = np.hstack([series[:, 0::2], series[:, 1::2]]) @ block_diag(*parts)
        return cls(length, series, np.repeat([0, 1], [part.shape[1] for part in parts]))

    def __len__(self) -> int:
        return len(self.odd)

    def at(self, x: np.ndarray, derivative: int = 0) -> np.ndarray:
        """(points, functions)."""
        series = legendre.legder(self.series, derivative, scl=2 / self.length)
        return np.asarray(legendre.legvander(2 * x / self.length - 1, len(series) - 1) @ series)

    def chebyshev(self) -> np.ndarray:
        """The functions as Chebyshev series (terms, functions) in 2 x / length − 1."""
        return chebyshev.coefficients(self.at((chebyshev.nodes(len(self.series)) + 1) * self.length / 2), 1)

    def integrals(self) -> np.ndarray:
        """∫ f_i^(a) f_j^(b) dx as [a, b, i, j], for derivatives of order 0 and 1."""
        x, weights = legendre.leggauss(len(self.series))
        values = np.stack([self.at((x + 1) * self.length / 2, order) for order in (0, 1)])
        return np.asarray((values.mT * weights * self.length / 2)[:, None] @ values)


@dataclass(frozen=True, eq=False)
class Family:
    """The modes of one symmetry: ω² (modes,), ascending, and `shapes` (dofs, modes) of unit modal mass.

    `dofs` are their indices among the flattened coefficients.
    """

    squares: np.ndarray
    shapes: np.ndarray
    dofs: np.ndarray


def _plane_strains(stiffness: float, poisson: float, x: int, y: int) -> list[tuple[float, dict[Term, int]]]:
    """Twice the energy of plane stress in the vector of fields x and y, as Σ stiffness (Σ sign term)²."""
    return [
        (stiffness * (1 + poisson) / 2, {(x, 1, 0): 1, (y, 0, 1): 1}),
        (stiffness * (1 - poisson) / 2, {(x, 1, 0): 1, (y, 0, 1): -1}),
        (stiffness * (1 - poisson) / 2, {(x, 0, 1): 1, (y, 1, 0): 1}),
    ]


def families(plate: Plate, along: Line, across: Line, shear_factor: float, *, bending: bool) -> Iterator[Family]:
    """The modes in `bending`, or else in the plane, even or odd about each centre line. Three are rigid."""
    mass = plate.density * plate.thickness
    if bending:
        shear = shear_factor * plate.shear_modulus * plate.thickness
        strains = _plane_strains(plate.rigidity, plate.poisson, 1, 2)
        strains += [(shear, {(0, 1, 0): 1, (1, 0, 0): 1}), (shear, {(0, 0, 1): 1, (2, 0, 0): 1})]
        inertias = {0: mass, 1: mass * plate.thickness**2 / 12, 2: mass * plate.thickness**2 / 12}
    else:
        strains, inertias = (
            _plane_strains(plate.plane_modulus * plate.thickness, plate.poisson, 3, 4),
            {3: mass, 4: mass},
        )
    in_x, in_y = along.integrals(), across.integrals()
    indices = np.arange(FIELDS * len(along) * len(across)).reshape(FIELDS, len(along), len(across))
    for odd_x, odd_y in product((0, 1), repeat=2):
        # A vector's component has the opposite parity to w along its own axis.
        xs = {field: along.odd == odd_x ^ (field in (1, 3)) for field in inertias}
        ys = {field: across.odd == odd_y ^ (field in (2, 4)) for field in inertias}
        dofs = {field: indices[field][np.ix_(xs[field], ys[field])].ravel() for field in inertias}
        blocks = {a: {b: np.zeros((len(dofs[a]), len(dofs[b]))) for b in inertias} for a in inertias}
        for stiffness, terms in strains:
            for ((a, ax, ay), first), ((b, bx, by), second) in product(terms.items(), repeat=2):
                factor = stiffness * first * second * in_x[ax, bx][np.ix_(xs[a], xs[b])]
                blocks[a][b] += np.kron(factor, in_y[ay, by][np.ix_(ys[a], ys[b])])
        scale = np.concatenate([np.full(len(dofs[field]), inertia**-0.5) for field, inertia in inertias.items()])
        matrix = scale[:, None] * np.block([list(row.values()) for row in blocks.values()]) * scale
        squares, shapes = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
        yield Family(squares, scale[:, None] * shapes, np.concatenate(list(dofs.values())))


def face_probes(plate: Plate, along: Line, across: Line, points: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """(points, 5 nx ny): the face's motion along `direction` (3,), and so also the load of such a force there.

    Beyond (u + h ψ / 2, w), the face warps with the shear strain and rises with the Poisson effect.
    """
    h, (fx, fy, fz) = plate.thickness, direction
    swell = -fz * plate.poisson / (1 - plate.poisson)
    terms = {(0, 0, 0): fz}
    for force, rotation, shift, order in ((fx, 1, 3, (1, 0)), (fy, 2, 4, (0, 1))):
        terms |= {(shift, 0, 0): force, (rotation, 0, 0): force * 5 * h / 12, (0, *order): -force * h / 12}
        terms |= {(shift, *order): swell * h / 2, (rotation, *order): swell * h**2 / 12}
    probes = np.zeros((len(points), FIELDS, len(along), len(across)))
    for (field, dx, dy), factor in terms.items():
        probes[:, field] += factor * along.at(points[:, 0], dx)[:, :, None] * across.at(points[:, 1], dy)[:, None]
    return probes.reshape(len(points), -1)
