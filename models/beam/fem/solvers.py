"""The full model's static solve and eigenproblem. SciPy does the work on the CPU, torch elsewhere."""

from torch import Tensor

from zoo_models.beam.fem import dense, sparse
from zoo_models.beam.fem.structure import Structure


def solve(structure: Structure, flexibility: Tensor, loads: Tensor) -> Tensor:
    """Displacements u (..., dofs, cases) with K(c) u = f, for c (..., points) and f (dofs, cases).

    On a free structure the load is balanced by inertia, and u holds no rigid-body motion.
    """
    return (sparse if flexibility.is_cpu else dense).solve(structure, flexibility, loads)


def modes(structure: Structure, flexibility: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The lowest elastic modes of K(c) φ = λ M φ, for c (..., points).

    Returns λ = ω² (..., count) in rad²/s², ascending, and φ (..., dofs, count) with φᵀ M φ = 1 and
    arbitrary sign. The rigid-body modes do not depend on c: they are `structure.rigid`.
    """
    return (sparse if flexibility.is_cpu else dense).modes(structure, flexibility, count)
