"""What a run is asked to do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch

from zoo.card import Card
from zoo.data.layout import Layout
from zoo.findings import Finding
from zoo.model import Model
from zoo.posterior.density import Density
from zoo.posterior.fit import Start
from zoo.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Job:
    """`inference` is the name that was asked for, and `algorithm` what it means for this model.

    `build` makes the model; its time counts as the run's. `notes` join the findings. A run that will get no report
    needs no `charts`. `layout` is how its files were read. `contents` are those of file settings, where an earlier
    run holds them.
    """

    card: Card
    build: Callable[[], Model]
    inference: str
    algorithm: str
    options: Settings
    seed: int
    device: torch.device
    start: Callable[[Density], Start | None] = lambda _: None
    notes: Sequence[Finding] = ()
    source: str = ""
    charts: bool = True
    layout: Layout | None = None
    contents: Mapping[str, bytes] = field(default_factory=dict)
