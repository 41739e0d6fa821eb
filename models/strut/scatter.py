"""Whether new struts scatter as the measured ones do. The random fields never see a response, so they need not."""

import numpy as np
import torch
from torch import Tensor

from zoo.findings import Finding

from .beam import departures, solve_beam
from .cards import Specimen

_POINTS, _SETS, _UNLIKELY = 21, 4000, 0.005


def check_scatter(specimen: Specimen, fitted: Tensor, new: Tensor) -> Finding:
    """The fitted beams' mean square distance from the new struts' mean, against that of equally many new struts."""
    x = np.linspace(0, specimen.length, _POINTS)
    curves = departures(solve_beam(torch.cat([fitted, new]), specimen, x), specimen, x)[:, :4].cpu().numpy()
    squares = np.square(curves - curves[len(fitted) :].mean(0)).mean(-1)
    squares = (squares / squares[len(fitted) :].mean(0)).mean(-1)
    measured = squares[: len(fitted)].mean()
    sets = np.random.default_rng(0).choice(squares[len(fitted) :], (_SETS, len(fitted))).mean(1)
    text = f"The centre lines of new struts scatter {measured**-0.5:.2f} times as much as the measured ones"
    figures = {"scatter_ratio": float(measured**-0.5)}
    if _UNLIKELY <= np.mean(sets < measured) <= 1 - _UNLIKELY:
        return Finding("New struts", "passed", f"{text}, which chance explains.", figures=figures)
    advice = f"Their bands are too {'wide' if measured < 1 else 'narrow'}: try another structure."
    return Finding("New struts", "caution", f"{text}, which chance does not explain. {advice}", figures=figures)
