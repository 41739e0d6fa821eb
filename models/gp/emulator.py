"""`field-emulator`: the smoothness of a `student_process.Emulator`, inferred from a table of runs."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.stats import binom
from scipy.stats import t as student
from torch import Tensor

from zoo.charts import Chart, Curve, Panel
from zoo.data.schema import UNNAMED
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding, judge
from zoo.model import Draws, Field, Predictive, Simulation
from zoo.numerics.thinning import count_of

from . import random_field
from .base import MOST_ROWS, Conditioned, ProcessModel, grid
from .cards import EmulatorSettings, EmulatorSimulation
from .flat_top import FlatTop
from .runs import Runs
from .student_process import Emulator

# The correlation lengths between which the prior is flat, in units of each input's range.
_SHORTEST, _LONGEST = 0.05, 100.0
# A correlation matrix of n rows is rounded by about n times this, which the nugget must exceed.
_ROUNDING = 1e-14
_NUGGET, _NUGGET_SD = 1e-9, 5.0
_MOST_NUMBERS = 2e8
_MOST_SLICES = 12


class FieldEmulator(ProcessModel):
    settings: EmulatorSettings

    def __init__(
        self, settings: EmulatorSettings, data: Table, device: torch.device, saved: Draws | None = None
    ) -> None:
        super().__init__(settings, data, device)
        if len(data) > MOST_ROWS:
            raise InputError(f"{len(data)} runs are more than the {MOST_ROWS} that field-emulator takes.")
        runs = self._runs = Runs(data)
        kept, self._kept_as = np.unique(runs.first, return_inverse=True)
        self.workspace = len(kept) ** 2
        if self.workspace * len(runs.names) > _MOST_NUMBERS:
            raise InputError(f"{len(kept)} runs of {len(runs.names)} inputs need too much memory. Use fewer of either.")
        self._emulator = Emulator(self.tensor(runs.inputs[kept]), self.tensor(runs.outputs[kept] - runs.mean) / runs.sd)
        self.freedom = self._emulator.freedom
        if self.freedom < 3:
            raise InputError(
                f"{len(kept)} distinct runs are too few for a linear trend in {', '.join(runs.names)}: "
                f"a prediction has a variance only from {len(runs.names) + 4}."
            )
        if settings.nugget == 0:
            data.refuse(runs.conflicts, "another run has these inputs and another output. Unset nugget, to infer it.")
        self._least = _ROUNDING * len(kept) + self.tensor(settings.nugget or 0)
        self._ranges = self.tensor(runs.high - runs.low)
        middle, half = math.log(_LONGEST * _SHORTEST) / 2, math.log(_LONGEST / _SHORTEST) / 2
        self._priors = {"log_lengths": FlatTop(torch.full_like(self._ranges, middle), half).to_event(1)}
        if settings.nugget is None:
            self._priors["log_nugget"] = dist.Normal(self.tensor(math.log(_NUGGET)), _NUGGET_SD)

    def __call__(self) -> None:
        sites = {name: pyro.sample(name, prior) for name, prior in self._priors.items()}
        self.factor("value", self._emulator.log_likelihood(sites["log_lengths"], self._nugget(sites)))

    def _nugget(self, sites: Draws) -> Tensor:
        if "log_nugget" in sites:
            return self._least + sites["log_nugget"].exp()
        return self._least.expand(sites["log_lengths"].shape[:-1])

    def points(self, rows: Table) -> Tensor:
        other = ~np.isin(rows["quantity"], [self._runs.quantity, UNNAMED])
        rows.refuse(other, "{quantity!r} is not the output of these runs.")
        return self.tensor(self._runs.read(rows))

    def conditioned(self, draws: Draws) -> Conditioned:
        emulation, runs = self._emulator.given(draws["log_lengths"], self._nugget(draws)), self._runs

        def at(points: Tensor, *, joint: bool = False) -> tuple[Tensor, Tensor]:
            """A run has seen the rough part too, so its own value stands exactly."""
            mean, square = emulation.at(points, joint=joint)
            known = self.tensor(runs.known(points.cpu().numpy()))
            new = known.isnan()
            return torch.where(new, runs.mean + runs.sd * mean, known), runs.sd**2 * square * (
                new[:, None] & new if joint else new
            )

        return at

    def _left_out(self, draws: Draws) -> tuple[Tensor, Tensor]:
        """Mean and scale (some draws, distinct runs) of each run from the others."""
        parts = self.parts(draws, len(self.data))
        mean, square = self._emulator.given(parts["log_lengths"], self._nugget(parts)).left_out()
        return self._runs.mean + self._runs.sd * mean, self._runs.sd * square.sqrt()

    def predictive(self, draws: Draws) -> Predictive:
        mean, scale = (one[:, self._kept_as] for one in self._left_out(draws))
        part = np.arange(count_of(draws)) * len(mean) // count_of(draws)
        errors = mean.new_tensor(student.rvs(self.freedom - 1, size=mean[part].shape, random_state=0))
        return Predictive(mean[part], scale[part], mean[part] + scale[part] * errors, left_out=True)

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        lengths = dict(zip(self._runs.names, (draws["log_lengths"].exp() * self._ranges).T, strict=True))
        return {
            **{f"correlation_length[{name}]": one for name, one in lengths.items()},
            **({"nugget": self._nugget(draws)} if self.settings.nugget is None else {}),
            **{f"smoothness[{name}]": one**-2 for name, one in lengths.items()},
        }

    def fields(self, draws: Draws) -> dict[str, Field]:
        runs, points = self._runs, self.settings.map_points
        if not points or runs.names not in (["x"], ["x", "y"]):
            return {}
        line = np.linspace(runs.low, runs.high, 10 * points - 9), None
        nodes, cells = line if runs.names == ["x"] else grid(runs.low, runs.high, points)
        (values,) = self.field_draws(draws, self.tensor(runs.scaled(nodes))[None])
        return {runs.quantity: Field(nodes[:, 0], values, None if cells is None else nodes[:, 1], cells)}

    def _validation(self, draws: Draws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each distinct run: its value, its mean from the others, and the chance of a lower value."""
        mean, scale = (one.cpu().numpy() for one in self._left_out(draws))
        values = self._runs.outputs[np.unique(self._runs.first)]
        return values, mean.mean(0), student.cdf(values, self.freedom - 1, mean, scale).mean(0)

    def check(self, draws: Draws) -> list[Finding]:
        values, means, chances = self._validation(draws)
        error, inside = np.sqrt(np.mean((values - means) ** 2)), np.abs(chances - 0.5) <= 0.475
        measured = (
            f"Predicted from the others, {inside.sum()} of the {len(inside)} runs lie in their 95% interval. They are "
            f"off by {error:.3g} (root mean square), which is {100 * error / self._runs.sd:.2g}% of their sd."
        )
        advice = "The output is less smooth in some regions than in others. Add runs there, or emulate its logarithm."
        verdict = judge("Leave-one-out", binom.cdf(inside.sum(), len(inside), 0.95) > 0.001, measured, advice)
        figures = {"loo_error": float(error), "loo_coverage": float(inside.mean())}
        findings = [Finding(verdict.check, verdict.status, verdict.text, figures)]
        if error > 0.5 * self._runs.sd:
            text = "The emulator explains less than three quarters of the output's variance. Add runs."
            findings.append(Finding("Accuracy", "caution", text))
        if (conflicts := self._runs.conflicts).any():
            text = (
                f"{conflicts.sum()} runs share their inputs with one whose output differs, the first at "
                f"{self.data.origins[conflicts.argmax()]}. That scatter is in the nugget, and so in every prediction."
            )
            findings.append(Finding("Repeated runs", "caution", text))
        if (merged := self._runs.first != np.arange(len(self.data))).any():
            text = (
                f"{merged.sum()} runs repeat an earlier one, to a millionth of the inputs' ranges, and count once. The "
                f"first is {self.data.origins[merged.argmax()]}. If an input spans many decades, give its logarithm."
            )
            findings.append(Finding("Merged runs", "caution", text))
        if fixed := self._runs.fixed:
            stated = ", ".join(f"{name} = {value:g}" for name, value in fixed.items())
            text = f"Every run has {stated}. The emulator leaves that out, and knows nothing of other values."
            findings.append(Finding("Constant inputs", "caution", text))
        return findings

    def charts(self, draws: Draws) -> list[Chart]:
        values, means, chances = (one.tolist() for one in self._validation(draws))
        name, ends, even = self._runs.quantity, [min(values), max(values)], np.linspace(0, 1, 2 * len(values) + 1)[1::2]
        each = [Curve("ideal", ends, ends), Curve("runs", values, means, points=True)]
        ranks = [Curve("ideal", [0, 1], [0, 1]), Curve("runs", even.tolist(), sorted(chances), points=True)]
        panels = [
            Panel(name, "from the other runs", each),
            Panel("share of the runs", "chance of a lower value", ranks),
        ]
        text = (
            "Left: accuracy. Right: honesty; points that rise sharply in the middle mean intervals that are too narrow."
        )
        return [Chart("leave-one-out", "Each run from the others", text, panels, 2), *self._slices(draws)]

    def _slices(self, draws: Draws) -> list[Chart]:
        runs, panels, along = self._runs, [], np.linspace(-0.5, 0.5, 60)
        if self.settings.map_points and runs.names == ["x"]:
            return []
        strongest = np.sort(draws["log_lengths"].mean(0).argsort()[:_MOST_SLICES].cpu().numpy())
        points = np.concatenate([along[:, None] * np.eye(len(runs.names))[index] for index in strongest])
        margins = self.margins(draws, self.tensor(points), 1000).cpu().numpy()
        bands = np.quantile(margins, [0.5, 0.025, 0.975], axis=0).reshape(3, len(strongest), -1)
        for index, band in zip(strongest, bands.transpose(1, 0, 2).tolist(), strict=True):
            x = np.linspace(runs.low[index], runs.high[index], len(along)).tolist()
            panels.append(Panel(runs.names[index], runs.quantity, [Curve("95%", x, *band)]))
        text = "The output with its 95% band, while the other inputs stand in the middle of their ranges."
        text += f" Only the {_MOST_SLICES} inputs of the shortest correlation are drawn." * (
            len(runs.names) > _MOST_SLICES
        )
        return [Chart("slices", "One input at a time", text, panels, 2 if len(panels) in (2, 4) else 3)]

    @classmethod
    def simulate(
        cls, settings: EmulatorSettings, simulation: EmulatorSimulation, rng: np.random.Generator
    ) -> Simulation:
        if simulation.mesh:
            return random_field.over_mesh(Path(simulation.mesh), simulation, rng)
        return random_field.over_square(simulation, settings.map_points or 2, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        return cls.simulate(EmulatorSettings(), EmulatorSimulation(), np.random.default_rng(0)).data
