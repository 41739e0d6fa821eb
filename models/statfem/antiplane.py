"""`statfem-antiplane`: ρ ü = ∇·(μ ∇u), with a traction and its noise, correlated along the loaded boundary."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import skfem
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from zoo.errors import InputError, unknown
from zoo.fem.elements.scalar import LinearElements, edge_elements
from zoo.fem.triangles import plate_with_hole, read_triangles
from zoo.fields.spde import MaternField

from .cards import ANTIPLANE, MOST_NODES, AntiplaneSettings, FieldSimulation
from .case import MeshCase, Position, rayleigh
from .model import StatFem

# With the paper's correlation length these hold 99.8% of the traction's variance.
_FORCE_TERMS = 20


def _require_no_loose_piece(mesh: skfem.MeshTri, settings: AntiplaneSettings, loaded: np.ndarray) -> None:
    links = coo_array((np.ones(mesh.facets.shape[1]), tuple(mesh.facets)), (mesh.nvertices,) * 2)
    count, piece = connected_components(links, directed=False)
    if len(np.unique(piece[loaded])) < count:
        raise InputError(
            f"{settings.mesh}: has {count} pieces that share no node, and the load does not reach them all. "
            "Join them in Gmsh with Coherence."
        )


def _edges(mesh: skfem.MeshTri, settings: AntiplaneSettings, role: str) -> np.ndarray:
    """The node pairs (edges, 2) of the boundaries that the setting `role` names."""
    given, known = getattr(settings, role), mesh.boundaries or {}
    names = [given] if isinstance(given, str) else given
    if names and not known:
        raise InputError(
            f"{settings.mesh}: has no boundary to fix or load. Give it physical curves or node sets. "
            "Gmsh's version 2.2 loses them with Mesh.SaveAll, and version 4.1 keeps them."
        )
    for name in names:
        if name not in known:
            raise InputError(f"{settings.mesh or 'the plate'}: setting {role}: {unknown('boundary', name, known)}")
    return np.asarray(mesh.facets.T[np.unique(np.concatenate([np.zeros(0, int), *(known[name] for name in names)]))])


class Plate(MeshCase):
    axes = ("x", "y")

    def __init__(self, settings: AntiplaneSettings, device: torch.device, *, fine: bool = False) -> None:
        super().__init__(settings, device)
        self.stated = (*(() if settings.mesh else ("width", "height", "radius")), "density", "force")
        mesh = (
            read_triangles(Path(settings.mesh))
            if settings.mesh
            else plate_with_hole(settings.width, settings.height, settings.radius, settings.size)
        )
        if mesh.nvertices > MOST_NODES:
            raise InputError(f"{settings.mesh}: has {mesh.nvertices} nodes, and the limit is {MOST_NODES}.")
        self._corner, self._extent = mesh.p.min(1), np.ptp(mesh.p, axis=1)
        (width, self.size), speed = self._extent, math.sqrt(settings.modulus / settings.density)
        smallest = float(np.linalg.norm(np.diff(mesh.p[:, mesh.facets], axis=1), axis=0).min())
        self.damping = rayleigh(settings.damping_ratio, speed / width, speed / (2 * smallest))
        self.period = self.size / speed
        self._pulse = settings.pulse_duration or self.period
        self.longest_step = (settings.time_step or min(2e-2 * self.period, 0.1 * self._pulse)) / (2 if fine else 1)
        self.usual_sigma_f = 0.05 * abs(settings.force) * self._pulse / (20 * self.period)
        given = settings.force_correlation_length
        self.force_length = given if isinstance(given, float) else self.size / 4

        mesh = mesh.refined(int(fine))
        elements, fixed, loaded = (
            LinearElements(mesh),
            _edges(mesh, settings, "fixed"),
            _edges(mesh, settings, "loaded"),
        )
        if np.isin(loaded, fixed).all():
            raise InputError("the loaded boundary is empty or fixed all along, so nothing would move.")
        _require_no_loose_piece(mesh, settings, loaded)
        self._discretise(elements, fixed, 1.0, settings.correlation_length or self.size / 2)
        nodes, laplacian, lengths = edge_elements(elements.nodes, loaded)
        self._traction = MaternField(laplacian, lengths, 1)
        values, vectors = self._traction.modes(_FORCE_TERMS)
        patterns = np.zeros((len(elements.nodes), 1 + len(values)))
        patterns[nodes] = lengths[:, None] * np.column_stack([np.ones_like(lengths), vectors])
        self.load = patterns[self._free, 0]
        self._eigenvalues, self._patterns = (
            torch.as_tensor(one, device=device) for one in (values, patterns[self._free, 1:])
        )

    def force(self, time: Tensor) -> Tensor:
        return float(self.settings.force) * (1 - (2 * time / self._pulse - 1).abs()).clamp(min=0)

    def force_root(self, length: Tensor | None) -> Tensor:
        length = self._eigenvalues.new_tensor(self.force_length) if length is None else length
        return self._patterns * self._traction.amplitudes(self._eigenvalues, length)[..., None, :]

    def _on_plate(self, shares: np.ndarray) -> list[Position]:
        """Those of the points, given as shares (n, 2) of the bounding box, that lie in the mesh."""
        return [
            tuple(position)
            for position in (self._corner + shares * self._extent).tolist()
            if self.probe(position) is not None
        ]

    def probes(self) -> list[Position]:
        return self._on_plate(np.array([[0.875, 0.5]])) if self.settings.probes is None else list(self.settings.probes)

    def layout(self, simulation: FieldSimulation) -> tuple[pd.DataFrame, tuple[float, float, int], float | None]:
        heights = np.linspace(0.1, 0.9, simulation.sensors or 19)
        positions = self._on_plate(np.column_stack([np.full_like(heights, 0.25), heights]))
        if not positions:
            raise InputError("the simulated sensors, on a line at a quarter of the width, all miss the mesh.")
        return pd.DataFrame(positions, columns=["x", "y"]), (2 * self.period, 8 * self.period, 31), None


class AntiplaneModel(StatFem):
    card, case_class = ANTIPLANE, Plate
