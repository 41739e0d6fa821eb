"""From a deck and the settings to a body in SI units. A setting replaces what the deck says on its subject."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zoo.errors import InputError, unknown
from zoo.fem.body import Attachment, Body
from zoo.fem.cells import CELLS
from zoo.fem.mesh import Deck, Mesh, Section, Theory
from zoo.fem.probes import locate
from zoo.fem.topology import boundary_rule
from zoo.memory import require_memory
from zoo.units import factor

from .settings import StructureSettings

MOST_UNKNOWNS = 500_000
REACH = 0.02
"""How far a sensor may lie off the body, as a share of its size."""
_POUND_FORCE = 4.4482216152605
_DENSITIES = (1.0, 30_000.0)


@dataclass(frozen=True)
class Inertia:
    """The settings of that name, which only a modal model has."""

    density: float | Mapping[str, float] | None = None
    mass: float | None = None
    point_masses: Any = None


def named_set(sets: Mapping[str, np.ndarray], name: str, kind: str, setting: str) -> np.ndarray:
    """Decks ignore the letter case of names."""
    alike = [one for one in sets if one.casefold() == name.casefold()]
    if name in sets or len(alike) == 1:
        return sets[name if name in sets else alike[0]]
    cause = unknown(kind, name, sets) if sets else f"the mesh names no {kind}, so there is no {name!r}."
    raise InputError(f"setting {setting}: {cause}")


def unit_of(deck: Deck, settings: StructureSettings) -> float:
    """The file's unit of length in m."""
    given = None if settings.mesh_unit is None else factor(settings.mesh_unit, "m")
    if given and deck.unit and not math.isclose(given, deck.unit, rel_tol=1e-4):
        raise InputError(f"mesh_unit = {settings.mesh_unit}, but {settings.mesh} says its unit is {deck.unit:g} m.")
    if (unit := given or deck.unit) is None:
        extent = " × ".join(f"{one:.4g}" for one in np.ptp(deck.mesh.points, axis=0))
        raise InputError(f"{settings.mesh}: states no unit of length. It measures {extent}: set mesh_unit, such as mm.")
    return unit


def in_si(deck: Deck, length: float, settings: StructureSettings, inertia: Inertia | None) -> Deck:
    """A deck is taken to be in newtons and seconds, or in pounds of force if its lengths are inches or feet."""
    force = _POUND_FORCE if any(math.isclose(length, one, rel_tol=1e-4) for one in (0.0254, 0.3048)) else 1.0
    scales = {"elasticity": force / length**2, "density": force / length**4, "thickness": length}
    sections = tuple(
        replace(
            one,
            **{name: getattr(one, name) * scale for name, scale in scales.items() if getattr(one, name) is not None},
        )
        for one in deck.sections
    )
    odd = [one for one in sections if one.density and not _DENSITIES[0] < one.density < _DENSITIES[1]]
    densities_set = inertia is None or inertia.mass is not None or isinstance(inertia.density, float)
    if odd and not (densities_set and {*settings.centres} - {"poisson"} and not deck.masses and not deck.springs):
        raise InputError(
            f"{settings.mesh}: in that unit of length, with forces in {'N' if force == 1 else 'lbf'} and times in s, "
            f"the density of {odd[0].name!r} would be {odd[0].density:.3g} kg/m³. Check mesh_unit. If the deck has "
            "other units, set density and modulus, and move any masses and springs to the settings too."
        )
    return replace(
        deck,
        mesh=replace(deck.mesh, points=deck.mesh.points * length),
        unit=1.0,
        sections=sections,
        masses={node: mass * force / length for node, mass in deck.masses.items()},
        springs={at: one * force * (1 / length if at[1] < 3 else length) for at, one in deck.springs.items()},
    )


def _theory(deck: Deck, settings: StructureSettings, usual: Theory) -> Theory:
    if CELLS[next(iter(deck.mesh.cells))].dimensions == 2:
        return settings.theory or deck.theory or usual
    if settings.theory or settings.thickness:
        raise InputError(f"{'theory' if settings.theory else 'thickness'} is set, but {settings.mesh} is a solid mesh.")
    return "solid"


def _sections(deck: Deck, name: str, value: float | Mapping[str, float] | None) -> list[Section]:
    """What the setting `name` says, as sections to follow the deck's. Every element must then have it."""
    mesh, values = deck.mesh, dict[str, Any]()
    sets = (
        {region: named_set(mesh.regions, region, "region", name) for region in value}
        if isinstance(value, Mapping)
        else {}
    )
    values = dict(value) if isinstance(value, Mapping) else {} if value is None else {"": value}
    added = [
        Section(region, sets.get(region, np.arange(mesh.elements)), **{name: one}) for region, one in values.items()
    ]
    given = [one.elements for one in (*deck.sections, *added) if getattr(one, name) is not None]
    if missing := mesh.elements - len(np.unique(np.concatenate([np.zeros(0, int), *given]))):
        which = "its elements" if missing == mesh.elements else f"{missing} of its elements"
        raise InputError(f"the mesh gives {which} no {name}. Set {'density or mass' if name == 'density' else name}.")
    return added


def _supports(deck: Deck, settings: StructureSettings) -> np.ndarray:
    if settings.fixed is None:
        return deck.supports
    fixed = np.zeros((len(deck.mesh.points), 6), bool)
    for name, axes in (
        settings.fixed if isinstance(settings.fixed, dict) else dict.fromkeys(settings.fixed, "all")
    ).items():
        nodes = named_set(deck.mesh.boundaries, name, "boundary", "fixed")
        fixed[nodes] |= np.array([axes == "all" or axis in axes for axis in "xyzuvw"])
    return np.argwhere(fixed)


def _spread(mesh: Mesh, name: str, setting: str, totals: Any) -> Attachment:
    """`totals` along x, y and z, shared out evenly over a boundary."""
    points, shares = boundary_rule(mesh, named_set(mesh.boundaries, name, "boundary", setting))
    return Attachment(points, np.outer(shares, [*np.broadcast_to(totals, 3), 0, 0, 0]))


def _point_masses(body: Body, given: Any) -> Attachment:
    if isinstance(given, Mapping):
        parts = [Attachment(), *(_spread(body.mesh, name, "point_masses", mass) for name, mass in given.items())]
        return Attachment(np.vstack([one.points for one in parts]), np.vstack([one.amounts for one in parts]))
    listed = np.reshape(given, (-1, 4))
    found = locate(body.mesh, listed[:, :3], REACH * body.size)
    if (off := found.distances > REACH * body.size).any():
        position = ", ".join(f"{one:g}" for one in listed[off.argmax(), :3])
        raise InputError(f"setting point_masses: ({position}) m is not on the body, which {extent(body)}.")
    return Attachment(found.weights @ body.mesh.points, np.outer(listed[:, 3], [1, 1, 1, 0, 0, 0]))


def spring_groups(settings: StructureSettings) -> list[tuple[str, np.ndarray, bool]]:
    """Each group's boundary, its stiffness along x, y and z, and whether that is to be scaled by an unknown."""
    groups = []
    for name, value in (settings.springs or {}).items():
        along = value if isinstance(value, tuple) else (value,) * 3
        groups.append((name, np.array([0.0 if one == "infer" else one for one in along]), False))
        groups.append((name, np.array([float(one == "infer") for one in along]), True))
    return [group for group in groups if group[1].any()]


def extent(body: Body) -> str:
    low, high = body.mesh.points.min(0), body.mesh.points.max(0)
    return (
        "spans " + ", ".join(f"{axis} = {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", low, high, strict=True)) + " m"
    )


def refuse_large(unknowns: int) -> None:
    if unknowns > MOST_UNKNOWNS:
        raise InputError(
            f"the mesh has {unknowns:,} unknowns or more, once its order is raised, and the limit is "
            f"{MOST_UNKNOWNS:,}. Use a coarser one: its error is estimated and allowed for."
        )


def build_body(
    deck: Deck, settings: StructureSettings, inertia: Inertia | None, elasticity: np.ndarray | None, usual: Theory
) -> Body:
    """`deck` is in SI units. `elasticity` C (6, 6) replaces its materials. Its surfaces follow the `usual` theory,
    unless it or the settings name one. Without `inertia` the density is 1."""
    mesh, theory = deck.mesh, _theory(deck, settings, usual)
    refuse_large(len(mesh.points) * {"solid": 3, "shell": 6}.get(theory, 2))
    sections = [
        *deck.sections,
        *_sections(deck, "density", 1.0 if inertia is None or inertia.mass else inertia.density),
    ]
    sections += [] if theory == "solid" else _sections(deck, "thickness", settings.thickness)
    sections += [] if elasticity is None else [Section("", np.arange(mesh.elements), elasticity)]
    deck = replace(deck, theory=theory, sections=tuple(sections), supports=_supports(deck, settings))
    groups = spring_groups(settings)
    if settings.springs is not None:  # its nodes count as supported, and the springs themselves follow
        nodes = [named_set(mesh.boundaries, name, "boundary", "springs")[0] for name, *_ in groups]
        deck = replace(deck, springs={(node, 0): 0.0 for node in nodes})
    try:
        body = Body.from_deck(deck)
    except InputError as error:
        raise InputError(f"{settings.mesh or 'the ' + str(settings.shape)}: {error}") from None
    refuse_large(len(body.free))
    if not body.free.any():
        raise InputError("every node is fixed, so nothing can move.")
    if settings.springs is not None:
        body = replace(body, springs=tuple(_spread(body.mesh, name, "springs", along) for name, along, _ in groups))
    if inertia is not None and inertia.mass:
        body = replace(body, density=body.density * inertia.mass / body.quadrature[1].sum())
    if inertia is not None and inertia.point_masses is not None:
        body = replace(body, masses=_point_masses(body, inertia.point_masses))
    # Beside the factor, the finer mesh that measures the error takes about this many numbers for each unknown.
    needed = body.ordering.numbers * (1.5 if theory == "solid" else 7) + 2200 * len(body.free)
    require_memory(int(needed), f"a mesh with {len(body.free):,} unknowns", "Use a coarser one.")
    return body
