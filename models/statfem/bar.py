"""`statfem-bar`: ρ A ü = (E A u')', fixed at x = 0, with a force and its white noise at the tip."""

import math

import numpy as np
import pandas as pd
import skfem
import torch
from torch import Tensor

from zoo.fem.elements.scalar import LinearElements

from .cards import BAR, BarSettings, FieldSimulation
from .case import MeshCase, Position, rayleigh
from .model import StatFem


class Bar(MeshCase):
    axes, stated = ("x",), ("length", "area", "density", "force", "force_frequency")

    def __init__(self, settings: BarSettings, device: torch.device, *, fine: bool = False) -> None:
        super().__init__(settings, device)
        mesh = skfem.MeshLine(np.linspace(0, settings.length, settings.elements + 1)).refined(int(fine))
        self._discretise(
            LinearElements(mesh), np.array([0]), settings.area, settings.correlation_length or settings.length / 4
        )
        self.load = (self._free == settings.elements).astype(float)
        self.size, self.period = settings.length, settings.length / math.sqrt(settings.modulus / settings.density)
        self.damping = rayleigh(settings.damping_ratio, math.pi / 2 / self.period, 3 * math.pi / 2 / self.period)
        self.longest_step = (settings.time_step or min(2.5e-3 * self.period, 0.02 / settings.force_frequency)) / (
            2 if fine else 1
        )
        self.usual_sigma_f = 0.05 * abs(settings.force)

    def force(self, time: Tensor) -> Tensor:
        return float(self.settings.force) * torch.sin(2 * math.pi * self.settings.force_frequency * time)

    def probes(self) -> list[Position]:
        return [(x,) for x in ([self.size] if self.settings.probes is None else self.settings.probes)]

    def layout(self, simulation: FieldSimulation) -> tuple[pd.DataFrame, tuple[float, float, int], float | None]:
        x = np.linspace(0, self.size, (simulation.sensors or 10) + 1)[1:]
        static = abs(self.settings.force) * self.size / (self.settings.modulus * self.settings.area)
        return pd.DataFrame({"x": x}), (self.period, 8 * self.period, 29), static / 16 or None


class BarModel(StatFem):
    card, case_class = BAR, Bar
