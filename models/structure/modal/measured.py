"""A table of frequencies and shapes, and its likelihood given computed modes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding
from zoo.likelihoods.pairing import MeasuredShapes, PeakList, ShapeFit, log_matches
from zoo.likelihoods.shapes import Shapes

# No model of a real specimen is better than this, relatively.
FLOOR = 2e-4
# One row in a hundred may be anywhere within a factor of 20. It takes a few rows to outvote one.
_LOG_OUTLIER, _FEWEST_VOTES = math.log(0.01 / 3), 4
# Modes further apart than this, relatively, keep their identity however poor the model is.
_WIDEST_MIXING = 0.005


@dataclass(frozen=True)
class Computed:
    """ln F (..., modes) of frequencies in Hz, the relative `variance` (modes,) of their own error, and the `shapes`
    (..., sensors, modes)."""

    logs: Tensor
    variance: Tensor
    shapes: Tensor | None = None


@dataclass(frozen=True)
class Misfit:
    """Relative sds (...) beyond the stated sigma, how much of other modes a shape holds, and the share of modes that
    a list without numbers misses. errors: a root (..., sensors, patches) of the shapes' correlated noise."""

    frequency: Tensor
    mode_shape: Tensor | None = None
    leak: Tensor | None = None
    missed: Tensor | None = None
    errors: Tensor | None = None


@dataclass
class Pairing:
    """parts: frequency rows, and the probability (..., rows, modes) that each is a measurement of each mode. What
    is lacking to 1 is that of an outlier. weights: (..., shapes, candidates), the same for the shapes' `fit`."""

    log_likelihood: Tensor
    parts: list[tuple[np.ndarray, Tensor]] = field(default_factory=list)
    fit: ShapeFit | None = None
    weights: Tensor | None = None

    @property
    def frequencies(self) -> Tensor:
        """The probabilities (..., frequency rows, modes), in the table's order."""
        order = np.argsort(np.concatenate([rows for rows, _ in self.parts]))
        return torch.cat([pairs for _, pairs in self.parts], -2)[..., order, :]


class Measured:
    """Frequencies come in three kinds. One with a shape is paired together with it, one with a number alone is that
    mode, and the others are a `PeakList`. Each has the variance σ² + η² + that of the model, and may be an outlier.

    sensors: the sensor of each shape row. left_out: (shape rows,), those that are not fitted.
    weight: the power to which the shapes' likelihood is raised.
    """

    def __init__(
        self,
        data: Table,
        sensors: np.ndarray,
        device: torch.device,
        left_out: np.ndarray | None = None,
        weight: float = 1.0,
    ) -> None:
        self.data, self.sensors, self._device, self.weight = data, sensors, device, weight
        self.is_shape = data["quantity"] == "mode_shape"
        self.left_out = np.zeros(len(sensors), bool) if left_out is None else left_out
        value, sigma, mode = (data[name][~self.is_shape] for name in ("value", "sigma", "mode"))
        self.numbers, self.logs = mode, self._tensor(np.log(value))
        self.stated = self._tensor(np.nan_to_num(sigma / value) ** 2 + FLOOR**2)
        tied = np.isin(mode, data["mode"][self.is_shape])
        self.tied, self.numbered = np.flatnonzero(tied), np.flatnonzero(~tied & ~np.isnan(mode))
        self.listed = np.flatnonzero(np.isnan(mode))[np.argsort(value[np.isnan(mode)], kind="stable")]
        self._peaks = PeakList(np.log(value[self.listed])) if len(self.listed) else None
        self._outlier = self._tensor(_LOG_OUTLIER if len(value) >= _FEWEST_VOTES else -1e6)
        self._mode = torch.as_tensor(mode[self.numbered].astype(int) - 1, device=device)
        self._rows = {
            name: (self.logs[rows], self.stated[rows])
            for name in ("tied", "numbered", "listed")
            for rows in [getattr(self, name)]
        }
        self._constant = -float(np.log(value).sum())
        self.shape_numbers, self.remarks = np.zeros(0), list[Finding]()
        if len(sensors):
            self._group_shapes()

    def revised(self, left_out: np.ndarray, weight: float) -> "Measured":
        return Measured(self.data, self.sensors, self._device, left_out, weight)

    def _tensor(self, values: np.ndarray | float) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self._device)

    def _group_shapes(self) -> None:
        keys = np.zeros(len(self.data))
        keys[self.is_shape] = self.sensors
        groups = Shapes(self.data, self._device, keys)
        self.shape_numbers, self.shape_of_row = groups.modes, groups.of_row.copy()
        self.remarks = groups.check()
        values, sigma, used = np.zeros((3, groups.count, self.sensors.max() + 1))
        where = self.shape_of_row, self.sensors
        used[where] = ~self.left_out
        values[where], sigma[where] = (np.nan_to_num(self.data[name][self.is_shape]) for name in ("value", "sigma"))
        self.sizes = np.sqrt((used * values**2).sum(1) / used.sum(1))
        self.shapes = MeasuredShapes(self._tensor(used * values / self.sizes[:, None]), self._tensor(used))
        self.shape_stated = self._tensor((sigma / self.sizes[:, None]) ** 2 + FLOOR**2)
        self._constant -= float(used.sum(1) @ np.log(self.sizes))
        # A mode's frequencies go with the first measurement of its shape.
        self.shape_of_tied = (self.numbers[self.tied, None] == self.shape_numbers).argmax(1)
        self._owners = self._tensor(np.eye(groups.count)[self.shape_of_tied].T)

    @property
    def fewest_modes(self) -> int:
        """How many must be computed at least."""
        counted = len(set(self.shape_numbers)) + len(self.listed) + len(set(self.numbers[self.numbered]))
        return int(max(counted, self.numbers[self.numbered].max(initial=0)))

    def _matches(self, kind: str, computed: Computed, misfit: Misfit) -> Tensor:
        logs, stated = self._rows[kind]
        variance = stated[:, None] + computed.variance + misfit.frequency.square()[..., None, None]
        return log_matches(logs, computed.logs, variance)

    def __call__(self, computed: Computed, misfit: Misfit) -> Pairing:
        pairing = Pairing(self._constant + 0 * misfit.frequency)
        modes = torch.arange(computed.logs.shape[-1], device=self._device)
        if len(self.numbered):
            logs, stated = self._rows["numbered"]
            variance = stated + computed.variance[self._mode] + misfit.frequency.square()[..., None]
            own = log_matches(
                logs.new_zeros(1), computed.logs.index_select(-1, self._mode) - logs, variance[..., None, :]
            )[..., 0, :]
            either = torch.logaddexp(own, self._outlier)
            pairing.log_likelihood = pairing.log_likelihood + either.sum(-1)
            pairing.parts.append((self.numbered, (own - either).exp()[..., None] * (self._mode[:, None] == modes)))
        if self._peaks is not None:
            assert misfit.missed is not None
            matches = self._matches("listed", computed, misfit)
            if len(self.numbered):
                matches = matches - 1e3 * (self._mode[:, None] == modes).any(0)
            total, pairs = self._peaks(matches, misfit.missed)
            pairing.log_likelihood = pairing.log_likelihood + total
            pairing.parts.append((self.listed, pairs))
        if len(self.sensors):
            self._pair_shapes(pairing, computed, misfit, modes)
        return pairing

    def shape_variance(self, misfit: Misfit) -> Tensor:
        assert misfit.mode_shape is not None
        variance = self.shape_stated + misfit.mode_shape.square()[..., None, None]
        return variance if misfit.errors is None else variance + misfit.errors.square().sum(-1)[..., None, :]

    def _pair_shapes(self, pairing: Pairing, computed: Computed, misfit: Misfit, modes: Tensor) -> None:
        assert computed.shapes is not None
        assert misfit.leak is not None
        own = self._matches("tied", computed, misfit)
        either = torch.logaddexp(own, self._outlier)
        hints = self._owners @ either
        width = (1 / (misfit.frequency**-2 + _WIDEST_MIXING**-2) + (computed.variance.mean() + FLOOR**2)).sqrt()
        independent = self.shape_variance(replace(misfit, errors=None))
        fit = self.shapes(computed.shapes, computed.logs, width, misfit.leak, independent, hints, misfit.errors)
        scores = self.weight * fit.log_likelihood + hints.gather(-1, fit.candidates)
        pairing.log_likelihood = pairing.log_likelihood + scores.logsumexp(-1).sum(-1)
        pairing.fit, pairing.weights = fit, scores.softmax(-1)
        of_modes = (pairing.weights[..., None] * (fit.candidates[..., None] == modes)).sum(-2)
        pairing.parts.append((self.tied, self._owners.T @ of_modes * (own - either).exp()))
