"""A long rectangular block of 27-node hexahedra whose modulus varies along x. SciPy solves it on the CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_solve_banded, cholesky_banded, null_space, solve_banded
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.fem.solid import Solid, isotropic, shape_functions

_CPU = torch.device("cpu")


class Block:
    """K(E) = Σ_s E_s K_s over the `stations` s, three Gauss points along x in each element, at a density of 1.

    The nodes are numbered section by section, so K is a narrow band. `held` maps their places (nodes, 3) to a mask
    (nodes, 3) of the displacements that are zero. Vectors hold all 3 × nodes unknowns, the held ones included.
    """

    def __init__(
        self,
        lengths: Sequence[float],
        divisions: Sequence[int],
        poisson: float,
        held: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.solid = Solid.box(lengths, divisions, 2, _CPU)
        self.points = self.solid.points.numpy()
        self._divisions, self._dofs = tuple(divisions), self.solid.dofs.numpy()
        self.stations = self.solid.places()[:: divisions[1] * divisions[2], ::9, 0].flatten().numpy()
        # All elements are alike, so one gives the matrices of every station.
        self._element = Solid(self.solid.points, self.solid.cells[:1])
        self._elasticity = isotropic(self.solid.points.new_ones(()), poisson)
        at_station = self.solid.points.new_tensor(np.eye(3).repeat(9, 1))[:, None, :, None, None]
        self._stiffness = self._element.stiffness(at_station * self._elasticity)[:, 0].numpy()
        self._element_mass = self._element.mass(1.0)
        self.mass = self.solid.assemble(self._element_mass.expand(len(self._dofs), -1, -1))

        self._free = np.flatnonzero(~held(self.points).ravel())
        self._free_mass = self.mass[self._free][:, self._free]
        self._rigid = self._rigid_modes()
        number = np.full(self.points.size, -1)
        number[self._free] = np.arange(len(self._free))
        self._lower = np.tril_indices(self._dofs.shape[1])
        row, column = (number[self._dofs[:, local]] for local in self._lower)
        self._kept = (row >= 0) & (column >= 0)
        self._width = int((row - column)[self._kept].max()) + 1
        self._places = (column * self._width + row - column)[self._kept]

    def _rigid_modes(self) -> np.ndarray:
        """The rigid-body motions R (free unknowns, motions) that are not held, with Rᵀ M R = I."""
        places = self.points / self.points.max()
        turns = [np.cross(axis, places).ravel() for axis in np.eye(3)]
        motions = np.column_stack([np.tile(np.eye(3), (len(places), 1)), *turns])
        held = np.delete(motions, self._free, 0)
        rigid = motions[self._free] @ null_space(held.T @ held, rcond=1e-13)
        return np.asarray(rigid @ np.linalg.inv(np.linalg.cholesky(rigid.T @ (self._free_mass @ rigid))).T)

    def _band(self, modulus: np.ndarray, shift: float) -> np.ndarray:
        """The lower diagonals (width, free unknowns) of K + shift M."""
        rows, columns = self._lower
        entries = modulus.reshape(-1, 3) @ self._stiffness[:, rows, columns]
        entries += shift * self._element_mass[0].numpy()[rows, columns]
        entries = entries.repeat(len(self._dofs) // len(entries), 0)[self._kept]
        return np.bincount(self._places, entries, len(self._free) * self._width).reshape(-1, self._width).T

    def _solver(self, modulus: np.ndarray, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        factor = cholesky_banded(self._band(modulus, shift), lower=True, overwrite_ab=True)
        return lambda load: cho_solve_banded((factor, True), load, check_finite=False)

    def _whole(self, free: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.points.size, *free.shape[1:]))
        whole[self._free] = free
        return whole

    def solve(self, modulus: np.ndarray, load: np.ndarray) -> np.ndarray:
        """u with K(E) u = f, for E (stations,). The block must be held against rigid-body motion."""
        return self._whole(self._solver(modulus, 0.0)(load[self._free]))

    def stresses(self, modulus: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """σ (stations, places, 6) at each station, over the nodes of each element's section."""
        along = np.polynomial.legendre.leggauss(3)[0]
        local = np.array([(x, y, z) for x in along for y in (-1, 0, 1) for z in (-1, 0, 1)])
        matrices = (self._elasticity @ self._element.strain_matrices(local)[0]).numpy()
        unit = np.einsum("qsd,ed->eqs", matrices, displacements[self._dofs]).reshape(self._divisions[0], -1, 3, 9, 6)
        return np.asarray(modulus[:, None, None] * unit.swapaxes(1, 2).reshape(len(modulus), -1, 6))

    def modes(self, modulus: Tensor, count: int, *, shift: float) -> tuple[Tensor, Tensor]:
        """The lowest elastic modes of K(E) φ = λ M φ, differentiable in E (stations,).

        Returns λ = ρ ω² (count,), ascending, and φ (unknowns, count) with φᵀ M φ = 1 and arbitrary sign.
        `shift` is a guess at the first λ. A shape has a gradient only if its λ is not repeated.
        """
        values, shapes = _Modes.apply(self, modulus.cpu(), count, shift)
        return values.to(modulus.device), shapes.to(modulus.device)

    def _eigenpairs(self, modulus: np.ndarray, count: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
        solve, inertia = self._solver(modulus, shift), self._free_mass @ self._rigid

        def elastic(load: np.ndarray) -> np.ndarray:
            """Lanczos can miss one of several rigid-body modes, so they are projected out and not counted off."""
            moved = solve(load)
            return np.asarray(moved - self._rigid @ (inertia.T @ moved))

        inverse = LinearOperator(self._free_mass.shape, elastic, dtype=float)
        start = np.random.default_rng(0).standard_normal(len(self._free))  # ARPACK's own would not repeat
        size = max(2 * count + 3, 8)
        values, shapes = eigsh(inverse, count, self._free_mass, -shift, OPinv=inverse, v0=start, ncv=size)
        order = np.argsort(values)
        return values[order], self._whole(shapes[:, order])

    def _shape_adjoint(self, modulus: np.ndarray, value: float, shape: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """v with (λ M − K) v = g − (φᵀ g) M φ and φᵀ M v = 0. A spring on φ's largest unknown makes that regular."""
        inertia, lower = self.mass @ shape, self._band(modulus, -value)
        lower[0, np.abs(shape[self._free]).argmax()] *= 2
        band = np.vstack([*(np.roll(lower[k], k) for k in range(self._width - 1, 0, -1)), lower])
        load = ((shape @ slope) * inertia - slope)[self._free]
        adjoint = self._whole(solve_banded((self._width - 1,) * 2, band, load, overwrite_ab=True, check_finite=False))
        return np.asarray(adjoint - (inertia @ adjoint) * shape)

    def _energies(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """leftᵀ K_s right (stations,)."""
        each = ((left[self._dofs] @ self._stiffness) * right[self._dofs]).sum(-1)
        return np.asarray(each.reshape(3, self._divisions[0], -1).sum(-1).T.ravel())

    def probes(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and the weights (places, 27) that interpolate at `places` (places, 3)."""
        scaled = places / self.points[-1] * self._divisions
        cell = np.clip(scaled.astype(int), 0, np.array(self._divisions) - 1)
        nodes = self.solid.cells.numpy()[np.ravel_multi_index(tuple(cell.T), self._divisions)]
        return nodes, shape_functions(2, 2 * (scaled - cell) - 1)[0]


class _Modes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, block: Block, modulus: Tensor, count: int, shift: float) -> tuple[Tensor, Tensor]:
        ctx.block, ctx.modulus = block, modulus.detach().numpy().copy()
        ctx.values, ctx.shapes = block._eigenpairs(ctx.modulus, count, shift)
        return modulus.new_tensor(ctx.values), modulus.new_tensor(ctx.shapes)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_values: Tensor, d_shapes: Tensor) -> tuple[None, Tensor, None, None]:
        gradient = np.zeros_like(ctx.modulus)
        for value, shape, d_value, slope in zip(ctx.values, ctx.shapes.T, d_values, d_shapes.numpy().T, strict=True):
            adjoint = float(d_value) * shape
            if slope.any():
                adjoint += ctx.block._shape_adjoint(ctx.modulus, value, shape, slope)
            gradient += ctx.block._energies(adjoint, shape)
        return None, torch.from_numpy(gradient), None, None
