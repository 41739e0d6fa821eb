"""The one error that users' input raises, and how errors are worded."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with status 2."""


class ReportWarning(UserWarning):
    """A report, or a part of one, could not be drawn. The run's numbers are not affected."""


def cause_of(error: BaseException) -> str:
    """In a few words, without a full stop."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}".rstrip(".: ")


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a plain RuntimeError for it."""
    words = "out of memory|not enough memory|can(no|')t allocate memory|bad_alloc|malloc fail"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error), re.IGNORECASE))


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    """A sentence on a name that is not among `choices`, with the nearest one if any is near."""
    choices = list(choices)
    lowered = {choice.lower(): choice for choice in choices}
    near = [choice for choice in lowered if choice.endswith(f".{name.lower()}")]
    near = near or get_close_matches(name.lower(), lowered, n=1, cutoff=0.65)
    if near:
        return f"unknown {kind} {name!r}. Did you mean {lowered[near[0]]!r}?"
    return f"unknown {kind} {name!r}. Choose from: {', '.join(choices) or 'none'}."
