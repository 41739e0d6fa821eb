"""A unit-variance Gaussian field on an interval, with a correlation length that is fixed or not."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from zoo.fields.expansion import Expansion, nystrom
from zoo.fields.kernels import gram, kernel

_NODES = 200
_DEGREE = 16
# A rough kernel would ask for hundreds of terms, which no sampler should get unasked.
_MOST_TERMS = 40


class LineField:
    """g(x) = Φ(x) A(l) ξ on [0, length], with ξ ~ N(0, I).

    For a fixed correlation length l, Φ are the kernel's eigenfunctions and A = diag(√λ). For a range of
    lengths, Φ are those of the kernel averaged over log l (Sraj, Le Maître, Knio and Hoteit 2016), and A(l)
    is the symmetric root of the covariance of the field's coefficients in that basis. A is a Chebyshev series
    in log l, so no eigenproblem is solved while sampling.

    `saved` is what `state()` returned; it replaces the expansion, so stored coefficients keep their meaning.
    """

    def __init__(
        self,
        name: str,
        length: float,
        correlation_length: float | tuple[float, float],
        *,
        terms: int | None,
        retained: float,
        device: torch.device,
        saved: Mapping[str, Tensor] | None = None,
    ) -> None:
        if isinstance(correlation_length, tuple):
            low, high = np.log(correlation_length)
            self._centre, self._reach = (high + low) / 2, (high - low) / 2
            angles = (np.arange(_DEGREE) + 0.5) * math.pi / _DEGREE
            lengths = np.exp(self._centre + self._reach * np.cos(angles))
        else:
            angles, lengths = np.zeros(1), np.array([correlation_length])
        self._kernels = [partial(gram, kernel(name, float(one), device)) for one in lengths]
        if saved is None:
            x, weights = np.polynomial.legendre.leggauss(max(_NODES, 4 * (terms or 0)))
            nodes = torch.as_tensor((x[:, None] + 1) * length / 2, device=device)
            rule = nodes.new_tensor(weights * length / 2)
            self._expansion = nystrom(self._covariance, nodes, rule, terms=terms, retained=retained, most=_MOST_TERMS)
            self._series = self._roots(angles)
        else:
            self._expansion = Expansion(saved["nodes"], saved["weights"], saved["values"], saved["vectors"])
            self._series = saved["series"]
        self.terms = len(self._expansion.values)
        self._orders = torch.arange(len(self._series), dtype=torch.float64, device=device)

    def _covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.stack([one(left, right) for one in self._kernels]).mean(0)

    def _roots(self, angles: np.ndarray) -> Tensor:
        """Chebyshev coefficients (degree, terms, terms) of diag(√λ)⁻¹ A(l)."""
        expansion = self._expansion
        projector = expansion.weights[:, None] * expansion.vectors
        blocks = [projector.T @ one(expansion.nodes, expansion.nodes) @ projector for one in self._kernels]
        values, vectors = torch.linalg.eigh(torch.stack(blocks))
        roots = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT / expansion.values.sqrt()[:, None]
        fit = np.linalg.inv(np.cos(angles[:, None] * np.arange(len(angles))))
        return torch.einsum("kn,nij->kij", roots.new_tensor(fit), roots)

    def state(self) -> dict[str, Tensor]:
        return {**vars(self._expansion), "series": self._series}

    def retained(self) -> float:
        return self._expansion.retained(self._covariance)

    def basis(self, x: np.ndarray) -> Tensor:
        """√λ_k φ_k(x), as (terms, len(x))."""
        points = self._expansion.nodes.new_tensor(x)[:, None]
        return (self._expansion.eigenfunctions(self._covariance, points) * self._expansion.values.sqrt()).T

    def weights(self, coefficients: Tensor, correlation_length: Tensor) -> Tensor:
        """What multiplies `basis` when l (...,) is not fixed. With a fixed l that is ξ (..., terms) itself."""
        place = ((correlation_length.log() - self._centre) / self._reach).clamp(-1 + 1e-12, 1 - 1e-12)
        polynomials = torch.cos(place.acos()[..., None] * self._orders)
        mixing = (polynomials @ self._series.flatten(1)).unflatten(-1, (self.terms, self.terms))
        return (mixing * coefficients[..., None, :]).sum(-1)

    def mirror_signs(self) -> Tensor:
        """±1 (terms,): multiplying ξ by these turns g(x) into g(length − x)."""
        vectors = self._expansion.vectors
        return (vectors * vectors.flip(0)).sum(0).sign()
