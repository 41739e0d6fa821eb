"""True gradings and their synthetic measurements."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.fields.sampling import whole_field
from zoo.likelihoods.level import STEEL
from zoo.model import Field, Simulation
from zoo.surrogates.recycling import transformation

from .cards import GradedSettings, GradedSimulation
from .prior import USUAL_TERMS, expansion, scaled_basis
from .profiles import GRID, REPORTED, WEIGHTS, interpolated, relative_modulus
from .quarter import Quarter, hertz, usual_elements

_CPU = torch.device("cpu")


def stiff_fraction(configuration: int, shares: np.ndarray) -> np.ndarray:
    """The volume fraction of the stiffer filament, at shares of the length.

    The paper only draws it. These follow its words: the fraction peaks at 1 where the bending moment does, in a
    line, half a parabola and a hump, and has a mean of 1/2, which keeps the mass.
    """
    return [1 - shares, 1 / 4 + 3 / 4 * (1 - shares) ** 2, np.sin(np.pi * shares) ** 2][configuration - 1]


def _grading(settings: GradedSettings, simulation: GradedSimulation, rng: np.random.Generator) -> Tensor:
    """The true E / E₀ (grid,), for a given correlation length."""
    if simulation.configuration:
        change = torch.from_numpy((stiff_fraction(simulation.configuration, GRID) - 1 / 2) / 3)  # from 5/6 to 7/6
    else:
        unit = whole_field(settings.kernel, float(settings.correlation_length or 0), GRID * settings.length, rng)
        change = torch.from_numpy(settings.variation * unit)
    if simulation.truncated:
        basis = scaled_basis(settings, expansion(settings, settings.terms or USUAL_TERMS, _CPU))
        change = (transformation(basis, change[None], torch.from_numpy(WEIGHTS)) @ basis)[0]
    return 1 + change if simulation.configuration else relative_modulus(change, settings.prior)


def _rows(settings: GradedSettings, simulation: GradedSimulation) -> pd.DataFrame:
    along, across = simulation.points
    y = np.linspace(0, settings.width, across) if across > 1 else [settings.width / 2]
    modes = np.arange(1, simulation.shapes + 1)
    grid = pd.MultiIndex.from_product([modes, np.linspace(0, settings.length, along), y], names=["mode", "x", "y"])
    frequencies = pd.DataFrame({"quantity": "frequency", "mode": np.arange(1, simulation.frequencies + 1)})
    return pd.concat([frequencies, grid.to_frame(index=False).assign(quantity="mode_shape")], ignore_index=True)


def simulate(settings: GradedSettings, simulation: GradedSimulation, rng: np.random.Generator) -> Simulation:
    """From the solid itself, with twice the elements along the beam and one more across and through it."""
    parameters = {}
    if settings.correlation_length == "infer" and not simulation.configuration:
        parameters["correlation_length"] = settings.length
    if not isinstance(settings.correlation_length, float):
        settings = settings.model_copy(update={"correlation_length": settings.length})
    modulus = (settings.modulus or STEEL) * _grading(settings, simulation, rng)
    along, across, through = settings.elements or usual_elements(settings)
    quarter = Quarter(settings, (2 * along, across + 1, through + 1))
    at_stations = interpolated(modulus, quarter.block.stations / settings.length)
    outputs = quarter.outputs(at_stations, max(simulation.shapes, simulation.frequencies))

    data = _rows(settings, simulation)
    read = quarter.reader(Table.filled(data, ("the simulation",) * len(data)), _CPU)(outputs)
    is_shape = data["quantity"] == "mode_shape"
    true = np.where(is_shape, read.numpy(), hertz(read, settings.density).numpy())
    sigma = np.where(is_shape, 10 ** (-simulation.shape_snr / 20), 10 ** (-simulation.snr / 20) * true)
    data = data.assign(value=true + sigma * rng.standard_normal(len(data)), sigma=sigma)
    field = Field(GRID[REPORTED] * settings.length, modulus[None, REPORTED])
    return Simulation(data, {"mean_modulus": float(modulus.numpy() @ WEIGHTS), **parameters}, {"modulus": field})
