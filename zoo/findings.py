"""What a run has to say about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """The outcome of one check, in plain words.

    A `failed` check makes the run untrustworthy, a `caution` limits what may be read from it.
    The text of either says what to try. Its `figures` join the run's diagnostics.
    """

    check: str
    status: Literal["passed", "caution", "failed"]
    text: str
    figures: Mapping[str, float] = field(default_factory=dict)


def judge(check: str, passed: bool, measured: str, advice: str) -> Finding:
    """A finding that states what was `measured`, and adds the `advice` if the check failed."""
    return Finding(check, "passed", measured) if passed else Finding(check, "failed", f"{measured} {advice}")
