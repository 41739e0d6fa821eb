"""`statfem-oscillator`: m ü + c u̇ + k u = f(t) + white noise."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.model import Draws

from .cards import OSCILLATOR, OscillatorSettings, OscillatorSimulation
from .case import Case, Position
from .model import StatFem


class Oscillator(Case):
    stated = ("mass", "damping_ratio", "force")

    def __init__(self, settings: OscillatorSettings, device: torch.device, *, fine: bool = False) -> None:
        super().__init__(settings, device)
        self._omega = (
            2 * math.pi * settings.frequency if settings.frequency else math.sqrt(settings.stiffness / settings.mass)
        )
        self.centre = settings.mass * self._omega**2 * math.exp(-(settings.variation**2) / 2)
        self.mass, self.load, self.share = np.array([settings.mass]), np.ones(1), np.ones(1)
        self.strain, self.average = csr_array([[math.sqrt(self.centre)]]), csr_array([[1.0]])
        self.damping = (2 * settings.damping_ratio * self._omega, 0.0)
        self.period = 2 * math.pi / self._omega
        self.longest_step = (settings.time_step or 3.2e-3 * self.period) / (4 if fine else 1)
        self.usual_sigma_f = 0.05 * abs(settings.force)

    def force(self, time: Tensor) -> Tensor:
        return float(self.settings.force) * ((0.31 * self._omega * time).sin() + (0.62 * self._omega * time).sin())

    def probe(self, position: Position) -> np.ndarray:
        return np.ones((1, 1))

    def material_root(self) -> Tensor:
        return torch.full((1, 1), self.settings.variation, dtype=torch.float64, device=self.device)

    def true_material(self, simulation: OscillatorSimulation, rng: np.random.Generator) -> np.ndarray:
        drawn = rng.normal(0, self.settings.variation, 1)
        return np.log([simulation.stiffness / self.centre]) if simulation.stiffness else drawn

    def layout(self, simulation: OscillatorSimulation) -> tuple[pd.DataFrame, tuple[float, float, int], float | None]:
        static = abs(self.settings.force) / (self.settings.mass * self._omega**2)
        return pd.DataFrame(index=[0]), (2 / self._omega, 180 / self._omega, 90), static / 2 or None

    def parameters(self, mean: Tensor) -> dict[str, Tensor]:
        return {"stiffness": mean, "frequency": (mean / self.settings.mass).sqrt() / (2 * math.pi)}


class OscillatorModel(StatFem):
    card, case_class = OSCILLATOR, Oscillator

    def sensitivities(self, draws: Draws) -> dict[str, float]:
        """A free decay fixes the stiffness over the mass."""
        return {} if self.settings.force or len(self.filter.forces) else {"mass": 1.0}
