"""Square roots of covariance matrices."""

import torch
from torch import Tensor


def square_root(covariance: Tensor) -> Tensor:
    """R with R Rᵀ = covariance (n, n), which may be singular and mix scales of any size."""
    scale = covariance.diagonal().clamp(min=0).sqrt()
    # Rounding can leave a row with no variance correlated beyond 1.
    correlation = (covariance / scale / scale[:, None]).nan_to_num(0, 0, 0).clamp(-1, 1)
    values, vectors = torch.linalg.eigh(correlation)
    return scale[:, None] * vectors * values.clamp(min=0).sqrt()
