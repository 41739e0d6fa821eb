"""The Pyro model that the three cases share: hyperparameters, with the state and the material integrated out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Field, Predictive, Simulation, StateSpaceModel
from zoo.numerics import stratified
from zoo.statespace.belief import Belief

from . import charts, checks, truth
from .case import Case
from .filter import Checkpoint, Filter
from .hyperparameters import Hyperparameters
from .linearisation import corrected_material
from .offsets import FEWEST_ROWS, Offsets
from .records import force_rows
from .screening import screen
from .whiteness import Mode

_ANCHORS = 3
_CHECKED_DRAWS = 4


@dataclass(frozen=True)
class _Anchor:
    """A whole pass at one value of the hyperparameters. `observed` is `Sweep.observed` for every observation.

    `material` and `offsets` are `Filter.constants` at its end, unless the first had to be `corrected`.
    """

    hyper: dict[str, Tensor]
    belief: Belief
    observed: Tensor
    material: tuple[Tensor, Tensor]
    offsets: tuple[Tensor, Tensor]
    corrected: bool


def _part(saved: Draws, name: str) -> dict[str, Tensor]:
    return {key.partition("/")[2]: value for key, value in saved.items() if key.startswith(f"{name}/")}


class StatFem(StateSpaceModel):
    """p(θ | y) ∝ p(θ) Π_n N(y_n; ŷ_n(θ), S_n(θ)), with the forecasts ŷ_n and S_n of the augmented filter.

    The material and the motion are drawn from the filter's Gaussian. It changes slowly with θ, so each draw takes
    that of the nearest of three passes that span the posterior.
    """

    card: ClassVar[Card]
    case_class: ClassVar[type[Case]]
    spans: ClassVar[Mapping[str, str]] = {"length": "x", "width": "x", "height": "y"}

    def __init__(self, settings: Any, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._saved = dict(saved or {})
        earlier = float(self._saved.get("origin", 0)) if saved else None
        filter = Filter(self.case_class(settings, device), data, earlier)
        for position in filter.case.probes():
            filter.bank.add("displacement", position, "setting probes")
        filter.use_ensemble(int(self._saved.get("members", 0)), int(self._saved.get("seed", 0)))
        offsets = Offsets.restore(self._saved["offsets"].cpu().numpy() if "offsets" in self._saved else None)
        self.hyperparameters = Hyperparameters(filter.with_offsets(offsets))
        self._start, self._calibrates, self._settled, self._screened = filter.origin, False, False, False
        self._anchors: list[_Anchor] = []
        forces, case = self.filter.forces, self.filter.case
        if self._saved and not self._saved["measured_force"] and (settings.force or not case.axes):
            cause = "the run had no measured force, so this one would change its past. Start a new run."
            forces.refuse(np.ones(len(forces), bool), cause)
        self._unstated = [
            bool(self._saved["unstated"][index]) if self._saved else name not in settings.model_fields_set
            for index, name in enumerate(case.stated)
        ]

    @property
    def filter(self) -> Filter:
        return self.hyperparameters.filter

    def filtering(self, *, members: int, carry_on: bool) -> None:
        self._calibrates = True
        if (
            carry_on
            and members == self.filter.members
            and not self._needs_replay
            and (checkpoint := self._checkpoint())
        ):
            self._start, self.hyperparameters.fixed, self._settled = checkpoint, _part(self._saved, "hyper"), True
        else:
            self.filter.use_ensemble(members, torch.initial_seed() % 2**32)

    @property
    def _needs_replay(self) -> bool:
        """Whether the saved run's stiffness had to be corrected, or a new sensor may have an offset."""
        if self._saved.get("corrected"):
            return True
        sensor, old = self.filter.rows.sensor, (self.data["quantity"] != "force")[: int(self._saved.get("rows", 0))]
        unseen = np.bincount(sensor[old.sum() :][~np.isin(sensor[old.sum() :], sensor[: old.sum()])])
        return self.settings.offsets != "none" and bool((unseen >= FEWEST_ROWS).any())

    def _settle(self) -> None:
        """Before the program first runs, and no sooner: a prediction keeps the saved run's offsets."""
        self._settled, filter = True, self.filter
        if self.settings.offsets == "auto":
            self.hyperparameters = screen(Hyperparameters(filter.with_offsets(Offsets.restore())))
            self._screened = True
        elif self.settings.offsets == "all":
            self.hyperparameters = Hyperparameters(filter.with_offsets(filter.candidates()))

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
        if not self._settled:
            self._settle()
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
                observed = torch.cat([*earlier, sweep.observed], -1)
                (material, offsets), exact = self.filter.constants(belief), None
                if not self._start.rows:
                    exact = corrected_material(self.filter, hyper, *material)
                self._anchors.append(_Anchor(hyper, belief, observed, exact or material, offsets, bool(exact)))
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

        found = case.parameters(self._from_passes(draws, mean_stiffness))
        found |= {name: draws[name] for name in self.hyperparameters.names}
        if len(offsets := self.filter.offsets):
            b = self._from_passes(
                draws, lambda one, count: stratified.independent(one.offsets[0], one.offsets[1].square().sum(1), count)
            )
            sizes = self.tensor(offsets.centre) + self.tensor(offsets.scale) * b
            found |= dict(zip(self.filter.offset_names(), sizes.T, strict=True))
        return found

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
        mean[:, motion] += self.tensor(self.filter.offsets.at(self.filter.rows))
        sigma[:, motion] = self.filter.sigma(draws)
        return Predictive.normal(mean, sigma)

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """Smoothed within the record and a forecast after it. Force rows with a value extend the load."""
        filter, is_force = self.filter, rows["quantity"] == "force"
        filter.check_times(rows)
        system = filter.loaded(force_rows(rows))
        predicted = system.force(self.tensor(rows["t"] - filter.origin.time), 0.0).repeat(len(draws["sigma_f"]), 1)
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
        white = middle.observed[1].cpu().numpy()
        findings.append(checks.check_innovations(white, filter, self._mode(middle), bool(self._start.rows)))
        findings.append(checks.check_material(middle.material[0], filter.prior_root))
        findings += checks.check_offsets(self.card, filter, middle.offsets[0], self._screened)
        findings += checks.check_clock(filter) + checks.check_force(filter)
        findings += check_unused(self.data, self.card.schema, exact=["force"], also={"force": filter.case.axes})
        if middle.corrected:
            findings.append(checks.correction(middle.material, filter.constants(middle.belief)[0]))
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

    def _mode(self, anchor: _Anchor) -> Mode | None:
        filter = self.filter
        if filter.case.axes:
            return None
        frequency = filter.case.parameters(filter.case.centre * anchor.material[0].exp())["frequency"]
        gain = anchor.observed[3] / filter.sigma(anchor.hyper).square()
        return Mode(float(frequency), gain.nan_to_num().cpu().numpy(), filter.decays)

    def charts(self, draws: Draws) -> list[Chart]:
        anchors = self._passes(draws)
        middle = anchors[len(anchors) // 2]
        found = [charts.histories(self.card, self.filter, middle.hyper, self._start, middle.offsets[0].cpu().numpy())]
        if "sigma_f" in self.hyperparameters.inferred:
            found.append(charts.likelihood(self.card, self.hyperparameters, middle.hyper, self._tabulated))
        return [*found, charts.innovations(self.filter.rows, middle.observed[1].cpu().numpy())]

    def state(self) -> dict[str, Tensor]:
        plain: dict[str, Any]
        plain = {"members": self.filter.members, "measured_force": len(self.filter.forces), "unstated": self._unstated}
        plain |= {"seed": self.filter.seed, "origin": self.filter.origin.time, "offsets": self.filter.offsets.state()}
        state = {name: self.tensor(value) for name, value in plain.items()}
        if self._calibrates and self._anchors:
            anchor = self._anchors[0]
            state |= {
                "time": self.tensor(self.filter.rows.time.max()),
                "rows": self.tensor(len(self.data)),
                "observed": anchor.observed,
                "corrected": self.tensor(anchor.corrected),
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
