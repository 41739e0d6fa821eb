"""The report's picture of where the crack is."""

import numpy as np

from zoo.charts import Chart, Curve, Panel


def position(x: np.ndarray, density: np.ndarray, probability: float, *, folded: bool) -> Chart:
    """`density` is the probability per metre at `x`."""
    per_centimetre = density.tolist()  # per metre, as a fraction, is per centimetre in percent
    curve = Curve("", x.tolist(), per_centimetre, [0.0] * len(x), per_centimetre)
    text = (
        f"The probability of a crack is {probability:.1%}. If there is one, the area under the curve over a stretch of "
        "the beam is the probability that it lies there."
    )
    text += " The data cannot tell the two ends apart, so each peak has a mirror image." * folded
    return Chart("crack", "Where is the crack?", text, [Panel("x (m)", "probability (% per cm)", [curve])])
