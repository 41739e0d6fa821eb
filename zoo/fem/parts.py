"""A body's stiffness as an affine matrix, whose parts are never stored."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import torch
from scipy.sparse import bsr_array
from torch import Tensor

from zoo.fem.body import Body, Slice
from zoo.numerics.threads import side_by_side

# Up to this many matrices are projected one by one. More share the products of strains at each quadrature point.
_FEW = 12
_NUMBERS_AT_ONCE = 400_000
_SHARES, _FEWEST_SLICES = 4, 3
Strains = Iterator[tuple[Slice, Tensor, Tensor]]


class BodyStiffness:
    """K(c) = Σ_p Σ_m c_pm ∫ w_m(x) Bᵀ D_p B dV + Σ_k c_k S_k, with the coefficients of the springs S_k last.

    tensors: D (tensors, materials, 6, 6). weights: w (quadrature points, terms). Both are on the CPU.
    """

    def __init__(self, body: Body, tensors: Tensor, weights: Tensor) -> None:
        self._body, self._tensors, self._weights = body, tensors, weights
        self._elastic = len(tensors) * weights.shape[1]
        self.parts = self._elastic + len(body.springs)

    def _strains(self, vectors: np.ndarray, slices: list[Slice]) -> Strains:
        """For each slice: B (elements, strains, unknowns), and B v (elements, points, layers, 6, cases).

        Both hold the root of the volume that they stand for.
        """
        for one in slices:
            matrices = one.elements.strain_matrices().unflatten(2, (-1, 6))
            matrices *= (one.elements.volumes() / matrices.shape[2]).sqrt()[..., None, None, None]
            strains = matrices.flatten(1, 3) @ torch.from_numpy(vectors)[one.elements.dofs]
            yield one, matrices.flatten(1, 3), strains.unflatten(1, matrices.shape[1:4])

    def _summed(self, integral: Callable[[Strains], Tensor], vectors: np.ndarray) -> np.ndarray:
        """The `integral` of the vectors' strains over the body, a share of its slices on each core."""
        slices = self._body.slices
        count = max(1, min(_SHARES, len(slices) // _FEWEST_SLICES))
        shares = [self._strains(vectors, slices[first::count]) for first in range(count)]
        return reduce(Tensor.add_, side_by_side(integral, shares)).numpy()

    def _at_points(self, one: Slice, coefficients: np.ndarray) -> Tensor:
        """The factor (elements, points, tensors, cases) on each D_p, for c (cases, parts)."""
        elastic = torch.from_numpy(coefficients[:, : self._elastic]).unflatten(1, (len(self._tensors), -1))
        return torch.einsum("qm,spm->qps", self._weights[one.points], elastic).unflatten(
            0, (len(one.elements.cells), -1)
        )

    def _of_elements(self, one: Slice) -> Tensor:
        """D (tensors, elements or 1, 6, 6)."""
        return self._tensors if self._tensors.shape[1] == 1 else self._tensors[:, self._body.material[one.numbers]]

    def _constitutive(self, one: Slice, coefficients: np.ndarray) -> Tensor:
        """D (cases, elements, points, 6, 6)."""
        return torch.einsum("eqps,peij->seqij", self._at_points(one, coefficients), self._of_elements(one))

    def __call__(self, coefficients: np.ndarray) -> bsr_array:
        body = self._body
        parts = (
            (one.elements.cells, one.elements.stiffness(self._constitutive(one, coefficients[None])[0]))
            for one in body.slices
        )
        return body.with_springs(body.assembly(parts), coefficients[self._elastic :])

    def apply(self, coefficients: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        def integral(share: Strains) -> Tensor:
            forces = torch.from_numpy(np.zeros(vectors.shape))
            for one, matrices, strains in share:
                stresses, factors = torch.zeros_like(strains), self._at_points(one, coefficients).unbind(2)
                for tensor, factor in zip(self._of_elements(one), factors, strict=True):
                    stresses.addcmul_(tensor[:, None, None] @ strains, factor[:, :, None, None])
                forces.index_add_(0, one.elements.dofs.flatten(), (matrices.mT @ stresses.flatten(1, 3)).flatten(0, 1))
            return forces

        forces = self._summed(integral, vectors)
        for springs, scales in zip(self._body.spring_matrices, coefficients[:, self._elastic :].T, strict=True):
            forces += springs @ vectors * scales
        return forces

    def bilinear(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        def integral(share: Strains) -> Tensor:
            total = self._weights.new_zeros(len(self._tensors), self._weights.shape[1])
            for one, _, strains in share:
                first, second = strains.chunk(2, -1)
                products = torch.einsum("eqij,peij->peq", (first @ second.mT).sum(2), self._of_elements(one))
                total += products.flatten(1) @ self._weights[one.points]
            return total

        springs = [np.vdot(left, one @ right) for one in self._body.spring_matrices]
        return np.append(self._summed(integral, np.hstack([left, right])), springs)

    def project(
        self, basis: np.ndarray, coefficients: np.ndarray | None = None, columns: int | None = None
    ) -> np.ndarray:
        size, columns = basis.shape[1], columns or basis.shape[1]
        projected = [basis.T @ (one @ basis[:, :columns]) for one in self._body.spring_matrices]
        springs = np.reshape(projected, (-1, size, columns))
        if coefficients is None and self.parts > _FEW:
            return np.concatenate([self._each_part(basis, columns), springs])
        cases = np.eye(self.parts) if coefficients is None else coefficients

        def integral(share: Strains) -> Tensor:
            total = self._weights.new_zeros(len(cases), size, columns)
            for one, _, strains in share:
                for matrix, tensor in zip(total, self._constitutive(one, cases), strict=True):
                    stresses = tensor[:, :, None] @ strains[..., :columns]
                    matrix.addmm_(strains.view(-1, size).T, stresses.view(-1, columns))
            return total

        return self._summed(integral, basis) + np.tensordot(cases[:, self._elastic :], springs, 1)

    def _each_part(self, basis: np.ndarray, columns: int) -> np.ndarray:
        entries = basis.shape[1] * columns
        step = max(128, _NUMBERS_AT_ONCE // entries)

        def integral(share: Strains) -> Tensor:
            total = self._weights.new_zeros(len(self._tensors), self._weights.shape[1], entries)
            for one, _, strains in share:
                for matrices, tensor in zip(total, self._of_elements(one), strict=True):
                    stresses = tensor[:, None, None] @ strains[..., :columns]
                    pair = (part.flatten(2, 3).flatten(0, 1).split(step) for part in (strains, stresses))
                    for weights, strain, stress in zip(self._weights[one.points].split(step), *pair, strict=True):
                        matrices.addmm_(weights.T, (strain.mT @ stress).flatten(1))
            return total

        return self._summed(integral, basis).reshape(-1, basis.shape[1], columns)
