"""Guided waves in a free plate with a defect, in milliseconds.

The intact Mindlin plate's response to the source, u, and to a force at each receiver, g, are computed once. By
reciprocity a defect changes a receiver's signal by −gᵀ T u, which takes both only where the defect is. This holds
A0, S0 and SH0, their conversions at the defect, and all echoes from the edges before and after it. It leaves out
what the defect scatters a second time, after an echo.
"""

import math
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from zoo.errors import InputError
from zoo.numerics import chebyshev
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.mindlin import FIELDS, Family, Line, face_probes, families
from zoo_models.defect.physics.plate import Burst, Plate
from zoo_models.defect.physics.scatterer import CIRCULAR, Disc, Scatterer

# Signals are sums over complex frequencies. They repeat after _PERIOD records, fainter by exp(−_FADING).
_PERIOD, _FADING = 1.5, 5.5
_LOBES = 3
_MOST_FUNCTIONS, _MOST_FREQUENCIES, _MOST_BYTES = 6400, 150, 3e9
_BATCH = 24
_LEAST_DEGREE = 6


@lru_cache(1)
def _intact_plate(plate: Plate, frequency: float, highest: float) -> tuple[Line, Line, list[Family]]:
    wavenumber = lamb.wavenumber(plate, "A0", highest)
    too_fine = InputError(
        f"the plate is too large for waves of {frequency / 1e3:g} kHz: it may measure about 20 by 20 of their "
        f"lengths, which are {lamb.phase_velocity(plate, 'A0', frequency) / frequency:.3g} m."
    )
    if wavenumber**2 * plate.length * plate.width / math.pi**2 > _MOST_FUNCTIONS:
        raise too_fine
    decay = math.hypot(wavenumber, math.pi / plate.thickness)
    along, across = (Line.waves(side, wavenumber, decay) for side in (plate.length, plate.width))
    if len(along) * len(across) > _MOST_FUNCTIONS:
        raise too_fine
    factor = lamb.matching_shear_factor(plate, frequency)
    modes = [one for bending in (True, False) for one in families(plate, along, across, factor, bending=bending)]
    return along, across, modes


def _single(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.as_tensor(values.astype(np.complex64), device=device)


class _Patch:
    """Defects that a series of this `degree` resolves. It turns a field on a grid of `nodes`² over one into T u."""

    def __init__(self, plate: Plate, burst: Burst, omega: np.ndarray, degree: int, device: torch.device) -> None:
        disc = Disc(degree, degree + 3)
        scatterer = Scatterer(plate, lamb.matching_shear_factor(plate, burst.frequency), disc, omega)
        self._answer = lru_cache(3)(lambda diameter, depth: _single(scatterer(diameter, depth), device))
        self.nodes, self._slots = (torch.as_tensor(one, device=device) for one in (disc.nodes, disc.slots))
        self._projection, self._circular = _single(disc.projection, device), _single(CIRCULAR, device)

    def __call__(self, grid: Tensor, diameter: float, depth: float) -> Tensor:
        """Both are (defects, nodes in x, frequencies, real and imaginary, 5, nodes in y)."""
        count, nodes, frequencies = grid.shape[:3]
        series = torch.complex(*grid.permute(3, 4, 2, 0, 1, 5).contiguous()).view(-1, nodes**2) @ self._projection.T
        series = (self._circular @ series.view(FIELDS, -1)).view(FIELDS, frequencies, count, -1).permute(1, 0, 3, 2)
        series = torch.nn.functional.pad(series.flatten(1, 2), (0, 0, 0, 1))
        forces = (self._answer(diameter, depth) @ series[:, self._slots].flatten(-2)).view(frequencies, -1, count)
        # The defect's forces go back along the same steps, transposed.
        series = torch.zeros_like(series).index_copy_(1, self._slots.flatten(), forces)[:, :-1]
        series = self._circular.mH @ series.unflatten(1, (FIELDS, -1)).permute(1, 3, 0, 2).flatten(1)
        grid = torch.view_as_real(series.view(-1, len(self._projection)) @ self._projection.conj())
        return grid.view(FIELDS, count, frequencies, nodes, nodes, 2).permute(1, 3, 2, 5, 0, 4).contiguous()


class PlateWaves:
    """The face's velocity along z at `receivers` (receivers, 2) until the time `record`.

    Spectra are in single precision, which is far finer than the theory.
    """

    def __init__(self, plate: Plate, burst: Burst, receivers: np.ndarray, record: float, device: torch.device) -> None:
        self._device, self._sides = device, (plate.length, plate.width)
        period = _PERIOD * max(record, 2 * burst.duration)
        count = math.ceil(burst.above(_LOBES) * period)
        if count > _MOST_FREQUENCIES:
            longest = _MOST_FREQUENCIES / burst.above(_LOBES) / _PERIOD
            raise InputError(f"the waves are followed for {longest:.3g} s at most, not {record:.3g} s. Cut the record.")
        self._omega = (2 * np.pi * (np.arange(count) + 0.5) - 1j * _FADING) / period
        t, step = np.linspace(0, burst.duration, math.ceil(64 * burst.cycles), retstep=True)
        self._pulse = 2j * self._omega / period * (np.exp(-1j * np.outer(self._omega, t)) @ burst(t)) * step

        along, across, modes = _intact_plate(plate, burst.frequency, burst.above(_LOBES))
        most = int(_MOST_BYTES / (8 * count * FIELDS * len(along) * len(across)))
        if len(receivers) > most:
            raise InputError(f"{len(receivers)} receivers are too many for a record of this length: keep {most}.")
        load = face_probes(plate, along, across, np.array([burst.source]), np.array(burst.force))
        probes = face_probes(plate, along, across, receivers, np.array([0, 0, 1]))
        incident, self._heard = self._respond(modes, load)[:, :, 0], self._respond(modes, probes).flatten(1, 2)
        self.intact = torch.complex(*(incident @ incident.new_tensor(probes.T)).permute(1, 2, 0))
        """The intact plate's spectra (receivers, frequencies)."""
        self._incident = incident.view(-1, len(along), len(across)).transpose(0, 1).flatten(1)
        self._lines = [torch.as_tensor(line.chebyshev(), device=device) for line in (along, across)]
        self._wavenumber = lamb.wavenumber(plate, "A0", burst.above(1))
        self._patch = lru_cache(8)(partial(_Patch, plate, burst, self._omega, device=device))

    def _respond(self, modes: list[Family], loads: np.ndarray) -> Tensor:
        """The intact plate's fields (frequencies, 2, loads, 5 nx ny), in real and imaginary parts."""
        fields = torch.zeros(len(self._omega), 2, *loads.shape, dtype=torch.float32, device=self._device)
        for family in modes:
            shapes, dofs = fields.new_tensor(family.shapes.T), torch.as_tensor(family.dofs, device=self._device)
            modal = fields.new_tensor(loads[:, family.dofs]) @ shapes.T
            gains = torch.view_as_real(_single(1 / (family.squares - self._omega[:, None] ** 2), self._device))
            gains = gains.mT.contiguous()
            some = 1 + 256 // len(loads)
            for part, gain in zip(fields.split(some), gains.split(some), strict=True):
                part.index_copy_(3, dofs, (gain[:, :, None] * modal) @ shapes)
        return fields

    def signals(self, spectra: Tensor, times: np.ndarray) -> Tensor:
        """Velocities (..., times) in m/s from spectra (..., frequencies)."""
        synthesis = self._pulse[:, None] * np.exp(1j * np.outer(self._omega, times))
        parts = torch.as_tensor(np.stack([synthesis.real, -synthesis.imag], 1), device=self._device).flatten(0, 1)
        return torch.view_as_real(spectra).double().flatten(-2) @ parts

    def scattered(self, defects: Tensor) -> Tensor:
        """What each of `defects` (defects, 4) adds to the spectra (defects, receivers, frequencies).

        Neighbours in the list share a part of the work if they have one diameter, and most of it if one depth too.
        """
        spectra = []
        room = self._heard.new_empty(len(self._omega), min(len(defects), _BATCH), 2 * self._heard.shape[2])
        for some in defects.split(_BATCH):
            loads = room[:, : len(some)]
            sizes, counts = some[:, 2:].unique_consecutive(return_counts=True, dim=0)
            parts = zip(sizes.tolist(), some.split(counts.tolist()), loads.split(counts.tolist(), 1), strict=True)
            for (diameter, depth), alike, part in parts:
                self._fill(part, alike[:, :2], diameter, depth)
            # Loops of plain products are several times faster here than batched ones.
            pairs = zip(loads, self._heard, strict=True)
            both = torch.stack([load.view(2 * len(some), -1) @ heard.T for load, heard in pairs], -1)
            both = both.view(len(some), 2, 2, -1, len(self._omega))
            spectra.append(-torch.complex(both[:, 0, 0] - both[:, 1, 1], both[:, 0, 1] + both[:, 1, 0]))
        return torch.cat(spectra)

    def _fill(self, loads: Tensor, centres: Tensor, diameter: float, depth: float) -> None:
        """Put T u of defects of one size into `loads` (frequencies, centres, 2 · 5 nx ny)."""
        patch = self._patch(max(2 * math.ceil(self._wavenumber * diameter / 4) + 2, _LEAST_DEGREE))
        nodes, frequencies = len(patch.nodes), len(self._omega)
        xs, ys = (
            (chebyshev.polynomials((2 * centre[:, None] + diameter * patch.nodes) / side - 1, len(line)) @ line).float()
            for centre, side, line in zip(centres.T, self._sides, self._lines, strict=True)
        )
        met = [(x @ self._incident).view(-1, y.shape[1]) @ y.T for x, y in zip(xs, ys, strict=True)]
        forces = patch(torch.stack(met).view(-1, nodes, frequencies, 2, FIELDS, nodes), diameter, depth)
        for load, force, x, y in zip(loads.unbind(1), forces, xs, ys, strict=True):
            spread = x.T @ (force.view(-1, nodes) @ y).view(nodes, -1)
            spread = spread.view(len(spread), frequencies, 2 * FIELDS, -1).permute(1, 2, 0, 3)
            load.view(spread.shape).copy_(spread)
