"""The lowest modes of K φ = λ M φ, by block Lanczos steps on K⁻¹ M. It runs on the CPU."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import sparray

Solver = Callable[[np.ndarray], np.ndarray]
"""Loads (unknowns, cases) → displacements, with any rigid-body motion projected out of both."""

_WIDEST = 12
_MOST_STEPS = 400


def orthonormal(vectors: np.ndarray, weighted: np.ndarray, smallest: float) -> tuple[np.ndarray, np.ndarray]:
    """The principal directions X of `vectors` with Xᵀ W X = I, and W X, where `weighted` is W times the vectors.

    The strongest come first. Those with less than the share `smallest` of its energy are left out.
    """
    energy, mixing = np.linalg.eigh(vectors.T @ weighted)
    kept = np.flatnonzero(energy > smallest * energy[-1])[::-1]
    mixing = mixing[:, kept] / np.sqrt(energy[kept])
    return vectors @ mixing, weighted @ mixing


def lowest_modes(
    solve: Solver, mass: sparray, count: int, *, tolerance: float = 1e-10, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The elastic modes: λ (count,), ascending, and φ (unknowns, count) with φᵀ M φ = 1 and arbitrary sign.

    A block of vectors finds every copy of a repeated eigenvalue, which a single one can miss. Each mode's residual is
    below `tolerance`, and the error of λ is about its square. `start` (unknowns, any) are guesses at the modes.
    A structure with fewer than `count` modes gives all that it has.
    """
    size = mass.shape[0]
    if start is None:
        start = np.random.default_rng(0).standard_normal((size, min(count, _WIDEST)))
    # By rows, so that the part in use is contiguous and the rest takes no memory.
    basis = np.empty((min(size, 3 * count + 12 * start.shape[1]), size))
    inertia, projected = np.empty_like(basis), np.zeros((0, 0))
    block, used = np.ascontiguousarray(start), 0
    weighted = mass @ block
    for _ in range(_MOST_STEPS):
        # Directions that are only rounding are scaled up too. The second pass keeps what is new in them.
        energy, mixing = np.linalg.eigh(block.T @ weighted)
        block = block @ (mixing / np.sqrt(np.maximum(energy, 1e-15 * energy[-1] + 1e-300)))
        block -= basis[:used].T @ (inertia[:used] @ block)
        weighted = mass @ block
        if exhausted := np.einsum("nb,nb->", block, weighted) < 1e-8:
            break
        block, weighted = orthonormal(block, weighted, 1e-6)
        new = slice(used, used := used + block.shape[1])
        if used > len(basis):
            basis, inertia = (np.vstack([one, np.empty_like(one)]) for one in (basis, inertia))
        basis[new], inertia[new] = block.T, weighted.T
        block = solve(weighted)
        projected = np.pad(projected, (0, block.shape[1]))
        projected[:, new] = inertia[:used] @ block
        block -= basis[:used].T @ projected[:, new]
        weighted = mass @ block
        if used >= count:
            inverses, vectors = (one[..., ::-1][..., :count] for one in np.linalg.eigh(projected, "U"))
            squares = np.einsum("bm,bm->m", vectors[new], block.T @ weighted @ vectors[new])
            if (squares <= (tolerance * inverses + 1e-15 * inverses[0]) ** 2).all():
                break
    else:
        raise ArithmeticError(f"the modes did not converge in {_MOST_STEPS} steps")
    if exhausted:
        inverses, vectors = (one[..., ::-1][..., :count] for one in np.linalg.eigh(projected, "U"))
    real = inverses > 1e-15 * inverses[0]
    return 1 / inverses[real], basis[:used].T @ vectors[:, real]


def conjugate_gradients(
    apply: Solver,
    right: np.ndarray,
    *,
    precondition: Solver = lambda residual: residual,
    weigh: Solver = lambda vectors: vectors,
    tolerance: float,
    steps: int,
) -> np.ndarray:
    """x with A x = `right` (unknowns, cases), for an A that is positive definite in the inner product xᵀ `weigh`(y).

    It ends once no step adds more than the share `tolerance` to the energy xᵀ A x of its case.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction, previous, energy = solution.copy(), np.ones(right.shape[1]), np.zeros(right.shape[1])
    for _ in range(steps):
        search = precondition(residual)
        size = np.einsum("nc,nc->c", search, weigh(residual))
        direction *= size / previous
        direction += search
        image = apply(direction)
        step = size / np.maximum(np.einsum("nc,nc->c", direction, weigh(image)), 1e-300)
        solution += step * direction
        energy += step * size
        if (step * size <= tolerance * energy).all():
            break
        residual -= step * image
        previous = np.maximum(size, 1e-300)
    return solution
