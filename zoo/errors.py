"""The one error that users' input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with status 2."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    """A sentence on a name that is not among `choices`, with the nearest one if any is near."""
    choices = list(choices)
    lowered = {choice.lower(): choice for choice in choices}
    near = [choice for choice in lowered if choice.endswith(f".{name.lower()}")]
    near = near or get_close_matches(name.lower(), lowered, n=1, cutoff=0.65)
    if near:
        return f"unknown {kind} {name!r}. Did you mean {lowered[near[0]]!r}?"
    return f"unknown {kind} {name!r}. Choose from: {', '.join(choices) or 'none'}."
