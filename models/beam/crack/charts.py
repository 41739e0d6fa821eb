"""The report's pictures: where the crack is, and what it does to the frequencies."""

import numpy as np

from zoo.charts import Chart, Curve, Panel
from zoo.data.table import Table

from .likelihood import Likelihood


def position(x: np.ndarray, density: np.ndarray, probability: float, *, folded: bool) -> Chart:
    """`density` is the probability per metre at `x`."""
    per_millimetre = (density / 10).tolist()
    curve = Curve("", x.tolist(), per_millimetre, [0.0] * len(x), per_millimetre)
    text = (
        f"The probability of a crack is {probability:.2%}. If there is one, the area under the curve over a stretch of "
        "the beam is the probability that it lies there."
    )
    text += " The data cannot tell the two ends apart, so each peak has a mirror image." * folded
    return Chart("crack", "Where is the crack?", text, [Panel("x (m)", "probability (% per mm)", [curve])])


def changes(likelihood: Likelihood, data: Table, computed: np.ndarray) -> list[Chart]:
    """`computed` (draws, entries) are the changes of the log frequencies that the cracks and the shift make."""
    rows = data.frame.assign(entry=likelihood.entry, damaged=likelihood.damaged, residual=likelihood.residual)
    if (rows := rows[likelihood.paired & ~likelihood.is_shape]).empty:
        return []
    means = rows.pivot_table("residual", ["entry", "mode"], "damaged")
    entries, modes = (means.index.get_level_values(name).tolist() for name in ("entry", "mode"))
    low, middle, high = np.quantile(100 * np.expm1(computed[:, entries]), [0.025, 0.5, 0.975], axis=0).tolist()
    measured = Curve("measured", modes, (100 * np.expm1(means[True] - means[False])).tolist(), points=True)
    panel = Panel("mode", "change of the frequency (%)", [Curve("fitted", modes, middle, low, high), measured])
    text = "How each frequency changed, beside what the crack and a shift of all frequencies would do."
    return [Chart("changes", "The changes", text, [panel])]
