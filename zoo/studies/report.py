"""A study's report: our figures beside the published ones, and its plots."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

from zoo.reports.bodies import body_figure
from zoo.reports.charts import map_figure, plain_log_ticks
from zoo.reports.page import BLUE, COLOURS, GREY, Section, label, own_style, panels, write_page
from zoo.studies import tables
from zoo.studies.analysis import means, select
from zoo.studies.metrics import METRICS
from zoo.studies.study import Plot, Study

_STATUSES = {"holds": "passed", "does not hold": "failed", "undecided": "caution", "": ""}
_BINS = 10
_MOST_MARKERS = 25
_MOST_RANK_PANELS = 12
_MOST_FAILURES = 50


@own_style()
def write_report(
    folder: Path, study: Study, lead: str, results: pd.DataFrame, claims: pd.DataFrame, calibration: pd.DataFrame
) -> None:
    columns, done, failed = study.columns, results[results["error"] == ""], results[results["error"] != ""]
    sections = []
    if len(claims):
        text = "Ours are means over the repeats unless the claim says otherwise, with their standard errors."
        statuses = [_STATUSES[verdict] for verdict in claims["verdict"]]
        sections.append(Section("Published against ours", text, table=tables.claim_rows(claims), statuses=statuses))
    if len(calibration):
        text = (
            "Coverage is how often a 95% interval holds its truth, on average and from the worst quantity to the best. "
            "The p-values are corrected for the number of quantities; below 0.005 a cell is not calibrated."
        )
        statuses = ["passed" if good else "failed" for good in calibration["calibrated"]]
        sections.append(
            Section("Calibration", text, table=tables.calibration_rows(calibration, columns), statuses=statuses)
        )
    for index, plot in enumerate(study.figure or _default_plots(study, done), 1):
        if len(rows := select(done, plot.metric, plot.where)):
            text = "Means over the repeats; bars are two standard errors." * (rows["repeat"].nunique() > 1)
            in_space = "z" in rows and rows["z"].notna().all()
            figure = (_bodies if in_space else _maps if rows["y"].notna().all() else _plot)(rows, plot)
            sections.append(Section(plot.title, text, figure, f"figure-{index}"))
    if len(done):
        text = " ".join(
            f"{name}: {METRICS[name].__doc__}."
            for name in study.metrics
            if name in METRICS.keys() - {"rank", "band_width"}
        )
        sections.append(
            Section("Means", text, table=tables.mean_rows(means(done, [*columns, "metric", "name", "x"]), columns))
        )
    sections += _rank_sections(select(done, "rank", {}), columns)
    banner = None
    if len(failed):
        shown = [*tables.telling(results, columns), "repeat", "error"]
        rows = [shown, *failed[shown].head(_MOST_FAILURES).map(tables.text).to_numpy().tolist()]
        sections.append(Section("Failed cases", table=rows))
        banner = "failed", f"{len(failed)} cases failed and are left out of every figure."
    write_page(folder / "report.html", study.title or folder.name, lead, banner, sections)


def _default_plots(study: Study, results: pd.DataFrame) -> list[Plot]:
    """Each metric against the last column that varies, with a line for each value of the first."""
    varying = tables.telling(results, study.columns) or ["inference"]
    along = {name: "x" if select(results, name, {})["x"].notna().any() else varying[-1] for name in study.metrics}
    return [
        Plot(title=name, metric=name, x=x, by=varying[0] if varying[0] != x else "name")
        for name, x in along.items()
        if name != "rank"
    ]


def _bodies(rows: pd.DataFrame, plot: Plot) -> Figure:
    table = rows.pivot_table("value", ["x", "y", "z"], plot.by, sort=False)
    points = table.index.to_frame().to_numpy()
    return body_figure({label(tables.text(name)): (points, None, table[name].to_numpy()) for name in table})


def _maps(rows: pd.DataFrame, plot: Plot) -> Figure:
    table = rows.pivot_table("value", ["x", "y"], plot.by, sort=False)
    x, y = (table.index.get_level_values(name).to_numpy() for name in ("x", "y"))
    figure = map_figure(x, y, {label(tables.text(name)): table[name].to_numpy() for name in table})
    for axes in figure.axes if plot.x_label or plot.y_label else ():
        if axes.get_xlabel() or axes.get_ylabel():  # not a colour bar
            axes.set(xlabel=label(plot.x_label), ylabel=label(plot.y_label), aspect="auto")
    return figure


def _plot(rows: pd.DataFrame, plot: Plot) -> Figure:
    figure, (axes,) = panels(1, height=3.4)
    table = means(rows, list(dict.fromkeys([plot.by, plot.x])))
    numeric = pd.to_numeric(table[plot.x], errors="coerce").notna().all()
    table["place"] = table[plot.x].astype(float) if numeric else table[plot.x].map(tables.text).map(label)
    lines = {
        name: line.sort_values("place") if numeric else line
        for name, line in table.groupby(plot.by, dropna=False, sort=False)
    }
    if {"q025", "q975"} <= lines.keys():
        low, high = lines.pop("q025"), lines.pop("q975")
        axes.fill_between(low["place"], low["mean"], high["mean"], color=BLUE, alpha=0.25, linewidth=0, label="95%")
    for (name, line), colour in zip(lines.items(), cycle(COLOURS), strict=False):
        if numeric and len(line) > _MOST_MARKERS:
            axes.plot(line["place"], line["mean"], color=colour, linewidth=1.3, label=label(tables.text(name)))
        else:
            bars, marker = 2 * line["error"].fillna(0), "o-" if numeric else "o"
            axes.errorbar(
                line["place"], line["mean"], bars, fmt=marker, color=colour, capsize=3, label=label(tables.text(name))
            )
    meaning = str(METRICS[plot.metric].__doc__).replace(", ", ",\n") if plot.metric in METRICS else plot.metric
    axes.set(xlabel=label(plot.x_label or plot.x), ylabel=label(plot.y_label or meaning))
    for letter in plot.log if numeric else plot.log.replace("x", ""):
        axes.set(**{f"{letter}scale": "log"})
        axis = getattr(axes, f"{letter}axis")
        plain_log_ticks(axis, *axis.get_view_interval())
    if table[plot.by].nunique() > 1:
        title = None if plot.by in ("name", "variant") else label(plot.by)
        axes.legend(frameon=False, title=title, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _rank_sections(ranks: pd.DataFrame, columns: Sequence[str]) -> list[Section]:
    text = "Where the truth falls among the draws. Calibrated ranks stay in the grey strip, bar one in a hundred."
    shown = tables.telling(ranks, columns) or ["inference"]
    sections: list[Section] = []
    for key, cell in ranks.groupby(shown, dropna=False, sort=False):
        quantities = list(cell.groupby(["name", "x"], dropna=False, sort=False)["value"])[:_MOST_RANK_PANELS]
        figure, axes = panels(len(quantities), across=4, height=1.7)
        for one, ((name, x), values) in zip(axes, quantities, strict=True):
            one.axhspan(*binom.ppf([0.005, 0.995], len(values), 1 / _BINS), color=GREY, alpha=0.25, linewidth=0)
            one.hist(values, _BINS, range=(0, 1), color=BLUE, alpha=0.8, rwidth=0.9)
            one.set_title(label(name if np.isnan(x) else f"{name}, x = {x:g}"), fontsize="small")
            one.set(xticks=[0, 1], xlim=(0, 1))
        name = ", ".join(map(tables.text, key))
        sections.append(Section(f"Ranks: {name}", text, figure, f"ranks-{name}", folded=bool(sections)))
    return sections
