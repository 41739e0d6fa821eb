"""What the grading does to the measured shapes, which is too small to see in the shapes themselves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from zoo.charts import Chart, Curve, Panel
from zoo.model import Draws
from zoo.numerics.thinning import at_most

if TYPE_CHECKING:
    from .model import GradedBeam

_DRAWS = 400


def departure_chart(model: "GradedBeam", draws: Draws) -> Chart:
    some = at_most(draws, _DRAWS)
    fitted, sigma = model.observe(some, model.response(some))
    uniform = model.shapes.fitted(model.chaos(torch.zeros_like(model.chaos.points[0])), sigma.mean(0)).cpu().numpy()
    rows = model.shapes.rows
    # Repeats of a shape may differ in sign and scale, so each is taken in the sign and scale of the computed one.
    scale = model.shapes.fitted(model.response(some).mean(0), sigma.mean(0)) / model.response(some).mean(0)
    departures = np.vstack([model.data["value"], fitted.cpu().numpy()]) - uniform
    percent = 100 * departures[:, rows] / scale.cpu().numpy()[rows]
    table = pd.DataFrame(percent.T).groupby([model.data["mode"][rows], model.data["x"][rows]]).mean().dropna()
    panels = []
    for mode, part in table.groupby(level=0):
        x, values = part.index.get_level_values(1).tolist(), part.to_numpy().T
        low, middle, high = np.quantile(values[1:], [0.025, 0.5, 0.975], axis=0).tolist()
        curves = [Curve("fitted, 95%", x, middle, low, high), Curve("measured", x, values[0].tolist(), points=True)]
        panels.append(Panel("x (m)", "departure (%)", curves, title=f"mode {mode:.0f}"))
    text = (
        "Each shape less that of a uniform beam, in % of its root mean square and averaged over the points that "
        "share an x. This difference is all that a shape says about the modulus."
    )
    return Chart("departure", "The shapes against a uniform beam's", text, panels)
