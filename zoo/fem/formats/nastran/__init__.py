"""Nastran's bulk data, with the supports that its case control selects."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from zoo.errors import InputError

from ..cells import CELLS
from ..draft import Draft, Spring
from ..msh import ORDER as GMSH_ORDER
from ..source import Line, unsupported
from .cards import Card, Row, merged, read_cards, words
from .control import read_control
from .properties import MATERIALS, Properties, numbered
from .systems import SYSTEMS, Systems

__all__ = ["merged", "read"]

_ELEMENTS = {
    "CTETRA": ("tetra", "tetra10"),
    "CPENTA": ("wedge", "wedge15", "wedge18"),
    "CHEXA": ("hexahedron", "hexahedron20", "hexahedron27"),
    "CTRIA3": ("triangle",),
    "CTRIAR": ("triangle",),
    "CTRIA6": ("triangle", "triangle6"),
    "CQUAD4": ("quad",),
    "CQUADR": ("quad",),
    "CQUAD8": ("quad", "quad8"),
    "CQUAD": ("quad", "quad8", "quad9"),
    "CQUAD9": ("quad9",),
    "CBAR": ("line",),
    "CBEAM": ("line",),
    "CROD": ("line",),
}
# The upright edges come before the top ones. Gmsh also writes the types that Nastran lacks, in its own order.
_ORDER = {
    "wedge15": [*range(9), 12, 13, 14, 9, 10, 11],
    "hexahedron20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
    "wedge18": GMSH_ORDER["wedge18"],
    "hexahedron27": GMSH_ORDER["hexahedron27"],
}
_READ = {*_ELEMENTS, *MATERIALS, *SYSTEMS, "GRID", "GRDSET", "PSOLID", "PSHELL", "PARAM", "SPC", "SPC1", "SPCADD"}
_READ |= {"CONM2", "CELAS1", "CELAS2", "PELAS", "CBUSH", "PBUSH", "SET1", "SET3"}
_LOADS = words("""FORCE FORCE1 FORCE2 MOMENT MOMENT1 MOMENT2 PLOAD PLOAD2 PLOAD4 GRAV RFORCE ACCEL ACCEL1 LOAD SPCD""")
# The solver's controls, damping, dynamic loads, heat, and what only draws.
_HARMLESS = words(
    """EIGR EIGRL EIGC SUPORT SUPORT1 PLOTEL TEMP TEMPD MAT4 MAT5 DAREA DLOAD RLOAD1 RLOAD2 TLOAD1 TLOAD2 DELAY DPHASE
    LSEQ FREQ FREQ1 FREQ2 FREQ3 FREQ4 FREQ5 TSTEP TABDMP1 TABLED1 TABLED2 TABLED3 TABLED4 TABLEM1 CDAMP1 CDAMP2 PDAMP
    CVISC PVISC USET USET1 NLPARM"""
)
_HARMLESS_PARAMETERS = words(
    """POST POSTEXT AUTOSPC PRGPST GRDPNT COUPMASS K6ROT SNORM PRTMAXIM OGEOM OUGCORD OIBULK OMACHPR MAXRATIO BAILOUT
    NEWSEQ TINY NOCOMPS UNITSYS LMODES LFREQ HFREQ G W3 W4 ALPHA1 ALPHA2 RESVEC RESVINER DDRMM MODACC CHECKOUT DBALL
    PATVER EPZERO EPPRT USETPRT"""
)
_MEANING = {
    name: meaning
    for meaning, names in {
        "a rigid or interpolating element": "RBE1 RBE2 RBE3 RBAR RBAR1 RROD RTRPLT RSPLINE RJOINT",
        "a constraint between nodes": "MPC MPCADD",
        "a beam or rod": "PBAR PBARL PBEAM PBEAML PROD CONROD CTUBE PTUBE CBEND",
        "a composite shell": "PCOMP PCOMPG",
        "a pyramid": "CPYRAM CPYRA",
        "an axisymmetric element": "CTRIAX CTRIAX6 CQUADX CTRAX3 CTRAX6 CQUADX4 CQUADX8",
        "non-structural mass": "NSM NSM1 NSML NSML1 NSMADD",
        "a property that depends on the temperature": "MATT1 MATT2 MATT8 MATT9",
        "contact": "CGAP BCTSET BGSET BCTABLE BCONECT BCBODY BSURF BSURFS",
        "cyclic symmetry": "CYJOIN CYAX CYSYM",
    }.items()
    for name in names.split()
}

Cards = dict[str, list[Card]]


def read(path: Path, content: bytes) -> Draft:
    control, listed = read_cards(path, content)
    selected, parameters = read_control(control)
    draft, cards = Draft(path), defaultdict(list)
    for card in listed:
        if not (card.name in _READ or card.name in _HARMLESS or card.name in _LOADS):
            what = f"{_MEANING[card.name]} ({card.name})" if card.name in _MEANING else f"the card {card.name[:20]}"
            raise unsupported(card.where, what)
        cards[card.name].append(card)
    if cards.keys() & set(_LOADS):
        draft.remarks.append("The deck's loads are not read.")
    mass_factor = _mass_factor(cards["PARAM"], parameters)
    grids, defaults = numbered(cards["GRID"]), [*cards["GRDSET"], Card("GRDSET", [], Line(path, 0))][0]
    systems = Systems([card for name in sorted(SYSTEMS) for card in cards[name]], grids, defaults.integer(1, 0))
    draft.add_nodes(list(grids), systems.points(list(grids.values())))
    _grid_options(draft, grids, defaults, systems)

    properties = Properties(draft, [card for name in MATERIALS for card in cards[name]], systems, mass_factor)
    known = numbered(cards["PSOLID"] + cards["PSHELL"])
    for number, elements in _elements(draft, listed).items():
        draft.element_sets[str(number)] = np.array([card.integer(0) for card in elements])
        if number in known:
            properties.assign(known[number], elements)
        elif known:
            raise InputError(f"{elements[0].where}: the property {number} of {elements[0].name} is not defined.")
    _supports(draft, cards, grids, selected)
    _masses(draft, cards["CONM2"], mass_factor)
    _springs(draft, cards, systems)
    for card in cards["SET1"] + cards["SET3"]:
        kind = card.text(1) if card.name == "SET3" else "GRID"
        members = card.listed(1 if card.name == "SET1" and card.text(1) != "SKIN" else 2)
        if kind in ("GRID", "ELEM"):
            (draft.node_sets if kind == "GRID" else draft.element_sets)[f"SET {card.text(0)}"] = np.array(
                members, np.int64
            )
    return draft


def _mass_factor(cards: list[Card], rows: list[Row]) -> float:
    factor = 1.0
    for card in cards + [Card("PARAM", line.replace(",", " ").split()[1:], where) for line, where in rows]:
        if card.text(0) == "WTMASS":
            factor = card.real(1, 1.0)
        elif card.text(0) not in _HARMLESS_PARAMETERS:
            raise unsupported(card.where, f"PARAM {card.text(0)[:20]}")
    return factor


def _grid_options(draft: Draft, grids: dict[int, Card], defaults: Card, systems: Systems) -> None:
    """The axes of the grid points' displacements, and their permanent constraints."""
    basic, default = {0: True}, defaults.integer(5, 0)
    for number, card in grids.items():
        if (system := card.integer(5, default)) not in basic:
            basic[system] = systems.get(system, card.where).is_basic
        if not basic[system]:
            draft.turned[number] = card.where
        if card.text(6) or defaults.text(6):
            draft.supports.update((number, one) for one in (card if card.text(6) else defaults).directions(6))
        if card.integer(7, 0) or defaults.integer(7, 0):
            raise card.refusal("a superelement")


def _elements(draft: Draft, cards: list[Card]) -> dict[int, list[Card]]:
    """Add the elements, and return them by their property."""
    rows, by_property = defaultdict(list), defaultdict(list)
    for card in cards:
        if not (kinds := _ELEMENTS.get(card.name)):
            continue
        nodes = [card.integer(index, 0) for index in range(2, min(2 + CELLS[kinds[-1]].nodes, len(card.fields)))]
        while nodes and not nodes[-1]:
            nodes.pop()
        kind = next((kind for kind in kinds if CELLS[kind].nodes == len(nodes)), None)
        if not kind or 0 in nodes:
            raise InputError(f"{card.where}: {card.name} {card.text(0)} lacks corners, or some of its mid-side nodes.")
        rows[kind].append([number := card.integer(0), *nodes])
        by_property[card.integer(1, number)].append(card)
    for kind, listed in rows.items():
        table = np.array(listed, np.int64)
        draft.add_elements(kind, table[:, 0], table[:, 1:][:, _ORDER.get(kind, slice(None))])
        if kind == "line":
            draft.remarks.append("Rods and beams are read as groups of nodes, with no stiffness or mass.")
    return by_property


def _supports(draft: Draft, cards: Cards, grids: dict[int, Card], selected: tuple[int, Line] | None) -> None:
    sets: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for card in cards["SPC"] + cards["SPC1"]:
        if card.name == "SPC":
            groups = [([card.integer(first)], card.directions(first + 1)) for first in (1, 4) if card.text(first)]
        else:
            groups = [(card.listed(2), card.directions(1))]
        for nodes, directions in groups:
            if "THRU" not in card.fields and (missing := [node for node in nodes if node not in grids]):
                raise InputError(f"{card.where}: the supported GRID {missing[0]} is not defined.")
            sets[card.integer(0)] += [(node, direction) for node in nodes for direction in directions]
    draft.node_sets |= {f"SPC {number}": np.array([node for node, _ in pairs]) for number, pairs in sets.items()}
    if not selected:
        if sets:
            names = ", ".join(draft.node_sets)
            draft.remarks.append(f"No case control selects the supports {names}, so they are only named boundaries.")
        return
    number, where = selected
    added = [one for card in cards["SPCADD"] if card.integer(0) == number for one in card.listed(1)]
    for one in added or ([number] if number else []):
        if one not in sets:
            raise InputError(f"{where}: the set of supports {one} is not defined.")
        draft.supports.update(sets[one])
    if any(card.integer(0) in (added or [number]) and (card.real(3) or card.real(6)) for card in cards["SPC"]):
        draft.remarks.append("Prescribed displacements are taken as zero.")


def _masses(draft: Draft, cards: list[Card], factor: float) -> None:
    for card in cards:
        if card.integer(2, 0) < 0 or any(card.reals(4, 10)):
            raise card.refusal("a point mass with an offset or rotary inertia")
        draft.masses.append((card.integer(1), factor * card.real(3), card.where))


def _springs(draft: Draft, cards: Cards, systems: Systems) -> None:
    stiffness = {card.integer(at): card.real(at + 1) for card in cards["PELAS"] for at in (0, 4) if card.text(at)}
    bushes = numbered(cards["PBUSH"])
    for card in cards["CELAS1"] + cards["CELAS2"] + cards["CBUSH"]:
        number = 0 if card.name == "CELAS2" else card.integer(1, card.integer(0))
        if card.name != "CELAS2" and number not in (bushes if card.name == "CBUSH" else stiffness):
            raise InputError(f"{card.where}: the property {number} of {card.name} is not defined.")
        if card.name == "CBUSH":
            _bush(draft, card, bushes[number], systems)
            continue
        ends = [(card.integer(at), card.directions(at + 1)) for at in (2, 4) if card.integer(at, 0)]
        if any(len(directions) != 1 for _, directions in ends):
            raise card.refusal("a spring on a scalar point")
        value = card.real(1) if card.name == "CELAS2" else stiffness[number]
        draft.springs.append(Spring([(node, directions[0]) for node, directions in ends], value, card.where))


def _bush(draft: Draft, card: Card, bush: Card, systems: Systems) -> None:
    nodes = [node for at in (2, 3) if (node := card.integer(at, 0))]
    if not card.text(7) or not systems.get(card.integer(7), card.where).is_basic:
        raise card.refusal("a bush in other axes than the basic ones")
    if np.ptp([systems.point(node, card.where) for node in nodes], axis=0).any() or any(card.reals(10, 3)):
        raise card.refusal("a bush with a length or an offset")
    for start in range(1, len(bush.fields), 8):
        if bush.text(start) == "K":
            for direction, value in enumerate(bush.reals(start + 1, 6)):
                draft.springs += [Spring([(node, direction) for node in nodes], value, card.where)] if value else []
        elif bush.text(start) not in ("", "B", "GE", "RCV"):
            raise bush.refusal(f"a bush with {bush.text(start)}")
