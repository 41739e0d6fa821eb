"""A deck as keywords with their parameters and data lines, and which of them are known."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from zoo.errors import InputError

from ..source import Line, included, lines, read_bytes, real, unsupported


def squeezed(text: str) -> str:
    """Neither blanks nor the letter case count in keywords and names."""
    return "".join(text.replace('"', "").split()).upper()


def names(text: str) -> frozenset[str]:
    return frozenset(filter(None, map(squeezed, text.split(","))))


# The keywords that are read, each with the parameters that are applied or that change nothing.
_READ = {
    squeezed(keyword): names(parameters)
    for keyword, parameters in {
        "part": "name",
        "end part": "",
        "assembly": "name",
        "end assembly": "",
        "instance": "name, part",
        "end instance": "",
        "system": "",
        "node": "nset, system",
        "element": "type, elset",
        "nset": "nset, elset, generate, instance, internal, unsorted",
        "elset": "elset, generate, instance, internal, unsorted",
        "surface": "name, type, internal, trim",
        "transform": "nset, type",
        "material": "name",
        "elastic": "type, moduli",
        "density": "",
        "orientation": "name, system, definition",
        "solid section": "elset, material, orientation, controls",
        "shell section": "elset, material, orientation, controls, offset, section integration",
        "mass": "elset, alpha, composite",
        "spring": "elset",
        "boundary": "op, amplitude, type, fixed",
        "initial conditions": "type",
        "step": "name, nlgeom, perturbation, inc, incf, amplitude, unsymm, extrapolation, solver, convert sdi",
        "frequency": """eigensolver, solver, storage, normalization, sim, acoustic coupling, residual modes,
            damping projection, global, cycmpc, alpha""",
        "end step": "",
    }.items()
}
# Output, the solver's controls, and properties that undamped, small vibrations about an unloaded state do not feel.
_HARMLESS = names(
    """heading, preprint, restart, output, node output, element output, energy output, contact output, modal output,
    node print, el print, energy print, modal print, section print, contact print, face print, print, node file,
    el file, energy file, modal file, contact file, section file, file format, monitor, time points, amplitude,
    controls, solver controls, section controls, physical constants, design variables, damping, modal damping,
    global damping, dashpot, expansion, conductivity, specific heat, latent heat, inelastic heat fraction,
    electrical conductivity, plastic, cyclic hardening, rate dependent, creep, damage initiation, damage evolution,
    fail stress, fail strain, surface interaction, surface behavior, friction, static, visco, dynamic, buckle,
    modal dynamic, steady state dynamics, select eigenmodes, no analysis"""
)
LOADS = names("cload, dload, dsload, temperature")
_MEANING = {
    name: meaning
    for meaning, keywords in {
        "contact": "contact, contact pair, contact inclusions, gap, clearance",
        "a constraint between nodes": """tie, equation, mpc, coupling, kinematic coupling, distributing coupling,
            shell to solid coupling, embedded element""",
        "a rigid body": "rigid body",
        "cyclic symmetry": "cyclic symmetry model, select cyclic symmetry modes",
        "a beam": "beam section, beam general section",
        "a membrane": "membrane section",
        "a shell of varying thickness": "nodal thickness",
        "non-structural mass": "nonstructural mass",
        "rotary inertia": "rotary inertia",
        "a preload": "pre-tension section",
    }.items()
    for name in names(keywords)
}
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class Keyword:
    """`name` and the names of the `parameters` are squeezed. `data` has each line that is not blank."""

    name: str
    spelled: str
    parameters: dict[str, str]
    where: Line
    data: list[tuple[str, Line]] = field(default_factory=list)

    def needed(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise InputError(f"{self.where}: {self.spelled} needs the parameter {parameter}.")
        return self.parameters[parameter]

    def choice(self, parameter: str, default: str = "") -> str:
        return squeezed(self.parameters.get(parameter, "")) or default

    def rows(self) -> list[tuple[list[str], Line]]:
        """The fields of each data line that has any, without the blank ones at its end."""
        kept = ((line.rstrip(", \t"), where) for line, where in self.data)
        return [([one.strip() for one in line.split(",")], where) for line, where in kept if line]

    def numbers(self) -> list[list[float]]:
        return [[real(one, where) for one in fields] for fields, where in self.rows()]

    def refusal(self, what: str) -> InputError:
        return unsupported(self.where, f"{what} ({self.spelled})")

    def require_known(self) -> None:
        if self.name in _HARMLESS or self.name in LOADS:
            return
        if self.name == "TIE" and self.parameters.keys() & {"CYCLICSYMMETRY", "MULTISTAGE"}:
            raise self.refusal("cyclic symmetry")
        if self.name in _MEANING:
            raise self.refusal(_MEANING[self.name])
        if self.name not in _READ:
            raise unsupported(self.where, f"the keyword {self.spelled}")
        for parameter in self.parameters:
            if parameter not in _READ[self.name]:
                raise unsupported(self.where, f"the parameter {parameter} of {self.spelled}")


def read_keywords(path: Path, content: bytes) -> list[Keyword]:
    keywords: list[Keyword] = []
    _read(keywords, content, (path,))
    return keywords


def _read(keywords: list[Keyword], content: bytes, parents: tuple[Path, ...]) -> None:
    rows = [(line.strip(), number) for number, line in enumerate(lines(content), 1)]
    rows = [row for row in reversed(rows) if row[0] and not row[0].startswith("**")]
    while rows:
        line, number = rows.pop()
        where = Line(parents[-1], number)
        if not line.startswith("*"):
            if keywords:  # the solvers, too, skip what comes before the first keyword
                keywords[-1].data.append((line, where))
            continue
        while line.endswith(",") and rows and _continues(line, rows[-1][0]):
            line += rows.pop()[0]
        first, *others = _FIELD.findall(line)
        pairs = (other.partition("=") for other in others if other.strip())
        parameters = {squeezed(name): value.strip().strip('"') for name, _, value in pairs}
        keyword = Keyword(squeezed(first[1:]), " ".join(first.upper().split())[:60], parameters, where)
        if keyword.name != "INCLUDE":
            keywords.append(keyword)
        if keyword.name == "INCLUDE" or (keyword.name in ("NODE", "ELEMENT") and "INPUT" in parameters):
            path = included(keyword.needed("INPUT"), where, parents)
            del parameters["INPUT"]
            _read(keywords, read_bytes(path), (*parents, path))


def _continues(line: str, following: str) -> bool:
    """Whether a keyword line's last comma leads to more parameters. Many decks have one before their data."""
    if following.startswith("*"):
        return False
    known = _READ.get(squeezed(line[1:].partition(",")[0]), frozenset())
    return "=" in following or squeezed(following.partition(",")[0]) in known
