"""`spruce-log`: the statistics of logs' shapes, and what follows from them for boards and whole logs."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy.special import ndtri
from torch import Tensor

from zoo.charts import Chart
from zoo.data.table import Table
from zoo.errors import InputError, unknown
from zoo.findings import Finding, judge
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Model, Predictive, Simulation
from zoo.numerics.thinning import picked

from . import board, charts, growth
from .cards import HIGHEST_MODE, SHAPES, SPRUCE, SpruceSettings, SpruceSimulation
from .likelihood import Likelihood
from .morphology import Log
from .prior import Prior
from .sawing import Sawing, saw
from .scans import UNMEASURED, Scans, check_positions
from .simulation import simulate
from .vibration import free_modes, log_divisions

_FREQUENCIES = ("frequency", "bending_frequency")
_BOWS = ("bow_height_y", "bow_height_z")
# Logs drawn for what needs no solve: in a prediction, in a picture, and at one time.
_PREDICTED, _PICTURED, _AT_ONCE = 2000, 300, 100
_PICTURED_LOGS, _PICTURED_POINTS = 4, 161
_FALSE_ALARM, _SURPRISING = 1e-3, 3.5


class SpruceLog(Model):
    """Each shape parameter is a Gaussian field and a trend, and the stretch also swells at each branch.

    The fields are integrated out. The trends of the logs and the weights of the branches come from populations whose
    statistics are inferred with them. Boards and frequencies follow from the draws, and take no part in the fit.
    """

    settings: SpruceSettings
    steep = True

    def __init__(self, settings: SpruceSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        shortest = growth.shortest_length(growth.species(settings, 1, device))
        board.refuse_large(settings, board.divisions(settings, shortest))
        log_divisions(settings, shortest)
        self.scans = scans = Scans(settings, data)
        self.likelihood = Likelihood(settings, data, scans, device)
        self.prior = Prior(
            settings, self.likelihood.noise.inferred, len(scans.names), sum(map(len, scans.branches)), device
        )
        self.workspace = self.likelihood.workspace
        self._is_shape = torch.as_tensor(data["quantity"] != "branch", device=device)
        self._sawn: tuple[Tensor, Sawing] | None = None

    def __call__(self) -> None:
        draw = self.prior()
        self.factor("scans", self.likelihood.of_shapes(draw) + self.likelihood.of_positions(draw))

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        named = self.prior.named(draws)
        found = dict(
            zip(("bow_height", "bow_height_sd"), growth.bow_moments(named, self.settings.length).T, strict=True)
        )
        found |= {name: named[name] for name in SPRUCE.results if name in named}
        for log, name in enumerate(self.scans.names):
            found |= {f"{one}[{name or 'log'}]": named[f"{one}s"][:, log] for one in ("taper", "spiral_grain")}
        return found

    def predictive(self, draws: Draws) -> Predictive:
        errors, sd = (self._is_shape * one for one in self.likelihood.left_out(self.prior.named(draws)))
        mean = self.observed() - errors
        return Predictive(mean, sd.where(self._is_shape, math.nan), mean + sd * torch.randn_like(sd), left_out=True)

    def leave_one_out(self, draws: Draws) -> Tensor:
        errors, sd = self.likelihood.left_out(self.prior.named(draws))
        return self._is_shape * dist.Normal(errors, sd).log_prob(torch.zeros_like(errors))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """What needs a solve gets as many logs as the settings say, whatever the number of draws."""
        self._check_requests(rows)
        settings, quantity = self.settings, rows["quantity"]
        boards = board.board_count(settings, board.divisions(settings, growth.shortest_length(self.prior.named(draws))))
        counts = np.select([quantity == "board_modulus", np.isin(quantity, _FREQUENCIES)], [boards, settings.logs], -1)
        rows.refuse(counts == 0, "this run has boards = 0 or logs = 0. Use --draws, which solves that many.")
        counts[counts < 0] = min(max(len(draws["statistics"]), _PICTURED), _PREDICTED)
        values = self.tensor(np.zeros((counts.max(), len(rows))))
        for count in np.unique(counts):
            part = self.realise(picked(draws, count), rows.take(counts == count))
            values[:, np.flatnonzero(counts == count)] = picked({"": part}, len(values))[""]
        return values

    def realise(self, draws: Draws, rows: Table) -> Tensor:
        self._check_requests(rows)
        count = len(draws["statistics"])
        values = self.tensor(np.zeros((count, len(rows))))
        for specimen in dict.fromkeys(rows["specimen"]):
            own = rows["specimen"] == specimen
            named = (
                growth.species(self.settings, count, self.device) if specimen == "prior" else self.prior.named(draws)
            )
            shortest, asked = growth.shortest_length(named), rows.take(own)
            for first in range(0, count, _AT_ONCE):
                part = {name: one[first : first + _AT_ONCE] for name, one in named.items()}
                values[first : first + _AT_ONCE, np.flatnonzero(own)] = self._of_logs(specimen, part, asked, shortest)
        return values

    def _check_requests(self, rows: Table) -> None:
        check_positions(self.settings, rows)
        rows.refuse(rows["quantity"] == "branch", "a branch cannot be predicted. Its swelling shows in stretch_y.")
        rows.refuse(rows["mode"] > HIGHEST_MODE, f"mode {{mode:g}} is too high. The most is {HIGHEST_MODE}.")
        choices = [*self.scans.names, *UNMEASURED]
        if (bad := ~np.isin(rows["specimen"], choices)).any():
            name, names = rows["specimen"][bad][0], list(filter(None, choices))
            cause = unknown("specimen", name, names) if name else f"give a specimen: one of {', '.join(names)}."
            raise InputError(f"{rows.origins[int(bad.argmax())]}: {cause}")

    def _shapes(self, specimen: str) -> growth.Shapes:
        if specimen in UNMEASURED:
            return partial(growth.new_shapes, self.settings)
        return partial(self.likelihood.shapes, self.scans.names.index(specimen))

    def _of_logs(self, specimen: str, draws: Draws, rows: Table, shortest: float) -> Tensor:
        """(draws, rows), with all rows of a draw from the same log."""
        settings, quantity, index = self.settings, rows["quantity"], pd.Index(SHAPES).get_indexer(rows["quantity"])
        whole = np.isin(quantity, _BOWS + _FREQUENCIES).any()
        x = growth.grid(draws, *((0, settings.length) if whole else board.extent(settings)))[
            : None if (index < 0).any() else 0
        ]
        positions, position = np.unique(np.nan_to_num(rows["x"]), return_inverse=True)
        shapes = self._shapes(specimen)(draws, torch.cat([self.tensor(positions), x]))
        values, shapes = shapes[:, index, position], shapes[..., len(positions) :]
        logs = [Log(x, one) for one in shapes]
        for axis, name in enumerate(_BOWS):
            if len(own := np.flatnonzero(quantity == name)):
                values[:, own] = growth.bow_heights(shapes[:, axis], settings.length)[:, None]
        if len(own := np.flatnonzero(quantity == "board_modulus")):
            values[:, own] = board.moduli(settings, logs, board.divisions(settings, shortest))[:, None]
        plain, bending = (np.flatnonzero(quantity == name) for name in _FREQUENCIES)
        numbers = np.nan_to_num(rows["mode"]).astype(int)
        for row, log in zip(values, logs, strict=True) if len(plain) or len(bending) else ():
            highest = {"modes": numbers[plain].max(initial=0), "bending": numbers[bending].max(initial=0)}
            modes = free_modes(settings, log, log_divisions(settings, shortest), **highest)
            row[plain] = self.tensor(modes.frequencies[numbers[plain] - 1])
            row[bending] = self.tensor(modes.bending[numbers[bending] - 1])
        return values

    def _sawing(self, draws: Draws) -> Sawing | None:
        """The checks and the charts share one set of boards."""
        named = self.prior.named(draws)
        mesh = board.divisions(self.settings, growth.shortest_length(named))
        if not (count := board.board_count(self.settings, mesh)):
            return None
        if self._sawn is None or self._sawn[0] is not draws["statistics"]:
            self._sawn = draws["statistics"], saw(self.settings, picked(named, count), mesh)
        return self._sawn[1]

    def check(self, draws: Draws) -> list[Finding]:
        sawing = self._sawing(draws)
        findings = [self._check_fit(draws), *(sawing.findings() if sawing else [])]
        findings += check_unused(self.data, SPRUCE.schema, exact=["branch"])
        name, score = self.prior.surprise(draws)
        if score > _SURPRISING:
            text = (
                f"{name} lies {score:.1f} prior sds from its prior's median, which still pulls on it. Check the units,"
            )
            findings.append(Finding("Prior", "caution", f"{text} that x rises from the butt, and the settings."))
        if self.scans.picked:
            count = sum(len(self.scans.branches[self.scans.names.index(name)]) for name in self.scans.picked)
            text = (
                f"{count} branches were picked from the stretch of the logs that list none. Weak ones are missed, so "
                "their spacing and weight come out too large. Add rows of branch where the scan shows knots."
            )
            findings.append(Finding("Branches", "caution", text))
        return findings

    def _check_fit(self, draws: Draws) -> Finding:
        errors, sd = self.likelihood.left_out(picked(self.prior.named(draws), 50))
        scores = (self._is_shape * errors / sd).median(0).values.abs()
        worst, limit = int(scores.argmax()), -ndtri(_FALSE_ALARM / 2 / len(scores))
        measured = (
            f"Left out in turn, the furthest row lies {scores[worst]:.1f} sds from what the others predict (good up to "
            f"{limit:.1f}; {self.data.origins[worst]}: {self.data.label(worst)})."
        )
        advice = "Check that row and the branches near it. If the stated noise is too small, raise it or leave it out."
        return judge("Fit to the data", bool(scores[worst] <= limit), measured, advice)

    def charts(self, draws: Draws) -> list[Chart]:
        settings, names, named = self.settings, self.scans.names, picked(self.prior.named(draws), _PICTURED)
        x = self.tensor(np.linspace(0, settings.length, _PICTURED_POINTS))
        found = [
            charts.measured_chart(x, {name: self._shapes(name)(named, x) for name in names[:_PICTURED_LOGS]}),
            charts.envelope_chart(x, growth.new_shapes(settings, named, x), self.parameters(draws)),
        ]
        if sawing := self._sawing(draws):
            found = [charts.modulus_chart(sawing), *charts.ring_charts(sawing), *found]
        if settings.logs:
            (log,) = growth.draw_logs(self._shapes(names[0]), picked(named, 1), 0, settings.length)
            modes = free_modes(
                settings, log, log_divisions(settings, growth.shortest_length(named)), modes=0, bending=0
            )
            found.append(charts.frequency_chart(settings, names[0], modes))
        return found

    @classmethod
    def simulate(cls, settings: SpruceSettings, simulation: SpruceSimulation, rng: np.random.Generator) -> Simulation:
        return simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        settings = SpruceSettings(**SPRUCE.example_settings)
        return simulate(settings, SpruceSimulation(typical=True), np.random.default_rng(0)).data
