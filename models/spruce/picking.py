"""Finding branches from the swellings that they leave in a log's stretch."""

import numpy as np
from scipy.linalg import orth

# A swelling counts if its weight is this many standard errors.
_SIGNIFICANT = 3.0


def pick(values: np.ndarray, trends: np.ndarray, candidates: np.ndarray, apart: int) -> list[int]:
    """The columns of `candidates` that stepwise regression adds to `trends` to explain `values`, all whitened.

    Weights must be positive, and two picks lie at least `apart` columns from each other. After each new pick the
    earlier ones move to their best positions.
    """

    def best(others: list[int]) -> tuple[int, float]:
        basis = orth(np.column_stack([trends, candidates[:, others]]))
        residual, rest = (one - basis @ (basis.T @ one) for one in (values, candidates))
        gains = residual @ rest / np.linalg.norm(rest, axis=0).clip(1e-12)
        for other in others:
            gains[max(other - apart, 0) : other + apart + 1] = -np.inf
        index, freedom = int(gains.argmax()), len(values) - basis.shape[1] - 1
        if freedom < 3 or gains[index] <= 0:
            return index, 0.0
        return index, float(gains[index] / np.sqrt(max(residual @ residual - gains[index] ** 2, 1e-12) / freedom))

    picks: list[int] = []
    while (found := best(picks))[1] > _SIGNIFICANT:
        picks.append(found[0])
        for index in range(len(picks)):
            picks[index] = best(picks[:index] + picks[index + 1 :])[0]
    return sorted(picks)
