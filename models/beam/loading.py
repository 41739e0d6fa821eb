"""The loads of a bending test: those of the settings, and each row's own."""

import numpy as np

from zoo.errors import InputError

from .cards import StaticSettings
from .fem.beam import Beam


def require_load(settings: StaticSettings, loads: np.ndarray) -> None:
    """`loads` (rows,) are the measurements' own, or NaN."""
    if np.isnan(loads).all() and settings.force is None:
        for name in ("force_position", "load_span"):
            if getattr(settings, name) is not None:
                raise InputError(f"{name} is set, but force is not, and the data have no column load.")
    if not settings.bends(settings.forces + settings.unit_force * bool(np.nan_to_num(loads).any())):
        raise InputError(
            "no load bends the beam: set force (N), point_loads or distributed_load (N/m), or add a column load."
        )


def load_cases(settings: StaticSettings, beam: Beam, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Load vectors (dofs, cases), and how much of each acts in a row (rows, cases).

    A row's own load, where `loads` (rows,) is not NaN, takes the place of `force`. The other loads act in every row.
    """

    def vector(forces: list[tuple[float, float]], distributed: float | None) -> np.ndarray:
        x, force = np.reshape(forces, (-1, 2)).T
        return np.asarray(beam.probes(x) @ force + (distributed or 0.0) * beam.uniform_load())

    always = np.ones(len(loads))
    if np.isnan(loads).all():
        return vector(settings.forces, settings.distributed_load)[:, None], always[:, None]
    own = np.where(np.isnan(loads), settings.force or 0.0, loads * (settings.load_factor or 1.0))
    cases = [vector(settings.unit_force, None), vector(list(settings.point_loads), settings.distributed_load)]
    count = 2 if cases[1].any() else 1
    return np.column_stack(cases[:count]), np.column_stack([own, always][:count])
