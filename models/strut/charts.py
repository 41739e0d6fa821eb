"""The report's figures: measured struts against new ones, and the fitted fields."""

import numpy as np
from scipy.stats import gaussian_kde
from torch import Tensor

from zoo.charts import Chart, Curve, Panel

from .beam import departures, nominal_fields, solve_beam
from .cards import FIELDS, MOTIONS, REACTIONS, Specimen
from .modes import COMPARED, compared

_X = "x (m)"
# The diagonal mode repeats the two before it.
_SHOWN = COMPARED[:4]
_MOST_STRUTS = 7
_POINTS = 101


def _lines(x: np.ndarray, values: np.ndarray, names: list[str]) -> list[Curve]:
    shown = zip(names[:_MOST_STRUTS], values, strict=False)
    return [
        Curve(f"specimen {name}", x.tolist(), one.tolist(), colour=colour)
        for colour, (name, one) in enumerate(shown, 1)
    ]


def _band(x: np.ndarray, values: np.ndarray) -> Curve:
    low, high = np.quantile(values, [0.025, 0.975], axis=0)
    return Curve("new struts: mean, 95%", x.tolist(), values.mean(0).tolist(), low.tolist(), high.tolist())


def _density(new: np.ndarray, measured: np.ndarray) -> list[Curve]:
    both = np.concatenate([np.quantile(new, [0.002, 0.998]), measured])
    grid = np.linspace(both.min(), both.max(), _POINTS)
    return [
        Curve("new struts", grid.tolist(), gaussian_kde(new)(grid).tolist()),
        Curve("measured struts", measured.tolist(), [0.0] * len(measured), points=True),
    ]


def strut_charts(specimen: Specimen, names: list[str], fitted: Tensor, new: Tensor) -> list[Chart]:
    """Of the fields (struts, 5, elements) of the measured struts and of new ones."""
    x = np.linspace(0, specimen.length, _POINTS)
    responses = [solve_beam(one, specimen, x) for one in (fitted, new)]
    nominal = compared(solve_beam(nominal_fields(specimen, new.device), specimen, x)).reactions
    known, drawn = (100 * departures(one, specimen, x).cpu().numpy() for one in responses)
    lines = [
        Panel(
            _X,
            "% of the end's motion",
            [_band(x, drawn[:, index]), *_lines(x, known[:, index], names)],
            title=f"{MOTIONS[component]}, mode {mode}",
        )
        for index, (mode, component) in enumerate(_SHOWN)
    ]
    known, drawn = (100 * (compared(one).reactions / nominal).cpu().numpy() for one in responses)
    reactions = [
        Panel(
            "% of the nominal strut's",
            "density",
            _density(drawn[:, index], known[:, index]),
            title=f"{REACTIONS[component]}, mode {mode}",
        )
        for index, (mode, component) in enumerate(_SHOWN)
    ]
    centres = (np.arange(new.shape[-1]) + 0.5) * specimen.length / new.shape[-1]
    fields = [
        Panel(_X, name, _lines(centres, values, names), "m" * (name != "poisson"))
        for name, values in zip(FIELDS, fitted.transpose(0, 1).cpu().numpy(), strict=True)
    ]
    text = f"The nominal strut's motion is subtracted. The band is that of {len(new)} new struts; lines are fitted."
    text += " The fields above are those of new struts too."
    text += f" Only the first {_MOST_STRUTS} measured struts have a line." * (len(names) > _MOST_STRUTS)
    return [
        Chart("centre-line", "The centre line of new and measured struts", text, lines, across=2),
        Chart("reactions", "Their reactions", "The measured struts' are those of their beams.", reactions, across=2),
        Chart("fitted-fields", "The fields fitted to each strut", "The random fields learn from these.", fields, 2),
    ]
