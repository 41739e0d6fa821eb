"""Nastran's properties and materials as sections."""

from collections import defaultdict

import numpy as np

from zoo.errors import InputError
from zoo.fem.mesh import Section

from ..draft import Assignment, Draft
from ..elasticity import engineering, is_isotropic, isotropic, rotated, stable
from .cards import Card
from .systems import Systems

MATERIALS = {"MAT1": 4, "MAT8": 7, "MAT9": 22, "MAT11": 10}  # and the field of the density
# For each shell: the fields of its material's angle or system, of its offset, and of its corners' thicknesses.
SHELL_FIELDS = {
    "CTRIA3": (5, 6, slice(10, 13)),
    "CTRIAR": (5, 6, slice(10, 13)),
    "CQUAD4": (6, 7, slice(10, 14)),
    "CQUADR": (6, 7, slice(10, 14)),
    "CTRIA6": (8, 9, slice(10, 13)),
    "CQUAD8": (14, 15, slice(10, 14)),
    "CQUAD": (11, 12, slice(0)),
    "CQUAD9": (11, 12, slice(0)),
}


def numbered(cards: list[Card]) -> dict[int, Card]:
    found: dict[int, Card] = {}
    for card in cards:
        if found.setdefault(card.integer(0), card).fields != card.fields:
            raise InputError(f"{card.where}: {card.name} {card.text(0)} is defined twice.")
    return found


class Properties:
    """`mass_factor` is PARAM WTMASS, which multiplies every density."""

    def __init__(self, draft: Draft, materials: list[Card], systems: Systems, mass_factor: float) -> None:
        self._draft, self._materials, self._systems, self._factor = draft, numbered(materials), systems, mass_factor

    def assign(self, card: Card, elements: list[Card]) -> None:
        shell = card.name == "PSHELL"
        if wrong := next((one for one in elements if (one.name in SHELL_FIELDS) != shell), None):
            raise InputError(f"{wrong.where}: {card.name} {card.text(0)} does not suit {wrong.name} {wrong.text(0)}.")
        if shell:
            self._shell(card, elements)
            return
        if card.text(6) not in ("", "SMECH"):
            raise card.refusal(f"a solid of the kind {card.text(6)}")
        elasticity, density = self._material(card, ("MAT1", "MAT9", "MAT11"))
        if not is_isotropic(elasticity):
            if (number := card.integer(2, 0)) < 0 or self._systems.get(number, card.where).kind != "R":
                raise card.refusal("an anisotropic material in other than rectangular axes")
            elasticity = rotated(elasticity, self._systems.get(number, card.where).axes)
        section = Section(card.text(0), np.array([one.integer(0) for one in elements]), elasticity, density)
        self._draft.assignments.append(Assignment(section, "solid", card.where))

    def _shell(self, card: Card, elements: list[Card]) -> None:
        material = card.integer(1, 0)
        if card.integer(3, 0) != material or card.integer(5, material) != material or card.integer(10, 0):
            raise card.refusal("a shell that does not have one material for stretching, bending and shear")
        if abs(card.real(4, 1) - 1) > 1e-4 or abs(card.real(6, 5 / 6) - 5 / 6) > 5e-3:
            raise card.refusal("a shell with factors on its bending or shear stiffness")
        if card.real(7):
            raise card.refusal("non-structural mass")
        if not card.text(5):
            self._draft.remarks.append("Shells deform in transverse shear here, also where PSHELL has no MID3.")
        elasticity, density = self._material(card, ("MAT1", "MAT8"))
        plain, groups = is_isotropic(elasticity), defaultdict(list)
        for element in elements:
            direction, offset, corners = SHELL_FIELDS[element.name]
            if element.real(offset):
                raise element.refusal("a shell with an offset")
            thickness = card.real(2)
            if given := element.fields[corners][:4]:
                relative = (
                    element.text(16 if element.name == "CQUAD8" else 13 if element.name == "CTRIA6" else 9) == "1"
                )
                scale = thickness if relative else 1
                values = {scale * element.real(10 + i) if text else thickness for i, text in enumerate(given)}
                if len(values) > 1:
                    raise element.refusal("a shell of varying thickness")
                thickness = values.pop()
            groups[thickness, "" if plain else element.text(direction)].append(element)
        for (thickness, text), same in groups.items():
            along, angle = None, 0.0
            if text.isdecimal():  # a whole number is a system, and any other an angle
                system = self._systems.get(int(text), same[0].where)
                if system.kind != "R":
                    raise same[0].refusal("an anisotropic material in other than rectangular axes")
                along = system.axes[0]
            elif text:
                angle = np.radians(same[0].real(SHELL_FIELDS[same[0].name][0]))
            section = Section(card.text(0), np.array([one.integer(0) for one in same]), elasticity, density, thickness)
            self._draft.assignments.append(Assignment(section, "shell", card.where, along, angle))

    def _material(self, owner: Card, kinds: tuple[str, ...]) -> tuple[np.ndarray, float | None]:
        card = self._materials.get(owner.integer(1))
        if not card or card.name not in kinds:
            cause = f"needs its material {owner.text(1)} as one of {', '.join(kinds)}"
            raise InputError(f"{owner.where}: {owner.name} {owner.text(0)} {cause}.")
        density = card.real(MATERIALS[card.name]) * self._factor or None
        if card.name == "MAT1":
            return self._isotropic(card), density
        if card.name == "MAT11":
            return engineering(card.reals(1, 3), card.reals(4, 3), card.reals(7, 3), card.where), density
        if card.name == "MAT8":  # under plane stress, E₃, ν₁₃ and ν₂₃ have no effect
            first, second, ratio, *shear = card.reals(1, 6)
            if not all(shear[1:]):
                self._draft.remarks.append("Where MAT8 gives no transverse shear modulus, it is taken as G12.")
            shear = [one or shear[0] for one in shear]
            return engineering([first, second, second], [ratio, 0, 0], shear, card.where), density
        # The upper triangle by rows, in the order xx, yy, zz, xy, yz, zx.
        upper, order = np.zeros((6, 6)), [0, 1, 2, 4, 5, 3]
        upper[np.triu_indices(6)] = card.reals(1, 21)
        return stable((upper + np.triu(upper, 1).T)[order][:, order], card.where), density

    def _isotropic(self, card: Card) -> np.ndarray:
        modulus, shear, poisson = card.reals(1, 3)
        if sum(bool(card.text(index)) for index in (1, 2, 3)) < 2:
            raise InputError(f"{card.where}: MAT1 {card.text(0)} needs two of E, G and NU.")
        if not card.text(3) and shear:
            poisson = modulus / (2 * shear) - 1
        elif not modulus:
            modulus = 2 * shear * (1 + poisson)
        elif shear and (misfit := abs(2 * shear * (1 + poisson) / modulus - 1)) > 1e-3:
            if misfit > 0.01:
                raise card.refusal("an isotropic material whose E, G and NU disagree by more than 1%")
            self._draft.remarks.append(f"G of MAT1 {card.text(0)} is taken from E and NU, which is {misfit:.1%} off.")
        return isotropic(modulus, poisson, card.where)
