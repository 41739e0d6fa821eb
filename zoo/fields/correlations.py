"""Correlation matrices between properties: a uniform prior, and the names of the properties and entries."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.findings import Finding


class UniformCorrelation:
    """Every valid correlation matrix is as likely as any other if its partial correlations, moved to (0, 1),
    have the beta `prior` (Lewandowski, Kurowicka and Joe 2009)."""

    def __init__(self, count: int, device: torch.device) -> None:
        rows, columns = np.tril_indices(count, -1)
        concentration = torch.as_tensor((count - columns) / 2, device=device)
        self.prior = dist.Beta(concentration, concentration)
        self._cells = concentration.new_tensor(np.eye(count * count)[rows * count + columns])
        self._identity = concentration.new_ones(count).diag()
        self._earlier = concentration.new_ones(count, count).triu(1)

    def root(self, latent: Tensor) -> Tensor:
        """The Cholesky factor (..., count, count) for values (..., pairs) of the prior."""
        partial = ((2 * latent - 1) @ self._cells).unflatten(-1, self._identity.shape)
        return (partial + self._identity) * (torch.log1p(-partial.square()) @ self._earlier / 2).exp()


def random_correlation(count: int, rng: np.random.Generator) -> np.ndarray:
    """A draw from the same distribution by another route: the correlations of a Wishart matrix of count + 1 terms."""
    rows = rng.standard_normal((count, count + 1))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def alphabetical(names: Iterable[str]) -> list[str]:
    return sorted(set(names), key=lambda name: (name.casefold(), name))


def coordinate_as_property(names: Iterable[str], axes: str) -> list[Finding]:
    """Where any column is a property, a further coordinate becomes one too, and points that differ in it merge."""
    text = (
        "{0} is fitted as a property, not as a coordinate: the fields vary over {1} alone, so points that differ only "
        "in {0} count as one. If it is a coordinate, fit each level of it on its own."
    )
    suspects = [name for name in names if name.casefold() in ("z", "depth", "elevation")]
    return [Finding("Coordinates", "caution", text.format(name, axes)) for name in suspects[:1]]


def named_pairs(correlation: Any, names: Sequence[str]) -> dict[str, Any]:
    """The entries of `correlation` (..., count, count) as "correlation[A,B]", with A before B in the alphabet."""
    pairs = combinations(alphabetical(names), 2)
    return {f"correlation[{a},{b}]": correlation[..., names.index(a), names.index(b)] for a, b in pairs}
