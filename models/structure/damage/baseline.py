"""The intact structure's model, and which of its modes the measured ones of each state are."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array

from zoo.data.states import INTACT, is_intact
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.model import Draws
from zoo.progress import stage

from ..matrices.assembled import AssembledStructure
from ..modal.cards import ModalSettings
from ..modal.expected import expected
from ..modal.measured import Computed, Measured, Misfit
from ..modal.preparation import first_fit, level_of
from ..modal.reference import Reference
from ..modal.simulation import structure_of
from ..structure import Structure

HIGHEST_MODE = 40
CLOSE = 0.015
"""Modes this near to each other, relatively, turn into each other by the least flaw of a real structure."""
# Higher modes than the measured ones, which damage mixes into those.
_FURTHER_MODES = 8
# A shape is meshed as for this many modes at least, so that a spot covers several quadrature points.
_MESHED_MODES = 24
_SURE = 0.7


@dataclass(frozen=True)
class State:
    """One state's `measured` modes, and the computed mode, from 0, that each is: of the `frequencies` (frequency
    rows,) and of the `shapes` (shapes,). It is −1 where that is in doubt."""

    measured: Measured
    frequencies: np.ndarray
    shapes: np.ndarray

    def averaged(self) -> pd.DataFrame:
        """By mode: the mean `log` of its frequencies, and the relative `variance` that is known of that mean."""
        logs, stated = (one.cpu().numpy() for one in (self.measured.logs, self.measured.stated))
        rows = (
            pd.DataFrame({"log": logs, "stated": stated}, self.frequencies).drop(-1, errors="ignore").groupby(level=0)
        )
        variance = np.fmax(rows["stated"].mean(), rows["log"].var()) / rows.size()
        return pd.DataFrame({"log": rows["log"].mean(), "variance": variance})


def clusters(values: np.ndarray) -> np.ndarray:
    """For each mode of ascending λ (modes,), a number that it shares with those that are `CLOSE` to it."""
    return np.append(0, np.cumsum(np.diff(np.log(values)) / 2 > CLOSE))


def _in_order(state: State, cluster: np.ndarray) -> State:
    """Within a cluster a shape says nothing of the mode, so the frequencies' order does."""
    logs, renamed = state.averaged()["log"], np.append(np.arange(len(cluster)), -1)
    for _, own in logs.groupby(cluster[logs.index.to_numpy(int)]):
        renamed[own.sort_values().index] = own.index
    return replace(state, frequencies=renamed[state.frequencies], shapes=renamed[state.shapes])


def _paired(measured: Measured, logs: np.ndarray, shapes: np.ndarray, shifts: np.ndarray, cluster: np.ndarray) -> State:
    """With computed ln F (modes,) and `shapes` (sensors, modes). All frequencies may be off by one of the `shifts`."""
    tensor = measured.logs.new_tensor
    shift, width = (tensor(one.ravel()) for one in np.meshgrid(shifts, [0.003, 0.01, 0.03]))
    seen = tensor(shapes[: measured.sensors.max() + 1]).expand(len(shift), -1, -1) if len(measured.sensors) else None
    misfit = Misfit(width, *(torch.full_like(width, one) for one in (0.1, 0.03, 0.05)))
    found = expected(measured, Computed(tensor(logs) + shift[:, None], tensor(0 * logs), seen), misfit)
    weights = found.log_likelihood.softmax(0)
    pairs, shape_pairs = (torch.tensordot(weights, one, 1).cpu().numpy() for one in (found.pairs, found.shape_pairs))
    alike = cluster[:, None] == cluster

    def assigned(probabilities: np.ndarray) -> np.ndarray:
        modes = np.full(len(probabilities), -1)
        rows, columns = linear_sum_assignment(probabilities, maximize=True)
        modes[rows] = np.where((probabilities @ alike)[rows, columns] > _SURE, columns, -1)
        return modes

    _, first, repeat = np.unique(measured.shape_numbers, return_index=True, return_inverse=True)
    of_shapes, modes = assigned(shape_pairs[first])[repeat], np.full(len(pairs), -1)
    modes[measured.listed] = assigned(pairs[measured.listed])
    modes[measured.numbered] = measured.numbers[measured.numbered] - 1
    if len(measured.tied):
        modes[measured.tied] = of_shapes[measured.shape_of_tied]
    return _in_order(State(measured, modes, of_shapes), cluster)


class Baseline:
    """The `structure` at its `reference`, with the states `before` and `after`, whose sensors the `probes` read.

    A mesh's constants are fitted to the intact modes. Matrices are taken as they are, unless shapes can tell their
    parts apart: frequencies alone would favour one of many fits, and with it one of the parts.
    """

    def __init__(self, settings: ModalSettings, data: Table, device: torch.device, saved: Draws | None) -> None:
        intact, is_shape = is_intact(data), data["quantity"] == "mode_shape"
        if intact.all() or not intact.any():
            raise InputError(
                f'vary = damage compares two states. It needs rows of the specimen "{INTACT}", and rows of another, '
                'such as "damaged". For one state alone, use vary = regions or vary = field.'
            )
        data.take(~intact).require_one_specimen()
        for rows in (intact, ~intact):
            data.refuse(rows & is_shape[rows].all(), "vary = damage needs frequencies of both states, not only shapes.")
        most = max(_count(data.take(rows)) for rows in (intact, ~intact))
        if most > HIGHEST_MODE:
            raise InputError(f"vary = damage takes the lowest {HIGHEST_MODE} modes at most, and the data have {most}.")
        whole = settings.model_copy(update={"vary": None})
        self.structure: Structure = (
            AssembledStructure(whole, device)
            if settings.matrices
            else structure_of(whole, max(most, _MESHED_MODES), device, saved)
        )
        self.probes: csr_array | None = None
        sensors = np.zeros(0, int)
        if is_shape.any():
            self.probes, sensors = self.structure.sensors(data.take(is_shape))
        before, after = (Measured(data.take(rows), sensors[rows[is_shape]], device) for rows in (intact, ~intact))
        self.reference = self._fitted(before, most, fit=not settings.matrices or bool(len(before.sensors)))
        self._pair(before, after)

    def _fitted(self, before: Measured, most: int, *, fit: bool) -> Reference:
        theta, count = self.structure.centre, most + most // 4 * bool(len(before.listed))
        if fit:
            probes = (
                self.probes[: before.sensors.max() + 1] if self.probes is not None and before.sensors.size else None
            )
            solutions, reference = first_fit(self.structure, before, probes)
            theta, count = solutions.theta[0], max(count, len(reference.values) - 4)
            del reference  # one factorisation at a time
        with stage("Computing the modes"):
            reference = Reference.at(self.structure, theta, count + _FURTHER_MODES)
        if len(reference.values) < most:
            raise InputError(f"the structure has only {len(reference.values)} modes, and the data have more.")
        return reference

    def _pair(self, before: Measured, after: Measured) -> None:
        values, self.cluster = self.reference.values, clusters(self.reference.values)
        self.shapes = np.zeros((0, len(values))) if self.probes is None else self.probes @ self.reference.shapes
        logs = np.log(values) / 2 - np.log(2 * np.pi)
        shifts = np.log(level_of(before, values)) / 2 + np.linspace(-0.1, 0.1, 41)
        self.before = _paired(before, logs, self.shapes, np.append(shifts, 0), self.cluster)
        measured = self.before.averaged()["log"]
        if measured.empty:
            raise InputError("no intact frequency could be paired with a computed mode. Give their mode numbers.")
        residuals = measured - logs[measured.index]
        self.misfit = residuals - residuals.median()
        self.logs = logs + residuals.median()
        """ln F (modes,) of the intact structure: as measured, or else as computed."""
        self.logs[measured.index] = measured
        self.after = _paired(after, self.logs, self.shapes, np.linspace(-0.2, 0.04, 49), self.cluster)


def _count(rows: Table) -> int:
    """How many modes one state's rows reach at least."""
    is_shape, mode = rows["quantity"] == "mode_shape", rows["mode"]
    numbered = mode[~np.isnan(mode) & ~np.isin(mode, mode[is_shape])]
    return int(max(numbered.max(initial=0), np.isnan(mode).sum() + len({*mode[is_shape], *numbered})))
