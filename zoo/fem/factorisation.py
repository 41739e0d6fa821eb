"""The sparse Cholesky factorisation, by the multifrontal method (Duff and Reid 1983). It runs on the CPU.

Nearly all of its work is in dense products, so a solve for dozens of loads costs little more than for one.
"""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import bsr_array

from zoo.fem.ordering import Front, Ordering

# A pivot this far below its diagonal entry is rounding error.
_SMALLEST_PIVOT = 1e-13


class SingularError(ArithmeticError):
    """The matrix is not positive definite. That showed at the unknown `dof`."""

    def __init__(self, dof: int) -> None:
        super().__init__(f"the stiffness is singular at unknown {dof}")
        self.dof = dof


def _unknowns(nodes: np.ndarray, width: int) -> np.ndarray:
    return (width * nodes[:, None] + np.arange(width)).ravel()


def _add_remainder(head: np.ndarray, tail: np.ndarray, remainder: np.ndarray, places: np.ndarray) -> None:
    """Add a child's upper triangle at `places` of a front, whose first rows are `head` and last block is `tail`."""
    own = len(head)
    breaks = (np.flatnonzero((places[1:] != places[:-1] + 1) | (places[1:] == own)) + 1).tolist()
    runs = [(low, high, int(places[low])) for low, high in zip([0, *breaks], [*breaks, len(places)], strict=True)]
    inside = int(np.searchsorted(places, own))
    later = places[inside:] - own
    for low, high, to in runs:
        head[places[: min(inside, high)], to : to + high - low] += remainder[: min(inside, high), low:high]
        if high > inside:
            tail[later[: high - inside], to - own : to - own + high - low] += remainder[inside:high, low:high]


class Factorisation:
    """K = L Lᵀ on the unknowns that are `free` (unknowns,), for a `matrix` with the pattern of its `ordering`.

    The diagonal entries of the unknowns `anchors` are doubled, as by a spring to the ground. A front with the diagonal
    block L₁₁ and the block L₂₁ below it keeps [L₁₁⁻¹; −L₂₁ L₁₁⁻¹], so either sweep of a solve takes one product.
    """

    def __init__(self, matrix: bsr_array, ordering: Ordering, free: np.ndarray, anchors: np.ndarray) -> None:
        self._width = ordering.width
        self._order = _unknowns(ordering.order, self._width)
        self._free = free[self._order]
        self._diagonal = matrix.diagonal()[self._order]
        self._springs = self._diagonal * np.isin(self._order, anchors)
        self._steps: list[tuple[slice, np.ndarray, np.ndarray]] = []
        waiting: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for number, front in enumerate(ordering.fronts):
            waiting[number] = self._eliminate(front, matrix.data, [waiting.pop(child) for child in front.children])

    def _eliminate(
        self, front: Front, blocks: np.ndarray, children: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns that remain coupled, and the upper triangle of what is left of the front on them."""
        width, nodes = self._width, front.stop - front.start
        own, rest = slice(width * front.start, width * front.stop), _unknowns(front.rest, width)
        count, unknowns = width * nodes, np.concatenate([np.arange(own.start, own.stop), rest])
        head, tail = np.zeros((count, len(unknowns))), np.zeros((len(rest), len(rest)))
        head.reshape(nodes, width, -1, width)[front.rows, :, front.columns] = blocks[front.slots]
        while children:
            coupled, remainder = children.pop()
            _add_remainder(head, tail, remainder, np.searchsorted(unknowns, coupled))
        if not (free := self._free[unknowns]).all():
            head *= free[:count, None] & free
        pivots = np.arange(count)
        head[pivots, pivots] += np.where(free[:count], self._springs[own], self._diagonal[own])

        # LAPACK's arrays are transposed, so it sees lower triangles.
        root, failed = lapack.dpotrf(head[:, :count].T, lower=1, clean=1)
        small = ~(root.diagonal() ** 2 > _SMALLEST_PIVOT * self._diagonal[own])
        if failed or small.any():
            raise SingularError(int(self._order[own][failed - 1 if failed else small.argmax()]))
        inverse = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
        if len(rest):
            below = blas.dtrmm(1.0, inverse, head[:, count:].T, side=1, lower=1, trans_a=1)
            tail = blas.dsyrk(-1.0, below, 1.0, tail.T, lower=1, overwrite_c=1).T
            head[:, count:] = blas.dtrmm(-1.0, inverse, below, side=1, lower=1, overwrite_b=1).T
        head[:, :count] = inverse.T
        self._steps.append((own, unknowns, head))
        return rest, tail

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """K⁻¹ f for loads (unknowns, cases). It is zero at the constrained unknowns, whatever their load."""
        work = loads[self._order]
        work[~self._free] = 0
        for own, unknowns, step in self._steps:
            change = step.T @ work[own]
            work[own] = 0
            work[unknowns] += change
        for own, unknowns, step in reversed(self._steps):
            work[own] = step @ work[unknowns]
        solution = np.empty_like(work)
        solution[self._order] = work
        return solution
