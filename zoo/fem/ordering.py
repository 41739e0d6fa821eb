"""The order of elimination for a sparse Cholesky factor: nested dissection, gathered into dense fronts."""

from dataclasses import dataclass

import numpy as np
import pymetis
from scipy.sparse import csr_array, tril, triu

# A subtree with no more unknowns than this is one dense front. Smaller ones cost more in calls than they save in zeros.
_LEAF = 120


@dataclass(frozen=True, eq=False)
class Front:
    """The nodes from `start` to `stop` of the new order are eliminated together, which couples those in `rest`.

    slots, rows, columns: which blocks of the matrix belong to it, and where in the front each goes.
    children: the fronts whose remainders are added to it.
    """

    start: int
    stop: int
    rest: np.ndarray
    slots: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    children: list[int]


def _dissection(graph: csr_array) -> np.ndarray:
    links = csr_array(tril(graph, -1) + triu(graph, 1))
    if not links.nnz:
        return np.arange(graph.shape[0])
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(links.indptr, links.indices))[0])


def _elimination_tree(lower: csr_array) -> list[int]:
    """Each node's parent or −1, by Liu's algorithm with path compression."""
    parent, ancestor = [-1] * lower.shape[0], [-1] * lower.shape[0]
    starts, earlier = lower.indptr.tolist(), lower.indices.tolist()
    for node in range(lower.shape[0]):
        for other in earlier[starts[node] : starts[node + 1]]:
            while other not in (-1, node):
                following, ancestor[other] = ancestor[other], node
                if following == -1:
                    parent[other] = node
                other = following
    return parent


def _gather(parent: list[int], leaf: int) -> tuple[np.ndarray, list[list[int]]]:
    """Each node's front, and each front's children. Small subtrees and unbranched chains are merged."""
    size, large_children = [1] * len(parent), [0] * len(parent)
    for node, above in enumerate(parent):
        if above >= 0:
            size[above] += size[node]
            large_children[above] += size[node] > leaf
    front, children, roots = [0] * len(parent), list[list[int]](), list[int]()
    for node, above in reversed(list(enumerate(parent))):
        if above >= 0 and (size[above] <= leaf or (size[node] > leaf and large_children[above] == 1)):
            front[node] = front[above]
        else:
            front[node] = len(children)
            (children[front[above]] if above >= 0 else roots).append(len(children))
            children.append([])
    # Depth first, so that few remainders wait for their parents at any time.
    visited = []
    while roots:
        visited.append(roots.pop())
        roots += children[visited[-1]]
    number = np.argsort(visited[::-1])
    return number[front], [number[children[old]].tolist() for old in reversed(visited)]


class Ordering:
    """For matrices whose blocks of `width` × `width` lie where the symmetric `graph` (nodes, nodes) has entries.

    order: the nodes in their new order. numbers: how many the factor will hold.
    """

    def __init__(self, graph: csr_array, width: int) -> None:
        self.width, nodes = width, graph.shape[0]
        order = _dissection(graph)
        front, children = _gather(_elimination_tree(csr_array(tril(graph[order][:, order], -1))), _LEAF // width)
        owner = np.empty(nodes, int)
        owner[order] = front
        # Within a front, nodes that the same early fronts touch stay together, so remainders are added in long runs.
        self.order = np.lexsort((np.minimum.reduceat(owner[graph.indices], graph.indptr[:-1]), owner))
        slots = csr_array((np.arange(1, graph.nnz + 1), graph.indices, graph.indptr), graph.shape)
        slots = slots[self.order][:, self.order]
        ends = np.append(0, np.bincount(front).cumsum()).tolist()
        self.fronts: list[Front] = []
        for start, stop, below in zip(ends, ends[1:], children, strict=False):
            span = slice(slots.indptr[start], slots.indptr[stop])
            kept = slots.indices[span] >= start
            touched = slots.indices[span][kept]
            rows = np.repeat(np.arange(stop - start), np.diff(slots.indptr[start : stop + 1]))[kept]
            rest = np.unique(np.concatenate([touched, *(self.fronts[child].rest for child in below)]))
            rest = rest[rest >= stop]
            columns = np.where(touched < stop, touched - start, stop - start + np.searchsorted(rest, touched))
            self.fronts.append(Front(start, stop, rest, slots.data[span][kept] - 1, rows, columns, below))
        self.numbers = width**2 * sum(
            (one.stop - one.start) * (one.stop - one.start + len(one.rest)) for one in self.fronts
        )
