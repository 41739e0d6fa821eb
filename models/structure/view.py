"""The part of a mesh's nodes on which results are reported."""

from functools import cached_property

import numpy as np

from zoo.fem.body import Body
from zoo.fem.cells import CELLS
from zoo.fem.mesh import Mesh
from zoo.fem.topology import simplices, surface_triangles

_MOST_NODES = 6000


class View:
    """All `nodes` of a small mesh, and the corners of a large one, at `points`."""

    def __init__(self, body: Body) -> None:
        self._width, cells = len(body.directions), body.mesh.cells
        if len(body.mesh.points) > _MOST_NODES:
            corners = [(CELLS[name].linear, block) for name, block in cells.items()]
            cells = {
                cell.name: np.vstack([block[:, : len(cell.nodes)] for other, block in corners if other is cell])
                for cell, _ in corners
            }
        self.nodes = np.unique(np.concatenate([block.ravel() for block in cells.values()]))
        self.points = body.mesh.points[self.nodes]
        self._mesh = Mesh(self.points, {name: np.searchsorted(self.nodes, block) for name, block in cells.items()})

    @cached_property
    def cells(self) -> np.ndarray:
        """Tetrahedra, or the triangles of a surface."""
        return simplices(self._mesh)

    @cached_property
    def surface(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the points can be seen, and triangles that index those."""
        seen, triangles = np.unique(surface_triangles(self._mesh), return_inverse=True)
        return seen, triangles.reshape(-1, 3)

    def displacements(self, vectors: np.ndarray) -> np.ndarray:
        """(unknowns, cases) → (cases, points, 3)."""
        nodal = vectors.reshape(-1, self._width, vectors.shape[1])[self.nodes, :3]
        return np.pad(nodal, ((0, 0), (0, 3 - nodal.shape[1]), (0, 0))).transpose(2, 0, 1)
