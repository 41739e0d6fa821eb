"""The synthetic truth of `plate-gp`: a rectangular plate solved by the Ritz method, which knows no kernel."""

import numpy as np
from numpy.polynomial import Legendre
from numpy.polynomial.legendre import leggauss

from zoo.errors import InputError
from zoo.fields.plate import OPERATORS

from .cards import PlateSettings, PlateSimulation

_TERMS = 20
# How many of w and its slope an edge holds at zero. An unknown edge is simulated as pinned.
_CONSTRAINED = {"free": 0, "pinned": 1, "unknown": 1, "clamped": 2}


def _basis(side: float, first: str, second: str) -> list[Legendre]:
    x = Legendre.identity(domain=[0, side]) / side
    return [
        x ** _CONSTRAINED[first] * (1 - x) ** _CONSTRAINED[second] * Legendre.basis(k, [0, side]) for k in range(_TERMS)
    ]


def _table(basis: list[Legendre], order: int, x: np.ndarray) -> np.ndarray:
    return np.array([one.deriv(order)(x) for one in basis])


class Ritz:
    """w = Σ c_ij f_i(x) g_j(y), with the least  ∫ D/2 (w_xx² + w_yy² + 2ν w_xx w_yy + 2(1 − ν) w_xy²) − q w."""

    def __init__(self, settings: PlateSettings, simulation: PlateSimulation) -> None:
        edges, poisson = settings.edges, settings.poisson
        if sum(_CONSTRAINED[edge] for edge in edges) < 2:
            raise InputError(f"a plate with supports = {settings.supports} cannot carry a load.")
        self.sides = np.array([settings.length or 1.0, settings.width or 1.0])
        self._poisson, self._simulation = poisson, simulation
        self._bases = [_basis(side, *edges[2 * axis : 2 * axis + 2]) for axis, side in enumerate(self.sides)]
        nodes, weights = leggauss(_TERMS + 12)
        products, loads = [], []
        for basis, side in zip(self._bases, self.sides, strict=True):
            values = np.array([_table(basis, order, side * (nodes + 1) / 2) for order in range(3)])
            products.append(np.einsum("aiq,bjq,q->abij", values, values, weights * side / 2))
            loads.append(values[0] @ (weights * side / 2 * self._profile((nodes + 1) / 2)))
        x, y = products
        energy = {(2, 2, 0, 0): 1, (0, 0, 2, 2): 1, (1, 1, 1, 1): 2 - 2 * poisson, (2, 0, 0, 2): poisson}
        stiffness = sum(c * np.kron(x[i, j], y[k, m]) for (i, j, k, m), c in (energy | {(0, 2, 2, 0): poisson}).items())
        load = simulation.pressure / simulation.rigidity * np.kron(*loads)
        self._coefficients = np.linalg.solve(stiffness, load).reshape(_TERMS, -1)

    def _profile(self, share: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * share) if self._simulation.load == "sine" else np.ones_like(share)

    def at(self, quantity: str, points: np.ndarray) -> np.ndarray:
        """(points,) at points (points, 2)."""
        if quantity == "load":
            return self._simulation.pressure * self._profile(points / self.sides).prod(1)
        power, terms = OPERATORS[quantity]
        total = np.zeros(len(points))
        for orders, (c, d) in terms.items():
            f, g = map(_table, self._bases, orders, points.T)
            total += (c + d * self._poisson) * (f * (self._coefficients @ g)).sum(0)
        return self._simulation.rigidity**power * total
