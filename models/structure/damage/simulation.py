"""Synthetic modal tests before and after a damage."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from zoo.data.states import INTACT
from zoo.fem.body import Body
from zoo.model import Field, Simulation

from ..meshed import MeshedStructure
from ..modal.cards import ModalSettings, ModalSimulation
from ..modal.simulation import measurements, simulated_structure
from ..truth import Waves, finer_body
from ..variation import partition
from .places import has_regions

# The intact modulus varies this much about the model's, over a fifth of the body. And the frequencies' shift.
_FLAWS, _SHIFT = 0.05, 0.003


@dataclass(frozen=True, eq=False)
class Intact:
    """The `structure` as a finer `body`, whose modulus has the `flaws` (quadrature points,) that no fit knows of."""

    structure: MeshedStructure
    body: Body
    flaws: np.ndarray

    @classmethod
    def drawn(cls, settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> "Intact":
        structure = simulated_structure(settings.model_copy(update={"vary": None}), options, fewest_modes=24)
        body = finer_body(structure.body_at(structure.centre))
        return cls(
            structure, body, np.exp(_FLAWS * Waves("squared-exponential", body.size / 5, rng)(body.quadrature[0]))
        )

    def measured(self, loss: np.ndarray | float, options: ModalSimulation, rng: np.random.Generator) -> pd.DataFrame:
        """With that `loss` at the quadrature points, and a shift of its own."""
        factor = self.flaws * (1 - loss) * np.exp(np.sqrt(2) * _SHIFT * rng.standard_normal())
        solved = self.body.factorised(self.body.stiffness(factor=factor))
        return measurements(self.structure, self.body, solved, options, rng)

    def centre(self, rng: np.random.Generator) -> np.ndarray:
        """A random point of the body."""
        positions, volumes, _ = self.body.quadrature
        return np.asarray(positions[rng.choice(len(volumes), p=volumes / volumes.sum())])


def both(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([before.assign(specimen=INTACT), after.assign(specimen="damaged")], ignore_index=True)


def simulate(settings: ModalSettings, options: ModalSimulation, rng: np.random.Generator) -> Simulation:
    """One region loses stiffness, or a ball with a sharp edge."""
    intact, fields = Intact.drawn(settings, options, rng), {}
    body, view = intact.body, intact.structure.view
    if has_regions(intact.structure, settings):
        names, of_element = partition(body, settings.regions)
        inside = of_element[body.quadrature[2]] == (place := rng.integers(len(names)))
        truth = {f"stiffness_loss[{names[place]}]": options.loss}
    else:
        centre, radius = intact.centre(rng), options.radius or body.size / 10
        inside, seen = (np.linalg.norm(one - centre, axis=1) < radius for one in (body.quadrature[0], view.points))
        truth = {f"damage_{axis}": float(one) for axis, one in zip("xyz", centre, strict=True)}
        truth |= {"damage_radius": radius, "stiffness_loss": options.loss}
        x, y, z = view.points.T
        fields["loss"] = Field(x, torch.from_numpy(options.loss * seen[None]), y, view.cells, z)
    data = both(intact.measured(0.0, options, rng), intact.measured(options.loss * inside, options, rng))
    return Simulation(data, truth if options.loss else {}, fields)
