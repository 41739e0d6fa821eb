"""Whether a plate's data say anything about its rigidity, and how closely they are fitted."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding, judge

_VAGUE_SD = 0.5
# Of a quantity's size. A fit that has gone astray takes 40% and more; the authors' noisiest data have 20%.
_MOSTLY_NOISE = 0.3
_ADVICE = "The rigidity may be far off. Give the supports, a sigma in every row, and the load on a finer grid."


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
            "Give the supports, or add curvatures near the points where the forces are known."
        )
        return Finding("Identifiability", "caution", text)
    return Finding("Identifiability", "passed", "The data hold both motions and forces, which fix the rigidity.")


def signal(kinds: Sequence[Sequence[str]], sizes: Mapping[str, float], found: Mapping[str, float]) -> Finding:
    """A smooth load and a less smooth deflection share one length scale, and the fit may give up either as noise."""
    for names in kinds:
        share = min(found.get(f"noise[{name}]", 0) / sizes[name] for name in names)
        if share > _MOSTLY_NOISE:
            text = f"The fit takes {min(share, 1):.0%} or more of the size of {', '.join(names)} for noise. {_ADVICE}"
            return Finding("Signal", "failed", text)
    return Finding("Signal", "passed", "The fit tells both motions and forces from their noise.")


def resolution(forces: Table, found: Mapping[str, float]) -> Finding:
    """A fit can meet a few loads by rippling between them. Its rigidity is then wrong."""
    points = np.unique(forces.frame[["x", "y"]], axis=0) / [found["length_scale_x"], found["length_scale_y"]]
    # Scattered points show their gaps in their neighbours' distance, and a grid in the steps along each axis.
    steps = [KDTree(points).query(points, [2])[0], *(np.diff(np.unique(axis)) for axis in points.T)]
    gap = max(float(np.median(one)) for one in steps if len(one))
    measured = f"The points with a known force lie {gap:.2g} length scales apart (good up to 1)."
    if len(points) == 1:
        measured = "The load is known at one point only."
    return judge("Resolution", gap <= 1, measured, f"The fitted load can ripple between them. {_ADVICE}")


def precision(data: Table, added: np.ndarray, sizes: np.ndarray, usual: float) -> list[Finding]:
    """Whether the noise `added` (rows,) against rounding exceeds a stated sigma, and the `usual` share of `sizes`."""
    coarser = added > data["sigma"]
    if not coarser.any():
        return []
    row = int(np.where(coarser, added / sizes, 0).argmax())
    text = (
        f"{coarser.sum()} rows are fitted less closely than their sigma asks: {data['quantity'][row]} to "
        f"{added[row] / sizes[row]:.1g} of its size, where sigma is {data['sigma'][row] / sizes[row]:.1g} of it. "
    )
    if added[row] <= usual * sizes[row]:
        text += "That is the limit of this model's arithmetic, and the intervals allow for it."
    else:
        text += (
            "No smooth plate follows these data more closely. Look for a wrong row, wrong supports or a sigma that is "
            "too small. A load that is uniform up to the edges, or acts at a point, is not smooth enough either."
        )
    return [Finding("Precision", "caution", text)]
