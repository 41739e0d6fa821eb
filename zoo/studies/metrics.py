"""What a study can measure of one run against its truth. Each metric yields (name, x, value).

At a point in space, y and z follow x.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zoo.model import Simulation
from zoo.posterior.archive import pooled, scalar_draws, variable_name
from zoo.runs.run import Run

Measured = Iterator[tuple[Any, ...]]


@dataclass(frozen=True)
class Outcome:
    """A run and its truth. `field` limits the field metrics to one field."""

    run: Run
    truth: Simulation
    field: str | None

    def fields(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Rows of field.csv with a column `true`."""
        for name in [self.field] if self.field else self.truth.fields:
            if name not in self.truth.fields:
                raise ValueError(f"the simulation has no field {name!r}, only {', '.join(self.truth.fields)}")
            band = self.run.field[self.run.field["field"] == name].reset_index(drop=True)
            true = pd.DataFrame(self.truth.fields[name].coordinates)
            points, size = band.reindex(columns=true.columns), np.ptp(true.to_numpy(), axis=0).max()
            if len(true) != len(band) or not np.allclose(true, points, rtol=0, atol=1e-6 * size):
                raise ValueError(f"the truth and the run give the field {name!r} at different points")
            yield name, band.assign(true=self.truth.fields[name].values[0].cpu().numpy())

    def parameters(self) -> Iterator[tuple[str, dict[str, float], float]]:
        for name, true in self.truth.parameters.items():
            if name in self.run.summary["parameters"]:
                yield name, self.run.summary["parameters"][name], true


def relative_error(values: np.ndarray, reference: np.ndarray) -> float:
    """Root mean square, in % of the reference's."""
    return float(100 * np.linalg.norm(values - reference) / np.linalg.norm(reference))


def _evenly(band: pd.DataFrame, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, len(band) - 1, count).round().astype(int))


def _place(band: pd.DataFrame, index: int) -> list[float]:
    in_space = "z" in band and band["z"].notna().all()
    return [round(float(band[axis][index]), 10) for axis in ("xyz" if in_space else "x")]


def field_error(outcome: Outcome) -> Measured:
    """root mean square error of the mean, % of the truth"""
    for name, band in outcome.fields():
        yield name, None, 100 * np.sqrt(np.mean((band["mean"] / band["true"] - 1) ** 2))


def field_coverage(outcome: Outcome) -> Measured:
    """share of the points with the truth in the 95% band"""
    for name, band in outcome.fields():
        yield name, None, band["true"].between(band["q025"], band["q975"]).mean()


def band_width(outcome: Outcome) -> Measured:
    """width of the 95% band, % of the truth's mean size"""
    for name, band in outcome.fields():
        width = 100 * (band["q975"] - band["q025"]) / band["true"].abs().mean()
        for index in _evenly(band, 11):
            yield name, *_place(band, index), width[index]


def parameter_error(outcome: Outcome) -> Measured:
    """error of the mean, % of the truth"""
    for name, found, true in outcome.parameters():
        if true:
            yield name, None, 100 * (found["mean"] - true) / abs(true)


def parameter_coverage(outcome: Outcome) -> Measured:
    """share of the truths in the 95% interval"""
    for name, found, true in outcome.parameters():
        yield name, None, found["q025"] <= true <= found["q975"]


def rank(outcome: Outcome) -> Measured:
    """share of the draws below the truth"""
    truths = {name: true for name, _, true in outcome.parameters()}
    for name, draws in scalar_draws(outcome.run.posterior, list(truths)).items():
        yield name, None, float(np.mean(draws < truths[name]))
    for name, band in outcome.fields():
        values = pooled(outcome.run.posterior, "predictions", variable_name(name))
        assert values is not None
        for index in _evenly(band, 3):
            yield name, *_place(band, index), np.mean(values[:, index] < band["true"][index])


def trusted(outcome: Outcome) -> Measured:
    """share of the runs that passed their own checks"""
    yield "", None, outcome.run.diagnostics["ok"]


def ess(outcome: Outcome) -> Measured:
    """smallest bulk effective sample size"""
    if "ess_bulk_min" in outcome.run.diagnostics:
        yield "", None, outcome.run.diagnostics["ess_bulk_min"]


def seconds(outcome: Outcome) -> Measured:
    """seconds on one core"""
    yield "", None, outcome.run.summary["seconds"]


METRICS: dict[str, Callable[[Outcome], Measured]] = {
    metric.__name__: metric
    for metric in (
        field_error,
        field_coverage,
        band_width,
        parameter_error,
        parameter_coverage,
        rank,
        trusted,
        ess,
        seconds,
    )
}
