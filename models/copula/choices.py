"""Reading the setting `marginal`, such as "weibull, poisson: beta(-1, 0.5)"."""

import math
import re

from zoo.errors import unknown

_FAMILIES = ("weibull", "beta", "lognormal", "gamma", "normal")
Choice = tuple[str, float | None, float | None]
_BETWEEN_ENTRIES = re.compile(r",(?![^(]*\))")
_ENTRY = re.compile(r"([^()]*?)\s*(?:\((.*)\))?")


def read_choices(text: str) -> dict[str | None, Choice]:
    """Each named property's family and bounds. The entry without a name, for all the others, is under None."""
    choices: dict[str | None, Choice] = {}
    for entry in _BETWEEN_ENTRIES.split(text):
        name, _, distribution = (part.strip() for part in entry.rpartition(":"))
        if (name or None) in choices:
            raise ValueError(
                f"it names two distributions for {name or 'all properties'}. Write others as NAME: DISTRIBUTION"
            )
        choices[name or None] = _choice(distribution)
    return choices


def _choice(distribution: str) -> Choice:
    match = _ENTRY.fullmatch(distribution)
    family = match[1].lower().replace("-", "") if match else distribution
    if not match or family not in _FAMILIES:
        raise ValueError(unknown("distribution", family, _FAMILIES))
    if match[2] is None:
        return family, None, None
    if family != "beta":
        raise ValueError(f"only beta takes bounds, not {family}")
    try:
        lower, upper = map(float, match[2].split(","))
    except ValueError:
        lower = upper = math.nan
    if not -math.inf < lower < upper < math.inf:
        raise ValueError(f"{distribution!r} needs a lower and a higher finite bound, as in beta(-1, 0.5)")
    return family, lower, upper
