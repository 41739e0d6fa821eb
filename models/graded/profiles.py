"""Functions along the beam, stored as their values on one even grid."""

import numpy as np
from scipy.interpolate import CubicSpline
from torch import Tensor

from .cards import Prior

# Positions as shares of the length, and their weights in a mean over it.
GRID = np.linspace(0, 1, 401)
WEIGHTS = np.r_[0.5, np.ones(len(GRID) - 2), 0.5] / (len(GRID) - 1)
REPORTED = slice(None, None, 4)
# A Gaussian modulus can reach zero. It is kept above this share of its centre.
_FLOOR = 0.05


def relative_modulus(change: Tensor, prior: Prior) -> Tensor:
    """E over its level, for the field g."""
    return change.exp() if prior == "log-normal" else (1 + change).clamp(min=_FLOOR)


def interpolated(profiles: Tensor, positions: np.ndarray) -> Tensor:
    """(..., grid) → (..., positions), with the positions as shares of the length."""
    return profiles.new_tensor(CubicSpline(GRID, profiles.cpu().numpy(), axis=-1)(positions))
