"""The materials, sections, point masses and springs of a deck."""

from typing import cast

import numpy as np
from scipy.spatial.transform import Rotation

from zoo.errors import InputError, unknown
from zoo.fem.mesh import Section, Theory

from ..draft import Assignment, Block, Spring
from ..elasticity import axes_from, engineering, is_isotropic, isotropic, rotated, stable
from ..source import Line, integer, real, unsupported
from .geometry import Geometry, Scope, padded
from .keywords import Keyword, squeezed

# How many constants each type of *ELASTIC has. A line holds eight.
_CONSTANTS = {"ISO": 2, "ENGINEERINGCONSTANTS": 9, "ORTHO": 9, "ANISO": 21, "LAMINA": 6}


def add_sections(geometry: Geometry) -> None:
    materials = _materials(geometry)
    orientations = {
        squeezed(scope.prefix + keyword.needed("NAME")): (keyword, scope)
        for keyword, scope in geometry.keywords
        if keyword.name == "ORIENTATION"
    }
    described: set[int] = set()
    for keyword, scope in geometry.keywords:
        if keyword.name == "INITIALCONDITIONS" and keyword.choice("TYPE") not in ("TEMPERATURE", "VELOCITY"):
            raise keyword.refusal(f"an initial state of TYPE={keyword.choice('TYPE')}")
        if keyword.name not in ("SOLIDSECTION", "SHELLSECTION", "MASS", "SPRING"):
            continue
        found = list(geometry.within(geometry.members("ELSET", keyword.needed("ELSET"), scope, keyword.where)))
        if keyword.name in ("MASS", "SPRING"):
            for name, block in found:
                _discrete(geometry, keyword, name, block)
                described.update(block.keys.tolist())
        else:
            for theory in dict(found):
                keys = np.concatenate([block.keys for other, block in found if other == theory])
                _section(geometry, keyword, scope, theory, keys, materials, orientations)
    for name, blocks in geometry.elements.items():
        for block, where in blocks if name.startswith(("MASS", "SPRING")) else ():
            if missing := set(block.keys.tolist()) - described:
                raise InputError(f"{where}: the {name} element {geometry.draft.label(min(missing))} is given no value.")
    theories = geometry.elements.keys() & {"shell", "plane-strain", "plane-stress"}
    # Meshers write every surface element as one of plane stress, so without a section that type says nothing.
    if len(theories) == 1 and theories != {"plane-stress"}:
        geometry.draft.theory = cast(Theory, theories.pop())


def _materials(geometry: Geometry) -> dict[str, dict[str, Keyword]]:
    materials: dict[str, dict[str, Keyword]] = {}
    current = None
    for keyword, _ in geometry.keywords:
        if keyword.name == "MATERIAL":
            if materials.get(keyword.choice("NAME"), {}).get("MATERIAL", keyword) is not keyword:
                raise InputError(f"{keyword.where}: the material {keyword.needed('NAME')!r} is defined twice.")
            current = materials[squeezed(keyword.needed("NAME"))] = {"MATERIAL": keyword}
        elif keyword.name in ("ELASTIC", "DENSITY"):
            if current is None or keyword.name in current:
                raise InputError(f"{keyword.where}: {keyword.spelled} needs a *MATERIAL of its own before it.")
            current[keyword.name] = keyword
    return materials


def _constants(keyword: Keyword, count: int, rows: list[list[float]] | None = None) -> list[float]:
    """The values of a table that has one temperature."""
    rows = keyword.numbers() if rows is None else rows
    needed = -(-count // 8)
    if len(rows) < needed:
        raise InputError(f"{keyword.where}: {keyword.spelled} lacks some of its {count} values.")
    tables = [
        np.concatenate([padded(row, 8) for row in rows[first : first + needed]])[:count].tolist()
        for first in range(0, len(rows), needed)
    ]
    if any(table != tables[0] for table in tables):
        raise keyword.refusal("a property that depends on the temperature or the frequency")
    return tables[0]


def _elasticity(keyword: Keyword) -> np.ndarray:
    kind, where = keyword.choice("TYPE", "ISO").removesuffix("TROPIC"), keyword.where
    if kind not in _CONSTANTS:
        raise keyword.refusal(f"elasticity of TYPE={keyword.choice('TYPE')}")
    values = _constants(keyword, _CONSTANTS[kind])
    if kind == "ISO":
        return isotropic(values[0], values[1], where)
    if kind == "ENGINEERINGCONSTANTS":
        return engineering(values[:3], values[3:6], values[6:], where)
    if kind == "LAMINA":  # under plane stress, E₃, ν₁₃ and ν₂₃ have no effect
        return engineering([*values[:2], values[1]], [values[2], 0, 0], values[3:], where)
    # The lower triangle by rows, in the order 11, 22, 33, 12, 13, 23.
    lower = np.zeros((6, 6))
    if kind == "ORTHO":
        lower[np.tril_indices(3)], lower[[3, 4, 5], [3, 4, 5]] = values[:6], values[6:]
    else:
        lower[np.tril_indices(6)] = values
    order = [0, 1, 2, 5, 4, 3]
    return stable((lower + np.tril(lower, -1).T)[order][:, order], where)


def _axes(keyword: Keyword, scope: Scope) -> tuple[np.ndarray, int]:
    """The rows are an orientation's axes. The number is that of the one which a shell takes as its normal."""
    system, definition = keyword.choice("SYSTEM", "R"), keyword.choice("DEFINITION", "COORDINATES")
    if system not in ("R", "RECTANGULAR") or definition != "COORDINATES":
        raise keyword.refusal("an orientation other than a rectangular one by coordinates")
    first, second = [*keyword.numbers(), [], []][:2]
    on_axis, in_plane, origin = padded(first, 9).reshape(3, 3)
    axes = axes_from(on_axis - origin, in_plane - origin, keyword.where)
    about, angle = padded(second, 2)
    if about not in (0, 1, 2, 3):
        raise InputError(f"{keyword.where}: the axis of the additional rotation needs to be 1, 2 or 3.")
    normal = int(about or (1 if second else 3)) - 1
    return Rotation.from_rotvec(axes[normal] * angle, degrees=True).apply(axes) @ scope.axes, normal


def _section(
    geometry: Geometry,
    keyword: Keyword,
    scope: Scope,
    theory: str,
    keys: np.ndarray,
    materials: dict[str, dict[str, Keyword]],
    orientations: dict[str, tuple[Keyword, Scope]],
) -> None:
    element, shell = geometry.draft.element(keys[0]), keyword.name == "SHELLSECTION"
    if theory in ("truss", "membrane"):
        raise unsupported(keyword.where, f"a {theory} ({element})")
    if theory not in (("shell",) if shell else ("solid", "plane-stress", "plane-strain")):
        raise InputError(f"{keyword.where}: {keyword.spelled} does not suit {element}, whose type is {theory}.")
    offset = keyword.choice("OFFSET", "0")
    if offset in ("SPOS", "SNEG") or real(offset, keyword.where):
        raise keyword.refusal("a shell with an OFFSET")
    if (name := squeezed(keyword.needed("MATERIAL"))) not in materials:
        raise InputError(f"{keyword.where}: {unknown('material', keyword.needed('MATERIAL'), materials)}")
    material = materials[name]
    elasticity = _elasticity(material["ELASTIC"]) if "ELASTIC" in material else None
    density = _constants(material["DENSITY"], 1)[0] if "DENSITY" in material else None
    thickness = None
    if theory != "solid":
        rows = keyword.numbers()
        thickness = rows[0][0] if rows else None if shell else 1.0

    axes, normal = np.eye(3), 2
    if elasticity is not None and not is_isotropic(elasticity):
        if name := keyword.choice("ORIENTATION"):
            if not (found := orientations.get(squeezed(scope.prefix + name)) or orientations.get(name)):
                raise InputError(f"{keyword.where}: {unknown('orientation', name, orientations)}")
            axes, normal = _axes(*found)
        elif not np.allclose(scope.axes, axes):
            raise keyword.refusal("an anisotropic material with no orientation in a rotated instance")
        if material["ELASTIC"].choice("TYPE") == "LAMINA" and theory not in ("shell", "plane-stress"):
            raise material["ELASTIC"].refusal(f"TYPE=LAMINA in {theory} elements")
        elasticity = elasticity if shell else rotated(elasticity, axes)
    region = geometry.sets["ELSET"].get(squeezed(scope.prefix + keyword.needed("ELSET")))
    if region:
        region.internal = False
    section = Section(region.name if region else element, keys, elasticity, density, thickness)
    geometry.draft.assignments.append(Assignment(section, cast(Theory, theory), keyword.where, axes[(normal + 1) % 3]))


def _discrete(geometry: Geometry, keyword: Keyword, name: str, block: Block) -> None:
    draft, where = geometry.draft, keyword.where
    if not name.startswith(keyword.name):
        raise InputError(f"{where}: {keyword.spelled} does not suit element {draft.label(block.keys[0])}.")
    if missing := set(block.nodes.ravel().tolist()) - geometry.points.keys():
        raise InputError(f"{where}: its elements use node {draft.label(min(missing))}, which is not defined.")
    if name == "MASS":
        mass = _constants(keyword, 1)[0]
        draft.masses += [(node, mass, where) for node in block.nodes[:, 0].tolist()]
        return
    rows = keyword.numbers()
    stiffness = _constants(keyword, 1, rows if name == "SPRINGA" else rows[1:])[0]
    for nodes in block.nodes.tolist():
        if name == "SPRINGA":
            directions = [_axis(geometry.points[nodes[1]] - geometry.points[nodes[0]], where)] * 2
        else:
            directions = [integer(one, where) - 1 for one in [*keyword.rows()[0][0], ""][: len(nodes)]]
        if not set(directions) <= set(range(6)):
            raise InputError(f"{where}: a spring's degree of freedom needs to be from 1 to 6.")
        draft.springs.append(Spring(list(zip(nodes, directions, strict=True)), stiffness, where))


def _axis(span: np.ndarray, where: Line) -> int:
    if np.count_nonzero(np.abs(span) > 1e-6 * np.linalg.norm(span)) != 1:
        raise unsupported(where, "a spring that does not lie along x, y or z")
    return int(np.abs(span).argmax())
