"""Orthonormal polynomials of several independent inputs, and the points to fit them at."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
import torch
from scipy.special import ndtri, roots_hermitenorm, roots_legendre
from scipy.stats import qmc
from torch import Tensor

Family = Literal["hermite", "legendre"]


def _exponents(inputs: int, degree: int) -> np.ndarray:
    """Every way (ways, inputs) to share a total degree among the inputs."""
    ways = combinations_with_replacement(range(inputs), degree)
    return np.array([np.bincount(np.array(way, dtype=int), minlength=inputs) for way in ways])


class Basis:
    """Ψ_α(x) = Π_i ψ_{α_i}(x_i) for every |α| ≤ order, the lowest degrees first, with E[Ψ_α Ψ_β] = δ_αβ.

    An input of the family "hermite" is standard normal, and one of "legendre" is uniform on [−1, 1].
    `exponents` (terms, inputs) holds α. There are (inputs + order)! / (inputs! order!) terms.
    """

    def __init__(self, families: Sequence[Family], order: int, device: torch.device) -> None:
        if order < 1 or not families or set(families) - {"hermite", "legendre"}:
            raise ValueError("a basis needs an order of 1 or more, and inputs that are 'hermite' or 'legendre'")
        self.families, self.order, self.device = tuple(families), order, device
        self._normal = np.array(families) == "hermite"
        inputs = len(families)
        self.exponents = np.vstack([_exponents(inputs, degree) for degree in range(order + 1)])
        k = np.arange(1.0, order + 1)[:, None]
        self._recurrence = self._tensor(np.where(self._normal, np.sqrt(k), k / np.sqrt(4 * k**2 - 1)))
        # At most `order` factors of a term are not 1, so the product need not run over all the inputs.
        active = np.argsort(-self.exponents, axis=1, kind="stable")[:, :order]
        factors = np.take_along_axis(self.exponents, active, 1) * inputs + active
        self._factors = [torch.as_tensor(column.copy(), device=device) for column in factors.T]

    def __len__(self) -> int:
        return len(self.exponents)

    def __call__(self, x: Tensor) -> Tensor:
        """(..., inputs) → (..., terms), by b_{k+1} ψ_{k+1} = x ψ_k − b_k ψ_{k−1}."""
        b = self._recurrence
        each = [torch.ones_like(x), x / b[0]]
        for k in range(1, self.order):
            each.append((x * each[k] - b[k - 1] * each[k - 1]) / b[k])
        table = torch.cat(each, -1)
        product = table.index_select(-1, self._factors[0])
        for factor in self._factors[1:]:
            product = product * table.index_select(-1, factor)
        return product

    def collocation(self, count: int) -> Tensor:
        """`count` points (count, inputs) on the grid of the roots of ψ_{order+1}.

        The points nearest the origin alone need not determine the coefficients. So first comes one point for each
        term, which always do, and then the nearest of those whose ranks among the roots add up to little more.
        """
        inputs, order = len(self.families), self.order
        if not len(self) <= count <= (order + 1) ** inputs:
            raise ValueError(f"collocation takes from {len(self)} to {(order + 1) ** inputs} points, not {count}")
        roots = np.array([(roots_hermitenorm if normal else roots_legendre)(order + 1)[0] for normal in self._normal])
        roots = np.take_along_axis(roots, np.argsort(np.abs(roots).round(12), axis=1, kind="stable"), 1)
        further, degree = self.exponents[:0], order
        while degree < min(order + 2, order * inputs) or len(self) + len(further) < count:
            ranks = _exponents(inputs, degree := degree + 1)
            further = np.vstack([further, ranks[ranks.max(1) <= order]])
        first, rest = (roots[np.arange(inputs), ranks] for ranks in (self.exponents, further))
        nearest = np.argsort(np.square(rest).sum(1).round(9), kind="stable")
        return self._tensor(np.vstack([first, rest[nearest]])[:count])

    def design(self, count: int, seed: int = 0) -> Tensor:
        """A Latin hypercube (count, inputs) of the inputs' distribution."""
        unit = qmc.LatinHypercube(len(self.families), scramble=False, rng=seed).random(count)
        return self._tensor(np.where(self._normal, ndtri(unit), 2 * unit - 1))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)
