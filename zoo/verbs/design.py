"""`design`."""

import math
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from zoo.data.schema import TEXT_COLUMNS
from zoo.errors import InputError
from zoo.surrogates.design import latin_hypercube


def design(
    bounds: Mapping[str, tuple[float, float]],
    runs: int,
    simulator: Callable[..., float] | None = None,
    *,
    seed: int = 0,
) -> pd.DataFrame:
    """A Latin hypercube of `runs` rows, with a column for each input's (low, high) in `bounds`.

    With a `simulator`, which is called with the inputs as keywords, the table also has its `value`, and is the data
    of `field-emulator`. A run that fails costs no other: its value is NaN, and a `note` gives the cause.
    """
    if not bounds or not isinstance(runs, int | np.integer) or runs < 1:
        raise InputError("a design needs at least one input, and a whole number of runs from 1.")
    low, high = np.array([_limits(name, pair) for name, pair in bounds.items()]).T
    unit = latin_hypercube(runs, len(bounds), np.random.default_rng(seed))
    table = pd.DataFrame(low + unit * (high - low), columns=list(bounds))
    if simulator is None:
        return table
    values, notes = zip(*(_attempt(simulator, row) for row in table.to_dict("records")), strict=True)
    if not (causes := list(filter(None, notes))):
        return table.assign(value=values)
    warnings.warn(f"{len(causes)} of {runs} runs failed, the first with {causes[0]}. Use dropna().", stacklevel=2)
    return table.assign(value=values, note=notes)


def _limits(name: str, pair: tuple[float, float]) -> tuple[float, float]:
    if not isinstance(name, str) or name.lower() in (*TEXT_COLUMNS, "value", "sigma", "mode", ""):
        raise InputError(f"{name!r} cannot name an input, as a table of observations has its own use for it.")
    try:
        low, high = map(float, pair)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the bounds of {name!r} must be two finite numbers, the lower first, not {pair!r}.")
    return low, high


def _attempt(simulator: Callable[..., float], inputs: dict[str, float]) -> tuple[float, str]:
    try:
        value = float(simulator(**inputs))
    except Exception as error:  # the user's code, which may have run for hours before
        return math.nan, f"{type(error).__name__}: {error}"
    return (value, "") if math.isfinite(value) else (math.nan, f"the value {value}")
