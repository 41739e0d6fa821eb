"""Chebyshev interpolation on [−1, 1]."""

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander
from torch import Tensor

_INSIDE = 1 - 1e-12


def nodes(count: int) -> np.ndarray:
    return np.asarray(chebpts1(count))


def coefficients(values: np.ndarray, axes: int) -> np.ndarray:
    """Of the polynomial that takes `values` at the `nodes` along each of the first `axes` axes."""
    for axis, count in enumerate(values.shape[:axes]):
        inverse = np.linalg.inv(chebvander(nodes(count), count - 1))
        values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values)


def polynomials(x: Tensor, count: int) -> Tensor:
    """T_k(x) (..., count), with a finite gradient at both ends."""
    return ((_INSIDE * x.clamp(-1, 1)).acos()[..., None] * torch.arange(count, dtype=x.dtype, device=x.device)).cos()
