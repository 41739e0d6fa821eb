"""The measures of `correlated-thesis`: how a prescribed correlation changes the error, against independent fields.

The thesis's grids hold 600 fits a truth, so the posterior mean is taken from its closed form, which `exact` confirms
on a part of them.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from zoo.devices import choose_device
from zoo.studies.case import Measured, Trial
from zoo.verbs.simulate import draw_simulation
from zoo_models.correlated.cards import CorrelatedSettings
from zoo_models.correlated.prior import POINTS, JointPrior

_NOISES = (0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_CORRELATIONS = tuple(root**2 for root in (0.375, 0.5, 0.625, 0.75, 0.875, 0.925))
_SENSORS = (1, 2, 5, 10, 20, 50)
_CONFIRMED = (0.01, 0.1, 1.0)
_WARMUP, _SWEEPS = 100, 400


@cache
def _bases(settings: CorrelatedSettings, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """From the complex sampler's unknowns to both fields: at the nodes (2, nodes, terms), and at the points of the
    result (2 points, terms)."""
    changed = settings.model_copy(update={"correlation": correlation, "expansion": "complex"})
    prior = JointPrior(changed, ["A", "B"], choose_device("cpu"))
    nodes, points = (prior.basis(np.linspace(0, settings.length or 1, one)).numpy() for one in (settings.nodes, POINTS))
    return nodes, points.reshape(-1, prior.terms)


def chain_mean(precision: np.ndarray, shift: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The mean of a chain on N(precision⁻¹ shift, precision⁻¹) that redraws one unknown at a time, from zero.

    Each is drawn exactly from its conditional distribution, which is the best that the thesis's slice sampler could do.
    """
    forward = scipy.linalg.solve_triangular(np.tril(precision), np.eye(len(shift)), lower=True)
    carried = -forward @ np.triu(precision, 1)
    kicks = rng.standard_normal((_WARMUP + _SWEEPS, len(shift))) * np.sqrt(precision.diagonal())
    states = (shift + kicks) @ forward.T
    for sweep in range(1, len(states)):
        states[sweep] += carried @ states[sweep - 1]
    return states[_WARMUP:].mean(0)


class _Truth:
    def __init__(self, trial: Trial) -> None:
        clean = trial.simulation.model_copy(update={"noise": 1e-12})
        truth = draw_simulation(trial.card, trial.settings, clean, trial.seed)
        self.settings, self.rows, self.rng = trial.settings, truth.data, np.random.default_rng([trial.seed, 1])
        self.field = np.concatenate([one.values[0].numpy() for one in truth.fields.values()])

    def measure(self, noise: float) -> np.ndarray:
        return self.rng.normal(self.rows["value"], noise).reshape(2, -1)

    def error(self, field: Any) -> float:
        return float(np.sqrt(np.mean((field - self.field) ** 2)))

    def errors(self, values: np.ndarray, noise: float, sensors: np.ndarray, correlation: float) -> pd.Series:
        """Root mean square errors: of the posterior mean, of a chain's mean, and of the first over all truths."""
        (nodes, points), (true_nodes, true_points) = (
            _bases(self.settings, one) for one in (correlation, self.settings.correlation)
        )
        design, true_design = (one[:, sensors].reshape(2 * len(sensors), -1) / noise for one in (nodes, true_nodes))
        precision, scaled = design.T @ design + np.eye(design.shape[1]), values[:, sensors].ravel() / noise
        gain = points @ scipy.linalg.solve(precision, design.T, assume_a="pos")
        expected = np.sum((gain @ true_design - true_points) ** 2) + np.sum(gain**2)
        return pd.Series(
            {
                "closed form": self.error(gain @ scaled),
                "chain": self.error(points @ chain_mean(precision, scaled @ design, self.rng)),
                "over all truths": np.sqrt(expected / len(points)),
            }
        )

    def changes(self, values: np.ndarray, noise: float, sensors: np.ndarray, *correlations: float) -> pd.DataFrame:
        """(e_ρ − e_0) / e_0 in %, with a row for each of `correlations`."""
        base = self.errors(values, noise, sensors, 0.0)
        return 100 * (pd.DataFrame([self.errors(values, noise, sensors, one) for one in correlations]) / base - 1)


def by_noise(trial: Trial) -> Measured:
    """Figure I.1."""
    truth, true = _Truth(trial), trial.settings.correlation
    correlations = (*_CORRELATIONS, true)
    for noise in _NOISES:
        values = truth.measure(noise)
        for name, changes in truth.changes(values, noise, np.arange(values.shape[1]), *correlations).items():
            yield "change_by_noise", name, noise, changes.iloc[-1]
            yield from (("change", name, noise, one, change) for one, change in zip(correlations, changes, strict=True))
        if noise in _CONFIRMED:
            data = truth.rows.assign(value=values.ravel(), sigma=noise)
            base, own = (truth.error(trial.fit(data, correlation=one).field["mean"]) for one in (0.0, true))
            yield "change_by_noise", "exact", noise, 100 * (own / base - 1)


def by_sensors(trial: Trial) -> Measured:
    """Figure I.2: the mean over the thesis's noises and correlations."""
    truth = _Truth(trial)
    for count in (one for one in _SENSORS if one <= trial.settings.nodes):
        sensors = truth.rng.permutation(trial.settings.nodes)[:count]
        changes = pd.concat([truth.changes(truth.measure(noise), noise, sensors, *_CORRELATIONS) for noise in _NOISES])
        yield from (("change_by_sensors", name, count, change) for name, change in changes.mean().items())
