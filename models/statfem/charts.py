"""The statFEM sections of the report."""

import numpy as np
import torch

from zoo.card import Card
from zoo.charts import Chart, Curve, Panel
from zoo.model import Draws
from zoo.statespace.belief import Rows

from .case import Position
from .filter import Checkpoint, Filter
from .hyperparameters import Hyperparameters
from .records import MATERIAL

_TIMES = 200
_MOST_POINTS = 4000
_BAND = np.array([[0], [-1.96], [1.96]])


def _history_times(filter: Filter, start: float) -> np.ndarray:
    """Even times to a quarter past the record; or the observations' own, if they are the denser."""
    observed = np.unique(filter.rows.time[filter.rows.time >= start])
    end = filter.settings.duration or start + max(1.25 * (observed[-1] - start), filter.case.period)
    even = np.linspace(start, max(end, observed[-1]), _TIMES)
    return (
        even
        if len(observed) < _TIMES
        else np.concatenate([observed[:: -(-len(observed) // _MOST_POINTS)], even[even > observed[-1]]])
    )


def histories(card: Card, filter: Filter, hyper: Draws, start: Checkpoint, offsets: np.ndarray) -> Chart:
    """The first and the last sensor, the probes, and the mean stiffness, as the filter knew them at each time.

    `offsets` are the b of `Offsets`, which are taken off the measurements.
    """
    bank, case, table = filter.bank, filter.case, filter.observations
    keys = list(bank.keys)
    shown: list[tuple[str, Position, str]] = [keys[filter.rows.sensor.min()], keys[filter.rows.sensor.max()]]
    shown = list(
        dict.fromkeys([*shown, *(("displacement", position, "") for position in case.probes()), (MATERIAL, (), "")])
    )
    sensors = [bank.add(quantity, position, "setting probes", note) for quantity, position, note in shown]
    times = _history_times(filter, start.time)
    asked = Rows(np.tile(times, len(shown)), np.repeat(sensors, len(times)))
    means, variances = filter.run(hyper, start, asked)[1].asked.cpu().numpy().reshape(2, len(shown), -1)

    panels, measured = [], table["value"] - filter.offsets.at(filter.rows, offsets)
    for (quantity, position, _), sensor, mean, variance in zip(shown, sensors, means, variances, strict=True):
        band, title = mean + _BAND * np.sqrt(variance.clip(min=0)), ""
        rows = np.flatnonzero((filter.rows.sensor == sensor) & (filter.rows.time >= start.time))
        rows = rows[:: max(1, -(-len(rows) // _MOST_POINTS))]
        if quantity == MATERIAL:
            quantity, values = next(iter(case.parameters(torch.from_numpy(case.centre * np.exp(band))).items()))
            band, title = values.numpy(), "Geometric mean over the structure" if case.axes else ""
        else:
            title = f"{'Sensor' if len(rows) else 'Unobserved probe'} {bank.where(position)}"
        curves = [Curve("filtered, 95%", times.tolist(), *band.tolist())]
        if len(rows):
            curves.append(Curve("measured", table["t"][rows].tolist(), measured[rows].tolist(), points=True))
        panels.append(Panel("t (s)", quantity, curves, card.unit(quantity), title))
    text = "Each estimate uses the measurements up to its own time. After the last one it is a forecast."
    text += " The measurements are shown without their sensors' offsets and drifts." * bool(len(offsets))
    return Chart("histories", "Histories", text, panels)


def _likelihood_curve(hyperparameters: Hyperparameters, hyper: Draws, tabulated: bool) -> tuple[np.ndarray, np.ndarray]:
    """σ_f about its value in `hyper`, and the log marginal likelihood there below its top."""
    reach = np.sinh(np.linspace(-7, 7, 401)) / 100 if tabulated else np.linspace(-0.7, 0.7, 9)
    line = {name: value.expand(len(reach)) for name, value in hyper.items()}
    line["sigma_f"] = hyper["sigma_f"] * hyper["sigma_f"].new_tensor(np.exp(reach))
    found = (
        (hyperparameters.table(hyperparameters.standard(line)) if tabulated else hyperparameters.direct(line))
        .cpu()
        .numpy()
    )
    found = found - found.max()
    kept = found > (-8 if tabulated else -np.inf)
    return line["sigma_f"].cpu().numpy()[kept], found[kept]


def likelihood(card: Card, hyperparameters: Hyperparameters, hyper: Draws, tabulated: bool) -> Chart:
    sigma_f, log_likelihoods = _likelihood_curve(hyperparameters, hyper, tabulated)
    curves = [
        Curve("marginal likelihood", sigma_f.tolist(), log_likelihoods.tolist()),
        Curve("used", [float(hyper["sigma_f"])], [0.0], points=True),
    ]
    unit = card.unit("sigma_f").replace("*s^0.5", " √s")
    panel = Panel(f"sigma_f ({unit})", "log-likelihood below its top", curves, log_x=bool(sigma_f[-1] > 4 * sigma_f[0]))
    text = "sigma_f stands for all that the model leaves out. Values within 2 of the top fit the data about as well."
    return Chart("likelihood", "Likelihood of sigma_f", text, [panel])


def innovations(rows: Rows, white: np.ndarray) -> Chart:
    stride, ends = -(-len(white) // _MOST_POINTS), [rows.time.min(), rows.time.max()]
    expected = Curve("expected, 95%", ends, [0.0] * 2, [-1.96] * 2, [1.96] * 2)
    found = Curve("innovations", rows.time[::stride].tolist(), white[::stride].tolist(), points=True)
    text = "How far each measurement lay from the filter's forecast of it. About 19 of 20 should lie in the strip."
    return Chart("innovations", "Innovations", text, [Panel("t (s)", "error / its sd", [expected, found])])
