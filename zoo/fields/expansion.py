"""The interface of every expansion of a Gaussian field, and the Karhunen-Loève expansion of any kernel."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import skfem
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from zoo.fields.kernels import gram

Saved = Mapping[str, Tensor] | None
_NUMBERS_AT_ONCE = 2_000_000


class Expansion(ABC):
    """g(x) = Σ_k ξ_k √λ_k φ_k(x) with ξ_k ~ N(0, 1) and orthonormal φ_k, so that g = ξ @ basis(points).

    values: λ_k (terms,), descending. Every constructor takes `saved`, which is what `state()` returned. It replaces
    the computation and the choice of terms, so that stored coefficients keep their meaning.
    """

    values: Tensor

    @property
    def terms(self) -> int:
        return len(self.values)

    def basis(self, points: Tensor | np.ndarray) -> Tensor:
        """√λ_k φ_k (terms, points) at `points` (points, columns), or (points,) if there is one column."""
        points = points if isinstance(points, Tensor) else self.values.new_tensor(np.ascontiguousarray(points))
        return self.values.sqrt()[:, None] * self.eigenfunctions(points[:, None] if points.dim() == 1 else points)

    @abstractmethod
    def eigenfunctions(self, points: Tensor) -> Tensor:
        """φ_k (terms, points) at `points` (points, columns)."""

    @abstractmethod
    def retained(self) -> float:
        """The share of the field's variance that the terms hold."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """All that gives the coefficients their meaning."""


class KarhunenLoeve(Expansion):
    """By the Nyström method on weighted points in any dimension:  Σ_j w_j k(x, x_j) φ_k(x_j) = λ_k φ_k(x).

    nodes: x_j (nodes, columns). weights: w_j > 0 (nodes,), such as each one's volume. Time grows with nodes³.
    vectors: φ_k(x_j) (nodes, terms), with Σ_j w_j φ_k(x_j)² = 1.

    There are `terms` terms, or the fewest that hold the share `retained` of the variance, up to `most`. Terms whose
    eigenvalue is lost in rounding are never kept. Each φ_k is positive at the first node where it is clearly not
    zero. That does not settle equal eigenvalues, which symmetric shapes have: save the state.
    """

    def __init__(
        self,
        kernel: Kernel,
        nodes: Tensor,
        weights: Tensor,
        *,
        terms: int | None = None,
        retained: float = 0.999,
        most: int | None = None,
        saved: Saved = None,
    ) -> None:
        self.kernel = kernel
        if saved is not None:
            self.nodes, self.weights, self.values, self.vectors = (
                saved[name] for name in ("nodes", "weights", "values", "vectors")
            )
            return
        root = weights.sqrt()
        values, vectors = torch.linalg.eigh(root[:, None] * gram(kernel, nodes, nodes) * root)
        values, vectors = values.flip(0), vectors.flip(1) / root[:, None]
        if terms is None:
            terms = min(int((values.cumsum(0) < retained * values.sum()).sum()) + 1, most or len(values))
        terms = min(terms, int((values > 1e-12 * values[0]).sum()))
        values, vectors = values[:terms], vectors[:, :terms]
        first = (vectors.abs() > 1e-3 * vectors.abs().amax(0)).to(torch.uint8).argmax(0, keepdim=True)
        self.nodes, self.weights = nodes, weights
        self.values, self.vectors = values, vectors * vectors.gather(0, first).sign()

    @classmethod
    def on_mesh(cls, kernel: Kernel, mesh: skfem.Mesh, device: torch.device, **options: Any) -> Self:
        """On the corners of any scikit-fem mesh of straight elements, each with its share of the volume."""
        weights = skfem.LinearForm(lambda v, _: v).assemble(skfem.Basis(mesh, mesh.elem()))
        nodes, weights = (torch.tensor(one, dtype=torch.float64, device=device) for one in (mesh.p.T, weights))
        return cls(kernel, nodes, weights, **options)

    def eigenfunctions(self, points: Tensor) -> Tensor:
        """Anywhere, from the defining equation."""
        weighted = self.weights[:, None] * self.vectors / self.values
        parts = points.to(weighted).split(max(1, _NUMBERS_AT_ONCE // len(self.nodes)))
        return torch.cat([gram(self.kernel, part, self.nodes) @ weighted for part in parts]).T

    def retained(self) -> float:
        return float(self.values.sum() / (self.weights @ self.kernel(self.nodes, diag=True)))

    def state(self) -> dict[str, Tensor]:
        return {"nodes": self.nodes, "weights": self.weights, "values": self.values, "vectors": self.vectors}
