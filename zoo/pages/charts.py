"""Drawing charts and maps."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.tri import Triangulation

from zoo.charts import Chart
from zoo.pages.page import BLUE, ORANGE, label, panels
from zoo.wording import readable_unit


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Numbers such as 0.5 and 200 on a logarithmic axis, as many as its span has room for."""
    decades = np.log10(high / low) if low > 0 else 9
    marks = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9) if decades < 0.9 else (1, 2, 5) if decades < 3.5 else (1,)
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    axis.set(major_locator=LogLocator(subs=marks), major_formatter=plain, minor_formatter=NullFormatter())


def chart_figure(chart: Chart) -> Figure:
    figure, axes = panels(len(chart.panels), across=1, height=3.0 if len(chart.panels) == 1 else 2.3)
    for one, panel in zip(axes, chart.panels, strict=True):
        factor, unit = readable_unit(panel.unit, max(np.abs(curve.y).max(initial=0) for curve in panel.curves))
        for curve in panel.curves:
            y = np.divide(curve.y, factor)
            if curve.points:
                size = 3.5 if len(y) < 200 else 1.5
                one.plot(curve.x, y, "o", color=ORANGE, markersize=size, label=label(curve.label))
                continue
            one.plot(curve.x, y, color=BLUE, linewidth=1.3, label=label(curve.label))
            if len(curve.low):
                one.fill_between(
                    curve.x, *np.divide([curve.low, curve.high], factor), color=BLUE, alpha=0.25, linewidth=0
                )
        one.set(xlabel=label(panel.x_label), ylabel=label(panel.y_label, unit))
        one.set_title(label(panel.title), loc="left", fontsize="medium")
        if panel.log_x:
            one.set_xscale("log")
            plain_log_ticks(one.xaxis, *one.get_xlim())
    if len(chart.panels[0].curves) > 1:
        axes[0].legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def map_figure(x: np.ndarray, y: np.ndarray, maps: Mapping[str, np.ndarray], cells: np.ndarray | None = None) -> Figure:
    """Values at the points (x, y), by label. Without `cells` the points are triangulated."""
    mesh = Triangulation(x, y, cells)
    if cells is None:  # a triangle far longer than the others spans a hole
        corners = np.column_stack([x, y])[mesh.triangles]
        longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
        mesh.set_mask(longest > 1.7 * np.median(longest))
    across = 3 if len(maps) == 3 else 2
    figure, axes = panels(
        len(maps), across=across, height=float(np.clip(7 / across * np.ptp(y) / np.ptp(x), 1.5, 5)) + 0.4
    )
    for one, (name, values) in zip(axes, maps.items(), strict=True):
        figure.colorbar(one.tripcolor(mesh, values, shading="gouraud"), ax=one, shrink=0.85)
        one.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        one.set_title(name, fontsize="medium")
        one.margins(0)
        one.grid(False)
    return figure
