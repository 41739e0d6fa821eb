"""Correlation kernels by name, as GPyTorch modules."""

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

# Each kernel, and its GPyTorch length scale as a multiple of the correlation length l.
_KERNELS: dict[str, tuple[Callable[[], Kernel], float]] = {
    "squared-exponential": (RBFKernel, 1 / math.sqrt(2)),  # exp(−(r/l)²)
    "exponential": (lambda: MaternKernel(nu=0.5), 1.0),  # exp(−r/l)
    "matern-3/2": (lambda: MaternKernel(nu=1.5), 1.0),  # (1 + s) exp(−s), s = √3 r/l
    "matern-5/2": (lambda: MaternKernel(nu=2.5), 1.0),  # (1 + s + s²/3) exp(−s), s = √5 r/l
}


def kernel(name: str, correlation_length: float, device: torch.device) -> Kernel:
    """A unit-variance kernel in float64 with a fixed correlation length."""
    build, factor = _KERNELS[name]
    with torch.device(device):
        module = build().double()
    module.lengthscale = torch.tensor(factor * correlation_length, dtype=torch.float64, device=device)
    return module.requires_grad_(False)


def gram(module: Kernel, left: Tensor, right: Tensor) -> Tensor:
    """The dense matrix (n, m) of a kernel between points (n, dimensions) and (m, dimensions)."""
    return module(left, right).to_dense()
