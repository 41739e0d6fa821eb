"""report.html: what an engineer attaches to an email."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zoo.config import dotted
from zoo.posterior.archive import field_cells, pooled, prior_band, scalar_draws
from zoo.reports import budget, figures, synopsis
from zoo.reports.charts import chart_figure
from zoo.reports.finished import Finished
from zoo.reports.page import Section, own_style, write_page
from zoo.wording import number

_MOST_ROWS = 200
_MOST_HISTOGRAMS = 9
_OUTCOMES = {"passed": "passed", "caution": "caution", "failed": "FAILED"}


@own_style()
def write_report(run: Finished, folder: Path) -> None:
    summary = run.summary
    checks = summary["diagnostics"]["checks"]
    statuses = [check["status"] for check in checks]
    rows = [[synopsis.check_title(check), _OUTCOMES[check["status"]], check["text"]] for check in checks]
    trust = Section(
        "Can this run be trusted?", table=[["Check", "Outcome", "What was found"], *rows], statuses=statuses
    )
    names = synopsis.headline_names(summary)
    header = ["Parameter", "Mean", "Sd", "95% interval", "Unit"]
    results = Section(
        "Results", table=[header, *(synopsis.parameter_row(summary, name) for name in names[:_MOST_ROWS])]
    )
    charts = [
        Section(chart.heading, chart.text, chart_figure(chart) if chart.panels else None, chart.name, chart.table)
        for chart in run._charts
    ]
    text = " ".join(filter(None, [budget.largest_shares(summary), budget.exact_inputs(summary)]))
    inputs = [Section("Uncertainty budget", text, table=table)] if (table := budget.table(summary)) else []
    sections = [results, *inputs, *_fields(run), *charts, *_fit(run)]
    sections.insert(len(sections) if statuses[0] == "passed" else 0, trust)
    draws = scalar_draws(
        run.posterior, [name for name in names if summary["parameters"][name]["sd"]][:_MOST_HISTOGRAMS]
    )
    if draws:
        text = "Thin lines are the single chains, which should agree." if summary["chains"] > 1 else ""
        sections.append(Section("Distributions", text, figures.parameter_figure(summary, draws), "parameters"))
    about = summary["about"]
    lead = " ".join(filter(None, [about["model"], about["data"] and f"Data: {about['data']}"]))
    exact = f" Taken as exact: {', '.join(names)}." if (names := budget.exact_names(summary)) else ""
    banner = statuses[0], synopsis.verdict(summary) + exact
    write_page(folder / "report.html", synopsis.title(summary), lead, banner, [*sections, *_record(run)])


def _fields(run: Finished) -> list[Section]:
    sections: list[Section] = []
    for name, band in run.field.groupby("field", sort=False):
        prior, unit = prior_band(run.posterior, name), run.summary["units"].get(name, "")
        if figures.dimensions(band) == 3:
            figure = figures.field_bodies(band, unit, field_cells(run.posterior, name))
            size = " × ".join(f"{one:.3g}" for one in np.ptp(figures.points_of(band), axis=0))
            text = f"The mean and its standard deviation, from three sides. The body spans {size} m along x, y and z."
        elif figures.dimensions(band) == 2:
            figure = figures.field_maps(band, prior, unit, field_cells(run.posterior, name))
            text = "The mean and its standard deviation."
            text += " The third map is how much of the prior's 95% band is left." * (prior is not None)
        else:
            figure = figures.field_figure(band, prior, unit)
            text = (
                "At each point the value lies in the blue band with 95% probability."
                if (band["q975"] > band["q025"]).any()
                else "The line is one best fit."
            )
            text += " Grey is the 95% band before the measurements." * (prior is not None)
        sections.append(Section(f"Field: {name}", text, figure, "field" if not sections else f"field-{name}"))
    return sections


def _fit(run: Finished) -> list[Section]:
    fitted, sigma = (pooled(run.posterior, "posterior_predictive", name) for name in ("fitted", "sigma"))
    if fitted is None or sigma is None or fitted.shape[1] != len(run.data):  # then the model draws its own
        return []
    measured = ~np.isnan(sigma[0])
    data, fitted, sigma = run.data[measured], fitted[:, measured], sigma[:, measured]
    left_out = run.summary["about"].get("left_out")
    text = "On the right, about 19 of 20 points should lie in the grey strip, with no pattern."
    shown = data.drop(columns=["value", "sigma"], errors="ignore").head(_MOST_ROWS)
    numbers = zip(data["value"], np.median(fitted, 0), np.median(sigma, 0), strict=True)
    rows = [
        [
            *map(_cell, place),
            *(number(one, noise) for one in (value, fit, noise)),
            run.summary["units"].get(place[0], ""),
        ]
        for place, (value, fit, noise) in zip(shown.itertuples(index=False), numbers, strict=False)
    ]
    names = ["value", "from the others", "sd"] if left_out else ["measured", "fitted", "noise"]
    table = [[*shown.columns, *names, "unit"], *rows]
    more = f"The first {_MOST_ROWS} of {len(data)} rows; data.csv has all." if len(data) > _MOST_ROWS else ""
    listed = Section("The measurements", more, table=table, folded=len(rows) > 15)
    if left_out:  # the model draws its own figure
        return [listed]
    figure = figures.fit_figure(data, fitted, sigma, run.summary["units"])
    return [Section("Measured against fitted", text, figure, "fit"), listed]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return str(value)
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def _record(run: Finished) -> list[Section]:
    summary, about = run.summary, run.summary["about"]
    settings = [
        [name, _cell(value), about["setting_units"].get(name, "")]
        for name, value in dotted(run.config).items()
        if not name.startswith("run.")
    ]
    facts = [
        ["Method", about["paper"]],
        ["Draws", f"{summary['chains']} × {summary['draws']}, seed {summary['seed']}"],
        ["Time", f"{summary['seconds']:.1f} s on {summary['device']}"],
        *(["Note", text] for text in summary["diagnostics"].get("notes", [])),
        ["Versions", ", ".join(f"{name} {version}" for name, version in summary["versions"].items())],
    ]
    return [
        *([Section("Settings", table=[["Setting", "Value", "Unit"], *settings])] if settings else []),
        Section("About this run", table=[["", ""], *(fact for fact in facts if fact[1])]),
    ]
