"""The emulator paper's simulator: one realisation of  mean + sd Σ √λ_k φ_k(x, y) ξ_k."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.fem.triangles import read_triangles
from zoo.fields.expansion import Expansion, KarhunenLoeve
from zoo.fields.exponential import RectangleExpansion, separable
from zoo.model import Field, Simulation
from zoo.surrogates.design import latin_hypercube

from .base import grid
from .cards import EmulatorSimulation

_CPU = torch.device("cpu")
_MOST_NODES = 8000


def realisation(simulation: EmulatorSimulation, rng: np.random.Generator) -> Callable[[np.ndarray], Tensor]:
    """Points (points, 2) in the square ↦ the field (points,), by the expansion in closed form."""
    expansion = RectangleExpansion([simulation.side] * 2, [simulation.correlation_length] * 2, simulation.terms, _CPU)
    coefficients = _coefficients(simulation, expansion, rng)
    return lambda points: simulation.mean + coefficients @ expansion.basis(points)


def _coefficients(simulation: EmulatorSimulation, expansion: Expansion, rng: np.random.Generator) -> Tensor:
    return simulation.sd * torch.from_numpy(rng.standard_normal(expansion.terms))


def _simulation(runs: np.ndarray, values: Tensor, truth: Field) -> Simulation:
    data = pd.DataFrame({"quantity": "property", "x": runs[:, 0], "y": runs[:, 1], "value": values.numpy()})
    return Simulation(data, fields={"property": truth})


def over_square(simulation: EmulatorSimulation, points: int, rng: np.random.Generator) -> Simulation:
    field = realisation(simulation, rng)
    runs = simulation.side * latin_hypercube(simulation.runs, 2, rng)
    nodes, cells = grid(runs.min(0), runs.max(0), points)  # where a run draws its map
    return _simulation(runs, field(runs), Field(nodes[:, 0], field(nodes)[None], nodes[:, 1], cells))


def over_mesh(path: Path, simulation: EmulatorSimulation, rng: np.random.Generator) -> Simulation:
    """By the numerical expansion. Each run is the free node nearest to a point of a Latin hypercube."""
    mesh = read_triangles(path)
    nodes = mesh.p.T
    if not simulation.runs <= len(nodes) <= _MOST_NODES:
        raise InputError(
            f"{path}: has {len(nodes)} nodes, but needs from {simulation.runs}, the runs, to {_MOST_NODES}."
        )
    kernel = separable([simulation.correlation_length] * 2, _CPU)
    expansion = KarhunenLoeve.on_mesh(kernel, mesh, _CPU, terms=simulation.terms)
    values = simulation.mean + _coefficients(simulation, expansion, rng) @ expansion.basis(nodes)
    chosen: list[int] = []
    for point in nodes.min(0) + np.ptp(nodes, axis=0) * latin_hypercube(simulation.runs, 2, rng):
        distances = np.linalg.norm(nodes - point, axis=1)
        distances[chosen] = np.inf
        chosen.append(int(distances.argmin()))
    return _simulation(nodes[chosen], values[chosen], Field(nodes[:, 0], values[None], nodes[:, 1], mesh.t.T))
