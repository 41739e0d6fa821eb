"""Exact draws of a field, for synthetic truths that share no expansion with the model that is fitted."""

import numpy as np
import torch

from zoo.fields.kernels import gram, kernel


def whole_field(name: str, length: float, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw at `x` of the untruncated field with unit variance, that kernel and that correlation length."""
    points = torch.from_numpy(x[:, None])
    covariance = gram(kernel(name, length, points.device), points, points).numpy()
    return np.linalg.cholesky(covariance + 1e-10 * np.eye(len(x))) @ rng.standard_normal(len(x))
