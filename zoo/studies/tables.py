"""A study's findings as tables of text, the header first."""

from collections.abc import Sequence

import pandas as pd

from zoo.wording import with_error

Rows = list[list[str]]


def text(value: object) -> str:
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def telling(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """The columns that tell rows apart, without those that follow from the ones before."""
    kept: list[str] = []
    for name in columns:
        if len(table[[*kept, name]].drop_duplicates()) > max(1, len(table[kept].drop_duplicates()) if kept else 1):
            kept.append(name)
    return kept


def claim_rows(claims: pd.DataFrame) -> Rows:
    rows = [["Claim", "At", "Published", "Ours", "Verdict"]]
    for one, repeated in zip(claims.itertuples(), claims["claim"].duplicated(), strict=True):
        claim, published = ("", "") if repeated else (one.claim, text(one.published))
        rows.append([claim, one.at, published, with_error(one.ours, one.error), one.verdict])
    return rows


def calibration_rows(calibration: pd.DataFrame, columns: Sequence[str]) -> Rows:
    shown = telling(calibration, columns)
    rows = [[*shown, "truths", "coverage", "range", "p, coverage", "p, ranks", "calibrated"]]
    for one in calibration.to_dict("records"):
        coverage = [f"{one['coverage']:.1%}", f"{one['lowest']:.0%} to {one['highest']:.0%}"]
        tests = [f"{one['p_coverage']:.2g}", f"{one['p_ranks']:.2g}", "yes" if one["calibrated"] else "NO"]
        rows.append([*(text(one[name]) for name in shown), str(one["truths"]), *coverage, *tests])
    return rows


def mean_rows(means: pd.DataFrame, columns: Sequence[str]) -> Rows:
    """A row a cell, and a column for each metric and name that is one number a run."""
    means = means[means["x"].isna() & (means["metric"] != "rank")]
    several = means.groupby("metric")["name"].transform("nunique") > 1
    headings = means["metric"].where(~several, means["metric"] + " " + means["name"])
    shown = telling(means, columns)
    cells: dict[tuple[str, ...], dict[str, str]] = {}
    for heading, one in zip(headings, means.to_dict("records"), strict=True):
        cells.setdefault(tuple(text(one[name]) for name in shown), {})[heading] = with_error(one["mean"], one["error"])
    names = list(dict.fromkeys(headings))
    return [[*shown, *names], *([*key, *(found.get(name, "-") for name in names)] for key, found in cells.items())]
