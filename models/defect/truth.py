"""Synthetic measurements from the 3D solid, which shares no numerics with the fitted plate models."""

import math
from functools import lru_cache

import numpy as np
import pandas as pd
import torch

from zoo.errors import InputError
from zoo.model import Simulation
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate import Burst, Defect, Plate
from zoo_models.defect.physics.spectral import SpectralPlate, even_edges, graded_edges

from . import arrivals
from .cards import SOUND, DefectSettings, DefectSimulation
from .specimen import burst_of, plate_of, receiver_grid

_CPU = torch.device("cpu")
_THINNING = 3
_MOST_ELEMENTS = 4000


@lru_cache(4)
def solid_frequencies(plate: Plate, defect: Defect, count: int, order: int) -> np.ndarray:
    """(2, count): without and with the defect, on one mesh so that its error cancels in their difference."""
    edges = graded_edges(plate, 1.05 * math.sqrt(plate.length * plate.width / max(count, 12)), defect)
    return np.array([SpectralPlate(plate, edges, order, one, _CPU).frequencies(count) for one in (None, defect)])


def solid_waves(
    plate: Plate, burst: Burst, defect: Defect, receivers: np.ndarray, times: np.ndarray, order: int
) -> np.ndarray:
    """Velocities (2, receivers, times) without and with the defect, on one mesh and step. `times` run evenly from 0."""
    edges = even_edges(plate, 2 * math.pi / lamb.wavenumber(plate, "A0", burst.above(2)))
    if len(edges[0]) * len(edges[1]) > _MOST_ELEMENTS:
        raise InputError("the plate is too large to simulate waves of this burst_frequency in 3D.")
    solids = [SpectralPlate(plate, edges, order, one, _CPU) for one in (None, defect)]
    step = min(one.stable_step() for one in solids)
    return np.array([one.waves(burst, receivers, times, step)[0].numpy() for one in solids])


def draw_defect(settings: DefectSettings, simulation: DefectSimulation, rng: np.random.Generator) -> Defect:
    margin = settings.diameter_range[1] / 2
    ends = [(margin, settings.length - margin), (margin, settings.width - margin)]
    ends += [(0.8 * a + 0.2 * b, 0.2 * a + 0.8 * b) for a, b in (settings.diameter_range, settings.depth_range)]
    drawn = Defect(*(rng.uniform(*one) for one in ends))
    defect = drawn._replace(**simulation.model_dump(include=set(Defect._fields), exclude_none=True))
    if min(defect.x, defect.y, settings.length - defect.x, settings.width - defect.y) < defect.diameter / 2:
        raise InputError("simulate.x, simulate.y and simulate.diameter put a part of the defect off the plate.")
    if defect.depth > 0.95 * settings.thickness:
        raise InputError(f"simulate.depth must be at most 95% of the thickness, {0.95 * settings.thickness:g} m.")
    return defect


def _wave_rows(settings: DefectSettings, simulation: DefectSimulation, defect: Defect) -> list[pd.DataFrame]:
    """Waveforms last until the burst could have crossed the plate. `intact` holds the intact plate's values."""
    plate, burst = plate_of(settings), burst_of(settings)
    heard, timed = (receiver_grid(plate, count) for count in (simulation.waveforms, simulation.arrivals))
    crossing = max(plate.length, plate.width) / lamb.group_velocity(plate, "A0", burst.frequency) + burst.duration
    expected = arrivals.travel_times(plate, burst, timed)
    times = arrivals.times(burst, expected, crossing)
    signals = solid_waves(plate, burst, defect, np.vstack([heard, timed]), times, simulation.order)
    parts = []
    if len(heard):
        samples = np.flatnonzero(times < crossing)[_THINNING::_THINNING]
        intact, damaged = signals[:, : len(heard), samples].reshape(2, -1)
        x, y = np.repeat(heard, len(samples), 0).T
        sigma = 10 ** (-simulation.snr / 20) * np.sqrt(np.mean(intact**2))
        columns = {"x": x, "y": y, "t": np.tile(times[samples], len(heard)), "sigma": sigma}
        parts.append(pd.DataFrame({"quantity": "velocity", **columns, "intact": intact, "value": damaged}))
    if len(timed):
        intact, damaged = arrivals.pick(signals[:, len(heard) :], expected, burst)
        columns = {"x": timed[:, 0], "y": timed[:, 1], "sigma": simulation.arrival_noise / burst.frequency}
        parts.append(pd.DataFrame({"quantity": "arrival_time", **columns, "intact": intact, "value": damaged}))
    return parts


def exact_rows(settings: DefectSettings, simulation: DefectSimulation, defect: Defect) -> pd.DataFrame:
    """Rows without noise, and in `intact` their values without the defect. A plate with no burst has no waves."""
    parts = []
    if simulation.modes:
        intact, damaged = solid_frequencies(plate_of(settings), defect, simulation.modes, simulation.order - 1)
        columns = {"mode": np.arange(simulation.modes) + 1, "sigma": simulation.frequency_noise * intact}
        parts.append(pd.DataFrame({"quantity": "frequency", **columns, "intact": intact, "value": damaged}))
    if simulation.arrivals or (
        simulation.waveforms and (settings.source or settings.force or settings.burst_frequency)
    ):
        parts += _wave_rows(settings, simulation, defect)
    if not parts:
        raise InputError("nothing is measured: set simulate.modes, or a burst and simulate.waveforms or arrivals.")
    return pd.concat(parts, ignore_index=True)


def measure(exact: pd.DataFrame, baseline: bool, rng: np.random.Generator) -> pd.DataFrame:
    before = [exact.assign(specimen=SOUND, value=exact["intact"])] if baseline else []
    rows = pd.concat([*before, exact.assign(specimen="damaged")], ignore_index=True)
    rows["value"] = rng.normal(rows["value"], rows["sigma"])
    rows = rows[[name for name in ("quantity", "specimen", "mode", "x", "y", "t", "value", "sigma") if name in rows]]
    return rows.astype({"mode": "Int64"}) if "mode" in rows else rows


def simulate(settings: DefectSettings, simulation: DefectSimulation, rng: np.random.Generator) -> Simulation:
    defect = draw_defect(settings, simulation, rng)
    return Simulation(measure(exact_rows(settings, simulation, defect), simulation.baseline, rng), defect._asdict())
