"""The models and algorithms that are installed. Listing them imports no torch."""

import pkgutil
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from types import ModuleType
from typing import Any

import zoo.inference
from zoo.card import Card
from zoo.errors import InputError, unknown

_FIRST = ("nuts", "svi", "filter")
# Every other algorithm works on any model.
_NEEDS = {"exact": "linear-gaussian", "kalman": "state-space", "enkf": "state-space"}


def model_entries() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in sorted(entry_points(group="zoo.models"), key=lambda entry: entry.name)}


def find_card(name: str, entries: dict[str, EntryPoint] | None = None) -> Card:
    entries = entries or model_entries()
    if name not in entries:
        raise InputError(unknown("model", name, entries))
    try:
        card = entries[name].load()
    except Exception as error:  # a third party's package can fail in any way
        raise InputError(f"the model {name!r} is installed but does not load: {error!r}.") from error
    if not isinstance(card, Card) or card.name != name:
        raise InputError(f"the entry point {name} = {entries[name].value} must be a zoo.card.Card named {name!r}.")
    return card


def card_of(model: Any) -> Card:
    """Of a registered name, or of a Pyro program as a function or "FILE.py:FUNCTION"."""
    if not (callable(model) or ".py:" in str(model) or str(model).endswith(".py")):
        return find_card(str(model))
    from zoo.programs.card import program_card

    return program_card(model if callable(model) else str(model))


@cache
def algorithm_names() -> tuple[str, ...]:
    """Each file of `zoo.inference` is an algorithm."""
    return tuple(module.name for module in pkgutil.iter_modules(zoo.inference.__path__))


def inference_names(card: Card) -> list[str]:
    """What `--inference` takes for this model."""
    usable = [name for name in algorithm_names() if name not in _NEEDS or _NEEDS[name] in card.structure]
    return [*_FIRST, *(name for name in usable if name not in _FIRST)]


def algorithm_for(card: Card, inference: str) -> str:
    """The algorithm that `--inference` means for this model."""
    usable = inference_names(card)
    if inference in _NEEDS and inference not in usable:
        raise InputError(
            f"{inference} needs a {_NEEDS[inference]} model, and {card.name} is none. Choose from: {', '.join(usable)}."
        )
    if inference not in usable:
        raise InputError(unknown("algorithm", inference, usable))
    if inference == "filter":
        return "kalman" if "state-space" in card.structure else "smc"
    return inference


def find_algorithm(name: str) -> ModuleType:
    """A module with `Options` and `fit(density, options, start)`, and perhaps `prepare(model, options)`."""
    return import_module(f"zoo.inference.{name}")
