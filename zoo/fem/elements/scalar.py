"""Linear elements for one unknown a node, on a line or on triangles."""

import numpy as np
import skfem
import torch
from scipy.sparse import csr_array, vstack

from zoo.fem.elements.base import Isoparametric


class LinearElements:
    """gradient: G (dimensions × elements, nodes), each row times the root of its element's size, so that Gᵀ G is
        the Laplacian.
    average: the same shape; a row takes the mean of nodal values over its element.
    lumped: (nodes,) the length or area that belongs to each node.
    """

    def __init__(self, mesh: skfem.Mesh) -> None:
        self.nodes, self.cells = mesh.p.T, mesh.t.T
        self._elements = elements = Isoparametric(*map(torch.from_numpy, (self.nodes, self.cells.astype(int))))
        size = elements.sizes().sum(1).numpy()
        self._slopes = elements.gradients(elements.rule[0])[:, 0].transpose(0, 1).numpy()
        self._centres = self.nodes[self.cells].mean(1)
        self._by_axis = [elements.rows(slope) for slope in self._slopes]
        self.gradient = csr_array(vstack([elements.rows(slope * np.sqrt(size)[:, None]) for slope in self._slopes]))
        mean = elements.rows(np.full(self.cells.shape, 1 / self.cells.shape[1]))
        self.average = csr_array(vstack([mean] * len(self._slopes)))
        self.lumped = mean.T @ size

    def probe(self, point: np.ndarray) -> np.ndarray | None:
        """Weights (1 + dimensions, nodes) for the value and the slopes at a point, or None outside the mesh.

        On a node or an edge, the slopes are the mean of the elements that meet there.
        """
        shapes = 1 / self.cells.shape[1] + np.einsum("dec,ed->ec", self._slopes, point - self._centres)
        holding = np.flatnonzero(shapes.min(1) > -1e-6)
        if not len(holding):
            return None
        return np.stack([rows[holding].mean(0) for rows in (self._elements.rows(shapes), *self._by_axis)])


def edge_elements(nodes: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, csr_array, np.ndarray]:
    """For boundary edges (edges, 2): their nodes, and on those the Laplacian along the curve and lumped lengths."""
    used, local = np.unique(edges, return_inverse=True)
    lengths = np.linalg.norm(np.diff(nodes[edges], axis=1)[:, 0], axis=1)
    places = np.repeat(np.arange(len(edges)), 2), local.ravel()
    gradient = csr_array((np.outer(lengths**-0.5, [-1, 1]).ravel(), places))
    return used, csr_array(gradient.T @ gradient), np.bincount(local.ravel(), np.repeat(lengths / 2, 2))
