"""The report's sections: the modes, measured against fitted responses, the stabilisation diagram, and the shapes."""

import numpy as np
from scipy.spatial import Delaunay

from zoo.charts import Body, Chart, Curve, Map, Panel
from zoo.wording import number
from zoo_models.modal.ambient.peak import Segments
from zoo_models.modal.analysis import Analysis
from zoo_models.modal.poles import CLEAR, mac
from zoo_models.modal.shapes import Shapes

_MOST_POINTS, _MOST_CHANNELS, _MOST_PANELS = 1500, 3, 24
_FREQUENCY = "frequency (Hz)"


def _tops(values: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    """The index of the largest value in each of at most `most` stretches."""
    size = -(-len(values) // most)
    padded = np.pad(values, (0, -len(values) % size), constant_values=-1)
    return padded.reshape(-1, size).argmax(1) + np.arange(0, len(padded), size)


def _curve(label: str, x: np.ndarray, y: np.ndarray, colour: int | None = None, *, points: bool = False) -> Curve:
    kept = _tops(y)
    return Curve(label, x[kept].tolist(), y[kept].tolist(), points=points, colour=colour)


def _shown(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The lines in Hz up to a little beyond the modes, and the sizes of the spectra (lines, channels) on them."""
    spectra, f = analysis.test.spectra, analysis.test.spectra.omega / (2 * np.pi)
    high = analysis.test.band[1] if analysis.test.band else 2 * np.abs(analysis.poles).max() / (2 * np.pi)
    lines = (f <= high) & (f >= (analysis.test.band or (0,))[0])
    lines = lines if lines.sum() > 8 else np.ones_like(lines)
    if isinstance(spectra, Segments):
        return f[lines], np.abs(np.hstack([one[lines] for one in spectra.values]))
    drives = 1 if spectra.drives is None else np.abs(spectra.drives[lines][:, spectra.blows]) + 1e-300
    return f[lines], np.abs(spectra.values[lines]) / drives


def _table(analysis: Analysis, frequencies: np.ndarray, damping: np.ndarray) -> Chart:
    rows = [["Mode", "Frequency (Hz)", "Sd (Hz)", "Damping (%)", "Sd (%)", "Scatter between blows (Hz)", "Evidence"]]
    for index, (one, f, zeta) in enumerate(zip(analysis.estimates, frequencies.T, 100 * damping.T, strict=True), 1):
        cells = [number(value, own.std()) for own in (f, zeta) for value in (own.mean(), own.std())]
        spread = f"{one.spread[0] / (2 * np.pi):.2g}" if one.spread[0] else ""
        rows.append([str(index), *cells, spread, "weak" if one.strength < CLEAR else "clear"])
    text = "Counted from the lowest that was found. The structure may have others between them."
    return Chart("modes", "The modes", text, [], table=rows)


def _responses(analysis: Analysis) -> list[Chart]:
    test, count, panels = analysis.test, len(analysis.estimates), []
    for mode in range(min(count, _MOST_PANELS)):
        one = analysis.comparison(mode)
        curves = [_curve("measured", one.f, one.measured, points=True), _curve("fitted", one.f, one.fitted)]
        panels.append(Panel(_FREQUENCY, "amplitude", curves, title=f"Mode {mode + 1}", log_y=True))
    if test.kind == "ambient":
        text = "The spectrum of the mix of channels that shows each mode best. It scatters about the line by nature."
        return [Chart("peaks", "Measured against fitted spectra", text, panels, 3)]
    peaks = Chart("peaks", "Each peak", "In the channel that shows it best.", panels, 3)
    f, sizes = _shown(analysis)
    panels = []
    for channel in np.unique(np.linspace(0, sizes.shape[1] - 1, _MOST_CHANNELS).astype(int)):
        fits = [analysis.comparison(mode, channel) for mode in range(count)]
        inside = [(one, (one.f >= f[0]) & (one.f <= f[-1])) for one in fits]
        curves = [_curve("measured", f, sizes[:, channel], 1)]
        curves += [_curve("fitted", one.f[own], one.fitted[own]) for one, own in inside if own.any()]
        panels.append(Panel(_FREQUENCY, "amplitude", curves, title=test.label(test.channels[channel]), log_y=True))
    what = "frequency response" if test.kind in ("frequency response", "shaker") else "spectrum of the free decay"
    text = f"The {what}. It is fitted around each mode, with a smooth background of its own."
    return [Chart("responses", "Measured against fitted responses", text, panels), peaks]


def _stabilisation(analysis: Analysis) -> Chart:
    diagram, (f, sizes) = analysis.found.diagram, _shown(analysis)
    power = ((sizes / (np.median(sizes, 0) + 1e-300)) ** 2).sum(1)
    kept = _tops(power, 500)
    level, top = np.log(power[kept] + 1e-300), int(diagram.orders.max(initial=20))
    curves = [Curve("sum of the spectra", f[kept].tolist(), (top * (level - level.min()) / np.ptp(level)).tolist())]
    places = diagram.poles.imag / (2 * np.pi)
    for label, own, colour in (("new pole", ~diagram.stable, 7), ("stable pole", diagram.stable, 1)):
        if (own := own & (places >= f[0]) & (places <= f[-1])).any():
            curves.append(Curve(label, places[own].tolist(), diagram.orders[own].tolist(), points=True, colour=colour))
    modes = (analysis.poles.imag / (2 * np.pi)).tolist()
    curves.append(Curve("reported mode", modes, [top + 1.5] * len(modes), points=True, colour=2))
    text = (
        "The poles of a subspace estimator at rising orders, an octave at a time. A mode gives a column of stable "
        "poles. They are first guesses: the likelihood decides which are reported."
    )
    return Chart("stabilisation", "Stabilisation diagram", text, [Panel(_FREQUENCY, "order", curves)])


def _shape_panels(shapes: Shapes, titles: list[str]) -> list[Panel | Map | Body]:
    """Along the line or over the plane that the points lie in, or else point by point."""
    places = np.array([[one or 0.0 for one in point.position] for point in shapes.points])
    _, sizes, axes = np.linalg.svd(places - places.mean(0), full_matrices=False)
    rank = int((sizes > 0.02 * sizes[0]).sum()) if all(one.located for one in shapes.points) else 0
    directions = np.array([one.direction.lstrip("-") for one in shapes.points])
    mean = shapes.mean * [-1 if one.direction.startswith("-") else 1 for one in shapes.points]
    if rank == 2 and len(set(directions)) == 1:
        triangles = Delaunay(places @ axes[:2].T, qhull_options="QJ" if len(places) > 3 else None).simplices.tolist()
        return [Body(title, places.tolist(), triangles, own.tolist()) for title, own in zip(titles, mean, strict=False)]
    axis = int(np.abs(axes[0]).argmax())
    x, label = (places[:, axis], f"{'xyz'[axis]} (m)") if rank == 1 else (np.arange(len(places)) + 1.0, "point")
    panels: list[Panel | Map | Body] = []
    for title, values, sd in zip(titles, mean, shapes.sd, strict=False):
        curves = []
        for colour, direction in enumerate(sorted(set(directions))):
            own = [index for index in np.argsort(x) if directions[index] == direction]
            low, high = (values[own] + side * 1.96 * sd[own] for side in (-1, 1))
            name, at = direction and f"along {direction}", x[own].tolist()
            curves.append(Curve(name, at, values[own].tolist(), low.tolist(), high.tolist(), colour=colour))
            curves.append(Curve("", at, values[own].tolist(), points=True, colour=colour))
        panels.append(Panel(label, "shape", curves, title=title))
    return panels


def _shapes(shapes: Shapes, frequencies: np.ndarray) -> list[Chart]:
    if len(shapes.points) < 2:
        return []
    titles = [f"Mode {count}, {one:.4g} Hz" for count, one in enumerate(frequencies.mean(0)[:_MOST_PANELS], 1)]
    text = "Each is scaled to a largest value of 1. shapes.csv lists the points."
    charts = [Chart("shapes", "Mode shapes", text, _shape_panels(shapes, titles), 3)]
    if len(shapes.mean) > 1:
        numbers = list(range(1, len(shapes.mean) + 1))
        values = [[mac(one, other) for other in shapes.mean] for one in shapes.mean]
        panel = Map("", numbers, numbers, values, x_label="mode", y_label="mode")
        text = (
            "1 for shapes that are alike. A high value off the diagonal means too few points to tell two modes apart."
        )
        charts.append(Chart("mac", "Modal assurance criterion (MAC)", text, [panel]))
    return charts


def report_charts(analysis: Analysis, shapes: Shapes, frequencies: np.ndarray, damping: np.ndarray) -> list[Chart]:
    """`frequencies` and `damping` are draws (draws, modes)."""
    table = _table(analysis, frequencies, damping)
    return [table, *_responses(analysis), _stabilisation(analysis), *_shapes(shapes, frequencies)]
