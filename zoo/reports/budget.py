"""The inputs and the uncertainty budget in words and tables."""

from collections.abc import Mapping
from typing import Any

_MOST_RESULTS = 12


def _part(summary: Mapping[str, Any], name: str) -> Any:
    """Runs of a model without physical settings have none, and nor have older run folders."""
    return summary.get("uncertainty", {}).get(name, {})


def _percent(sensitivity: float) -> str:
    return f"{sensitivity:+.1f}%" if abs(sensitivity) >= 0.05 else "under 0.1%"


def exact_names(summary: Mapping[str, Any]) -> list[str]:
    return [name for name, one in _part(summary, "inputs").items() if not one["sd"]]


def exact_inputs(summary: Mapping[str, Any]) -> str:
    """Which inputs count as exact, and how far 1% in each would move the first result."""
    exact = {name: _part(summary, "inputs")[name]["sensitivity"] for name in exact_names(summary)}
    known = {name: one for name, one in exact.items() if one is not None}
    large = [
        f"{name} {_percent(one)}"
        for name, one in sorted(known.items(), key=lambda one: -abs(one[1]))
        if abs(one) >= 0.05
    ]
    small = ", ".join(name for name, one in known.items() if abs(one) < 0.05)
    moves = "; ".join(filter(None, [", ".join(large), small and f"{small} under 0.1%"]))
    text = moves and f"Taken as exact, with what 1% more of each does to {_part(summary, 'result')}: {moves}. "
    if unknown := [name for name in exact if name not in known]:
        text += f"{'Also taken' if known else 'Taken'} as exact, to an effect not computed: {', '.join(unknown)}. "
    return text and f'{text}To include one, give it a tolerance, as in "VALUE ± 1%".'


def largest_shares(summary: Mapping[str, Any]) -> str:
    """The first result's budget, and what to measure better."""
    result = _part(summary, "result")
    if not (result and (shares := _part(summary, "budget").get(result))):
        return ""
    names = sorted(shares, key=shares.get, reverse=True)
    listed = ", ".join(f"{name} {shares[name]:.0%}" for name in names if shares[name] >= 0.005)
    advice = (
        "add measurements, or make them more precise" if names[0] == "measurements" else f"measure {names[0]} better"
    )
    return f"Shares of the variance of {result}: {listed}. To narrow it, {advice}."


def table(summary: Mapping[str, Any]) -> list[list[str]]:
    """A row an input, and one for the measurements; a column for each result's shares."""
    if not (inputs := _part(summary, "inputs")):
        return []
    budget = dict(list(_part(summary, "budget").items())[:_MOST_RESULTS])
    rows = [
        ["Input", "Tolerance", f"1% more moves {_part(summary, 'result')} by", *(f"Share of {name}" for name in budget)]
    ]
    for name, one in inputs.items():
        stated = (
            "exact"
            if not one["sd"]
            else f"± {100 * one['sd'] / abs(one['value']):.2g}%"
            if one["value"]
            else f"± {one['sd']:g}"
        )
        effect = "not computed" if one["sensitivity"] is None else _percent(one["sensitivity"])
        rows.append(
            [name, stated, effect, *(f"{shares[name]:.0%}" if name in shares else "" for shares in budget.values())]
        )
    return rows + [["measurements", "", "", *(f"{shares['measurements']:.0%}" for shares in budget.values())]] * bool(
        budget
    )
