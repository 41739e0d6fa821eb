"""Linear elasticity in the x-y plane."""

from torch import Tensor

from zoo.fem.elements.solid import Solid
from zoo.fem.materials import plane_stress


class PlaneStrain(Solid):
    """A slice of a long body: ε_zz = 0."""

    directions = (0, 1)
    cell_names = ("triangle", "triangle6", "quad", "quad8", "quad9")

    @property
    def dimensions(self) -> int:
        return 2


class PlaneStress(PlaneStrain):
    """A thin sheet: σ_zz = 0."""

    @staticmethod
    def constitutive(elasticity: Tensor) -> Tensor:
        return plane_stress(elasticity)
