"""The sum of element matrices, as a sparse matrix."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.sparse import bsr_array, csr_array
from torch import Tensor


class Assembly:
    """The pattern of the matrices of a mesh with that many `nodes`, `width` unknowns at each, and blocks of `cells`.

    Every matrix keeps all unknowns, the constrained ones too. The pattern has a block for each pair of nodes that share
    an element, so one ordering serves every factorisation.
    """

    def __init__(self, cells: Sequence[np.ndarray], nodes: int, width: int) -> None:
        self.width, self.size = width, nodes * width
        ends = np.concatenate([[0], *(np.full(len(block), block.shape[1]) for block in cells)]).cumsum()
        listed = np.concatenate([block.ravel() for block in cells]).astype(np.int32)
        incidence = csr_array((np.ones(len(listed), np.float32), listed, ends.astype(np.int32)), (len(ends) - 1, nodes))
        self.graph = csr_array(incidence.T @ incidence)
        self.graph.sort_indices()
        self._numbers = csr_array((np.arange(self.graph.nnz), self.graph.indices, self.graph.indptr), self.graph.shape)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these pairs of nodes lie in the pattern, as a flat array. They broadcast."""
        return np.asarray(self._numbers[*(one.ravel() for one in np.broadcast_arrays(rows, columns))])

    def _sum(self, parts: Iterable[tuple[Tensor, Tensor]], shape: tuple[int, ...]) -> np.ndarray:
        total = torch.from_numpy(np.zeros((self.graph.nnz, *shape)))
        for cells, blocks in parts:
            nodes = cells.cpu().numpy()
            slots = torch.from_numpy(self.slots(nodes[:, :, None], nodes[:, None]))
            total.index_add_(0, slots, blocks.detach().cpu().reshape(-1, *shape))
        return total.numpy()

    def matrix(self, blocks: np.ndarray) -> bsr_array:
        """The matrix with these blocks (pairs, width, width)."""
        return bsr_array((blocks, self.graph.indices, self.graph.indptr), (self.size, self.size))

    def blocks(self, matrices: Tensor) -> Tensor:
        """Element matrices (..., unknowns, unknowns) as (..., nodes, nodes, width, width)."""
        return matrices.unflatten(-1, (-1, self.width)).unflatten(-3, (-1, self.width)).transpose(-3, -2)

    def __call__(self, parts: Iterable[tuple[Tensor, Tensor]]) -> bsr_array:
        """Each part is some cells (elements, nodes) and their matrices (elements, unknowns, unknowns)."""
        return self.matrix(self._sum(((cells, self.blocks(one)) for cells, one in parts), (self.width,) * 2))

    def uncoupled(self, parts: Iterable[tuple[Tensor, Tensor]]) -> csr_array:
        """The same for matrices (elements, nodes, nodes, width) that couple no two directions, as a mass does."""
        values, width = self._sum(parts, (self.width,)).T, self.width
        rows = csr_array(
            (
                values.ravel(),
                (width * self.graph.indices + np.arange(width, dtype=np.int32)[:, None]).ravel(),
                np.append(0, np.tile(np.diff(self.graph.indptr), width).cumsum()).astype(np.int32),
            ),
            (self.size, self.size),
        )
        return rows[np.arange(self.size).reshape(width, -1).T.ravel()]
