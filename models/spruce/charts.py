"""The report's pictures: shape parameters, rings, moduli and frequencies."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from zoo.charts import Chart, Curve, Map, Panel

from .board import SHADES, face
from .cards import SHAPES, SpruceSettings
from .sawing import Sawing
from .vibration import KINDS, Modes

_SAMPLES, _BOARDS, _BINS = 3, 3, 24
_PIXELS = (160, 80, 80)
# The factor to each shape parameter's customary unit.
_UNITS = (("mm", 1000.0), ("mm", 1000.0), ("", 1.0), ("", 1.0), ("°", 180 / np.pi))


def _band(label: str, x: Tensor, values: Tensor, colour: int, tail: float) -> Curve:
    low, middle, high = np.quantile(values.cpu().numpy(), [tail, 0.5, 1 - tail], axis=0).tolist()
    return Curve(label, x.tolist(), middle, low, high, colour=colour)


def _panel(shape: int, curves: list[Curve]) -> Panel:
    unit = _UNITS[shape][0]
    return Panel("x (m)", SHAPES[shape] + f" ({unit})" * bool(unit), curves)


def measured_chart(x: Tensor, logs: Mapping[str, Tensor]) -> Chart:
    """`logs` holds draws (draws, 5, points) of each."""
    panels = [
        _panel(
            shape,
            [
                _band(name or "the log", x, factor * one[:, shape], n, 0.025)
                for n, (name, one) in enumerate(logs.items())
            ],
        )
        for shape, (_, factor) in enumerate(_UNITS)
    ]
    text = "The median and 95% band of each shape parameter, which widens where a log was not measured."
    return Chart("measured-shapes", "The measured logs", text, panels, across=2)


def envelope_chart(x: Tensor, shapes: Tensor, parameters: Mapping[str, Tensor]) -> Chart:
    """`shapes` (draws, 5, points) are those of new logs."""
    panels = []
    for shape in (0, 2, 4):
        values = _UNITS[shape][1] * shapes[:, shape]
        samples = [Curve("samples", x.tolist(), one.tolist(), colour=1) for one in values[:_SAMPLES]]
        panels.append(_panel(shape, [_band("median, 1st to 99th percentile", x, values, 0, 0.01), *samples]))
    customary = {"bow_height": (100, "%"), "taper": (100, " cm/m"), "spiral_grain": (180 / np.pi, "°")}
    trade = [
        f"a {name.replace('_', ' ')} of {factor * parameters[name].mean():.2f}{unit} "
        f"(sd {factor * parameters[f'{name}_sd'].mean():.2f} between logs)"
        for name, (factor, unit) in customary.items()
    ]
    return Chart("new-shapes", "New logs", f"They have on average {trade[0]}, {trade[1]} and {trade[2]}.", panels)


def ring_charts(sawing: Sawing) -> list[Chart]:
    settings = sawing.settings
    axes = [
        ((np.arange(count) + 0.5) / count * 1000 * size).tolist()
        for count, size in zip(_PIXELS, settings.board, strict=True)
    ]

    def maps(name: str, first: int, second: int) -> list[Map]:
        labels = {"x_label": f"{'xyz'[first]} (mm)", "y_label": f"{'xyz'[second]} (mm)", "shades": list(SHADES)}
        shares = [face(settings, log, name, _PIXELS).round(decimals=2).tolist() for log in sawing.logs[:_BOARDS]]
        return [Map(f"board {n + 1}, {name}", axes[first], axes[second], one, **labels) for n, one in enumerate(shares)]  # type: ignore[arg-type]

    text = "Latewood is dark, and earlywood light."
    sides = [one for pair in zip(maps("z-high", 0, 1), maps("y-high", 0, 2), strict=True) for one in pair]
    return [
        Chart("end-faces", "Rings on the ends of sampled boards", text, maps("butt", 1, 2), across=_BOARDS),
        Chart("side-faces", "Rings on their sides", text, sides, across=2),
    ]


def histogram(label: str, values: np.ndarray, colour: int) -> Curve:
    """The outline of a density."""
    density, edges = np.histogram(values, _BINS, density=True)
    heights = np.pad(density.repeat(2), 1).tolist()
    return Curve(label, edges.repeat(2).tolist(), heights, [0.0] * len(heights), heights, colour=colour)


def modulus_chart(sawing: Sawing) -> Chart:
    named = {f"posterior, {rule}": values for rule, values in sawing.moduli.items()}
    named[f"prior, {sawing.settings.rule}"] = sawing.prior
    curves = [histogram(name, (values / 1e9).round(6), colour) for colour, (name, values) in enumerate(named.items())]
    text = f"{sawing.describe()} The prior takes the statistics in the settings as they are."
    return Chart("board-modulus", "The modulus of a board", text, [Panel("modulus (GPa)", "density (1/GPa)", curves)])


def frequency_chart(settings: SpruceSettings, name: str, modes: Modes) -> Chart:
    numbers = np.arange(1, len(modes.kinds) + 1)
    curves = [
        Curve(kind, numbers[own].tolist(), modes.frequencies[own].tolist(), points=True, colour=colour)
        for colour, kind in enumerate(KINDS)
        if (own := modes.kinds == kind).any()
    ]
    first = f" It first bends at {' and '.join(f'{one:.0f}' for one in modes.bending[:2])} Hz." * bool(
        len(modes.bending)
    )
    text = (
        f"One posterior draw of {name or 'the log'}, free, {'with its' if settings.crack_depth else 'without a'} crack "
        f"and by the rule {settings.rule}.{first} In a section mode the cross-section itself distorts."
    )
    return Chart("frequencies", "Natural frequencies", text, [Panel("mode", "frequency", curves, unit="Hz")])
