"""A run's summary in words."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

from zoo.reports import budget
from zoo.wording import columns, number, printable, readable_unit

_MOST_PRINTED = 12
# summary.json keeps the name that programs look this check up by. To a reader, a mode is a vibration mode.
_CHECK_TITLES = {"Modes": "Peaks"}


def check_title(check: Mapping[str, str]) -> str:
    return _CHECK_TITLES.get(check["check"], check["check"])


def headline_names(summary: Mapping[str, Any]) -> list[str]:
    """The parameters that are not the model's details, unless it has no others."""
    names = list(summary["parameters"])
    return [name for name in names if name.partition("[")[0] not in summary["about"]["details"]] or names


def shared_headlines(summaries: Iterable[Mapping[str, Any]]) -> list[tuple[str, Mapping[str, Any]]]:
    """The headline names of several runs, each with the summary of one run that has it."""
    return list({name: summary for summary in summaries for name in headline_names(summary)}.items())


def unit_of(summary: Mapping[str, Any], name: str) -> str:
    return str(summary["units"].get(name) or summary["units"].get(name.partition("[")[0], ""))


def parameter_row(summary: Mapping[str, Any], name: str) -> list[str]:
    """Name, mean, sd, 95% interval and unit."""
    found = summary["parameters"][name]
    factor, unit = readable_unit(unit_of(summary, name), found["mean"])
    mean, sd, low, high = (
        math.nan if found[key] is None else found[key] / factor for key in ("mean", "sd", "q025", "q975")
    )
    if not sd:
        return [name, number(mean), "-", "-", unit]
    return [name, number(mean, sd), number(sd, sd), f"{number(low, sd)} to {number(high, sd)}", unit]


def verdict(summary: Mapping[str, Any]) -> str:
    statuses = [check["status"] for check in summary["diagnostics"]["checks"]]
    if "failed" in statuses:
        return f"DO NOT RELY ON THIS RUN: {statuses.count('failed')} of its {len(statuses)} checks failed."
    scope = "They cover the computation and the fit to the data, not whether the settings are right."
    if summary["chains"] * summary["draws"] == 1:
        return f"This is one best fit, with no uncertainty. None of its checks failed. {scope}"
    if "caution" in statuses:
        return f"Read the cautions below before you rely on this run. None of its checks failed. {scope}"
    return f"This run can be trusted as far as its {len(statuses)} checks go. {scope}"


def title(summary: Mapping[str, Any]) -> str:
    meaning = "" if summary["algorithm"] == summary["inference"] else f" ({summary['algorithm']})"
    return f"{summary['model']} by {summary['inference']}{meaning}"


def describe(summary: Mapping[str, Any]) -> str:
    names = headline_names(summary)
    rows = [
        ["", "mean", "sd", "95% interval", ""],
        *(parameter_row(summary, name) for name in names[:_MOST_PRINTED]),
    ]
    data = f"{summary['observations']} observations" + " of its example" * summary["about"]["example"]
    lines = [
        f"{title(summary)}: {data}, {summary['seconds']:.1f} s",
        columns(rows),
    ]
    if len(names) > _MOST_PRINTED:
        lines.append(f"  and {len(names) - _MOST_PRINTED} more in summary.json")
    lines.append(textwrap.fill(verdict(summary), 100))
    for check in summary["diagnostics"]["checks"]:
        if check["status"] != "passed":
            outcome = "FAILED" if check["status"] == "failed" else "Caution"
            lines.append(_remark(f"{outcome}, {check_title(check).lower()}: {check['text']}"))
    lines += [_remark(text) for text in (budget.largest_shares(summary), budget.exact_inputs(summary)) if text]
    lines += [_remark(f"Note: {text}") for text in summary["diagnostics"].get("notes", [])]
    return printable("\n".join(lines))


def _remark(text: str) -> str:
    return textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False)
