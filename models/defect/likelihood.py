"""How probable the measurements are, given how a defect changes them.

A row is base + change + noise. Its base is the same measurement on the intact plate where there is one, and otherwise
the computed value, whose larger error then counts as noise.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.data.states import is_intact
from zoo.data.table import Table
from zoo.likelihoods.noise import HeavyTails, without_common_error

from .cards import DefectSettings

# The fast models' errors against the 3D solid, as the study defect-location measures them. Those of a change are
# relative to it. Those of the intact plate, and the usual noise, are relative to a frequency, to a receiver's root
# mean square velocity, or to the burst's period.
_CHANGE_ERROR = {"frequency": 0.05, "velocity": 0.25, "arrival_time": 0.3}
INTACT_ERROR = {"frequency": 0.001, "velocity": 0.2, "arrival_time": 0.05}
_USUAL_NOISE = {"frequency": 3e-4, "velocity": 0.03, "arrival_time": 0.01}
# The sd of a factor on all computed frequencies, for an inexact modulus, and of one on the scattered waves.
LEVEL_ERROR, _STRENGTH_ERROR = 0.03, 0.2
_POSITION = {"frequency": ["mode"], "velocity": ["x", "y"], "arrival_time": ["x", "y"]}


def keys(rows: Table, *, timed: bool = True) -> np.ndarray:
    """Equal for rows that measure the same thing; if not `timed`, for those of one mode or receiver."""
    needs = _POSITION | ({"velocity": ["x", "y", "t"]} if timed else {})
    cells = rows.frame[["quantity", "mode", "x", "y", "t"]].to_dict("records")
    return np.array([" ".join([row["quantity"], *(f"{row[n]:.7g}" for n in needs[row["quantity"]])]) for row in cells])


def baseline(data: Table, rows: Table) -> pd.DataFrame:
    """For each of `rows`: the mean `value` of the intact plate's rows in `data`, NaN if none, and their `count`.

    `variance` is that of their mean.
    """
    intact = data.take(is_intact(data))
    groups = intact.frame.assign(variance=intact["sigma"] ** 2).groupby(keys(intact))
    table = groups.agg(value=("value", "mean"), variance=("variance", "mean"), count=("value", "size"))
    return table.assign(variance=table["variance"] / table["count"]).reindex(keys(rows)).astype(float)


@dataclass(frozen=True, eq=False)
class Misfit:
    """The `rows` of one quantity: target = gain change + a (level + strength gain change) + noise, in units of `sd`.

    a is standard normal and integrated out. If the noise is `inferred`, so is a factor on it, which makes the
    residuals a multivariate t of `worth` independent ones. A `robust` quantity has an independent t for each row.
    """

    rows: Tensor
    target: Tensor
    sd: Tensor
    gain: float
    level: Tensor
    strength: float
    inferred: bool
    robust: bool
    worth: float

    def parts(self, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals (..., rows) at the most probable a, that a (..., 1), and its precision (..., 1)."""
        own = change.index_select(-1, self.rows) * (self.gain / self.sd)
        return without_common_error(self.target - own, self.level + self.strength * own)

    @property
    def _tails(self) -> HeavyTails:
        return HeavyTails(self.worth if self.inferred else 1)

    def residuals(self, change: Tensor) -> Tensor:
        """(..., rows + 2), whose sum of squares is −2 log likelihood up to a constant."""
        residuals, best, precision = self.parts(change)
        if self.robust and not self.inferred:
            residuals = residuals * self._tails.softening(residuals.square())
        residuals = torch.cat([residuals, best], -1)
        if self.inferred:
            residuals = residuals * self._tails.softening(residuals.square().sum(-1, keepdim=True))
        return torch.cat([residuals, (precision.log() + 1).sqrt()], -1)

    def noise(self, change: Tensor) -> Tensor:
        """The factor (..., 1) on `sd` that the residuals suggest; 1 unless it is inferred."""
        residuals, best, _ = self.parts(change)
        squares = residuals.square().sum(-1, keepdim=True) + best.square()
        return self._tails.scale(squares) if self.inferred else torch.ones_like(best)

    def standard_noise(self, draws: int) -> Tensor:
        """Random noise (draws, rows) in units of `sd`."""
        noise = self.sd.new_empty(draws, len(self.sd))
        return self._tails.sample(noise) if self.robust and not self.inferred else noise.normal_()

    def constant(self) -> float:
        """What `residuals` leave out of the log likelihood."""
        count = len(self.sd)
        normal = 0.5 - float(self.sd.log().sum()) - count / 2 * math.log(2 * math.pi)
        return normal + (1 if self.inferred else count * self.robust) * self._tails.log_normaliser


class Likelihood:
    """Of the `rows` of `data` that were measured with the defect, where `intact` (rows,) is computed without it.

    `gain` takes computed velocities to the data's scale, and `mismatch` is the relative error that it leaves.
    """

    def __init__(self, settings: DefectSettings, data: Table, rows: Table, intact: Tensor) -> None:
        before, computed, quantity = baseline(data, rows), intact.cpu().numpy(), rows["quantity"]
        self.paired = before["value"].notna().to_numpy()
        undamaged = np.where(self.paired, before["value"], rows["value"])
        self.gain, self.mismatch = 1.0, math.nan
        if (sampled := quantity == "velocity").any():
            measured, model = undamaged[sampled], computed[sampled]
            rows.refuse(sampled & (not measured.any() or not model.any()), "every velocity is zero, or at t = 0.")
            self.gain = float(measured @ model / (model @ model))
            self.mismatch = float(np.linalg.norm(measured - self.gain * model) / np.linalg.norm(measured))
        base = np.where(self.paired, before["value"], np.where(sampled, self.gain, 1) * computed)
        frame = rows.frame.assign(
            base=base,
            paired=self.paired,
            position=keys(rows, timed=False),
            # Rows that share a baseline share its noise, which therefore does not average out.
            base_variance=before["variance"].fillna(0).to_numpy() * _counts(keys(rows)),
            base_share=(1 / before["count"]).fillna(0).to_numpy() * _counts(keys(rows)),
        )
        self.misfits = {str(name): self._misfit(settings, part, intact) for name, part in frame.groupby("quantity")}
        self._constant = sum(one.constant() for one in self.misfits.values())

    def _misfit(self, settings: DefectSettings, part: pd.DataFrame, like: Tensor) -> Misfit:
        quantity, inferred = part["quantity"].iloc[0], bool(part["sigma"].isna().any())
        target, positions = part["value"] - part["base"], part["position"]
        # The model's error is the same in `repeats` rows of one position.
        size, repeats, period = part["base"], _counts(positions.to_numpy()), 1 / (settings.burst_frequency or 1)
        if quantity == "arrival_time":
            size = 0 * size + period
        elif quantity == "velocity":
            size = np.sqrt((part["base"] ** 2).groupby(positions).transform("mean") + 0.01 * (part["base"] ** 2).mean())
            span = part["t"].groupby(positions).transform(np.ptp)
            repeats = np.maximum(1, repeats / (1 + 3 * span / (settings.cycles * period)))  # twice the bandwidth
        usual = (_USUAL_NOISE[quantity] * size) ** 2 * (1 + part["base_share"])
        noise = usual if inferred else part["sigma"] ** 2 + part["base_variance"]
        # A change's error goes with the change at its own position and with that at all.
        scale = part["base"] if quantity == "frequency" else 1
        own = np.sqrt((((target**2 - noise) / scale**2).groupby(positions).transform("mean")).clip(lower=0))
        change_error = _CHANGE_ERROR[quantity] * scale * np.hypot(own, own[part["paired"]].mean())
        error = settings.allowance * np.where(part["paired"], change_error, INTACT_ERROR[quantity] * size)
        # An inferred noise may be as correlated as that error.
        widened = repeats if inferred and quantity == "velocity" else np.ones(len(part))
        sd = np.sqrt(noise * widened + repeats * error**2)
        level = LEVEL_ERROR * part["base"] * ~part["paired"] * (quantity == "frequency")
        return Misfit(
            torch.as_tensor(part.index.to_numpy(copy=True), device=like.device),
            like.new_tensor(np.array(target / sd)),
            like.new_tensor(np.array(sd)),
            self.gain if quantity == "velocity" else 1.0,
            like.new_tensor(np.array(level / sd)),
            _STRENGTH_ERROR if quantity == "velocity" else 0.0,
            inferred,
            quantity == "arrival_time",
            float(np.sum(1 / widened)),
        )

    def residuals(self, change: Tensor) -> Tensor:
        return torch.cat([one.residuals(change) for one in self.misfits.values()], -1)

    def __call__(self, change: Tensor) -> Tensor:
        """The log likelihood (...,) of changes (..., rows)."""
        return self._constant - self.residuals(change).square().sum(-1) / 2

    def weights(self) -> Tensor:
        """(rows,): what takes a change into units of its noise."""
        parts = list(self.misfits.values())
        return torch.cat([one.gain / one.sd for one in parts])[torch.cat([one.rows for one in parts]).argsort()]


def _counts(names: np.ndarray) -> np.ndarray:
    _, index, counts = np.unique(names, return_inverse=True, return_counts=True)
    return counts[index]
