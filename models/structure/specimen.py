"""A specimen as its settings and its deck describe it, before any data."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from zoo.fem.body import Body
from zoo.fem.formats import read_deck
from zoo.fem.mesh import Deck, Mesh, Theory
from zoo.model import Draws
from zoo.units import factor

from .constants import MATERIALS, Constants, Given, centred, symmetry_of
from .geometry import Inertia, build_body, in_si, unit_of
from .meshing import converged_size, shape_mesh
from .settings import CONSTANTS, StructureSettings
from .stored import deck_state, entries, prefixed, restored_deck

NOMINAL_MODULUS = 1e11


@dataclass(frozen=True, eq=False)
class Specimen:
    """body: with its materials at the prior's centre. material: the kind of their constants.

    level_known: whether settings or deck gave a stiffness; if not, it is `NOMINAL_MODULUS`.
    constants_known: whether they gave every constant. notes: how the specimen was understood.
    """

    body: Body
    material: type[Constants]
    level_known: bool
    constants_known: bool
    notes: tuple[str, ...]
    state: dict[str, Tensor]


def _read(settings: StructureSettings, saved: Draws | None) -> tuple[Deck, dict[str, Tensor]]:
    """The file's deck, from the run itself if it was read before with the same `mesh_size`."""
    assert settings.mesh
    prefix = f"files/mesh/{settings.mesh_size or 0}/"
    if state := entries(saved, prefix):
        return restored_deck(state), prefixed(state, prefix)
    size = settings.mesh_size
    if size is not None:
        size /= (
            factor(settings.mesh_unit, "m") if settings.mesh_unit else unit_of(read_deck(Path(settings.mesh)), settings)
        )
    deck = read_deck(Path(settings.mesh), size)
    return deck, prefixed(deck_state(deck), prefix)


def _deck_materials(deck: Deck | None) -> list[np.ndarray]:
    """The distinct ones, if every element has one."""
    sections = [one for one in (deck.sections if deck else ()) if one.elasticity is not None]
    if (
        not (deck and sections)
        or len(np.unique(np.concatenate([one.elements for one in sections]))) < deck.mesh.elements
    ):
        return []
    return list(np.unique([one.elasticity for one in sections], axis=0))


def describe(
    settings: StructureSettings, inertia: Inertia | None, usual: Theory, modes: int, saved: Draws | None
) -> Specimen:
    """A shape is meshed finely enough for that many `modes`. Surface elements follow the `usual` theory by default."""
    deck, state = _read(settings, saved) if settings.mesh else (None, {})
    deck = deck and in_si(deck, unit_of(deck, settings), settings, inertia)
    notes, own, centres = list(deck.remarks if deck else ()), _deck_materials(deck), settings.centres
    symmetry = symmetry_of(own[0]) if len(own) == 1 else None
    name = settings.material or ("isotropic" if centres else symmetry) or "isotropic"
    kind, elasticity, base = MATERIALS[name], None, None
    if own and not (symmetry or settings.material or centres):
        kind = Given
        notes.append(f"The deck's {len(own)} material(s) keep their proportions, and only their stiffness is scaled.")
    else:
        base = own[0] if symmetry in (name, "isotropic") or (symmetry and name == "orthotropic") else None
        elasticity = centred(name, centres, base, NOMINAL_MODULUS)
        if own and base is None:
            notes.append(f"The settings put one {name} material in the place of the deck's.")

    def body_on(mesh: Mesh) -> Body:
        return build_body(Deck(mesh), settings, inertia, elasticity, usual)

    if deck is None:
        stored = float(saved["mesh_size"]) if saved and "mesh_size" in saved else None
        size = settings.mesh_size or stored or converged_size(settings, body_on, modes)
        body, state = body_on(shape_mesh(settings, size)), {"mesh_size": torch.from_numpy(np.array(size))}
    else:
        body = build_body(deck, settings, inertia, elasticity, usual)
        if body.mesh.cells.keys() != deck.mesh.cells.keys() and len(body.mesh.points) > len(deck.mesh.points):
            linear = " and ".join(name for name in deck.mesh.cells if name not in body.mesh.cells)
            notes.append(f"The order of its {linear} elements was raised, as they would be too stiff in bending.")
        if body.theory != "solid" and not (settings.theory or deck.theory):
            notes.append(f"Its surface elements were taken as {body.theory}; the setting theory changes that.")
    from_deck = kind is Given or base is not None
    level_known = from_deck or any(not one.startswith("poisson") and one not in ("c12", "c13") for one in centres)
    moduli = {one for one in CONSTANTS[name] if not one.startswith("poisson")} or {"poisson"}
    return Specimen(
        body, kind, level_known, moduli <= {*centres} or (from_deck and symmetry == name), tuple(notes), state
    )
