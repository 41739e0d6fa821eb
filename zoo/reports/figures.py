"""The figures of a run's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from zoo.reports.bodies import body_figure
from zoo.reports.charts import map_figure
from zoo.reports.page import BLUE, COLOURS, GREY, ORANGE, label, panels
from zoo.reports.synopsis import unit_of
from zoo.wording import readable_unit

_AXES = {"t": "t (s)", "x": "x (m)", "mode": "mode"}
_MOST_QUANTITIES = 12
_MOST_MARKERS = 150


def dimensions(band: pd.DataFrame) -> int:
    """Of the field whose rows of field.csv these are."""
    return max(count for count, name in enumerate("xyz", 1) if name in band and band[name].notna().all())


def points_of(band: pd.DataFrame) -> np.ndarray:
    return np.asarray(band.reindex(columns=["x", "y", "z"]).fillna(0), float)


def field_figure(band: pd.DataFrame, prior: np.ndarray | None, unit: str) -> Figure:
    """`band` holds one field's rows of field.csv, and `prior` the edges (2, points) of the prior's band."""
    name = band["field"].iloc[0]
    factor, unit = readable_unit(unit, band["mean"].abs().max())
    x, mean, low, high = band["x"], *(band[key] / factor for key in ("mean", "q025", "q975"))
    figure, (axes,) = panels(1, height=3.8)
    if prior is not None:
        axes.fill_between(x, *prior / factor, color=GREY, alpha=0.18, linewidth=0, label="prior, 95%")
    if (high > low).any():
        axes.fill_between(x, low, high, color=BLUE, alpha=0.3, linewidth=0, label="posterior, 95%")
    axes.plot(x, mean, color=BLUE, linewidth=2, label="posterior mean" if (high > low).any() else "best fit")
    axes.set(xlabel="x (m)", ylabel=label(name, unit))
    axes.margins(x=0)
    axes.legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def field_maps(band: pd.DataFrame, prior: np.ndarray | None, unit: str, cells: np.ndarray | None) -> Figure:
    factor, unit = readable_unit(unit, band["mean"].abs().max())
    maps = {label(name, unit): band[name].to_numpy() / factor for name in ("mean", "sd")}
    if prior is not None:
        maps["band (% of the prior's)"] = 100 * (band["q975"] - band["q025"]).to_numpy() / (prior[1] - prior[0])
    return map_figure(band["x"].to_numpy(), band["y"].to_numpy(), maps, cells)


def field_bodies(band: pd.DataFrame, unit: str, cells: np.ndarray | None) -> Figure:
    factor, unit = readable_unit(unit, band["mean"].abs().max())
    points = points_of(band)
    return body_figure({label(name, unit): (points, cells, band[name].to_numpy() / factor) for name in ("mean", "sd")})


def fit_figure(data: pd.DataFrame, fitted: np.ndarray, sigma: np.ndarray, units: Mapping[str, str]) -> Figure:
    """For each quantity, measured against `fitted` (draws, rows), and their difference in units of `sigma`."""
    low, middle, high = np.quantile(fitted, [0.025, 0.5, 0.975], axis=0)
    table = data.assign(low=low, middle=middle, high=high, sigma=np.median(sigma, 0))
    groups = list(table.groupby("quantity", sort=False))[:_MOST_QUANTITIES]
    figure, axes = panels(2 * len(groups), height=3.0)
    for (quantity, rows), left, right in zip(groups, axes[::2], axes[1::2], strict=True):
        _fit_panels(str(quantity), rows, units.get(str(quantity), ""), left, right)
    return figure


def _fit_panels(quantity: str, rows: pd.DataFrame, unit: str, left: Axes, right: Axes) -> None:
    varying = [name for name in (*_AXES, "y", "z") if name in rows and rows[name].nunique() > 1]
    along = varying[0] if varying and (varying[0] == "t" or not {"y", "z"} & set(varying)) else None
    series = [name for name in varying if name != along] if along else []
    factor, unit = readable_unit(unit, rows["value"].abs().max())
    rows = rows.assign(place=rows[along].astype(float) if along else np.arange(1, len(rows) + 1)).sort_values("place")
    parts = list(rows.groupby(series)) if series else [((), rows)]
    size = 5 if len(rows) <= _MOST_MARKERS else 1.5
    for index, (key, part) in enumerate(parts):
        line, dot = (COLOURS[index % len(COLOURS)],) * 2 if series else (BLUE, ORANGE)
        place, low, middle, high = part["place"], *(part[name] / factor for name in ("low", "middle", "high"))
        name = ", ".join(f"{column} {value:g}" for column, value in zip(series, key, strict=True))
        if along:
            left.fill_between(place, low, high, color=line, alpha=0.25, linewidth=0)
            left.plot(place, middle, color=line, linewidth=1.3, label=name or "fitted, 95%")
        else:
            left.errorbar(place, middle, [middle - low, high - middle], fmt="_", color=line, label="fitted, 95%")
        left.plot(
            place,
            part["value"] / factor,
            "o",
            color=dot,
            markersize=size,
            label=None if series else "measured",
        )
        right.plot(place, (part["value"] - part["middle"]) / part["sigma"], "o", color=dot, markersize=size)
    right.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    right.axhline(0, color=GREY, linewidth=1)
    left.set_ylabel(label(quantity, unit))
    right.set_ylabel("(measured − fitted) / noise")
    if len(parts) <= len(COLOURS):
        left.legend(frameon=False, fontsize="small")
    for axes in (left, right):
        axes.set_xlabel(_AXES[along] if along else "row")
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=along in (None, "mode"), min_n_ticks=1))
        axes.ticklabel_format(axis="x", scilimits=(-2, 5))


def parameter_figure(summary: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> Figure:
    """A histogram of each parameter's draws (chains, draws), with each chain's outline."""
    figure, axes = panels(len(draws), across=3, height=2.4)
    for one, (name, values) in zip(axes, draws.items(), strict=True):
        factor, unit = readable_unit(unit_of(summary, name), summary["parameters"][name]["mean"])
        values = np.nan_to_num(values / factor, posinf=0, neginf=0)
        low, high = np.quantile(values, [0.001, 0.999])
        edges = (
            np.linspace(low, high, 31)
            if high - low > 1e-12 * abs(high)
            else low + np.array([-1, 1]) * (abs(low) + 1) / 100
        )
        one.hist(values.ravel(), list(edges), density=True, color=BLUE, alpha=0.35)
        if len(values) > 1:
            for chain in values[:8]:
                one.stairs(
                    np.histogram(chain, edges)[0] / len(chain) / np.diff(edges),
                    edges,
                    color=BLUE,
                    linewidth=0.6,
                )
        one.set(xlabel=label(name, unit), yticks=[])
        one.xaxis.set_major_locator(MaxNLocator(4 if len(draws) > 1 else 10))
        one.spines["left"].set_visible(False)
    return figure
