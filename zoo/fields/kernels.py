"""Correlation kernels as GPyTorch modules, and what each one's length l means.

    squared-exponential     exp(−(r/l)²)                          these four are the setting `kernel`
    matern-5/2              (1 + s + s²/3) exp(−s),  s = √5 r/l
    matern-3/2              (1 + s) exp(−s),  s = √3 r/l
    exponential             exp(−r/l)
    AnisotropicKernel       exp(−Σ (Δ_k/l_k)²)                    field-emulator
    exponential.separable   exp(−Σ |Δ_k|/l_k)                     field-emulator's synthetic fields
    spde.MaternField        Matérn's, in s = √(2ν) r/l            statfem: ν = 3/2 on a line, and 1 on a plane
    plate.PlateKernel       exp(−Σ (Δ_k/l_k)²/2)                  plate-gp

The plate's Gaussian kernel, like GPyTorch's `RBFKernel`, has a 2 in its exponent and the other two have none. For the
same field their l is √2 times its l. The Matérn lengths are GPyTorch's.

GPyTorch's stock kernels cannot serve a density: they branch on their inputs' values and write into tensors, so
they neither trace nor batch, and they compute every distance anew.
"""

import math
from abc import abstractmethod
from typing import Any, Self, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

# Beyond this exponent a correlation is nothing, and its products would be subnormal numbers, which are slow.
_LARGEST_EXPONENT = 50.0
# 2ν of each Matérn kernel.
_ORDERS = {"exponential": 1, "matern-3/2": 3, "matern-5/2": 5}
AnyKernel = TypeVar("AnyKernel", bound=Kernel)


def replaced(module: AnyKernel, **attributes: Any) -> AnyKernel:
    """A shallow copy with other attributes. Unlike a new module, it can be made while tracing."""
    other = object.__new__(type(module))
    vars(other).update(vars(module), **attributes)
    return other


class PairKernel(Kernel):
    """A kernel in two steps: `pairs` holds all that depends on the points alone, and `covariance` adds the lengths.

    On its own it is an ordinary GPyTorch kernel with a `lengthscale` to learn. A density computes the pairs once,
    and evaluates `kernel.given(lengths)(points, pairs=pairs)` for each draw.
    """

    has_lengthscale = True
    _lengths: Tensor | None = None
    _logs: Tensor | None = None

    def given(self, lengths: Tensor, *, log: bool = False) -> Self:
        """The kernel for `lengths` (*batch, axes or 1), or for their logarithms, differentiable in them."""
        values = {"_lengths": lengths.exp(), "_logs": lengths} if log else {"_lengths": lengths, "_logs": None}
        return replaced(self, _batch_shape=lengths.shape[:-1], **values)

    @property
    def lengthscale(self) -> Tensor:
        """(*batch, 1, axes or 1), as in GPyTorch."""
        return super().lengthscale if self._lengths is None else self._lengths[..., None, :]

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self._set_lengthscale(value)

    @property
    def log_lengths(self) -> Tensor:
        """(*batch, axes or 1)."""
        return self.lengthscale[..., 0, :].log() if self._logs is None else self._logs

    @abstractmethod
    def pairs(self, x1: Tensor, x2: Tensor) -> Any:
        """Between the rows of x1 (..., n, columns) and x2 (..., m, columns)."""

    @abstractmethod
    def covariance(self, pairs: Any) -> Tensor:
        """(..., n, m)."""

    def variance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n): the diagonal alone, as n matrices of one entry, which a leading dimension keeps off the batch."""
        missing = (None,) * (len(self.batch_shape) + 2 - min(x1.dim(), x2.dim()))
        rows = (one[missing][..., None, :].movedim(-3, 0) for one in torch.broadcast_tensors(x1, x2))
        return self.covariance(self.pairs(*rows))[..., 0, 0].movedim(0, -1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, pairs: Any = None, **_: Any) -> Tensor:
        if diag:
            return self.variance(x1, x2)
        return self.covariance(self.pairs(x1, x2) if pairs is None else pairs)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        if diag and x1.dim() == len(self.batch_shape) + 1 > 1:
            # GPyTorch would take the diagonals of n kernels at n points for one matrix, and keep its diagonal.
            x1, x2 = x1[None], None if x2 is None else x2[None]
        return super().__call__(x1, x2, diag=diag, **params)


class IsotropicKernel(PairKernel):
    """The correlation k(r / l) of that `name`. Its pairs are the distances r (..., n, m)."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(**options)
        self._order = None if name == "squared-exponential" else _ORDERS[name]

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        # By differences: expanding the squares would lose half the digits of a small distance.
        return torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist")

    def _exponent(self, distances: Tensor, length: Tensor) -> Tensor:
        s = (distances / length).square() if self._order is None else distances * (math.sqrt(self._order) / length)
        return s.clamp(max=_LARGEST_EXPONENT)

    def covariance(self, pairs: Tensor) -> Tensor:
        s = self._exponent(pairs, self.lengthscale)
        decay = (-s).exp()
        if self._order in (None, 1):
            return decay
        return torch.addcmul(decay, s if self._order == 3 else torch.addcmul(s, s, s, value=1 / 3), decay)

    def slope(self, pairs: Tensor, covariance: Tensor) -> Tensor:
        """∂k/∂l, from the `covariance` k of these pairs."""
        length = self.lengthscale
        s = self._exponent(pairs, length)
        if self._order in (None, 1):
            return covariance * s * ((1 if self._order else 2) / length)
        square, linear = s.square(), 1 + s
        return covariance * square / ((linear if self._order == 3 else 3 + square / linear) * length)


class AnisotropicKernel(PairKernel):
    """The squared-exponential correlation with a length for each input. Its pairs are Δ² (..., inputs, n, m)."""

    def __init__(self, inputs: int, **options: Any) -> None:
        super().__init__(ard_num_dims=inputs, **options)

    def pairs(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1.mT[..., :, None] - x2.mT[..., None, :]).square().contiguous()

    def covariance(self, pairs: Tensor) -> Tensor:
        return weighted_sum(-(-2 * self.log_lengths).exp(), pairs.flatten(-2)).exp().unflatten(-1, pairs.shape[-2:])


def weighted_sum(weights: Tensor, terms: Tensor) -> Tensor:
    """(..., m) from weights (..., k) and terms (..., k, m), whose batches broadcast."""
    return weights @ terms if terms.dim() == 2 else (weights[..., None, :] @ terms)[..., 0, :]


def fixed(build: type[AnyKernel], device: torch.device, *arguments: Any, **options: Any) -> AnyKernel:
    """A kernel in float64 on the device, with nothing to learn."""
    with torch.device(device):
        return build(*arguments, **options).double().requires_grad_(False)


def kernel(name: str, correlation_length: float, device: torch.device) -> IsotropicKernel:
    """The unit-variance kernel of that name, with a fixed correlation length."""
    module = fixed(IsotropicKernel, device, name)
    module.lengthscale = torch.tensor(correlation_length, dtype=torch.float64, device=device)
    return module


def gram(module: Kernel, left: Tensor, right: Tensor, **params: Any) -> Tensor:
    """The dense matrix (..., n, m) of a kernel between points (..., n, dimensions) and (..., m, dimensions)."""
    return module(left, right, **params).to_dense()
