"""The separable exponential correlation exp(−|Δx|/l_x − |Δy|/l_y), and its Karhunen-Loève expansion in closed form."""

from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import Kernel, ProductKernel
from torch import Tensor

from zoo.fields.expansion import Expansion, Saved
from zoo.fields.kernels import kernel


def separable(correlation_lengths: Sequence[float], device: torch.device) -> Kernel:
    factors = [kernel("exponential", length, device) for length in correlation_lengths]
    for axis, factor in enumerate(factors):
        factor.active_dims = torch.tensor([axis], device=device)
    return ProductKernel(*factors)


def _wavenumbers(side: float, correlation_length: float, count: int) -> np.ndarray:
    """The roots ω_k of  ω side/2 − atan(1/(l ω)) = k π/2,  k = 0, 1, …: the even and the odd functions in turn."""
    k = np.arange(count)
    omega = k * np.pi / side
    # The left side is increasing and concave, so Newton's steps rise to the root from below.
    for _ in range(60):
        excess = omega * side / 2 - np.arctan2(1, correlation_length * omega) - k * np.pi / 2
        omega = omega - excess / (side / 2 + correlation_length / (1 + (correlation_length * omega) ** 2))
    return omega


class RectangleExpansion(Expansion):
    """On a rectangle from the origin to `sides`, at unit variance (Ghanem and Spanos 1991, section 2.3.3).

    φ_k(x) = Π_axes cos(ω (x − side/2) − n π/2) / norm,   λ_k = Π_axes 2 l / (1 + (l ω)²).
    wavenumbers, orders: ω and n (terms, axes).
    """

    def __init__(
        self,
        sides: Sequence[float],
        correlation_lengths: Sequence[float],
        terms: int,
        device: torch.device,
        saved: Saved = None,
    ) -> None:
        self.sides = torch.tensor(sides, dtype=torch.float64, device=device)
        if saved is not None:
            self.values, self.wavenumbers, self.orders = (saved[name] for name in ("values", "wavenumbers", "orders"))
            return
        pairs = list(zip(sides, correlation_lengths, strict=True))
        omega = np.array([_wavenumbers(side, length, terms) for side, length in pairs])
        lengths = np.array(correlation_lengths)[:, None]
        products = np.outer(*(2 * lengths / (1 + (lengths * omega) ** 2)))
        # A stable sort gives a square's equal eigenvalues the same order everywhere.
        orders = np.array(np.unravel_index(np.argsort(-products, axis=None, kind="stable")[:terms], products.shape))
        parts = products[*orders], np.take_along_axis(omega, orders, 1).T, orders.T
        self.values, self.wavenumbers, self.orders = (self.sides.new_tensor(np.array(one)) for one in parts)

    def eigenfunctions(self, points: Tensor) -> Tensor:
        omega, half = self.wavenumbers, self.sides / 2
        norms = half + (1 - 2 * (self.orders % 2)) * (omega * self.sides).sin() / (2 * omega)
        return ((omega * (points[:, None] - half) - self.orders * torch.pi / 2).cos() / norms.sqrt()).prod(-1).T

    def retained(self) -> float:
        return float(self.values.sum() / self.sides.prod())

    def state(self) -> dict[str, Tensor]:
        return {"values": self.values, "wavenumbers": self.wavenumbers, "orders": self.orders}
