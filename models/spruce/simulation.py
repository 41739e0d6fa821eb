"""Synthetic scans. Their logs have branches beyond the scanned part, and the listed ones are a little misplaced."""

import numpy as np
import pandas as pd
import torch

from zoo.model import Simulation

from . import growth
from .cards import SHAPES, SpruceSettings, SpruceSimulation
from .prior import Prior

_BRANCH_ERROR = 0.002


def simulate(settings: SpruceSettings, simulation: SpruceSimulation, rng: np.random.Generator) -> Simulation:
    cpu, count = torch.device("cpu"), simulation.specimens
    x = np.linspace(0, simulation.scanned * settings.length, simulation.slices).round(6)
    with torch.random.fork_rng(devices=[]), cpu:
        torch.default_generator.manual_seed(int(rng.integers(2**32)))
        statistics = growth.species(settings, count, cpu)
        if not simulation.typical:
            statistics = {name: one.expand(count) for name, one in Prior(settings, (), 0, 0, cpu)().items()}
        taper, spiral_grain = growth.draw_trends(statistics)
        positions, weights = growth.draw_branches(settings, statistics)
        slopes = growth.trends(settings, taper, spiral_grain)
        shapes = growth.grow(settings, statistics, slopes, positions, weights, torch.from_numpy(x)).numpy()
    # A width takes two points, and so does an angle, half a radius apart.
    sigma = simulation.noise * np.array([1, 1, *[2**0.5 / settings.diameter] * 2, 4 * 2**0.5 / settings.diameter])
    bow = growth.bow_moments(statistics, settings.length)[0]
    truth = {"bow_height": float(bow[0])} | {name: float(statistics[name][0]) for name in growth.STATISTICS}
    parts = []
    for log in range(count):
        name = f"log{log + 1}"
        truth |= {f"taper[{name}]": float(taper[log]), f"spiral_grain[{name}]": float(spiral_grain[log])}
        for quantity, values, noise in zip(SHAPES, shapes[log], sigma, strict=True):
            columns = {"x": x, "value": rng.normal(values, noise), "sigma": noise}
            parts.append(pd.DataFrame({"quantity": quantity, "specimen": name, **columns}))
        seen = rng.normal(positions[log].numpy(), _BRANCH_ERROR)
        if simulation.branches and len(seen := seen[(seen >= 0) & (seen <= x[-1])]):
            parts.append(pd.DataFrame({"quantity": "branch", "specimen": name, "value": seen}))
    return Simulation(pd.concat(parts, ignore_index=True), truth)
