"""A unit-variance Gaussian field on an interval, with a correlation length that is fixed or not."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from zoo.fields.expansion import KarhunenLoeve, Saved
from zoo.fields.kernels import gram, kernel
from zoo.numerics import chebyshev

_NODES = 200
_DEGREE = 16
# A rough kernel would ask for hundreds of terms, which no sampler should get unasked.
_MOST_TERMS = 40


class _Average(Kernel):
    def __init__(self, kernels: list[Kernel], device: torch.device) -> None:
        with device:
            super().__init__()
        self.kernels = torch.nn.ModuleList(kernels)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return torch.stack([one(x1, x2, diag=diag).to_dense() for one in self.kernels]).mean(0)


class LineField(KarhunenLoeve):
    """g(x) = Φ(x) A(l) ξ on [0, length], with ξ ~ N(0, I).

    For a fixed correlation length l, Φ are the kernel's eigenfunctions and A = diag(√λ). For a range of
    lengths, Φ are those of the kernel averaged over log l (Sraj, Le Maître, Knio and Hoteit 2016), and A(l)
    is the symmetric root of the covariance of the field's coefficients in that basis. A is a Chebyshev series
    in log l, so no eigenproblem is solved while sampling.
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
        saved: Saved = None,
    ) -> None:
        if isinstance(correlation_length, tuple):
            low, high = np.log(correlation_length)
            self._centre, self._reach = (high + low) / 2, (high - low) / 2
            lengths = np.exp(self._centre + self._reach * chebyshev.nodes(_DEGREE))
        else:
            lengths = np.array([correlation_length])
        average = _Average([kernel(name, float(one), device) for one in lengths], device)
        x, weights = np.polynomial.legendre.leggauss(max(_NODES, 4 * (terms or 0)))
        nodes = torch.as_tensor((x[:, None] + 1) * length / 2, device=device)
        rule = nodes.new_tensor(weights * length / 2)
        super().__init__(average, nodes, rule, terms=terms, retained=retained, most=_MOST_TERMS, saved=saved)
        self._series = self._roots() if saved is None else saved["series"]

    def _roots(self) -> Tensor:
        """Chebyshev coefficients (degree, terms, terms) of diag(√λ)⁻¹ A(l)."""
        projector = self.weights[:, None] * self.vectors
        blocks = [projector.T @ gram(one, self.nodes, self.nodes) @ projector for one in self.kernel.kernels]
        values, vectors = torch.linalg.eigh(torch.stack(blocks))
        roots = (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT / self.values.sqrt()[:, None]
        fit = chebyshev.coefficients(np.eye(len(roots)), 1)
        return torch.einsum("kn,nij->kij", roots.new_tensor(fit), roots)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {"series": self._series}

    def mixed(self, coefficients: Tensor, correlation_length: Tensor) -> Tensor:
        """What multiplies `basis` when l (...,) is not fixed. With a fixed l that is ξ (..., terms) itself."""
        polynomials = chebyshev.polynomials((correlation_length.log() - self._centre) / self._reach, len(self._series))
        mixing = (polynomials @ self._series.flatten(1)).unflatten(-1, (self.terms, self.terms))
        return (mixing * coefficients[..., None, :]).sum(-1)

    def mirror_signs(self) -> Tensor:
        """±1 (terms,): multiplying ξ by these turns g(x) into g(length − x)."""
        return (self.vectors * self.vectors.flip(0)).sum(0).sign()
