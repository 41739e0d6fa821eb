"""`list` and `show`."""

import json
import sys
import textwrap
import warnings
from typing import Any

from zoo.ambient import preserved
from zoo.errors import InputError
from zoo.registry import algorithm_names, find_algorithm, find_card, inference_names, model_entries
from zoo.settings import Settings
from zoo.wording import columns, printable, with_unit

_WIDTH = 110


def list_models() -> list[dict[str, Any]]:
    """Each installed model's name, summary, algorithms and quantities. One that does not load is warned about."""
    models, entries = [], model_entries()
    for name in entries:
        try:
            card = find_card(name, entries)
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
            continue
        quantities = [quantity.name for quantity in card.schema.quantities]
        models.append(
            {
                "name": name,
                "inference": inference_names(card),
                "summary": card.summary,
                "quantities": quantities,
            }
        )
    return models


def print_models(*, as_json: bool) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        models = list_models()
    for warning in caught:
        print(f"zoo: {printable(str(warning.message))}", file=sys.stderr)
    print(json.dumps(models, indent=2) if as_json else printable(_models_table(models)))


def _models_table(models: list[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for model in models for name in model["inference"]))
    marks = [[model["name"], *("x" if name in model["inference"] else "-" for name in names)] for model in models]
    summaries = [[model["name"], model["summary"]] for model in models]
    return f"{columns([['', *names], *marks], left=len(names) + 1)}\n\n{columns(summaries, left=2)}"


class Description(str):
    """Text that shows as itself at a prompt."""

    __repr__ = str.__str__


@preserved()
def show(name: str) -> Description:
    """What a model infers, its data, its settings and its paper; or the settings of an algorithm or of "data"."""
    if name == "data":
        from zoo.data.layout import Layout

        return Description(
            f"data: {Layout.__doc__}\n\nSettings\n{_settings(Layout, 'data.')}".replace("data.columns", "columns.NAME")
        )
    if name == "filter":
        return Description(
            f"filter is kalman on a state-space model, and else smc.\n\n{show('kalman')}\n\n{show('smc')}"
        )
    if name in algorithm_names():
        module = find_algorithm(name)
        return Description(f"{name}: {module.__doc__}\n\nSettings\n{_settings(module.Options, f'{name}.')}")
    card = find_card(name)
    results = [(with_unit(key, unit), meaning) for key, (unit, meaning) in card.results.items()]
    data = [
        (
            with_unit(one.name, one.unit or ""),
            f"{one.help} Columns: {', '.join(['quantity', *one.needs, 'value'])}."
            + (f" Optional: {', '.join(one.optional)}." if one.optional else ""),
        )
        for one in card.schema.quantities
    ]
    example = ", ".join(f"{key}={_value(value)}" for key, value in card.example_settings.items())
    parts = {
        "Infers": _pairs(results),
        "Data: a row a measurement; sigma and unit are optional columns. See also zoo show data": _pairs(data),
        "Settings": _settings(card.settings, ""),
        'Tolerances, written as "5.14 ± 0.05 mm" or "7850 ± 1%"': _paragraph(", ".join(card.settings._physical())),
        "Settings of zoo simulate": _settings(card.simulation, "simulate."),
        "Algorithms (zoo show NAME lists their settings)": _paragraph(", ".join(inference_names(card))),
        "Example": "\n".join(filter(None, [_paragraph(card.example), _paragraph(example)])),
        "Paper": _paragraph(card.paper),
    }
    body = "\n\n".join(f"{heading}\n{text}" for heading, text in parts.items() if text)
    return Description(f"{card.name}: {card.summary}\n\n{body}")


def _value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def _pairs(pairs: list[tuple[str, str]]) -> str:
    width = max((len(name) for name, _ in pairs), default=0) + 4
    return "\n".join(
        textwrap.fill(
            text or "-",
            _WIDTH,
            initial_indent=f"  {name}".ljust(width),
            subsequent_indent=" " * width,
            break_on_hyphens=False,
        )
        for name, text in pairs
    )


def _settings(settings: type[Settings], prefix: str) -> str:
    pairs = []
    for one in settings.describe():
        default = "" if one["default"] in (None, (), {}) else f" Default: {_value(one['default'])}."
        text = f"Required. {one['help']}" if one["required"] else one["help"] + default
        pairs.append((with_unit(prefix + one["name"], one["unit"]), text))
    return _pairs(pairs)
