"""The supports that hold in a deck's first frequency step, or else in its first step."""

from zoo.errors import InputError

from ..source import integer, real, unsupported
from .geometry import Geometry, Scope
from .keywords import LOADS, Keyword, squeezed

_NAMED = {
    "ENCASTRE": (0, 1, 2, 3, 4, 5),
    "PINNED": (0, 1, 2),
    "XSYMM": (0, 4, 5),
    "YSYMM": (1, 3, 5),
    "ZSYMM": (2, 3, 4),
    "XASYMM": (1, 2, 3),
    "YASYMM": (0, 2, 4),
    "ZASYMM": (0, 1, 5),
}
_OF_A_STEP = {"STEP", "BOUNDARY", "FREQUENCY", *LOADS}
_PERTURBATIONS = {"BUCKLE", "STEADYSTATEDYNAMICS", "MODALDYNAMIC"}

Step = list[Keyword]


def _has(step: Step, name: str) -> bool:
    return any(keyword.name == name for keyword in step)


def split_steps(keywords: list[Keyword]) -> tuple[list[Keyword], list[Step]]:
    """The model's keywords, and the steps up to the one that counts. Later steps cannot change that one."""
    steps: list[Step] = []
    owners: list[int] = []
    inside = False
    for keyword in keywords:
        if keyword.name == "STEP" and inside:  # the step before it has no end
            break
        if keyword.name == "STEP":
            steps.append([])
        inside = (inside or keyword.name == "STEP") and keyword.name != "ENDSTEP"
        owners.append(len(steps) if inside else 0)
        if inside:
            steps[-1].append(keyword)
    last = next((number for number, step in enumerate(steps, 1) if _has(step, "FREQUENCY")), 1)
    if inside and not any(_has(step, "FREQUENCY") for step in steps[:-1]):
        raise InputError(f"{steps[-1][0].where}: *STEP has no *END STEP. Is the file cut short?")
    model, begun = [], 0
    for keyword, owner in zip(keywords, owners, strict=False):
        begun = max(begun, owner)
        if owner > last:
            continue
        keyword.require_known()
        if begun and not owner and keyword.name == "BOUNDARY":
            raise InputError(f"{keyword.where}: *BOUNDARY needs to stand before the first step or inside one.")
        if not owner or keyword.name not in _OF_A_STEP:
            model.append(keyword)
    return model, steps[:last]


def add_supports(geometry: Geometry, steps: list[Step]) -> None:
    draft, preload = geometry.draft, None
    modal = bool(steps) and _has(steps[-1], "FREQUENCY")
    moved = [one for one, scope in geometry.keywords if one.name == "BOUNDARY" and _fix(geometry, one, scope)]
    for step in steps:
        boundaries = [keyword for keyword in step if keyword.name == "BOUNDARY"]
        earlier = step is not steps[-1]
        if earlier and ("PERTURBATION" in step[0].parameters or any(_has(step, name) for name in _PERTURBATIONS)):
            # Abaqus forgets what such a step sets, and CalculiX, which has no instances, keeps it.
            if boundaries and not geometry.instances:
                raise boundaries[0].refusal("a support in a perturbation step before the frequency step")
            continue
        if any(keyword.choice("OP") == "NEW" for keyword in boundaries):
            draft.supports.clear()
        moved += [keyword for keyword in boundaries if _fix(geometry, keyword, geometry.model)]
        loads = [keyword for keyword in step if keyword.name in LOADS and keyword.data] + moved
        if earlier and loads:
            preload = preload or loads[0]
        elif not modal and loads:
            draft.remarks.append("The deck's loads are not read.")
    # Abaqus carries a preload on from a nonlinear step, and CalculiX into a perturbation step.
    nonlinear = any("NLGEOM" in step[0].parameters and step[0].choice("NLGEOM") != "NO" for step in steps)
    if preload and (nonlinear or "PERTURBATION" in steps[-1][0].parameters):
        raise preload.refusal("a preload before the frequency step")
    if moved and not modal:
        raise moved[0].refusal("a prescribed motion")
    if steps and not modal:
        draft.remarks.append("The deck has no frequency step, so its supports are those of its first step.")


def _fix(geometry: Geometry, keyword: Keyword, scope: Scope) -> bool:
    """Add the supports of a *BOUNDARY, and tell whether it moves any node."""
    moves = False
    for fields, where in keyword.rows():
        target, first, last, value = [*fields, "", "", ""][:4]
        nodes = geometry.members("NSET", target, scope, where)
        if target.isdecimal() and nodes[0] not in geometry.points:
            raise InputError(f"{where}: the supported node {target} is not defined.")
        if squeezed(first) in _NAMED:
            directions = _NAMED[squeezed(first)]
        elif first[:1].isalpha():
            raise unsupported(where, f"the support {first}")
        else:
            low, high = integer(first, where), integer(last or first, where)
            if not 0 <= low <= (high := high or low):
                raise InputError(f"{where}: the degrees of freedom from {low} to {high} are no range.")
            # The others are temperatures, pressures and the like.
            directions = tuple(direction for direction in range(6) if low <= direction + 1 <= high)
            moves |= bool(directions and real(value, where))
        geometry.draft.supports.update((node, direction) for node in nodes for direction in directions)
    return moves
