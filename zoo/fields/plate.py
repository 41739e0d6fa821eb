"""The joint covariance of a Kirchhoff-Love plate's quantities, each a linear operator on its deflection w.

w has the correlation exp(−Δx²/2l_x² − Δy²/2l_y²). An input is a row (x, y, index of its quantity in `QUANTITIES`).
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import factorial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from gpytorch.constraints import Positive
from torch import Tensor

from zoo.fields.kernels import PairKernel, weighted_sum

# name: (power of the rigidity D, {(a, b): (c, d)}) for the operator D^power Σ (c + d ν) ∂ᵃ/∂xᵃ ∂ᵇ/∂yᵇ.
OPERATORS: dict[str, tuple[int, dict[tuple[int, int], tuple[int, int]]]] = {
    "deflection": (0, {(0, 0): (1, 0)}),
    "rotation_x": (0, {(1, 0): (1, 0)}),
    "rotation_y": (0, {(0, 1): (1, 0)}),
    "curvature_xx": (0, {(2, 0): (-1, 0)}),
    "curvature_yy": (0, {(0, 2): (-1, 0)}),
    "curvature_xy": (0, {(1, 1): (-2, 0)}),
    "moment_xx": (1, {(2, 0): (-1, 0), (0, 2): (0, -1)}),
    "moment_yy": (1, {(0, 2): (-1, 0), (2, 0): (0, -1)}),
    "moment_xy": (1, {(1, 1): (-1, 1)}),
    "shear_x": (1, {(3, 0): (-1, 0), (1, 2): (-1, 0)}),
    "shear_y": (1, {(0, 3): (-1, 0), (2, 1): (-1, 0)}),
    "load": (1, {(4, 0): (1, 0), (2, 2): (2, 0), (0, 4): (1, 0)}),
    # Kirchhoff's effective shear, which vanishes on a free edge.
    "edge_shear_x": (1, {(3, 0): (-1, 0), (1, 2): (-2, 1)}),
    "edge_shear_y": (1, {(0, 3): (-1, 0), (2, 1): (-2, 1)}),
}
QUANTITIES = tuple(OPERATORS)


def rigidity_powers(inputs: Tensor) -> Tensor:
    """The power of D (...,) in the quantity of each input (..., 3)."""
    return inputs.new_tensor([power for power, _ in OPERATORS.values()])[inputs[..., 2].long()]


def _derivative(order: int) -> list[tuple[float, int]]:
    """The terms (c, i) of  ∂ⁿ exp(−p Δ²/2) = Σ c pⁱ Δ^(2i − n) exp(−p Δ²/2),  a Hermite polynomial."""
    return [
        ((-1) ** (order + k) * factorial(order) / (factorial(k) * factorial(order - 2 * k) * 2**k), order - k)
        for k in range(order // 2 + 1)
    ]


@cache
def _block(left: int, right: int, poisson: float) -> dict[tuple[int, int, int, int], float]:
    """{(i, j, u, v): c} of the polynomial Σ c l_x^(−2i) l_y^(−2j) Δxᵘ Δyᵛ that multiplies the correlation."""
    terms: dict[tuple[int, int, int, int], float] = defaultdict(float)
    for (first, one), (second, other) in product(*(OPERATORS[QUANTITIES[k]][1].items() for k in (left, right))):
        # A derivative at the second point is minus one by Δ.
        weight = (one[0] + one[1] * poisson) * (other[0] + other[1] * poisson) * (-1) ** sum(second)
        along_x, along_y = first[0] + second[0], first[1] + second[1]
        for (c, i), (d, j) in product(_derivative(along_x), _derivative(along_y)):
            terms[i, j, 2 * i - along_x, 2 * j - along_y] += weight * c * d
    return terms


def _polynomials(left: Tensor, right: Tensor, poisson: float) -> tuple[Tensor, Tensor, Tensor]:
    """`Pairs`' halves (2, ...), exponents and coefficients (monomials, ...) for inputs (..., 3) that broadcast."""
    codes = (len(QUANTITIES) * left[..., 2] + right[..., 2]).long()
    offsets = (left[..., :2] - right[..., :2]).reshape(-1, 2).T.contiguous()
    blocks = {code: _block(*divmod(code, len(QUANTITIES)), poisson) for code in codes.unique().tolist()}
    monomials = sorted({key[:2] for block in blocks.values() for key in block})
    coefficients = offsets.new_zeros(len(monomials), offsets.shape[1])
    for code, block in blocks.items():
        pairs = (codes.flatten() == code).nonzero()[:, 0]
        dx, dy = offsets[:, pairs]
        weights = np.array([[c * (key[:2] == one) for key, c in block.items()] for one in monomials])
        powers = torch.stack([dx**u * dy**v for _, _, u, v in block])
        coefficients[:, pairs] = offsets.new_tensor(weights) @ powers
    halves, exponents = -offsets.square() / 2, -2 * offsets.new_tensor(monomials).view(-1, 2).T
    return halves.unflatten(1, codes.shape), exponents, coefficients.unflatten(1, codes.shape)


@dataclass(frozen=True)
class Pairs:
    """All of a covariance that does not depend on the length scales, so that a sampler computes it once.

    halves: −(Δx², Δy²)/2 (..., 2, pairs). coefficients (..., monomials, pairs) go with l^exponents (2, monomials).
    powers: of the rigidity in the rows (..., n) and the columns (..., m).
    index: which pair each entry is, if pairs that are alike are held once.
    """

    powers: tuple[Tensor, Tensor]
    halves: Tensor
    exponents: Tensor
    coefficients: Tensor
    index: Tensor | None = None

    @classmethod
    def among(cls, inputs: Tensor, poisson: float) -> Self:
        """Between inputs (n, 3) and themselves. Symmetry halves the pairs, and a grid of sensors leaves few."""
        count = len(inputs)
        rows, columns = np.tril_indices(count)
        host = inputs.cpu().numpy()
        alike = pd.DataFrame(np.column_stack([(host[rows] - host[columns])[:, :2], host[rows, 2], host[columns, 2]]))
        _, first, pair = np.unique(alike.groupby(list(alike)).ngroup(), return_index=True, return_inverse=True)
        index = np.empty((count, count), int)
        index[rows, columns] = index[columns, rows] = pair
        halves, exponents, coefficients = _polynomials(inputs[rows[first]], inputs[columns[first]], poisson)
        powers = rigidity_powers(inputs)
        return cls((powers, powers), halves, exponents, coefficients, torch.tensor(index.ravel(), device=inputs.device))

    @classmethod
    def of(cls, left: Tensor, right: Tensor, poisson: float) -> Self:
        """Between inputs (..., n, 3) and (..., m, 3)."""
        halves, exponents, coefficients = _polynomials(left[..., None, :], right[..., None, :, :], poisson)
        halves, coefficients = (one.flatten(-2).movedim(0, -2) for one in (halves, coefficients))
        return cls((rigidity_powers(left), rigidity_powers(right)), halves, exponents, coefficients)


class PlateKernel(PairKernel):
    """A GPyTorch kernel on inputs (x, y, quantity), with a `rigidity` and a `lengthscale` (l_x, l_y) to learn.

    The deflection has unit variance: wrap the kernel in a `ScaleKernel` for its amplitude. With a `batch_shape`, each
    plate of the batch has its own rigidity and lengths. With `unit_rigidity` there is no rigidity, which suits forces
    that have been divided by it.
    """

    def __init__(self, poisson: float = 0.3, *, unit_rigidity: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.poisson, self._unit_rigidity = poisson, unit_rigidity
        # Not ard_num_dims: an input has a third column.
        self.raw_lengthscale = torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 2))
        if not unit_rigidity:
            self.register_parameter("raw_rigidity", torch.nn.Parameter(torch.zeros(self.batch_shape)))
            # A rigidity may be of any order of magnitude, so an optimiser moves its logarithm.
            self.register_constraint("raw_rigidity", Positive(torch.exp, torch.log))

    @property
    def is_stationary(self) -> bool:
        return False

    @property
    def rigidity(self) -> Tensor:
        return self.raw_rigidity.exp()

    @rigidity.setter
    def rigidity(self, value: float | Tensor) -> None:
        self.initialize(raw_rigidity=torch.as_tensor(value, dtype=self.raw_rigidity.dtype).log())

    def pairs(self, x1: Tensor, x2: Tensor) -> Pairs:
        return Pairs.of(x1, x2, self.poisson)

    def covariance(self, pairs: Pairs) -> Tensor:
        logs, (rows, columns) = self.log_lengths, pairs.powers
        correlation = weighted_sum((-2 * logs).exp(), pairs.halves).exp()
        each = correlation * weighted_sum((logs @ pairs.exponents).exp(), pairs.coefficients)
        each = each if pairs.index is None else each.index_select(-1, pairs.index)
        unit = each.unflatten(-1, (rows.shape[-1], columns.shape[-1]))
        if self._unit_rigidity:
            return unit
        rigidity = self.rigidity[..., None]
        return (rigidity**rows)[..., :, None] * unit * (rigidity**columns)[..., None, :]
