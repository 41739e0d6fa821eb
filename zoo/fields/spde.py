"""Matérn fields on a mesh, as solutions of a stochastic PDE (Lindgren, Rue and Lindström 2011)."""

import math

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigsh, spsolve
from torch import Tensor


class MaternField:
    """τ (η² M + K) s = M^½ ξ with ξ ~ N(0, I), the Laplacian K and the lumped Gram matrix M (nodes,).

    Away from the boundary s has unit variance and a Matérn correlation with ν = 2 − d/2 and η = √(2ν) / l. Within
    about l of it the variance rises, to twice that at a straight edge.
    """

    def __init__(self, laplacian: csr_array, lumped: np.ndarray, dimensions: int) -> None:
        self._laplacian, self._lumped, self._smoothness = laplacian, lumped, 2 - dimensions / 2
        self._constant = math.sqrt(math.gamma(self._smoothness) / (4 * math.pi) ** (dimensions / 2))

    def modes(self, terms: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The lowest λ (terms,) and V (nodes, terms) of K V = M V diag(λ), with Vᵀ M V = I. All, if None."""
        scale = diags_array(self._lumped**-0.5)
        matrix = scale @ self._laplacian @ scale
        if terms is None or 4 * terms > len(self._lumped):
            values, vectors = np.linalg.eigh(matrix.toarray())
        else:
            start = np.random.default_rng(0).standard_normal(len(self._lumped))
            values, vectors = eigsh(matrix.tocsc(), terms, sigma=-1e-6 * matrix.diagonal().mean(), v0=start)
        order = np.argsort(values)[:terms]
        return values[order].clip(min=0), scale @ vectors[:, order]

    def amplitudes(self, eigenvalues: Tensor, length: Tensor) -> Tensor:
        """The sd (..., terms) of each mode's coefficient, for correlation lengths (...,)."""
        eta = math.sqrt(2 * self._smoothness) / length[..., None]
        return eta**self._smoothness / (self._constant * (eta**2 + eigenvalues))

    def root(self, length: float, terms: int | None, device: torch.device) -> Tensor:
        """R (nodes, terms), with R Rᵀ the covariance of s."""
        values, vectors = (torch.as_tensor(one, device=device) for one in self.modes(terms))
        return vectors * self.amplitudes(values, values.new_tensor(length))

    def retained(self, length: float, terms: int | None) -> float:
        """About the share of the variance that so many modes hold. The rest is taken from Matérn's spectrum."""
        if terms is None or terms >= len(self._lumped):
            return 1.0
        values = torch.from_numpy(self.modes(terms)[0])
        kept = float(self.amplitudes(values, values.new_tensor(length)).square().sum()) / self._lumped.sum()
        rest = (1 + float(values[-1]) * length**2 / (2 * self._smoothness)) ** -self._smoothness
        return float(kept / (kept + rest))

    def sample(self, length: float, rng: np.random.Generator) -> np.ndarray:
        """One untruncated field (nodes,), from a sparse solve."""
        eta = math.sqrt(2 * self._smoothness) / length
        operator = self._constant / eta**self._smoothness * (eta**2 * diags_array(self._lumped) + self._laplacian)
        return np.asarray(spsolve(operator.tocsc(), np.sqrt(self._lumped) * rng.standard_normal(len(self._lumped))))
