"""Several cross-correlated fields on a line, in one Karhunen-Loève expansion.

Equation numbers are those of Hoppe 2025. An input is a point's x, then its field's index.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from zoo.errors import InputError
from zoo.fields.expansion import KarhunenLoeve, Saved
from zoo.fields.kernels import gram, kernel

_ROUNDING = 1e-8


class JointKernel(Kernel):
    """C_pq = ρ_pq √(k_p k_q), equation (2.67), for unit-variance fields with a correlation length each."""

    def __init__(self, name: str, lengths: Sequence[float], correlation: Tensor) -> None:
        with correlation.device:
            super().__init__()
        self.kernels = torch.nn.ModuleList([kernel(name, length, correlation.device) for length in lengths])
        self.correlation = correlation

    def forward(self, left: Tensor, right: Tensor, diag: bool = False, **_: Any) -> Tensor:
        p, q = left[:, 1].long(), right[:, 1].long()
        of_left, of_right = left.new_empty(2, len(left), len(right))
        for index, one in enumerate(self.kernels):
            of_left[p == index] = gram(one, left[p == index, :1], right[:, :1])
            of_right[:, q == index] = gram(one, left[:, :1], right[q == index, :1])
        matrix = self.correlation[p][:, q] * (of_left * of_right).sqrt()
        return matrix.diagonal() if diag else matrix

    def inputs(self, x: np.ndarray) -> Tensor:
        """Every field at every x, one field after the other."""
        index, point = np.indices((len(self.kernels), len(x))).reshape(2, -1)
        return self.correlation.new_tensor(np.column_stack([x[point], index]))


class JointExpansion(KarhunenLoeve):
    """Equations (2.61) to (2.65): the fields, laid end to end, are expanded as one (after Cho et al.).

    The terms leave out at most the share `lost` of the variance. The rule is the trapezoidal one.
    """

    def __init__(self, joint: JointKernel, length: float, nodes: int, lost: float = 0.0, saved: Saved = None) -> None:
        inputs = joint.inputs(np.linspace(0, length, nodes))
        rule = np.r_[0.5, np.ones(nodes - 2), 0.5] * length / (nodes - 1)
        weights = inputs.new_tensor(np.tile(rule, len(joint.correlation)))
        terms = _terms(joint, inputs, weights, lost) if saved is None else None
        super().__init__(joint, inputs, weights, terms=terms, saved=saved)


def _terms(joint: JointKernel, inputs: Tensor, weights: Tensor, lost: float) -> int:
    values = torch.linalg.eigvalsh(weights.sqrt()[:, None] * gram(joint, inputs, inputs) * weights.sqrt())
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            "no fields have this correlation together with these unequal correlation lengths: their covariance has a "
            f"negative eigenvalue, {float(values[0] / values[-1]):.1g} times its largest. Use one correlation_length, "
            "a weaker correlation or a rougher kernel."
        )
    smallest = values[int((values.clamp(min=0).cumsum(0) < lost * values.sum()).sum())]
    # Equal eigenvalues stay together: a cut between them would favour one field.
    return int((values >= 0.999 * smallest).sum())
