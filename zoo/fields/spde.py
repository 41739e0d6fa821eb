"""Matérn fields on a mesh, as solutions of a stochastic PDE (Lindgren, Rue and Lindström 2011)."""

import math

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigsh, spsolve
from scipy.special import betainc
from torch import Tensor

from zoo.fields.expansion import Expansion, Saved


class MaternField:
    """τ (η² M + K) s = M^½ ξ with ξ ~ N(0, I), the Laplacian K and the lumped Gram matrix M (nodes,).

    Away from the boundary s has unit variance and a Matérn correlation with ν = 2 − d/2 and η = √(2ν) / l. Within
    about l of it the variance rises, to twice that at a straight edge.
    """

    def __init__(self, laplacian: csr_array, lumped: np.ndarray, dimensions: int) -> None:
        self._laplacian, self.lumped, self.smoothness = laplacian, lumped, 2 - dimensions / 2
        self._constant = math.sqrt(math.gamma(self.smoothness) / (4 * math.pi) ** (dimensions / 2))

    def modes(self, terms: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The lowest λ (terms,) and V (nodes, terms) of K V = M V diag(λ), with Vᵀ M V = I. All, if None."""
        scale = diags_array(self.lumped**-0.5)
        matrix = scale @ self._laplacian @ scale
        if terms is None or 4 * terms > len(self.lumped):
            values, vectors = np.linalg.eigh(matrix.toarray())
        else:
            start = np.random.default_rng(0).standard_normal(len(self.lumped))
            values, vectors = eigsh(matrix.tocsc(), terms, sigma=-1e-6 * matrix.diagonal().mean(), v0=start)
        order = np.argsort(values)[:terms]
        return values[order].clip(min=0), scale @ vectors[:, order]

    def amplitudes(self, eigenvalues: Tensor, length: Tensor) -> Tensor:
        """The sd (..., terms) of each mode's coefficient, for correlation lengths (...,)."""
        eta = math.sqrt(2 * self.smoothness) / length[..., None]
        return eta**self.smoothness / (self._constant * (eta**2 + eigenvalues))

    def sample(self, length: float, rng: np.random.Generator) -> np.ndarray:
        """One untruncated field (nodes,), from a sparse solve."""
        eta = math.sqrt(2 * self.smoothness) / length
        operator = self._constant / eta**self.smoothness * (eta**2 * diags_array(self.lumped) + self._laplacian)
        return np.asarray(spsolve(operator.tocsc(), np.sqrt(self.lumped) * rng.standard_normal(len(self.lumped))))


class MaternExpansion(Expansion):
    """A `MaternField` of one correlation length in its lowest `terms` modes, or in all. A point is a node's index."""

    def __init__(
        self, field: MaternField, length: float, terms: int | None, device: torch.device, saved: Saved = None
    ) -> None:
        self._field, self._length = field, length
        if saved is None:
            self._eigenvalues, self.vectors = (torch.as_tensor(one, device=device) for one in field.modes(terms))
        else:
            self._eigenvalues, self.vectors = saved["eigenvalues"], saved["vectors"]
        self.values = field.amplitudes(self._eigenvalues, self._eigenvalues.new_tensor(length)).square()

    def eigenfunctions(self, points: Tensor) -> Tensor:
        return self.vectors[points[:, 0].long()].T

    def retained(self) -> float:
        """An estimate: the variance of the other modes is taken from Matérn's spectrum."""
        if self.terms == len(self.vectors):
            return 1.0
        kept, smoothness = float(self.values.sum()) / self._field.lumped.sum(), self._field.smoothness
        edge = 1 / (1 + float(self._eigenvalues[-1]) * self._length**2 / (2 * smoothness))
        rest = betainc(smoothness, 2 - smoothness, edge)  # 2 − ν is half the dimension
        return float(kept / (kept + rest))

    def state(self) -> dict[str, Tensor]:
        return {"eigenvalues": self._eigenvalues, "vectors": self.vectors}
