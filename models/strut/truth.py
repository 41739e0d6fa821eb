"""Synthetic struts: random solids, which no beam describes exactly."""

import numpy as np
import torch

from zoo.data.table import Table
from zoo.model import Field, Simulation

from .cards import Specimen, StrutSimulation
from .modes import Response, end_motions, stack
from .rows import Probes, tabulate
from .shape import Mesh, Shape
from .solid import solve_solid


def random_shape(specimen: Specimen, rng: np.random.Generator) -> Shape:
    return Shape.random(specimen.length, specimen.outer_radius, specimen.inner_radius, rng)


def respond(shape: Shape, specimen: Specimen, mesh: Mesh, x: np.ndarray) -> Response:
    """A solid of this shape in the five modes, on the CPU."""
    motions = torch.from_numpy(end_motions(specimen.end_displacement, specimen.end_rotation))
    return solve_solid(torch.from_numpy(shape.nodes(mesh)), specimen.modulus, specimen.poisson, motions, x)


def simulate(specimen: Specimen, simulation: StrutSimulation, rng: np.random.Generator) -> Simulation:
    """The truth is each strut's two radii at its stations. The random fields have no true parameters."""
    x, mesh = np.linspace(0, specimen.length, simulation.sensors), Mesh(*simulation.mesh)
    shapes = [random_shape(specimen, rng) for _ in range(simulation.struts)]
    data = tabulate(stack([respond(shape, specimen, mesh, x) for shape in shapes]), x)
    if simulation.noise:
        sigma = simulation.noise * Probes.of(Table.filled(data, ("",) * len(data)), specimen).scales()
        data = data.assign(value=rng.normal(data["value"], sigma), sigma=sigma)
    radii = {
        f"{name}_radius[{number}]": Field(shape.x, torch.from_numpy(getattr(shape, name))[None])
        for number, shape in enumerate(shapes, 1)
        for name in ("outer", "inner")
    }
    return Simulation(data, fields=radii)
