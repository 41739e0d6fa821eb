"""Synthetic records: one random structure under one random force, on a finer mesh with smaller steps."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from zoo.data.sheets import check_size
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.model import Simulation
from zoo.statespace.belief import Rows, sweep
from zoo.statespace.ensemble import Ensemble

from .case import Case
from .filter import MOST_STEPS
from .records import SensorBank


def simulate(
    case_class: type[Case], settings: Any, simulation: Any, rng: np.random.Generator, more: pd.DataFrame | None = None
) -> tuple[Simulation, np.ndarray]:
    """The simulation, and the true values of `more` rows in the same motion."""
    cpu = torch.device("cpu")
    coarse, fine = case_class(settings, cpu), case_class(settings, cpu, fine=True)
    positions, (first, last, count), noise = coarse.layout(simulation)
    first, last = first if simulation.first is None else simulation.first, simulation.last or last
    if last < first:
        raise InputError(f"simulate.last, {last:g} s, comes before simulate.first, {first:g} s.")
    check_size("the simulation", (simulation.times or count) * len(positions))
    if last > MOST_STEPS * coarse.longest_step:
        raise InputError(f"simulate.last = {last:g} s is more than {MOST_STEPS:,} steps.")
    times = pd.DataFrame({"quantity": simulation.quantity, "t": np.linspace(first, last, simulation.times or count)})
    data = times.merge(positions, how="cross")
    rows = pd.concat([data, *([] if more is None else [more])], ignore_index=True)

    kappa = torch.from_numpy(fine.true_material(simulation, rng))
    sigma_f = coarse.usual_sigma_f if simulation.sigma_f is None else simulation.sigma_f
    state = torch.cat([kappa.new_zeros(2 * len(fine.mass)), kappa])[:, None]
    structure = Ensemble(fine.system(), sigma_f * fine.force_root(None), state, int(rng.integers(2**31)))
    bank, nothing = SensorBank(fine), kappa[:0]
    asked = bank.rows(Table.filled(rows, ("the simulation",) * len(rows)))
    true = (
        sweep(structure, 0.0, bank.sensors(), Rows(asked.time[:0], asked.sensor[:0]), nothing, nothing, asked)
        .asked[0]
        .numpy()
    )

    usual = noise if simulation.quantity == "displacement" else None
    sigma = simulation.noise or usual or 0.05 * float(np.sqrt(np.mean(true[: len(data) : len(positions)] ** 2)))
    if not sigma:
        raise InputError("nothing moves in this simulation: set force or simulate.sigma_f.")
    data = data.assign(value=rng.normal(true[: len(data)], sigma), sigma=sigma)
    mean = fine.centre * kappa.exp() @ torch.from_numpy(fine.share)
    parameters = {name: float(value) for name, value in coarse.parameters(mean).items()}
    return Simulation(data, parameters | {"sigma_f": sigma_f}, coarse.fields(kappa[None])), true[len(data) :]
