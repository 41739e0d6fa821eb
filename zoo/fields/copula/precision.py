"""The inverse W of a coregionalised covariance Σ where every property is known at every point.

With P properties at N points that costs P N³, not P³ N³. Arrays lead with a dimension of grids, and vectors are
(grids, P, N, columns).
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from zoo.fields.coregional import CoregionalKernel

Gradient = dict[str, Tensor]
"""By each part of a `Coregionalisation`."""
_ALL = slice(None)


def half_log_determinant(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum()


def _mix(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix` applied along the properties."""
    return (matrix @ vectors.flatten(2)).unflatten(2, vectors.shape[2:])


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """(P,): the sum of products over all but the properties."""
    return (left * right).sum((0, 2, 3))


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


class Precision(ABC):
    log_determinant: Tensor
    """Of Σ, summed over the grids."""

    def __init__(self, kernel: CoregionalKernel, points: Tensor, distances: Tensor) -> None:
        self.parts = parts = kernel.mixture.parts()
        self.identity = torch.eye(distances.shape[-1], dtype=distances.dtype, device=distances.device)
        if "lengths" in parts:
            self.own = kernel.own(points, distances)
        if "loadings" in parts:
            self.shared = kernel.shared(points, points, distances)

    @abstractmethod
    def solve(self, vectors: Tensor, grids: slice = _ALL) -> Tensor:
        """W `vectors`, which belong to these `grids`."""

    def undo(self, vectors: Tensor, grids: slice) -> Tensor:
        """Σ `vectors`."""
        parts, total = self.parts, self.parts["nugget"][:, None, None] * vectors
        if "lengths" in parts:
            total += parts["variances"][:, None, None] * (self.own.values[grids] @ vectors)
        if "loadings" in parts:
            total += _mix(parts["loadings"], self.shared.values[grids] @ _mix(parts["loadings"].T, vectors))
        return total

    @abstractmethod
    def diagonal(self) -> Tensor:
        """(grids, P, N), of W."""

    @abstractmethod
    def determinant_gradient(self) -> Gradient:
        """Of log det Σ, which is tr(W dΣ)."""

    def quadratic_gradient(self, vectors: Tensor) -> Gradient:
        """Of the sum of uᵀ Σ u over the columns u."""
        parts, rows = self.parts, vectors.mT.contiguous()
        found = {"nugget": _inner(rows, rows)}
        if "lengths" in parts:
            found["variances"] = _inner(rows, rows @ self.own.values)
            found["lengths"] = parts["variances"] * _inner(rows, rows @ self.own.slope)
        if "loadings" in parts:
            mixed = _mix(parts["loadings"].T, rows).flatten(1, 2)
            spread = (mixed @ self.shared.values[:, 0]).view(len(rows), parts["loadings"].shape[1], -1)
            found["loadings"] = 2 * (rows.flatten(2) @ spread.mT).sum(0)
            found["shared_length"] = (mixed @ self.shared.slope[:, 0] * mixed).sum()
        return found


class _Separable(Precision):
    """ICM: Σ = B ⊗ K + D ⊗ I. With T D Tᵀ = I and T B Tᵀ = diag(λ), the rotated fields T z are independent,
    each with the covariance λ_k K + I."""

    def __init__(self, kernel: CoregionalKernel, points: Tensor, distances: Tensor) -> None:
        super().__init__(kernel, points, distances)
        scale = self.parts["nugget"].rsqrt()
        scaled = scale[:, None] * self.parts["loadings"]
        self._values, vectors = torch.linalg.eigh(scaled @ scaled.T)
        self._turn = vectors.T * scale
        self._root = torch.linalg.cholesky_ex(
            torch.addcmul(self.identity, self._values[:, None, None], self.shared.values)
        ).L
        count = distances.shape[0] * distances.shape[-1]
        self.log_determinant = 2 * half_log_determinant(self._root) + count * self.parts["nugget"].log().sum()

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self._root).mT  # the same matrix, laid out by rows

    def solve(self, vectors: Tensor, grids: slice = _ALL) -> Tensor:
        root = self._root[grids]
        half = torch.linalg.solve_triangular(root, _mix(self._turn, vectors), upper=False)
        return _mix(self._turn.T, torch.linalg.solve_triangular(root.mT, half, upper=True))

    def diagonal(self) -> Tensor:
        return self._turn.T.square() @ _diagonal(self._inverse)

    def _traces(self) -> tuple[Tensor, Tensor, Tensor]:
        """(P,) each: the traces of (λ_k K + I)⁻¹ alone, times K, and times K's derivative."""
        flat = self._inverse.flatten(2)
        values, slope = ((flat @ one.flatten(2).mT).sum((0, 2)) for one in (self.shared.values, self.shared.slope))
        return _diagonal(self._inverse).sum((0, 2)), values, slope

    def determinant_gradient(self) -> Gradient:
        alone, values, slope = self._traces()
        return {
            "nugget": alone @ self._turn.square(),
            "loadings": 2 * (self._turn.T * values) @ self._turn @ self.parts["loadings"],
            "shared_length": self._values @ slope,
        }


class _EvenSeparable(_Separable):
    """On evenly spaced points every matrix is Toeplitz, and the traces need no inverse. By the Gohberg-Semencul
    formula, the last column x of an inverse gives tr(C⁻¹ T) = Σ_ij (i + j + 2 − N) x_i x_j T_ij / x_last."""

    def _traces(self) -> tuple[Tensor, Tensor, Tensor]:
        # The last column of C⁻¹, over the root of its last entry.
        x = torch.linalg.solve_triangular(self._root.mT, self.identity[:, -1:], upper=True)[..., 0]
        size = len(self.identity)
        weighted = x * torch.arange(2 - size, size + 2, 2, dtype=x.dtype, device=x.device)
        values, slope = ((x @ one[:, 0] * weighted).sum((0, 2)) for one in (self.shared.values, self.shared.slope))
        return (x * weighted).sum((0, 2)), values, slope


class _Blocks(Precision):
    """Independent fields: Σ has a block C_p = v_p K_p + η_p I for each property."""

    def __init__(self, kernel: CoregionalKernel, points: Tensor, distances: Tensor) -> None:
        super().__init__(kernel, points, distances)
        variances, nugget = self.parts["variances"][:, None, None], self.parts["nugget"][:, None, None]
        root = torch.linalg.cholesky_ex(torch.addcmul(nugget * self.identity, variances, self.own.values)).L
        self._inverse = torch.cholesky_inverse(root).mT
        self.log_determinant = 2 * half_log_determinant(root)

    @cached_property
    def _blocks(self) -> Tensor:
        """Those on the diagonal of W."""
        return self._inverse

    def solve(self, vectors: Tensor, grids: slice = _ALL) -> Tensor:
        return self._inverse[grids] @ vectors

    def diagonal(self) -> Tensor:
        return _diagonal(self._blocks)

    def determinant_gradient(self) -> Gradient:
        return {
            "nugget": self.diagonal().sum((0, 2)),
            "variances": _inner(self._blocks, self.own.values),
            "lengths": self.parts["variances"] * _inner(self._blocks, self.own.slope),
        }


class _LatentFactor(_Blocks):
    """SLFM: Σ = C + a aᵀ ⊗ K. By Woodbury's identity, with M = Σ_p a_p² C_p⁻¹ and Z = (K⁻¹ + M)⁻¹,

    W_pq = δ_pq C_p⁻¹ − a_p a_q C_p⁻¹ Z C_q⁻¹,   det Σ = det C det(I + K M).
    """

    def __init__(self, kernel: CoregionalKernel, points: Tensor, distances: Tensor) -> None:
        super().__init__(kernel, points, distances)
        self._loadings = self.parts["loadings"]
        self._squares = self._loadings.square()
        self._gathered = _mix(self._squares.T, self._inverse)
        root = torch.linalg.cholesky_ex(self._gathered).L
        half = root.mT @ self.shared.values
        inner = torch.linalg.cholesky_ex(half @ root + self.identity).L
        explained = torch.linalg.solve_triangular(inner, half, upper=False)
        self._remaining = self.shared.values - explained.mT @ explained
        self.log_determinant = self.log_determinant + 2 * half_log_determinant(inner)

    @cached_property
    def _products(self) -> Tensor:
        return self._inverse @ self._remaining

    @cached_property
    def _blocks(self) -> Tensor:
        return torch.addcmul(self._inverse, -self._squares[..., None], self._products @ self._inverse)

    def solve(self, vectors: Tensor, grids: slice = _ALL) -> Tensor:
        inverse = self._inverse[grids]
        shared = self._remaining[grids] @ _mix(self._loadings.T, inverse @ vectors)
        return inverse @ (vectors - self._loadings[..., None] * shared)

    def determinant_gradient(self) -> Gradient:
        along = self._gathered - _mix(self._squares.T, self._products) @ self._gathered
        return super().determinant_gradient() | {
            "loadings": 2 * self._loadings * _diagonal(self._products).sum((0, 2))[:, None],
            "shared_length": (along * self.shared.slope).sum(),
        }


def precision(kernel: CoregionalKernel, points: Tensor, distances: Tensor, even: bool) -> Precision:
    """For the `points` (grids, 1, N, d) of each grid, which may be `even`, and their `distances` (grids, 1, N, N)."""
    if kernel.mixture.lengths is None:
        return (_EvenSeparable if even else _Separable)(kernel, points, distances)
    return (_Blocks if kernel.mixture.loadings is None else _LatentFactor)(kernel, points, distances)
