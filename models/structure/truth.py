"""A synthetic truth: the body on a finer mesh, with a field that no expansion has cut short."""

from dataclasses import dataclass

import numpy as np
import torch

from zoo.fem.affine import Solved
from zoo.fem.body import Body
from zoo.fem.refinement import halved
from zoo.model import Field

from .constants import modulus_along_x
from .meshed import MeshedStructure
from .variation import RandomField

_WAVES = 1000
# A larger body takes the mesh that it has, and only its field is finer than the fitted one.
_MOST_HALVED = 30_000
_FREEDOMS = {"exponential": 1, "matern-3/2": 3, "matern-5/2": 5}


@dataclass(frozen=True, eq=False)
class Truth:
    body: Body
    solved: Solved
    parameters: dict[str, float]
    fields: dict[str, Field]


class Waves:
    """A Gaussian field of unit variance as a sum of cosines, with wave numbers from its kernel's spectrum."""

    def __init__(self, kernel: str, length: float, rng: np.random.Generator) -> None:
        freedom = _FREEDOMS.get(kernel)
        spread = np.sqrt(2) if freedom is None else np.sqrt(freedom / rng.chisquare(freedom, _WAVES))
        self._numbers, self._phases = (
            spread * rng.standard_normal((3, _WAVES)) / length,
            rng.uniform(0, 2 * np.pi, _WAVES),
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, 1 + len(points) // 500)
        sums = [np.cos((part @ self._numbers + self._phases).astype(np.float32)).sum(1, dtype=float) for part in parts]
        return np.concatenate(sums) * np.sqrt(2 / _WAVES)


def finer_body(body: Body) -> Body:
    return body.on(halved(body.mesh)) if len(body.free) <= _MOST_HALVED else body


def draw_truth(structure: MeshedStructure, kernel: str, variation: float, rng: np.random.Generator) -> Truth:
    """The level and the constants keep well inside their wide priors, as those of real materials do."""
    plain = structure.without_field()
    theta = plain.centre.new_tensor(rng.standard_normal(plain.size))
    theta[: plain.size - plain.sites.get("xi", 0)] *= 0.4
    theta[0] *= 0.5 / plain.level_sd
    body, factor, fields = finer_body(plain.body_at(theta)), None, {}
    parameters = {name: float(value) for name, value in plain.parameters(theta[None]).items()}
    if isinstance(structure.variation, RandomField):
        waves, (positions, volumes, element) = Waves(kernel, structure.variation.length, rng), body.quadrature
        factor = np.exp(variation * waves(positions))
        weights = volumes * modulus_along_x(torch.from_numpy(body.elasticity)).numpy()[body.material[element]]
        mean = float(weights @ factor / weights.sum())
        parameters = {
            name: value * (1 if name.startswith(("poisson", "spring")) else mean) for name, value in parameters.items()
        }
        at_nodes = theta.new_tensor(np.exp(variation * waves(structure.view.points)))
        fields["modulus"] = plain.modulus_field(theta[None], at_nodes[None])
    return Truth(body, body.factorised(body.stiffness(factor=factor)), parameters, fields)
