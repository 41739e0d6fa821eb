"""The class that `structure-modal`'s card names."""

from typing import Any

import numpy as np

from zoo.model import Model, Simulation

from .damage.model import DamagedStructure
from .modal.cards import ModalSettings, ModalSimulation
from .modal.model import ModalStructure


def _kind(settings: ModalSettings) -> Any:
    return DamagedStructure if settings.vary == "damage" else ModalStructure


class Modal:
    """Stands for the model of one state, or for that of two. They share their settings, but not their program."""

    def __new__(cls, settings: ModalSettings, *others: Any) -> Model:  # type: ignore[misc]
        return _kind(settings)(settings, *others)

    @staticmethod
    def simulate(settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> Simulation:
        return _kind(settings).simulate(settings, options, rng)

    example = ModalStructure.example
