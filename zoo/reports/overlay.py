"""The report of a comparison: several runs' posteriors in the same axes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure

from zoo.reports import synopsis
from zoo.reports.finished import Finished
from zoo.reports.page import COLOURS, Section, label, panels, write_page
from zoo.wording import readable_unit

_MOST_PARAMETERS = 9


def write_overlay(
    runs: Mapping[str, Finished], rows: Sequence[Sequence[str]], notes: Sequence[str], folder: Path
) -> None:
    sections = [Section("Side by side", " ".join(notes), table=rows)]
    lines = (run.field[run.field["y"].isna()] if "y" in run.field else run.field for run in runs.values())
    for name in dict.fromkeys(name for table in lines for name in table["field"]):
        text = "Each run's mean, and the edges of its 95% band."
        sections.append(Section(f"Field: {name}", text, _field_figure(runs, name), f"field-{name}"))
    sections.append(Section("Parameters", "Means and 95% intervals.", _parameter_figure(runs), "parameters"))
    write_page(folder / "report.html", f"{len(runs)} runs compared", "", None, sections)


def _field_figure(runs: Mapping[str, Finished], field: str) -> Figure:
    figure, (axes,) = panels(1, height=3.8)
    owner = next(run for run in runs.values() if field in set(run.field["field"]))
    size = owner.field.loc[owner.field["field"] == field, "mean"].abs().max()
    factor, unit = readable_unit(synopsis.unit_of(owner.summary, field), size)
    for (name, run), colour in zip(runs.items(), cycle(COLOURS), strict=False):
        band = run.field[run.field["field"] == field]
        if len(band):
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
