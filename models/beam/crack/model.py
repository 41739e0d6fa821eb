"""`beam-crack`: whether a beam is cracked, where and how deep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp, ndtr, softmax
from torch import Tensor

from zoo.charts import Chart
from zoo.data.peaks import are_peaks
from zoo.data.states import INTACT, is_intact
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.findings import Finding
from zoo.likelihoods.level import STEEL, check_level
from zoo.likelihoods.numbering import numbered
from zoo.likelihoods.shapes import Shapes
from zoo.likelihoods.unused import check_unused
from zoo.model import Draws, Model, Predictive, Simulation

from ..base import symmetric
from ..modal import nominal_beam
from ..specimen import report_points
from . import charts, checks, solid
from .cards import CRACK, CrackSettings, CrackSimulation
from .likelihood import NOISE_STEP, Likelihood, trend
from .posterior import Grid, Hypothesis
from .spring import SpringModel, compliance, depth_of

HIGHEST_MODE = 20
# For a test's peaks: how far a crack may move one, and how well two tests of one state agree. Both are relative.
_CRACK_SHIFT, _REPEATABILITY = 0.04, 0.001
_MEASURED_HZ = {
    INTACT: (19.53, 122.05, 339.26, 661.73, 1085.22, 1594.59),
    "damaged": (19.00, 115.85, 332.36, 646.91, 1037.46, 1591.36),
}
# A real cut is not the formula's: its width adds to the compliance, and plane strain takes from it.
_COMPLIANCE_FACTOR, _COMPLIANCE_LOG_SD = 1.1, 0.15
# Nor does it act at one point: it softens about one height of the beam. The position's own sd, over that height.
_BLUR = 0.15
# What each entry of the site "scores" chooses.
_COUNT, _STATE, _ALONG, _DEEP, _FORMULA = range(5)


class CrackedBeam(Model):
    """The posterior has several peaks and a discrete part, so the set-up sums it over a grid (`Grid`).

    The program's "scores" are standard normal, and pick a state of that sum by their quantiles. Its "level" is the
    log modulus, with the normal likelihood that has the sum's mean and variance. So it is Gaussian, and no algorithm
    has a peak to miss.
    """

    settings: CrackSettings
    spans: ClassVar[Mapping[str, str]] = {"length": "x"}

    def __init__(self, settings: CrackSettings, data: Table, device: torch.device, saved: Draws | None = None) -> None:
        super().__init__(settings, data, device)
        self._numbering: list[Finding] = []
        if are_peaks(data).any():
            nominal = nominal_beam(settings, data)
            tolerance, error = np.hypot(nominal.tolerance, _CRACK_SHIFT), settings.noise or _REPEATABILITY
            data, self._numbering = numbered(data, replace(nominal, tolerance=tolerance, error=error))
            self.data = data
        self._check_rows(data)
        intact, count = is_intact(data), int(data["mode"].max())
        if intact.all():
            raise InputError(
                f'every row is of the specimen "{INTACT}". Add those of the state in question, as "damaged".'
            )
        if len(names := list(dict.fromkeys(data["specimen"][~intact]))) > 1:
            raise InputError(
                f"the specimens {names[0]!r} and {names[1]!r} are two states to be judged. Call the baseline "
                f'"{INTACT}", and run each of the others with it.'
            )
        self._shapes = [Shapes(data.take(rows), device) for rows in (intact, ~intact) if rows.any()]
        self._modulus = settings.modulus or self._uniform_modulus(count)
        self.settings = settings.model_copy(update={"modulus": self._modulus})
        self.spring = SpringModel(settings, self._modulus, count)
        self.likelihood = Likelihood(settings, data, self.spring, self._shapes)
        self.folded = symmetric(settings, settings.point_masses) and not self.likelihood.is_shape.any()
        self.grid = Grid(self.likelihood, settings.length / (2 if self.folded else 1), count)
        self.hypotheses = [self.grid.none(), self.grid.one(), *([self.grid.two()] if settings.cracks == 2 else [])]
        logs = np.log([0.5, 0.5] if settings.cracks == 1 else [0.5, 0.35, 0.15])
        logs += [one.log_evidence for one in self.hypotheses]
        self.probabilities, self._log_evidence = softmax(logs), float(logsumexp(logs))
        self._if_cracked = np.append(0.0, softmax(logs[1:]))

        scores = np.random.default_rng(0).standard_normal((4000, 5))
        levels = self._fit(scores)[0][:, 0]
        self._level = dist.Normal(self.tensor(levels.mean()), self.tensor(levels.std()))
        self._standard = dist.Normal(self.tensor(0.0), self.tensor(1.0))

    def __call__(self) -> None:
        level = pyro.sample("level", self._standard)
        pyro.sample("scores", self._standard.expand([5]).to_event(1))
        self.factor("modes", self._log_evidence + self._level.log_prob(level) - self._standard.log_prob(level))

    def _check_rows(self, rows: Table) -> None:
        length = self.settings.length
        outside = (rows["x"] < -1e-9 * length) | (rows["x"] > (1 + 1e-9) * length)
        rows.refuse(outside, f"x = {{x:g}} m is not on the beam, which runs from 0 to {length:g} m.")
        rows.refuse(rows["mode"] > HIGHEST_MODE, f"mode {{mode:.0f}} is above {HIGHEST_MODE}, the highest for a crack.")

    def _uniform_modulus(self, count: int) -> float:
        """The modulus at which an intact beam best matches the frequencies."""
        rows = self.data.take(self.data["quantity"] == "frequency")
        if not len(rows):
            return STEEL
        computed = SpringModel(self.settings, STEEL, count).frequencies[rows["mode"].astype(int) - 1]
        return float(f"{STEEL * np.median(rows['value'] / computed) ** 2:.3g}")

    def _states(self, scores: np.ndarray, probabilities: np.ndarray) -> list[tuple[np.ndarray, Hypothesis, np.ndarray]]:
        """For each number of cracks: which draws (n,) have it, its hypothesis, and their states in it."""
        count = np.searchsorted(np.cumsum(probabilities)[:-1], ndtr(scores[:, _COUNT]), side="right")
        quantile = ndtr(scores[:, _STATE])
        return [(count == at, one, one.at(quantile[count == at])) for at, one in enumerate(self.hypotheses)]

    def _changes(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's `Likelihood.changes` over all numbers of cracks, and the number of its noise level."""
        changes, level = np.zeros((len(scores), self.grid.changes.shape[1])), np.zeros(len(scores), int)
        for own, hypothesis, state in self._states(scores, self.probabilities):
            changes[own], level[own] = self.grid.change(hypothesis.cells[state]), hypothesis.level[state]
        return changes, level

    def _fit(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Likelihood.conditional`, and each draw's noise level."""
        changes, level = self._changes(scores)
        return *self.likelihood.conditional(changes, level, np.random.default_rng(1)), level

    def _crack(self, cells: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A position and a depth in m, from within each cell."""
        along, deep = (ndtr(scores[:, [_ALONG, _DEEP]]) - 0.5).T * np.array(self.grid.steps)[:, None]
        position = self.grid.position[cells] + along + _BLUR * self.settings.section.height * scores[:, _ALONG]
        end = self.grid.steps[0] * len(self.grid.x)
        position = end - np.abs(end - np.abs(position))
        factor = _COMPLIANCE_FACTOR * np.exp(_COMPLIANCE_LOG_SD * scores[:, _FORMULA])
        depth = depth_of(compliance(self.grid.depth[cells] + deep) / factor) * self.settings.section.height
        return position, depth

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        scores = draws["scores"].cpu().numpy()
        cells = np.zeros(len(scores), int)
        for own, hypothesis, state in self._states(scores, self._if_cracked)[1:]:
            cells[own] = hypothesis.cells[state, 0]
        found = dict(zip(("position", "depth"), self._crack(cells, scores), strict=True))
        found["crack_probability"] = np.full(len(scores), 1 - self.probabilities[0])
        if self.settings.cracks == 2:
            pairs = self.hypotheses[2]
            cells = pairs.cells[pairs.at(ndtr(scores[:, _STATE])), 1]
            found["second_position"], found["second_depth"] = self._crack(cells, scores)
            found["second_crack_probability"] = np.full(len(scores), self.probabilities[2])
        eta, _, level = self._fit(scores)
        found["modulus"] = self._modulus * np.exp((self.settings.level_variation or 0.5) * draws["level"].cpu().numpy())
        if self.likelihood.shared[:, 1].any():
            found["frequency_shift"] = np.expm1(self.settings.shift * eta[:, 1])
        for name, values in zip(self.likelihood.inferred, self.likelihood.levels[level].T, strict=True):
            found[f"noise_{name}"] = values * np.exp(NOISE_STEP * (ndtr(scores[:, _ALONG]) - 0.5))
        return {name: self.tensor(values) for name, values in found.items()} | {"level": draws["level"]}

    def predictive(self, draws: Draws) -> Predictive:
        _, fitted, level = self._fit(draws["scores"].cpu().numpy())
        sigma = self.likelihood.sigma[level] * np.abs(self.likelihood.size)
        return Predictive.normal(self.tensor(self.likelihood.measured(fitted)), self.tensor(sigma))

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        """Rows are of the damaged beam unless their specimen is the baseline's. A frequency includes the model's error
        in its mode. A shape has a root mean square of 1 over the length, and is positive in its first lobe."""
        self._check_rows(rows)
        scores, likelihood, settings = draws["scores"].cpu().numpy(), self.likelihood, self.settings
        mode, is_shape, damaged = rows["mode"].astype(int) - 1, rows["quantity"] == "mode_shape", ~is_intact(rows)
        spring = SpringModel(settings, self._modulus, max(int(mode.max()) + 1, self.spring.count))
        at, along = spring.shapes(np.nan_to_num(rows["x"])), spring.shapes(report_points(settings))[:, mode]
        changes = np.zeros((len(scores), len(rows)))
        for own, hypothesis, state in self._states(scores, self.probabilities)[1:]:
            cells = hypothesis.cells[state]
            frequencies, vectors = spring.cracked(self.grid.position[cells], self.grid.depth[cells])
            for number in np.unique(mode):
                shapes = vectors[..., number] @ at[mode == number].T
                changes[np.ix_(own, mode == number)] = np.where(
                    is_shape[mode == number], shapes, frequencies[:, [number]]
                )
        rms = np.sqrt(np.mean(along**2, 0))
        sign = np.sign(along[(np.abs(along) > rms / 2).argmax(0), np.arange(len(rows))])
        shapes = (at[np.arange(len(rows)), mode] + changes * damaged) * sign / rms

        eta, fitted, level = self._fit(scores)
        errors = (
            np.maximum(settings.model_error, likelihood.scatter[level, None])
            * np.random.default_rng(2).standard_normal((len(scores), spring.count))[:, mode]
        )
        before = errors + (settings.level_variation or 0.5) / 2 * eta[:, :1] + eta[:, 2:4] @ trend(mode).T
        since = changes + likelihood.shared[:, 1].max() * eta[:, 1:2]
        logs = before + since * damaged
        for row in np.flatnonzero(~is_shape):  # from the measured row of that mode, in the same state if there is one
            same = ~likelihood.is_shape & (self.data["mode"] == mode[row] + 1)
            if same.any():
                source = (same * (1 + (likelihood.damaged == damaged[row]))).argmax()
                logs[:, row] = fitted[:, source] + since[:, row] * (int(damaged[row]) - int(likelihood.damaged[source]))
        return self.tensor(np.where(is_shape, shapes, spring.frequencies[mode] * np.exp(np.where(is_shape, 0, logs))))

    def density(self) -> np.ndarray:
        """The probability (positions,) that a crack lies at each of the grid's x, given that there is one."""
        found = np.zeros(len(self.grid.x))
        for share, hypothesis in zip(self._if_cracked[1:], self.hypotheses[1:], strict=True):
            for cells in hypothesis.cells.T:
                found += share * np.bincount(cells // len(self.grid.depths), hypothesis.weights, len(found))
        return np.asarray(gaussian_filter1d(found, _BLUR * self.settings.section.height / self.grid.steps[0]))

    def check(self, draws: Draws) -> list[Finding]:
        found = self.parameters(draws)
        noise = {name: float(found[f"noise_{name}"].median()) for name in self.likelihood.inferred}
        one = self.hypotheses[1]
        deepest = float(one.weights @ (self.grid.depth[one.cells[:, 0]] > 0.78)) * self.probabilities[1]
        scatter = float(np.median(self.likelihood.scatter[self._changes(draws["scores"].cpu().numpy())[1]]))
        return [
            *checks.check_crack(self.probabilities, found["position"].cpu().numpy(), deepest, self.settings),
            *checks.check_baseline(self.likelihood, self.settings),
            *checks.check_intact_beam(self.likelihood, self.data),
            *checks.check_noise(self.likelihood, noise),
            *checks.check_scatter(self.likelihood, scatter, self.settings),
            *checks.check_settings(self.settings, folded=self.folded),
            *check_level(draws["level"], self._modulus),
            *(finding for shapes in self._shapes for finding in shapes.check()),
            *check_unused(self.data, CRACK.schema, also={"mode_shape": ["t"]}),
            *self._numbering,
        ]

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """On a slender beam without springs or masses, the ratios of the frequencies fix the share of the length."""
        plain = not (self.settings.point_masses or self.settings.clamp_stiffness) and self.likelihood.paired.all()
        return {name: float(name == "length") for name in self.settings.exact_settings()} if plain else {}

    def charts(self, draws: Draws) -> list[Chart]:
        x, density = self.grid.x, self.density() / self.grid.steps[0]
        if self.folded:
            x, density = np.append(x, self.settings.length - x[::-1]), np.append(density, density[::-1]) / 2
        scores = draws["scores"].cpu().numpy()
        computed = self._changes(scores)[0] + self.settings.shift * self._fit(scores)[0][:, 1:2]
        where = charts.position(x, density, 1 - self.probabilities[0], folded=self.folded)
        return [where, *charts.changes(self.likelihood, self.data, computed)]

    @classmethod
    def simulate(cls, settings: CrackSettings, simulation: CrackSimulation, rng: np.random.Generator) -> Simulation:
        return solid.simulate(settings, simulation, rng)

    @classmethod
    def example(cls) -> pd.DataFrame:
        rows = [(name, mode, value) for name, values in _MEASURED_HZ.items() for mode, value in enumerate(values, 1)]
        return pd.DataFrame(rows, columns=["specimen", "mode", "value"]).assign(quantity="frequency")
