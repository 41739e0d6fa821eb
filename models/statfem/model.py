"""The Pyro model that the three cases share: hyperparameters, with the state and the material integrated out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from zoo.card import Card
from zoo.charts import Chart
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding, judge
from zoo.model import Draws, Field, Predictive, Simulation, StateSpaceModel
from zoo.numerics import stratified
from zoo.statespace.belief import Belief

from . import charts, checks, truth
from .case import Case
from .filter import Checkpoint, Filter
from .hyperparameters import Hyperparameters
from .records import force_rows

_ANCHORS = 3
_CHECKED_DRAWS = 4


@dataclass(frozen=True)
class _Anchor:
    """A whole pass at one value of the hyperparameters. `observed` is `Sweep.observed` for every observation."""

    hyper: dict[str, Tensor]
    belief: Belief
    observed: Tensor

    @cached_property
    def material(self) -> tuple[Tensor, Tensor]:
        return self.belief.material()


def _part(saved: Draws, name: str) -> dict[str, Tensor]:
    return {key.partition("/")[2]: value for key, value in saved.items() if key.startswith(f"{name}/")}


class StatFem(StateSpaceModel):
    """p(θ | y) ∝ p(θ) Π_n N(y_n; ŷ_n(θ), S_n(θ)), with the forecasts ŷ_n and S_n of the augmented filter.

    The material and the motion are drawn from the filter's Gaussian. It changes slowly with θ, so each draw takes
    that of the nearest of three passes that span the posterior.
    """

    card: ClassVar[Card]
    case_class: ClassVar[type[Case]]

    def __init__(self, settings: Any, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self.filter = Filter(self.case_class(settings, device), data)
        for position in self.filter.case.probes():
            self.filter.bank.add("displacement", position, "setting probes")
        self.hyperparameters = Hyperparameters(self.filter)
        self._saved, self._start, self._calibrates = dict(saved or {}), self.filter.origin, False
        self._anchors: list[_Anchor] = []
        self.filter.use_ensemble(int(self._saved.get("members", 0)))
        forces, case = self.filter.forces, self.filter.case
        if self._saved and not self._saved["measured_force"] and (settings.force or not case.axes):
            cause = "the run had no measured force, so this one would change its past. Start a new run."
            forces.refuse(np.ones(len(forces), bool), cause)
        self._unstated = [
            bool(self._saved["unstated"][index]) if self._saved else name not in settings.model_fields_set
            for index, name in enumerate(case.stated)
        ]

    def filtering(self, *, members: int, carry_on: bool) -> None:
        same = members == self.filter.members
        self.filter.use_ensemble(members)
        self._calibrates = True
        if carry_on and same and (checkpoint := self._checkpoint()):
            self._start, self.hyperparameters.fixed = checkpoint, _part(self._saved, "hyper")

    def _checkpoint(self) -> Checkpoint | None:
        """The saved belief, if all the rows since lie after it and leave the past as it was."""
        if "time" not in self._saved or set(_part(self._saved, "hyper")) != set(self.hyperparameters.names):
            return None
        time, rows = float(self._saved["time"]), int(self._saved["rows"])
        t, force = self.data["t"], self.data["quantity"] == "force"
        # The line from the last old force row to the first new one may reach back before the belief.
        old, new = (np.flatnonzero(force & side) for side in (np.arange(len(t)) < rows, np.arange(len(t)) >= rows))
        ends = [old[t[old].argmax()], new[t[new].argmin()]] if len(old) and len(new) else []
        joins_the_past = bool(ends) and t[ends[0]] < time and self.data["value"][ends].any()
        if (t[rows:] < time).any() or joins_the_past:
            return None
        return Checkpoint(time, int((~force[:rows]).sum()), _part(self._saved, "belief"))

    @property
    def _tabulated(self) -> bool:
        return self.settings.likelihood == "tabulated" and bool(self.hyperparameters.inferred)

    def __call__(self) -> None:
        hyper = self.hyperparameters.sample()
        if self._tabulated:
            self.factor("records", self.hyperparameters.table(self.hyperparameters.standard(hyper)))
        elif not self.hyperparameters.inferred:
            self.factor("records", self._passes({name: one[None] for name, one in hyper.items()})[0].observed[0].sum())
        elif self.filter.members or self.filter.case.rank:
            raise InputError("likelihood = direct needs the full Kalman filter, which alone has gradients.")
        else:
            self.factor("records", self.filter.run(hyper, self._start)[1].log_likelihood)

    def _centres(self, draws: Draws) -> list[dict[str, Tensor]]:
        """The geometric means of equal groups of draws along the posterior's longest axis."""
        names = self.hyperparameters.names
        logs = torch.stack([draws[name] for name in names], 1).log()
        if (logs == logs[0]).all():
            return [{name: draws[name][0] for name in names}]
        axis = torch.linalg.svd(logs - logs.mean(0), full_matrices=False).Vh[0]
        return [
            dict(zip(names, group.mean(0).exp(), strict=True))
            for group in logs[(logs @ axis).argsort()].chunk(_ANCHORS)
        ]

    def _passes(self, draws: Draws) -> list[_Anchor]:
        """Run once, for the first draws that are asked about."""
        if not self._anchors:
            for hyper in self._centres(draws):
                belief, sweep = self.filter.run(hyper, self._start)
                earlier = [self._saved["observed"]] if self._start.rows else []
                self._anchors.append(_Anchor(hyper, belief, torch.cat([*earlier, sweep.observed], -1)))
        return self._anchors

    def _mixed(self, draws: Draws, centres: list[dict[str, Tensor]], draw: Callable[[int, int], Tensor]) -> Tensor:
        """(draws, ...), where `draw(index, count)` serves those that are nearest to that centre."""
        gaps = [sum((draws[name] / value).log().square() for name, value in centre.items()) for centre in centres]
        nearest = torch.stack(gaps).argmin(0)  # type: ignore[arg-type]
        parts = [draw(index, count) for index, count in enumerate(nearest.bincount().tolist()) if count]
        return torch.cat(parts)[nearest.argsort(stable=True).argsort()]

    def _from_passes(self, draws: Draws, draw: Callable[[_Anchor, int], Tensor]) -> Tensor:
        anchors = self._passes(draws)
        return self._mixed(draws, [one.hyper for one in anchors], lambda index, count: draw(anchors[index], count))

    def _material(self, anchor: _Anchor) -> tuple[Tensor, Tensor]:
        mean, root = anchor.material
        return mean, root if self.settings.update_material else self.filter.prior_root

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        case = self.filter.case

        def mean_stiffness(anchor: _Anchor, count: int) -> Tensor:
            """A weighted sum of log-normals, taken as log-normal."""
            mean, root = self._material(anchor)
            parts = self.tensor(case.share) * (mean + root.square().sum(1) / 2).exp()
            variance = (parts @ root / parts.sum()).square().sum()[None]
            return case.centre * stratified.independent(parts.sum().log() - variance / 2, variance, count)[:, 0].exp()

        return case.parameters(self._from_passes(draws, mean_stiffness)) | {
            name: draws[name] for name in self.hyperparameters.names
        }

    def fields(self, draws: Draws) -> dict[str, Field]:
        return self.filter.case.fields(
            self._from_passes(draws, lambda one, count: stratified.correlated(*self._material(one), count))
        )

    def prior_fields(self, draws: Draws) -> dict[str, Field]:
        root = self.filter.prior_root
        return self.filter.case.fields(stratified.correlated(torch.zeros_like(root[:, 0]), root, len(draws["sigma_f"])))

    def predictive(self, draws: Draws) -> Predictive:
        """Each reading as the filter knew it just after taking it in. A force is an input, and has no noise."""
        motion = torch.as_tensor(self.data["quantity"] != "force", device=self.device)
        mean = self.observed().repeat(len(draws["sigma_f"]), 1)
        sigma = torch.full_like(mean, torch.nan)
        mean[:, motion] = self._from_passes(
            draws, lambda one, count: stratified.independent(one.observed[2], one.observed[3], count)
        )
        sigma[:, motion] = self.filter.sigma(draws)
        return Predictive.normal(mean, sigma)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """Smoothed within the record and a forecast after it. Force rows with a value extend the load."""
        filter, is_force = self.filter, rows["quantity"] == "force"
        filter.check_times(rows)
        system = filter.loaded(force_rows(rows))
        predicted = system.force(self.tensor(rows["t"]), 0.0).repeat(len(draws["sigma_f"]), 1)
        if is_force.all():
            return predicted
        asked, centres, checkpoint = filter.bank.rows(rows.take(~is_force)), self._centres(draws), self._checkpoint()
        start = (
            checkpoint if checkpoint and rows["t"].min() >= checkpoint.time and not is_force.any() else filter.origin
        )

        def draw(index: int, count: int) -> Tensor:
            mean, variance = filter.run(centres[index], start, asked, lag=self.settings.lag, system=system)[1].asked
            return stratified.independent(mean, variance, count)

        predicted[:, torch.as_tensor(~is_force, device=self.device)] = self._mixed(draws, centres, draw)
        return predicted

    def check(self, draws: Draws) -> list[Finding]:
        anchors, filter = self._passes(draws), self.filter
        middle = anchors[len(anchors) // 2]
        findings = checks.check_setup(filter, list(compress(filter.case.stated, self._unstated)))
        findings.append(checks.check_innovations(middle.observed[1].cpu().numpy(), filter.rows))
        findings.append(checks.check_material(middle.material[0], filter.prior_root))
        if self._tabulated:
            some = {name: value[None] for name, value in middle.hyper.items()}
            direct = middle.observed[0].sum()[None]
            if len(anchors) > 1:
                stride = -(-len(draws["sigma_f"]) // (_CHECKED_DRAWS * (8 if filter.batched else 1)))
                some = {name: draws[name][::stride] for name in some}
                direct = self.hyperparameters.direct(some)
            table = self.hyperparameters.table
            error = float((table(self.hyperparameters.standard(some)) - direct).abs().mean())
            measured = f"The log-likelihood, tabulated from {table.calls} passes, is off by {error:.1g} at others."
            findings.append(
                judge("Tabulated likelihood", error < 0.2, measured, "Set likelihood=direct, or fix sigma_f.")
            )
        if self._start.rows:
            text = (
                f"The filter carried on from t = {self._start.time:g} s with the earlier hyperparameters, and did not "
                f"replay the {self._start.rows} observations before."
            )
            findings.append(Finding("Carried on", "passed", text))
        elif self._calibrates and "time" in self._saved:
            findings.append(Finding("Carried on", "passed", "All records were replayed and calibrated anew."))
        return findings

    def charts(self, draws: Draws) -> list[Chart]:
        anchors = self._passes(draws)
        middle = anchors[len(anchors) // 2]
        found = [charts.histories(self.card, self.filter, middle.hyper, self._start)]
        if "sigma_f" in self.hyperparameters.inferred:
            found.append(charts.likelihood(self.card, self.hyperparameters, middle.hyper, self._tabulated))
        return [*found, charts.innovations(self.filter.rows, middle.observed[1].cpu().numpy())]

    def state(self) -> dict[str, Tensor]:
        plain = {"members": self.filter.members, "measured_force": len(self.filter.forces), "unstated": self._unstated}
        state = {name: self.tensor(value) for name, value in plain.items()}
        if self._calibrates and self._anchors:
            anchor = self._anchors[0]
            state |= {
                "time": self.tensor(self.filter.rows.time.max()),
                "rows": self.tensor(len(self.data)),
                "observed": anchor.observed,
            }
            for owner, tensors in (("hyper", anchor.hyper), ("belief", anchor.belief.state())):
                state |= {f"{owner}/{name}": value for name, value in tensors.items()}
        return state

    def resimulate(self, truth: Draws) -> tuple[Table, dict[str, Field]]:
        raise InputError('truth = "prior" needs a model that draws its own observations. Use truth = "simulate".')

    @classmethod
    def simulate(cls, settings: Any, simulation: Any, rng: np.random.Generator) -> Simulation:
        return truth.simulate(cls.case_class, settings, simulation, rng)[0]

    @classmethod
    def example(cls) -> pd.DataFrame:
        return cls.simulate(cls.card.settings(), cls.card.simulation(), np.random.default_rng(0)).data
