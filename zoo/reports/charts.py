"""Drawing charts and maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from zoo.charts import Body, Chart, Curve, Map, Panel
from zoo.reports.bodies import body_height, colour_scale, draw_body
from zoo.reports.page import BLUE, COLOURS, ORANGE, label, panels
from zoo.wording import readable_unit


def plain_log_ticks(axis: Axis, low: float, high: float) -> None:
    """Numbers such as 0.5 and 200 on a logarithmic axis, as many as its span has room for."""
    decades = np.log10(high / low) if low > 0 else 9
    marks = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9) if decades < 0.9 else (1, 2, 5) if decades < 3.5 else (1,)
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    axis.set(major_locator=LogLocator(subs=marks), major_formatter=plain, minor_formatter=NullFormatter())


def chart_figure(chart: Chart) -> Figure:
    first, across = chart.panels[0], min(chart.across, len(chart.panels))
    if isinstance(first, Map):
        height = _map_height(first.x, first.y, across) if first.to_scale else min(7 / across, 4.5)
    elif isinstance(first, Body):
        height = body_height(np.asarray(first.points, float), across)
    else:
        height = 3.0 if len(chart.panels) == across else 2.3
    figure, axes = panels(len(chart.panels), across=across, height=height)
    for one, panel in zip(axes, chart.panels, strict=True):
        if isinstance(panel, Map):
            _draw_map(one, panel)
        elif isinstance(panel, Body):
            _draw_body(one, panel)
        else:
            _draw_panel(one, panel)
        one.set_title(label(panel.title), loc="left", fontsize="medium")
    handles = {name: handle for one in axes for handle, name in zip(*one.get_legend_handles_labels(), strict=True)}
    if len(handles) > 1 or (handles and isinstance(first, Map)):
        figure.legend(handles.values(), handles, ncols=min(len(handles), 4), frameon=False, loc="outside upper right")
    return figure


def _draw_curve(axes: Axes, curve: Curve, factor: float, **style: Any) -> None:
    colour = (ORANGE if curve.points else BLUE) if curve.colour is None else COLOURS[curve.colour % len(COLOURS)]
    y = np.divide(curve.y, factor)
    if curve.points:
        style = {"markersize": 3.5 if len(y) < 200 else 1.5} | style
        axes.plot(curve.x, y, "o", color=colour, label=label(curve.label), **style)
        return
    axes.plot(curve.x, y, color=colour, linewidth=1.3, label=label(curve.label))
    if len(curve.low):
        axes.fill_between(curve.x, *np.divide([curve.low, curve.high], factor), color=colour, alpha=0.25, linewidth=0)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    factor, unit = readable_unit(panel.unit, max(_largest(curve.y) for curve in panel.curves))
    for curve in panel.curves:
        _draw_curve(axes, curve, factor)
    axes.set(xlabel=label(panel.x_label), ylabel=label(panel.y_label, unit))
    if panel.log_x:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis, *axes.get_xlim())
    if panel.log_y:
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis, *axes.get_ylim())


def _draw_map(axes: Axes, panel: Map) -> None:
    factor, unit = readable_unit(panel.unit, _largest(panel.values))
    colours = axes.pcolormesh(panel.x, panel.y, np.divide(panel.values, factor), shading="nearest")
    if panel.shades:
        colours.set(cmap=LinearSegmentedColormap.from_list("shades", list(panel.shades)), clim=(0, 1))
    else:
        axes.figure.colorbar(colours, ax=axes, shrink=0.85, label=label(unit))
    for curve in panel.marks:
        _draw_curve(axes, curve, 1.0, markersize=5, markeredgecolor="white", markeredgewidth=0.6)
    axes.set(xlabel=label(panel.x_label), ylabel=label(panel.y_label), aspect="equal" if panel.to_scale else "auto")
    axes.grid(False)


def _draw_body(axes: Axes, panel: Body) -> None:
    factor, unit = readable_unit(panel.unit, _largest(panel.values))
    scale = colour_scale(values := np.divide(panel.values, factor))
    draw_body(axes, np.asarray(panel.points, float), np.asarray(panel.triangles, int), values, scale)
    axes.figure.colorbar(scale, ax=axes, shrink=0.7, aspect=15, label=label(unit))


def _largest(values: ArrayLike) -> float:
    sizes = np.abs(values)
    return float(sizes[np.isfinite(sizes)].max(initial=0))


def _map_height(x: ArrayLike, y: ArrayLike, across: int) -> float:
    return float(np.clip(7 / across * np.ptp(y) / np.ptp(x), 1.5, 5)) + 0.4


def map_figure(x: np.ndarray, y: np.ndarray, maps: Mapping[str, np.ndarray], cells: np.ndarray | None = None) -> Figure:
    """Values at the points (x, y), by label. Without `cells` the points are triangulated."""
    mesh = Triangulation(x, y, cells)
    if cells is None:  # a triangle far longer than the others spans a hole
        corners = np.column_stack([x, y])[mesh.triangles]
        longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
        mesh.set_mask(longest > 1.7 * np.median(longest))
    across = 3 if len(maps) == 3 else 2
    figure, axes = panels(len(maps), across=across, height=_map_height(x, y, across))
    for one, (name, values) in zip(axes, maps.items(), strict=True):
        figure.colorbar(one.tripcolor(mesh, values, shading="gouraud"), ax=one, shrink=0.85)
        one.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
        one.set_title(name, fontsize="medium")
        one.margins(0)
        one.grid(False)
    return figure
