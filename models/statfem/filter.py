"""The filter of one case on one record, as a function of the hyperparameters."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.likelihoods.noise import Noise
from zoo.model import Draws
from zoo.statespace import moments, verlet
from zoo.statespace.belief import Belief, Rows, Sweep, sweep
from zoo.statespace.ensemble import Ensemble
from zoo.statespace.kalman import Gaussian
from zoo.statespace.lowrank import LowRank
from zoo.statespace.system import System

from .case import Case
from .clock import is_late, unrounded
from .offsets import MOST_SENSORS, Offsets
from .records import MeasuredForce, SensorBank, force_rows, sensor_notes

MOST_STEPS = 20_000_000
_MOST_MEMBER_NUMBERS = 100_000_000
# Small states are filtered for many hyperparameters at once, which costs hardly more than for one.
_LARGEST_BATCHED = 100
_LONGEST_HISTORY = 50
_DERIVATIVES = {"velocity": 1, "acceleration": 2}


@dataclass(frozen=True)
class Checkpoint:
    """A belief's tensors at `time`, after the first `rows` observations. Without any, the prior."""

    time: float
    rows: int = 0
    tensors: Mapping[str, Tensor] = field(default_factory=dict)


class Filter:
    """The structure is at rest at the time of `origin`. An oscillator that no force drives is in free decay instead:
    its state is unknown then. `system` counts time from there, so that a late clock costs no digits.

    Hyperparameters are "sigma_f", and as they apply "force_correlation_length" and "noise_QUANTITY".
    `earlier` is the origin of a run on a part of these rows.
    """

    def __init__(self, case: Case, data: Table, earlier: float | None = None) -> None:
        self.case, self.settings, self.offsets = case, case.settings, Offsets.restore()
        given, data = data["t"], unrounded(data, case.axes)
        self.rounding = np.abs(data["t"] - given)
        self.observations = data.take(data["quantity"] != "force")
        data.refuse(np.full(len(data), not len(self.observations)), "there are only forces, and no measured motion.")
        self.bank = SensorBank(case)
        self.rows = self.bank.rows(self.observations, sensor_notes(self.observations, case.axes))
        data.require_one_specimen()
        self.forces = force_rows(data)
        self.decays = not case.axes and not len(self.forces) and not self.settings.force
        self.origin = Checkpoint(self._start_time(np.append(given, data["t"]), earlier))
        self.system = self.loaded(self.forces.take(np.zeros(len(self.forces), bool)))
        self.check_times(data)
        longest = self.origin.time + _LONGEST_HISTORY * max(self.rows.time.max() - self.origin.time, case.period)
        if (self.settings.duration or 0) > max(longest, 0):
            raise InputError(
                f"duration = {self.settings.duration:g} s is far past the record: the limit is {longest:.3g} s."
            )
        self.members = self.seed = 0
        if self.settings.integrator == "ode" and case.rank:
            raise InputError("integrator = ode needs the full filter: leave rank unset, and use a smaller mesh.")
        self.prior_root = case.material_root()
        self.noise = Noise(self.observations["sigma"], self.observations["quantity"], case.device)

    def _start_time(self, times: np.ndarray, earlier: float | None) -> float:
        first = float(times.min())
        if (start := self.settings.start_time) is not None:
            # A time that was rounded may truly lie a little before the one that the user read from the table.
            return first if start - self.rounding.max() <= first < start else float(start)
        if self.decays:
            return first
        if self.settings.force and not len(self.forces):  # the default load has its phase from t = 0
            return 0.0
        if earlier is not None:
            return min(earlier, first)
        # A structure that noise alone drives was moving before its record began.
        return first - (0 if len(self.forces) else float(np.ptp(times))) if is_late(times) else 0.0

    def candidates(self) -> Offsets:
        """Every offset and drift that the records can show. There are none if the sensors are too many."""
        static = ~np.isin(self.observations["quantity"], list(_DERIVATIVES))
        found = Offsets.candidates(self.rows, self.observations["value"], static)
        return found if len(found) <= 2 * MOST_SENSORS else Offsets.restore()

    def with_offsets(self, offsets: Offsets) -> "Filter":
        other = copy.copy(self)
        other.offsets = offsets
        other.system = other.loaded(self.forces.take(np.zeros(len(self.forces), bool)))
        return other

    def offset_names(self) -> list[str]:
        """Such as "offset_strain[x=4]"."""
        keys, names = list(self.bank.keys), []
        for sensor, drifts in zip(self.offsets.sensor, self.offsets.drifts, strict=True):
            quantity, position, note = keys[sensor]
            axes = [f"{axis}={value:.12g}" for axis, value in zip(self.case.axes, position, strict=True)]
            where = " ".join([*axes, note]).strip()
            names.append(f"{'drift' if drifts else 'offset'}_{quantity}" + f"[{where}]" * bool(where))
        return names

    def centred(self) -> np.ndarray:
        """The observed values (rows,), less the centres of their offsets' priors."""
        return np.asarray(self.observations["value"] - self.offsets.at(self.rows))

    def constants(self, belief: Belief) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        """The mean and a root of the covariance, of κ and of the offsets' b."""
        (mean, root), points = belief.material(), len(self.prior_root)
        return (mean[:points], root[:points]), (mean[points:], root[points:])

    def loaded(self, later: Table) -> System:
        """The system with further force rows. Without measured ones, the default load acts until they begin."""
        if not len(self.forces) + len(later):
            return self.case.system(None, len(self.offsets))
        measured = MeasuredForce(self.forces + later, self.origin.time, self.case.device)

        def switched(time: Tensor, span: float) -> Tensor:
            return self.case.force(time) * (time < measured.times[0]) + measured(time, span)

        system = self.case.system(measured if len(self.forces) else switched, len(self.offsets))
        if self.settings.integrator == "ode":  # it samples the force, and must not step over a row
            return replace(system, longest_step=min(system.longest_step, float(measured.times.diff().min()) / 10))
        return system

    def check_times(self, table: Table) -> None:
        start = self.origin.time
        cause = "the first observation of this free decay" if self.decays else "when the structure is at rest"
        motion = table["quantity"] != "force"
        early = (table["t"] < start) & (motion | (np.nan_to_num(table["value"]) != 0))
        cure = "" if self.decays else " If the test began earlier, set start_time."
        table.refuse(early, f"t = {{t:.15g}} s lies before t = {start:.15g} s, {cause}.{cure}")
        step = (
            1e6
            * self.system.longest_step
            / self.system.steps(1e6 * self.system.longest_step, self.system.mass.new_ones(1))
        )
        far = f"t = {{t:g}} s is more than {MOST_STEPS:,} steps of {step:.3g} s from the start. Is t in seconds?"
        far += " If the clock did not start with the test, set start_time." * (start == 0)
        table.refuse(motion & (table["t"] - start > MOST_STEPS * step), far)

    def use_ensemble(self, members: int, seed: int = 0) -> None:
        if members and self.settings.integrator == "ode":
            raise InputError("enkf steps each member with the Verlet scheme, so it takes no integrator = ode.")
        if members * self.system.strain.shape[0] > _MOST_MEMBER_NUMBERS:
            raise InputError(f"{members} members of this mesh do not fit in memory. Lower enkf.members.")
        self.members, self.seed = members, seed

    @property
    def batched(self) -> bool:
        return not (self.members or self.case.rank) and 3 * len(self.case.mass) <= _LARGEST_BATCHED

    def amplitude(self) -> float:
        """Roughly the largest displacement in m, from whatever was measured."""
        omega = 2 * math.pi / self.case.period
        quantities = self.observations["quantity"]
        scale = [
            self.case.size if name.startswith("strain") else omega ** -_DERIVATIVES.get(name, 0) for name in quantities
        ]
        return float(np.abs(self.centred() * scale).max())

    def sigma(self, hyper: Draws) -> Tensor:
        """The noise's sd (..., rows)."""
        return self.noise.sigma(self.noise.levels(hyper))

    def run(
        self,
        hyper: Draws,
        start: Checkpoint,
        asked: Rows | None = None,
        *,
        lag: int = 0,
        upto: float = math.inf,
        system: System | None = None,
    ) -> tuple[Belief, Sweep]:
        """Filter the observations that follow `start`, up to the time `upto`. `system` is under another load.

        The sweep's observed readings are `centred`.
        """
        system = system or self.system
        root = hyper["sigma_f"][..., None, None] * self.case.force_root(hyper.get("force_correlation_length"))
        belief = self._belief(system, root, start.tensors)
        chosen = np.flatnonzero((np.arange(len(self.rows.time)) >= start.rows) & (self.rows.time <= upto))
        origin, sigma = self.origin.time, self.sigma(hyper)[..., torch.as_tensor(chosen, device=root.device)]
        rows, values = Rows(self.rows.time[chosen] - origin, self.rows.sensor[chosen]), self.centred()[chosen]
        asked = asked and Rows(asked.time - origin, asked.sensor)
        sensors = self.offsets.attach(self.bank.sensors(), origin)
        return belief, sweep(belief, start.time - origin, sensors, rows, root.new_tensor(values), sigma, asked, lag)

    def centred_on(self, kappa: Tensor) -> Checkpoint:
        """The prior, moved to the mean κ (points,)."""
        mean = torch.nn.functional.pad(kappa, (2 * len(self.case.mass), len(self.offsets)))
        return Checkpoint(self.origin.time, 0, {"mean": mean[:, None]})

    def given_material(self, kappa: Tensor) -> Checkpoint:
        """The oscillator's prior for a batch of filters, each of which knows its κ (batch,)."""
        factor, row = self._prior_factor(), 2
        factor[row] = 0
        mean = factor.new_zeros(len(kappa), len(factor), 1)
        mean[:, row, 0] = kappa
        return Checkpoint(self.origin.time, 0, {"mean": mean, "covariance": factor @ factor.T})

    def _prior_factor(self) -> Tensor:
        """A root of the state's covariance at the origin."""
        material = self.prior_root * float(self.settings.update_material)
        factor = torch.block_diag(material, material.new_ones(len(self.offsets)).diag())
        factor = torch.nn.functional.pad(factor, (0, 0, 2 * len(self.case.mass), 0))
        if self.decays:
            spread = 3 * self.amplitude() * factor.new_tensor([[1, 0], [0, 2 * math.pi / self.case.period]])
            factor = torch.cat([factor, torch.nn.functional.pad(spread, (0, 0, 0, len(factor) - 2))], 1)
        return factor

    def _belief(self, system: System, root: Tensor, saved: Mapping[str, Tensor]) -> Belief:
        factor = self._prior_factor()
        mean = saved.get("mean", torch.zeros_like(factor[:, :1]))
        if self.members:
            normal = np.random.default_rng(self.seed).standard_normal((factor.shape[1], self.members))
            return Ensemble(
                system,
                root,
                saved.get("members", factor @ factor.new_tensor(normal - normal.mean(1, keepdims=True))),
                self.seed,
            )
        if self.case.rank:
            return LowRank(
                system, root, saved.get("columns", torch.cat([mean, factor], 1)), factor.shape[1], self.case.rank
            )
        integrator = (moments if self.settings.integrator == "ode" else verlet).transitions
        return Gaussian(system, root, mean, saved.get("covariance", factor @ factor.T), integrator)
