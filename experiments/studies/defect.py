"""The measures of `defect-location` and `defect-dispersion`: the fast models and the inversion against the 3D solid."""

import math
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from zoo.data.table import Table
from zoo.devices import choose_device
from zoo.studies.case import Measured, Trial
from zoo.studies.metrics import relative_error
from zoo_models.defect import arrivals, truth
from zoo_models.defect.forward import Forward
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate import Burst, Plate
from zoo_models.defect.physics.spectral import SpectralPlate, even_edges
from zoo_models.defect.specimen import burst_of, plate_of

_DATA = {"waveforms": "velocity", "arrival times": "arrival_time", "frequencies alone": "frequency"}
_LOCATED = 0.01


def group_velocities(plate: Plate, burst: Burst, order: int) -> dict[str, float]:
    """Of A0 and S0 in the solid, between two receivers in line with the source. Its two faces tell them apart."""
    device, (x, y) = choose_device("cpu"), burst.source
    distances = np.array([0.25, 0.6]) * (plate.length - x)
    receivers = np.column_stack([x + distances, [y, y]])
    edges = even_edges(plate, 2 * math.pi / lamb.wavenumber(plate, "A0", burst.above(2)))
    solid = SpectralPlate(plate, edges, order, None, device)
    expected = {mode: arrivals.travel_times(plate, burst, receivers, mode) for mode in ("A0", "S0")}
    front, back = solid.waves(burst, receivers, arrivals.times(burst, expected["A0"]), solid.stable_step()).numpy()
    picked = {
        mode: arrivals.pick(one, expected[mode], burst) for mode, one in (("A0", front + back), ("S0", front - back))
    }
    return {mode: float(np.ptp(distances) / np.ptp(times)) for mode, times in picked.items()}


def dispersion(trial: Trial) -> Measured:
    plate, burst = plate_of(trial.settings), burst_of(trial.settings)
    for mode, measured in group_velocities(plate, replace(burst, force=(1, 0, 0)), trial.simulation.order).items():
        exact = lamb.group_velocity(plate, mode, burst.frequency)
        yield "velocity", f"{mode}, solid", None, measured
        yield "velocity", f"{mode}, Rayleigh-Lamb", None, exact
        yield "difference", mode, None, 100 * (measured / exact - 1)
        for frequency in np.linspace(0.1, 2, 39) * burst.frequency:
            yield "curve", mode, frequency / 1000, lamb.group_velocity(plate, mode, frequency)


def _model_errors(trial: Trial, exact: pd.DataFrame, defect: tuple[float, ...]) -> Measured:
    """Root mean squares in % of the solid's: of the intact plate's values, and of what the defect changes."""
    rows = Table.filled(exact.drop(columns="intact"), ("",) * len(exact))
    forward = Forward(trial.settings, rows, choose_device("cpu"))
    change = forward.change(torch.tensor([defect], dtype=torch.float64))[0].numpy()
    pairs = {"sound": (forward.intact.numpy(), exact["intact"]), "change": (change, exact["value"] - exact["intact"])}
    for name, own in exact.groupby("quantity").indices.items():
        for kind, (fast, solid) in pairs.items():
            yield f"{kind}_error", name, None, relative_error(fast[own], solid[own])


def _nearest(centres: np.ndarray, true: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The mirror image of each of `centres` (draws, 2) that lies closest to the truth."""
    turned = [centres, centres[:, ::-1]][: 1 + math.isclose(*sides)]
    images = np.stack([np.where(flip, sides - one, one) for one in turned for flip in np.ndindex(2, 2)])
    return np.asarray(images[np.linalg.norm(images - true, axis=-1).argmin(0), np.arange(len(centres))])


def location(trial: Trial) -> Measured:
    settings, rng = trial.settings, np.random.default_rng(trial.seed)
    defect = truth.draw_defect(settings, trial.simulation, rng)
    exact = truth.exact_rows(settings, trial.simulation, defect)
    yield from _model_errors(trial, exact, defect)
    data, sides = truth.measure(exact, trial.simulation.baseline, rng), np.array([settings.length, settings.width])
    yield "off_centre", "", None, 1000 * np.linalg.norm(defect[:2] - sides / 2)
    for name, quantity in _DATA.items():
        if quantity not in set(data["quantity"]):
            continue
        began, run = time.process_time(), trial.fit(data[data["quantity"].isin(["frequency", quantity])])
        draws = np.column_stack([run.posterior["posterior"][one].to_numpy().ravel() for one in defect._fields])
        if quantity == "frequency":
            draws[:, :2] = _nearest(draws[:, :2], np.array(defect[:2]), sides)
        distance = np.linalg.norm(draws[:, :2].mean(0) - defect[:2])
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        yield "distance", name, None, 1000 * distance
        yield "located", name, None, distance <= _LOCATED
        yield "diameter_error", name, None, 100 * abs(draws[:, 2].mean() / defect.diameter - 1)
        yield "depth_error", name, None, 100 * abs(draws[:, 3].mean() / defect.depth - 1)
        yield "covered", name, None, np.mean((low <= defect) & (defect <= high))
        yield "trusted", name, None, run.diagnostics["ok"]
        yield "cpu_seconds", name, None, time.process_time() - began
