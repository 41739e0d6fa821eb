"""The filter of one case on one record, as a function of the hyperparameters."""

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
from .records import MeasuredForce, SensorBank, force_rows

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
    """The structure is at rest at t = 0. An oscillator that no force drives is in free decay instead: its state is
    unknown at the first observation.

    Hyperparameters are "sigma_f", and as they apply "force_correlation_length" and "noise_QUANTITY".
    """

    def __init__(self, case: Case, data: Table) -> None:
        self.case, self.settings = case, case.settings
        self.observations = data.take(data["quantity"] != "force")
        data.refuse(np.full(len(data), not len(self.observations)), "there are only forces, and no measured motion.")
        self.bank = SensorBank(case)
        self.rows = self.bank.rows(self.observations)
        data.require_one_specimen()
        self.forces = force_rows(data)
        early = "this force acts before t = 0, when the structure is at rest. Shift all the times."
        self.forces.refuse((self.forces["t"] < 0) & (self.forces["value"] != 0), early)
        self.system = self.loaded(self.forces.take(np.zeros(len(self.forces), bool)))
        self.decays = not case.axes and not len(self.forces) and not self.settings.force
        self.origin = Checkpoint(float(self.rows.time.min()) if self.decays else 0.0)
        self.check_times(self.observations)
        longest = self.origin.time + _LONGEST_HISTORY * max(self.rows.time.max() - self.origin.time, case.period)
        if (self.settings.duration or 0) > max(longest, 0):
            raise InputError(
                f"duration = {self.settings.duration:g} s is far past the record: the limit is {longest:.3g} s."
            )
        self.members = 0
        if self.settings.integrator == "ode" and case.rank:
            raise InputError("integrator = ode needs the full filter: leave rank unset, and use a smaller mesh.")
        self.prior_root = case.material_root()
        self._values = self.prior_root.new_tensor(self.observations["value"])
        self.noise = Noise(self.observations["sigma"], self.observations["quantity"], case.device)

    def loaded(self, later: Table) -> System:
        """The system with further force rows. Without measured ones, the default load acts until they begin."""
        if not len(self.forces) + len(later):
            return self.case.system()
        measured = MeasuredForce(self.forces + later, self.case.device)

        def switched(time: Tensor, span: float) -> Tensor:
            return self.case.force(time) * (time < measured.times[0]) + measured(time, span)

        system = self.case.system(measured if len(self.forces) else switched)
        if self.settings.integrator == "ode":  # it samples the force, and must not step over a row
            return replace(system, longest_step=min(system.longest_step, float(measured.times.diff().min()) / 10))
        return system

    def check_times(self, table: Table) -> None:
        start = self.origin.time
        cause = "the first observation of this free decay" if self.decays else "when the structure is at rest"
        motion = table["quantity"] != "force"
        table.refuse(motion & (table["t"] < start), f"t = {{t:g}} s lies before t = {start:g} s, {cause}.")
        step = (
            1e6
            * self.system.longest_step
            / self.system.steps(1e6 * self.system.longest_step, self.system.mass.new_ones(1))
        )
        far = f"t = {{t:g}} s is more than {MOST_STEPS:,} steps of {step:.3g} s from the start. Is t in seconds?"
        table.refuse(motion & (table["t"] - start > MOST_STEPS * step), far)

    def use_ensemble(self, members: int) -> None:
        if members and self.settings.integrator == "ode":
            raise InputError("enkf steps each member with the Verlet scheme, so it takes no integrator = ode.")
        if members * self.system.strain.shape[0] > _MOST_MEMBER_NUMBERS:
            raise InputError(f"{members} members of this mesh do not fit in memory. Lower enkf.members.")
        self.members = members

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
        return float(np.abs(self.observations["value"] * scale).max())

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
        """Filter the observations that follow `start`, up to the time `upto`. `system` is under another load."""
        system = system or self.system
        root = hyper["sigma_f"][..., None, None] * self.case.force_root(hyper.get("force_correlation_length"))
        belief = self._belief(system, root, start.tensors)
        chosen = np.flatnonzero((np.arange(len(self.rows.time)) >= start.rows) & (self.rows.time <= upto))
        rows, index = (
            Rows(self.rows.time[chosen], self.rows.sensor[chosen]),
            torch.as_tensor(chosen, device=root.device),
        )
        sigma = self.sigma(hyper)[..., index]
        return belief, sweep(belief, start.time, self.bank.sensors(), rows, self._values[index], sigma, asked, lag)

    def _belief(self, system: System, root: Tensor, saved: Mapping[str, Tensor]) -> Belief:
        material = self.prior_root * float(self.settings.update_material)
        factor = torch.nn.functional.pad(material, (0, 0, 2 * len(system.mass), 0))
        if self.decays:
            spread = 3 * self.amplitude() * factor.new_tensor([[1, 0], [0, 2 * math.pi / self.case.period], [0, 0]])
            factor = torch.cat([factor, spread], 1)
        mean = torch.zeros_like(factor[:, :1])
        if self.members:
            normal = np.random.default_rng(0).standard_normal((factor.shape[1], self.members))
            return Ensemble(
                system,
                root,
                saved.get("members", factor @ factor.new_tensor(normal - normal.mean(1, keepdims=True))),
                0,
            )
        if self.case.rank:
            return LowRank(
                system, root, saved.get("columns", torch.cat([mean, factor], 1)), factor.shape[1], self.case.rank
            )
        integrator = (moments if self.settings.integrator == "ode" else verlet).transitions
        return Gaussian(system, root, saved.get("mean", mean), saved.get("covariance", factor @ factor.T), integrator)
