"""Finite elements, a file for each theory. Whatever `THEORIES` lists is enrolled in the patch and convergence tests."""

from zoo.fem.elements.base import Elements
from zoo.fem.elements.plane import PlaneStrain, PlaneStress
from zoo.fem.elements.shell import Shell
from zoo.fem.elements.solid import Solid
from zoo.fem.mesh import Theory

THEORIES: dict[Theory, type[Elements]] = {
    "solid": Solid,
    "shell": Shell,
    "plane-stress": PlaneStress,
    "plane-strain": PlaneStrain,
}
