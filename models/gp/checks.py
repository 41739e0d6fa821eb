"""Whether a plate's data say anything about its rigidity."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding, judge

_VAGUE_SD = 0.5
_MOSTLY_NOISE = 0.5


def identifiability(motions: Sequence[str], forces: Sequence[str], log_rigidity: Tensor) -> Finding:
    """The rigidity is the ratio of forces to motions, so it needs a quantity of each kind."""
    if not (motions and forces):
        missing = "load, moment or shear force" if motions else "deflection, rotation or curvature"
        text = (
            f"The data cannot identify the rigidity: they hold only {', '.join(motions or forces)}. The rigidity "
            f"shown is its prior, and so is the scale of any predicted {missing}. Measure one of those where it is "
            "not zero."
        )
        return Finding("Identifiability", "caution", text)
    if len(log_rigidity) > 1 and (sd := float(log_rigidity.std())) > _VAGUE_SD:
        text = (
            f"The data hardly identify the rigidity: it is open by a factor of {math.exp(2 * sd):.3g} either way. "
            "Give the supports, or add curvatures near the places where the forces are known."
        )
        return Finding("Identifiability", "caution", text)
    return Finding("Identifiability", "passed", "The data hold both motions and forces, which fix the rigidity.")


def resolution(forces: Table, found: Mapping[str, float]) -> Finding:
    """A fit can meet a few loads by rippling between them, or by taking them for noise. Its rigidity is then wrong."""
    advice = "The rigidity may be far off. Give the load on a finer grid, with a sigma, and give the supports."
    sizes = {name: math.sqrt((rows**2).mean()) for name, rows in forces.frame.groupby("quantity")["value"]}
    if all(found.get(f"noise[{name}]", 0) > _MOSTLY_NOISE * size for name, size in sizes.items()):
        return Finding("Resolution", "failed", f"The fit takes most of the {' and '.join(sizes)} for noise. {advice}")
    if "load" not in sizes:
        return Finding("Resolution", "passed", "The fit tells the measured forces from their noise.")
    places = np.unique(forces.frame[["x", "y"]], axis=0) / [found["length_scale_x"], found["length_scale_y"]]
    # Scattered points show their gaps in their neighbours' distance, and a grid in the steps along each axis.
    steps = [KDTree(places).query(places, [2])[0], *(np.diff(np.unique(axis)) for axis in places.T)]
    gap = max(float(np.median(one)) for one in steps if len(one))
    measured = f"The points with a known force lie {gap:.2g} length scales apart (good up to 1)."
    if len(places) == 1:
        measured = "The load is known at one point only."
    return judge("Resolution", gap <= 1, measured, f"The fitted load can ripple between them. {advice}")
