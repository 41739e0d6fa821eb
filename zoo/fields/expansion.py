"""The Karhunen-Loève expansion by the Nyström method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import skfem
import torch
from torch import Tensor

Covariance = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Expansion:
    """g(x) = Σ_k √λ_k φ_k(x) ξ_k with ξ_k ~ N(0, 1), where Σ_j w_j C(x, x_j) φ_k(x_j) = λ_k φ_k(x).

    nodes: x_j (nodes, dimensions). weights: w_j (nodes,). values: λ_k (terms,), descending.
    vectors: φ_k(x_j) (nodes, terms), with Σ_j w_j φ_k(x_j)² = 1.
    """

    nodes: Tensor
    weights: Tensor
    values: Tensor
    vectors: Tensor

    def eigenfunctions(self, covariance: Covariance, points: Tensor) -> Tensor:
        """φ_k (points, terms) anywhere, from the defining equation."""
        return covariance(points, self.nodes) @ (self.weights[:, None] * self.vectors / self.values)

    def retained(self, covariance: Covariance) -> float:
        """The share of the field's variance that the terms hold."""
        return float(self.values.sum() / (self.weights @ covariance(self.nodes, self.nodes).diagonal()))


def nystrom(
    covariance: Covariance,
    nodes: Tensor,
    weights: Tensor,
    *,
    terms: int | None = None,
    retained: float = 0.999,
    most: int | None = None,
) -> Expansion:
    """Expand on a quadrature rule: `terms` terms, or the fewest that hold the share `retained` of the variance,
    up to `most`.

    Terms whose eigenvalue is lost in rounding are never returned. Each φ_k is positive at the first node
    where it is clearly not zero, so the same coefficients mean the same field on every machine.
    """
    root = weights.sqrt()
    values, vectors = torch.linalg.eigh(root[:, None] * covariance(nodes, nodes) * root)
    values, vectors = values.flip(0), vectors.flip(1) / root[:, None]
    if terms is None:
        terms = min(int((values.cumsum(0) < retained * values.sum()).sum()) + 1, most or len(values))
    terms = min(terms, int((values > 1e-12 * values[0]).sum()))
    values, vectors = values[:terms], vectors[:, :terms]
    first = (vectors.abs() > 1e-3 * vectors.abs().amax(0)).to(torch.uint8).argmax(0, keepdim=True)
    return Expansion(nodes, weights, values, vectors * vectors.gather(0, first).sign())


def on_mesh(covariance: Covariance, mesh: skfem.Mesh, device: torch.device, **truncation: Any) -> Expansion:
    """`nystrom` on the corners of any scikit-fem mesh of straight elements, each with its share of the volume."""
    basis = skfem.Basis(mesh, mesh.elem())
    weights = skfem.LinearForm(lambda v, _: v).assemble(basis)
    nodes, weights = (torch.tensor(one, dtype=torch.float64, device=device) for one in (mesh.p.T, weights))
    return nystrom(covariance, nodes, weights, **truncation)
