"""The full model's static solve and eigenproblem. The core's solvers serve the CPU, and dense ones a GPU."""

from torch import Tensor

from zoo.fem import solvers

from . import dense
from .mixed import MixedSystem
from .structure import Structure


def solve(structure: Structure, flexibility: Tensor, loads: Tensor) -> Tensor:
    """Displacements u (..., dofs, cases) with K(c) u = f, for c (..., points) and f (dofs, cases).

    On a free structure the load is balanced by inertia, and u holds no rigid-body motion.
    """
    if flexibility.is_cpu:
        return solvers.solve(MixedSystem(structure), flexibility, loads)
    return dense.solve(structure, flexibility, loads)


def modes(structure: Structure, flexibility: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The lowest elastic modes of K(c) φ = λ M φ, for c (..., points).

    Returns λ = ω² (..., count) in rad²/s², ascending, and φ (..., dofs, count) with φᵀ M φ = 1 and
    arbitrary sign. The rigid-body modes do not depend on c: they are `structure.rigid`.
    """
    if flexibility.is_cpu:
        return solvers.modes(MixedSystem(structure), flexibility, count)
    return dense.modes(structure, flexibility, count)
