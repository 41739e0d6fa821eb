"""Several cross-correlated fields on a line: one Karhunen-Loève expansion for all, and two samplers of full rank.

Equation numbers are those of Hoppe 2025. An input is a point's x, then its field's index.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.fields.expansion import Expansion, nystrom
from zoo.fields.kernels import gram, kernel

_JITTER = 1e-10
_ROUNDING = 1e-8


class JointCovariance:
    """C_pq = ρ_pq √(k_p k_q), equation (2.67), for unit-variance fields with a correlation length each."""

    def __init__(self, name: str, lengths: Sequence[float], correlation: Tensor) -> None:
        self._kernels = [kernel(name, length, correlation.device) for length in lengths]
        self.correlation = correlation

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        p, q = left[:, 1].long(), right[:, 1].long()
        of_left, of_right = left.new_empty(2, len(left), len(right))
        for index, one in enumerate(self._kernels):
            of_left[p == index] = gram(one, left[p == index, :1], right[:, :1])
            of_right[:, q == index] = gram(one, left[:, :1], right[q == index, :1])
        return self.correlation[p][:, q] * (of_left * of_right).sqrt()

    def inputs(self, x: np.ndarray) -> Tensor:
        """Every field at every x, one field after the other."""
        index, point = np.indices((len(self._kernels), len(x))).reshape(2, -1)
        return self.correlation.new_tensor(np.column_stack([x[point], index]))


def joint_expansion(covariance: JointCovariance, length: float, nodes: int, lost: float = 0.0) -> Expansion:
    """Equations (2.61) to (2.65): the fields, laid end to end, are expanded as one (after Cho et al.).

    The terms leave out at most the share `lost` of the variance. The rule is the trapezoidal one.
    """
    inputs = covariance.inputs(np.linspace(0, length, nodes))
    rule = np.r_[0.5, np.ones(nodes - 2), 0.5] * length / (nodes - 1)
    weights = inputs.new_tensor(np.tile(rule, len(covariance.correlation)))
    values = torch.linalg.eigvalsh(weights.sqrt()[:, None] * covariance(inputs, inputs) * weights.sqrt())
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            "no fields have this correlation together with these unequal correlation lengths: their covariance has a "
            f"negative eigenvalue, {float(values[0] / values[-1]):.1g} times its largest. Use one correlation_length, "
            "a weaker correlation or a rougher kernel."
        )
    smallest = values[int((values.clamp(min=0).cumsum(0) < lost * values.sum()).sum())]
    # Equal eigenvalues stay together: a cut between them would favour one field.
    return nystrom(covariance, inputs, weights, terms=int((values >= 0.999 * smallest).sum()))


def block_root(covariance: Tensor) -> Tensor:
    """L with L Lᵀ = the block covariance (2.66), so that L ζ is a sample: its Cholesky factor."""
    shortfall = float(torch.linalg.eigvalsh(covariance)[0].clamp(max=0))
    return torch.linalg.cholesky(covariance + (_JITTER - shortfall) * torch.ones_like(covariance[0]).diag())


def complex_sample(covariance: Tensor, zeta: Tensor) -> Tensor:
    """Two fields as the real and imaginary part of z = L₁₁ ζ + L₁₂ ζ*, equations (2.68) to (2.73).

    `covariance` (2n, 2n) is their block covariance, and ζ (n, ...) has standard normal real and imaginary parts.
    """
    size = len(covariance) // 2
    values, vectors = torch.linalg.eigh(covariance)
    root = ((vectors * values.clamp(min=0).sqrt()) @ vectors.T).to(zeta.dtype)
    turn = torch.kron(zeta.new_tensor([[1, 1j], [1, -1j]]), zeta.new_ones(size).diag()) / math.sqrt(2)
    augmented = turn @ root @ turn.mH
    return augmented[:size, :size] @ zeta + augmented[:size, size:] @ zeta.conj()


def complex_root(covariance: Tensor) -> Tensor:
    """`complex_sample` as a real matrix (2n, 2n), from the parts of ζ to the two fields."""
    identity = covariance.new_ones(len(covariance) // 2).diag()
    z = complex_sample(covariance, torch.cat([identity, 1j * identity], 1))
    return torch.cat([z.real, z.imag])
