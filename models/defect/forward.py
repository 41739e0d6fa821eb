"""What the fast models expect of a table's rows: on the intact plate, and how a defect changes that."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate_modes import PlateModes
from zoo_models.defect.physics.plate_waves import PlateWaves

from . import arrivals
from .cards import HIGHEST_MODE, DefectSettings
from .specimen import burst_of, plate_of

_plate_modes = lru_cache(4)(PlateModes)
_BATCH, _WAVE_BATCH = 256, 96
_WIDEST = 5


def check_rows(settings: DefectSettings, rows: Table) -> None:
    waves = rows["quantity"] != "frequency"
    rows.refuse(~waves & (rows["mode"] > HIGHEST_MODE), f"mode {{mode:g}} is above the highest, {HIGHEST_MODE}.")
    for name, side in (("x", settings.length), ("y", settings.width)):
        outside = waves & (np.abs(rows[name] - side / 2) > side * 0.500001)
        rows.refuse(outside, f"{name} = {{{name}:g}} m is not on the plate, which ends at {side:g} m.")
    rows.refuse((rows["quantity"] == "velocity") & (rows["t"] < 0), "t = {t:g} s is before the burst starts.")


def intact_frequencies(settings: DefectSettings, count: int, device: torch.device) -> np.ndarray:
    ranges = settings.diameter_range, settings.depth_range
    return _plate_modes(plate_of(settings), count, *ranges, device).intact[:count].cpu().numpy()


class Frequencies:
    """Rows of frequencies: `intact` (rows,), and a differentiable `change` (..., rows) for defects (..., 4)."""

    def __init__(self, settings: DefectSettings, rows: Table, device: torch.device) -> None:
        ranges = settings.diameter_range, settings.depth_range
        self.modes = _plate_modes(plate_of(settings), int(rows["mode"].max()), *ranges, device)
        self._index = torch.as_tensor(rows["mode"].astype(int) - 1, device=device)
        self.intact = self.modes.intact[self._index]

    def change(self, defect: Tensor) -> Tensor:
        return self.modes(defect).index_select(-1, self._index) - self.intact


class Waves:
    """Rows of velocities and arrival times: `intact` (rows,), and `change` (defects, rows) for defects (defects, 4).

    Defects of one size share the costly part.
    """

    def __init__(self, settings: DefectSettings, rows: Table, device: torch.device) -> None:
        plate, self._burst = plate_of(settings), burst_of(settings)
        self.wavenumber = lamb.wavenumber(plate, "A0", self._burst.frequency)
        if settings.diameter_range[1] > (widest := _WIDEST * 2 * np.pi / self.wavenumber):
            raise InputError(f"with waves, diameters must end by {_WIDEST} wavelengths: {widest:.3g} m.")
        receivers, receiver = np.unique(np.column_stack([rows["x"], rows["y"]]), axis=0, return_inverse=True)
        self._sampled = rows["quantity"] == "velocity"
        self._heard, self._listener = np.unique(receiver[self._sampled], return_inverse=True)
        self._times, self._instant = np.unique(rows["t"][self._sampled], return_inverse=True)
        self._timed = receiver[~self._sampled]
        self._expected = arrivals.travel_times(plate, self._burst, receivers[self._timed])
        self._grid = arrivals.times(self._burst, self._expected)
        record = max(self._times.max(initial=0), self._grid[-1])
        self._model = PlateWaves(plate, self._burst, receivers, record, device)
        self.intact = self._read(self._model.intact[None])[0]

    def _read(self, spectra: Tensor) -> Tensor:
        values = np.empty((len(spectra), len(self._sampled)))
        signals = self._model.signals(spectra[:, self._heard], self._times).cpu().numpy()
        values[:, self._sampled] = signals[:, self._listener, self._instant]
        if len(self._timed):
            signals = self._model.signals(spectra[:, self._timed], self._grid).cpu().numpy()
            values[:, ~self._sampled] = arrivals.pick(signals, self._expected, self._burst)
        return torch.as_tensor(values, device=spectra.device)

    def change(self, defects: Tensor) -> Tensor:
        values = defects.new_empty(len(defects), len(self.intact))
        by_size = torch.as_tensor(np.lexsort(defects.cpu().numpy().T[[3, 2]]), device=defects.device)
        for some in by_size.split(_WAVE_BATCH):
            # In double precision, so that a faint change is not lost beside the intact plate's signal.
            scattered = self._model.scattered(defects[some]).to(torch.complex128)
            values[some] = self._read(self._model.intact + scattered) - self.intact
        return values


class Forward:
    """Any rows, by whichever of `frequencies` and `waves` they need."""

    def __init__(self, settings: DefectSettings, rows: Table, device: torch.device) -> None:
        check_rows(settings, rows)
        self.modal = rows["quantity"] == "frequency"
        self.frequencies = Frequencies(settings, rows.take(self.modal), device) if self.modal.any() else None
        self.waves = Waves(settings, rows.take(~self.modal), device) if not self.modal.all() else None
        self._parts = [part for part in (self.frequencies, self.waves) if part]
        self._order = torch.as_tensor(np.argsort(np.argsort(~self.modal, kind="stable")), device=device)
        self.intact = torch.cat([part.intact for part in self._parts])[self._order]

    def change(self, defects: Tensor, *, waves: bool = True) -> Tensor:
        """(defects, 4) → (defects, rows). Without `waves`, their rows do not change."""
        parts = (
            [torch.cat([self.frequencies.change(some) for some in defects.split(_BATCH)])] if self.frequencies else []
        )
        if self.waves:
            parts.append(
                self.waves.change(defects) if waves else defects.new_zeros(len(defects), len(self.waves.intact))
            )
        return torch.cat(parts, -1)[:, self._order]
