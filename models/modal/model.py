"""Natural frequencies, damping ratios and mode shapes from a vibration test."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from zoo.charts import Chart
from zoo.data import peaks
from zoo.data.table import Table
from zoo.findings import Finding
from zoo.model import Draws, Model, Predictive, Simulation
from zoo_models.modal import simulation as synthetic
from zoo_models.modal.ambient.likelihood import AmbientLikelihood
from zoo_models.modal.analysis import analyse
from zoo_models.modal.cards import ModalTestSettings, ModalTestSimulation
from zoo_models.modal.charts import report_charts
from zoo_models.modal.checks import check_test
from zoo_models.modal.decay.likelihood import DecayLikelihood
from zoo_models.modal.decay.search import Found
from zoo_models.modal.prediction import modal_sums
from zoo_models.modal.shapes import Shapes, find_shapes
from zoo_models.modal.tables import mode_table, shape_table

_PRIOR_WIDTH, _SHAPE_DRAWS, _COMPARED_LINES = 10, 200, 9


class ModalTest(Model):
    """The search settles which modes there are, and the program weighs their poles.

    Each prior only keeps its mode at its own peak: it is ten times as wide as the first estimate's error, up to
    about the peak's width.
    """

    settings: ModalTestSettings

    def __init__(
        self, settings: ModalTestSettings, data: Table, device: torch.device, saved: Draws | None = None
    ) -> None:
        super().__init__(settings, data, device)
        self.analysis = analysis = analyse(data, settings)
        found, poles = analysis.found, analysis.poles
        self.likelihood = (
            DecayLikelihood(found, analysis.parts, device)
            if isinstance(found, Found)
            else AmbientLikelihood(found, device)
        )
        omega, sigma, sd = np.abs(poles), -poles.real, np.array([one.sd for one in analysis.estimates]).T
        width = np.minimum(
            _PRIOR_WIDTH * sd[0], np.maximum(np.maximum(sigma, analysis.test.spectra.spacing / 2), 3 * sd[0])
        )
        self.frequency_prior = dist.Normal(self.tensor(omega / (2 * np.pi)), self.tensor(width / (2 * np.pi)))
        self.damping_prior = dist.LogNormal(
            self.tensor(np.log(sigma / omega)), self.tensor(np.minimum(_PRIOR_WIDTH * sd[1] / sigma, 1))
        )
        errors = np.array([one.error for one in analysis.estimates]).T
        self._scatter = errors / [np.full(len(poles), 2 * np.pi), sigma]
        self.workspace = 400 * len(poles) * max(1, len(analysis.parts) // len(poles))

    def __call__(self) -> None:
        natural = 2 * np.pi * pyro.sample("frequency", self.frequency_prior)
        sigma = natural * pyro.sample("damping_ratio", self.damping_prior)
        self.factor("spectra", self.likelihood((natural.square() - sigma.square()).abs().sqrt(), sigma))

    def _modes(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and damping ratios (draws, modes). The program's are those of the blows that were made;
        the mean of all possible blows differs from them by the scatter's error, which is drawn here. They also
        hold the decay of any window, which is taken off."""
        frequency, damping = (draws[name].cpu().numpy() for name in ("frequency", "damping_ratio"))
        shifts = (
            np.random.default_rng(0).normal(size=(2, *frequency.shape)) * self._scatter[:, None] * (len(frequency) > 1)
        )
        frequency, rate = frequency + shifts[0], frequency * damping * np.exp(shifts[1])
        own = rate - self.settings.fade / (2 * np.pi)
        frequency = np.sqrt(frequency**2 - rate**2 + own**2)
        return frequency, own / frequency

    @staticmethod
    def _poles(draws: Draws) -> np.ndarray:
        frequency, damping = (draws[name].cpu().numpy() for name in ("frequency", "damping_ratio"))
        return 2 * np.pi * frequency * (1j * np.sqrt(np.abs(1 - damping**2)) - damping)

    def parameters(self, draws: Draws) -> dict[str, Tensor]:
        named = zip(("frequency", "damping_ratio"), self._modes(draws), strict=True)
        return {f"{name}[{count}]": self.tensor(one) for name, values in named for count, one in enumerate(values.T, 1)}

    def _shapes(self, draws: Draws) -> Shapes:
        """They are drawn given the poles. Later calls, with the same posterior, get the same shapes."""
        if "_drawn" not in vars(self):
            poles = self._poles(draws)
            poles = poles[np.linspace(0, len(poles) - 1, _SHAPE_DRAWS).astype(int)]
            amplitudes = self.analysis.amplitudes(poles, np.random.default_rng(0))
            self._drawn = find_shapes(self.analysis.test, poles.mean(0), amplitudes)
        return self._drawn

    def predict(self, draws: Draws, rows: Table) -> Tensor:
        poles, rng = self._poles(draws), np.random.default_rng(int(torch.randint(2**31, (), device="cpu")))
        return self.tensor(modal_sums(self.analysis, self.data, rows, poles, self.analysis.amplitudes(poles, rng)))

    @cached_property
    def _compared(self) -> pd.DataFrame:
        """The lines at the top of each peak, in the channel that shows it best."""
        parts = []
        for mode, pole in enumerate(self.analysis.poles):
            one = self.analysis.comparison(mode)
            lines = np.sort(np.argsort(np.abs(one.f - pole.imag / (2 * np.pi)))[:_COMPARED_LINES])
            columns = {"f": one.f, "value": one.measured, "fitted": one.fitted, "sigma": one.noise}
            parts.append(pd.DataFrame(columns).iloc[lines].assign(quantity="magnitude", mode=mode + 1.0))
        return pd.concat(parts, ignore_index=True)

    def predictive(self, draws: Draws) -> Predictive:
        """Of the spectra at the peaks, about their best fit. The samples themselves hold much that is not fitted."""
        frame = self._compared
        mean = self.tensor(frame["fitted"].to_numpy(copy=True)).expand(len(draws["frequency"]), -1)
        normal = Predictive.normal(mean, self.tensor(frame["sigma"].to_numpy(copy=True)))
        rows = Table.filled(frame.drop(columns="fitted"), ("the spectra",) * len(frame))
        return Predictive(normal.mean, normal.sigma, normal.repeat.abs(), rows=rows)

    def check(self, draws: Draws) -> list[Finding]:
        return check_test(self.analysis, self._shapes(draws), self.settings)

    def charts(self, draws: Draws) -> list[Chart]:
        return report_charts(self.analysis, self._shapes(draws), *self._modes(draws))

    def tables(self, draws: Draws) -> dict[str, pd.DataFrame]:
        frequency, shapes = self._modes(draws)[0], self._shapes(draws)
        first = np.array([np.hypot(one.sd[0], one.error[0]) for one in self.analysis.estimates]) / (2 * np.pi)
        sigma = frequency.std(0, ddof=1) if len(frequency) > 1 else first  # a best fit alone has no spread
        specimen = self.settings.specimen or self.data.frame["specimen"].max()
        modes = mode_table(frequency.mean(0), sigma, shapes, specimen)
        return {peaks.FILE: modes} | ({"shapes.csv": shape_table(shapes)} if len(shapes.points) > 1 else {})

    @classmethod
    def simulate(cls, settings: Any, simulation: ModalTestSimulation, rng: np.random.Generator) -> Simulation:
        data, truth = synthetic.simulate(settings.band or synthetic.BAND, simulation, rng)
        named = {"frequency": truth.frequencies, "damping_ratio": truth.damping}
        order = np.argsort(truth.frequencies[: simulation.modes])
        return Simulation(
            data,
            {f"{name}[{n}]": float(one) for name, values in named.items() for n, one in enumerate(values[order], 1)},
        )

    @classmethod
    def example(cls) -> pd.DataFrame:
        options = ModalTestSimulation(blows=3, samples=2048, close=1.5, hum=0.05, scatter=2e-4)
        return synthetic.simulate(synthetic.BAND, options, np.random.default_rng(1))[0]
