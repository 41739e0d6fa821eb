"""The report of a comparison: several runs' posteriors in the same axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from zoo.posterior.archive import field_cells
from zoo.reports import synopsis
from zoo.reports.bodies import body_figure, colour_scale
from zoo.reports.figures import dimensions, points_of
from zoo.reports.finished import Finished
from zoo.reports.page import COLOURS, Section, label, own_style, panels, write_page
from zoo.wording import readable_unit

_MOST_PARAMETERS = 9


@own_style()
def write_overlay(
    runs: Mapping[str, Finished], rows: Sequence[Sequence[str]], notes: Sequence[str], folder: Path
) -> None:
    sections = [Section("Side by side", " ".join(notes), table=rows)]
    for name in dict.fromkeys(name for run in runs.values() for name in run.field["field"]):
        if owners := _having(runs, name, 1):
            text = "Each run's mean, and the edges of its 95% band."
            sections.append(Section(f"Field: {name}", text, _field_figure(owners, name), f"field-{name}"))
        if owners := _having(runs, name, 3):
            text = "Each run's mean from three sides, on one scale."
            sections.append(Section(f"Field: {name}", text, _body_figure(owners, name), f"field-{name}"))
    sections.append(Section("Parameters", "Means and 95% intervals.", _parameter_figure(runs), "parameters"))
    write_page(folder / "report.html", f"{len(runs)} runs compared", "", None, sections)


def _band(run: Finished, field: str) -> pd.DataFrame:
    return run.field[run.field["field"] == field]


def _having(runs: Mapping[str, Finished], field: str, count: int) -> dict[str, Finished]:
    """The runs that have the field, in `count` dimensions."""
    return {name: run for name, run in runs.items() if len(band := _band(run, field)) and dimensions(band) == count}


def _field_unit(runs: Mapping[str, Finished], field: str) -> tuple[float, str]:
    first = next(iter(runs.values()))
    return readable_unit(synopsis.unit_of(first.summary, field), _band(first, field)["mean"].abs().max())


def _body_figure(runs: Mapping[str, Finished], field: str) -> Figure:
    factor, unit = _field_unit(runs, field)
    rows = {}
    for name, run in runs.items():
        band = _band(run, field)
        rows[label(name, unit)] = points_of(band), field_cells(run.posterior, field), band["mean"].to_numpy() / factor
    return body_figure(rows, colour_scale(np.concatenate([values for _, _, values in rows.values()])))


def _field_figure(runs: Mapping[str, Finished], field: str) -> Figure:
    figure, (axes,) = panels(1, height=3.8)
    factor, unit = _field_unit(runs, field)
    for (name, run), colour in zip(runs.items(), cycle(COLOURS), strict=False):
        band = _band(run, field)
        axes.plot(band["x"], band["mean"] / factor, color=colour, linewidth=2, label=label(name))
        axes.plot(band["x"], band[["q025", "q975"]] / factor, color=colour, linewidth=0.9, linestyle="--")
    axes.set(xlabel="x (m)", ylabel=label(field, unit))
    axes.legend(ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _parameter_figure(runs: Mapping[str, Finished]) -> Figure:
    shown = synopsis.shared_headlines(run.summary for run in runs.values())[:_MOST_PARAMETERS]
    figure, axes = panels(len(shown), height=0.9 + 0.3 * len(runs))
    for one, (name, owner) in zip(axes, shown, strict=True):
        factor, unit = readable_unit(synopsis.unit_of(owner, name), owner["parameters"][name]["mean"])
        for place, (run, colour) in enumerate(zip(runs.values(), cycle(COLOURS), strict=False)):
            found = run.parameters.reindex([name]).astype(float).iloc[0] / factor
            one.plot(found[["q025", "q975"]], [-place] * 2, color=colour, linewidth=2)
            one.plot(found["mean"], -place, "o", color=colour)
        one.set_yticks(range(0, -len(runs), -1), [label(run) for run in runs])
        one.set(xlabel=label(name, unit), ylim=(0.5 - len(runs), 0.5))
    return figure
