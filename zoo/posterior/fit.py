"""What an algorithm is given to carry on from, and what it returns."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from torch import Tensor

from zoo.findings import Finding


@dataclass(frozen=True)
class Start:
    """An earlier run of the same algorithm: its draws (chains, draws, dim) and its `Fit.state`.

    data: how the present observations relate to that run's. "added" ones follow its `rows` rows.
    """

    draws: Tensor
    state: dict[str, Tensor]
    data: Literal["same", "added", "replaced"]
    rows: int


@dataclass(frozen=True)
class Fit:
    """Draws z (chains, draws, dim) of equal weight, and what the algorithm knows about their quality.

    kind: "chains" are judged by R-hat and ESS, and a "point" has no spread.
    advice: what to try if chains mix badly. closed_form: there is one peak and no approximation.
    statistics: numbers for the summary's diagnostics. per_draw: arrays (chains, draws) for ArviZ.
    """

    draws: Tensor
    kind: Literal["chains", "independent", "point"]
    findings: list[Finding] = field(default_factory=list)
    statistics: dict[str, float] = field(default_factory=dict)
    per_draw: dict[str, np.ndarray] = field(default_factory=dict)
    state: dict[str, Tensor] = field(default_factory=dict)
    advice: str = "Draw more with zoo finetune, or try --inference smc."
    closed_form: bool = False
