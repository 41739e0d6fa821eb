"""What the grading does to the measured shapes, which is too small to see in the shapes themselves."""

import numpy as np
import pandas as pd
import torch

from zoo.charts import Chart, Curve, Panel
from zoo.model import Draws
from zoo.numerics.thinning import at_most

from .forward import Forward

_DRAWS = 400


def departure_chart(forward: Forward, draws: Draws) -> Chart:
    some = at_most(draws, _DRAWS)
    fitted, sigma = forward.observe(some, forward.response(some))
    uniform = (
        forward.shapes.fitted(forward.chaos(torch.zeros_like(forward.chaos.points[0])), sigma.mean(0)).cpu().numpy()
    )
    rows = forward.shapes.rows
    # Repeats of a shape may differ in sign and scale, so each is taken in the sign and scale of the computed one.
    scale = forward.shapes.fitted(forward.response(some).mean(0), sigma.mean(0)) / forward.response(some).mean(0)
    departures = np.vstack([forward.data["value"], fitted.cpu().numpy()]) - uniform
    percent = 100 * departures[:, rows] / scale.cpu().numpy()[rows]
    table = pd.DataFrame(percent.T).groupby([forward.data["mode"][rows], forward.data["x"][rows]]).mean().dropna()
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
