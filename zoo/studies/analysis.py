"""From a study's tidy table to means, verdicts on claims, and calibration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from zoo.studies.study import Claim

# The chance that a calibrated cell fails, shared between its two tests and among its quantities.
_FALSE_ALARM = 0.01


def cell_value(value: Any) -> Any:
    """A setting as a table holds it."""
    return "" if value is None else str(value) if isinstance(value, list | tuple | bool) else value


def select(results: pd.DataFrame, metric: str, where: Mapping[str, Any]) -> pd.DataFrame:
    """The rows of a metric. A list in `where` means any of its values."""
    rows = results[results["metric"] == metric]
    for column, wanted in where.items():
        rows = rows[rows[column].isin([cell_value(one) for one in (wanted if isinstance(wanted, list) else [wanted])])]
    return rows


def means(rows: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The mean over repeats, their sd and count, and the mean's standard error. Rows of one repeat count once."""
    repeats = rows.groupby(list(dict.fromkeys([*columns, "repeat"])), dropna=False, sort=False)["value"].mean()
    table = repeats.groupby(list(columns), dropna=False, sort=False).agg(mean="mean", sd="std", repeats="count")
    return table.assign(error=table["sd"] / np.sqrt(table["repeats"])).reset_index()


def _figure(results: pd.DataFrame, claim: Claim, extra: dict[str, Any]) -> tuple[float, float, int]:
    """Our figure, its standard error and the repeats. A ratio's comes from the paired repeats, to first order."""
    values = select(results, claim.metric, claim.where | extra).groupby("repeat")["value"].mean()
    if claim.statistic == "median":  # its error as for normal values
        return values.median(), math.sqrt(math.pi / 2) * values.sem(), len(values)
    if claim.statistic == "sd":  # its error from that of the mean square
        return values.std(), ((values - values.mean()) ** 2).sem() / (2 * values.std() or 1), len(values)
    if claim.against is None:
        return values.mean(), values.sem(), len(values)
    others = select(results, claim.metric, claim.where | extra | claim.against).groupby("repeat")["value"].mean()
    values, others = values.align(others, join="inner")
    if not others.mean():
        return math.nan, math.nan, 0
    ratio = values.mean() / others.mean()
    return ratio, (values - ratio * others).sem() / abs(others.mean()), len(values)


def judge_claims(results: pd.DataFrame, claims: Sequence[Claim]) -> pd.DataFrame:
    """A claim holds, or does not, only if our figure's whole 95% interval says so; otherwise it is undecided."""
    rows = []
    for claim in claims:
        found = select(results, claim.metric, claim.where)[claim.each].unique() if claim.each else []
        levels = sorted(found, key=lambda level: (isinstance(level, str), level))
        low, high = -math.inf if claim.above is None else claim.above, math.inf if claim.below is None else claim.below
        for extra in [{str(claim.each): level} for level in levels] or [{}]:
            ours, error, repeats = _figure(results, claim, extra)
            margin = error * stats.t.ppf(0.975, repeats - 1)
            verdict = "undecided"
            if claim.above is None and claim.below is None:
                verdict = ""
            elif low < ours - margin and ours + margin < high:
                verdict = "holds"
            elif ours + margin < low or ours - margin > high:
                verdict = "does not hold"
            at = "".join(f"{name} = {level}" for name, level in extra.items())
            rows.append([claim.text, at, claim.published, ours, error, verdict])
    return pd.DataFrame(rows, columns=["claim", "at", "published", "ours", "error", "verdict"])


def judge_calibration(results: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """For each cell: how often the 95% intervals hold their truths, and whether that and the ranks are as they
    should be, by a binomial and a Kolmogorov-Smirnov test of each quantity with Bonferroni's correction."""
    rows = []
    for key, cell in select(results, "rank", {}).groupby(list(columns), dropna=False, sort=False):
        ranks = [group.to_numpy() for _, group in cell.groupby(["name", "x"], dropna=False, sort=False)["value"]]
        covered = [(one >= 0.025) & (one <= 0.975) for one in ranks]
        p_coverage = min(stats.binomtest(int(one.sum()), len(one), 0.95).pvalue for one in covered)
        p_ranks = min(stats.kstest(one, "uniform").pvalue for one in ranks)
        p_coverage, p_ranks = (min(1.0, len(ranks) * p) for p in (p_coverage, p_ranks))
        shares = [one.mean() for one in covered]
        calibrated = min(p_coverage, p_ranks) >= _FALSE_ALARM / 2
        rows.append([*key, len(ranks[0]), np.mean(shares), min(shares), max(shares), p_coverage, p_ranks, calibrated])
    names = ["truths", "coverage", "lowest", "highest", "p_coverage", "p_ranks", "calibrated"]
    return pd.DataFrame(rows, columns=[*columns, *names])
