"""Checks that hold for any structure and any measurements."""

import numpy as np
from torch import Tensor

from zoo.findings import Finding

from .structure import Structure

# A parameter counts as identified once its interval is narrower than this share of the prior's.
_IDENTIFIED = 0.6


def _widths(structure: Structure, theta: Tensor) -> dict[str, float]:
    """The range of the central two thirds of each parameter's draws, of its logarithm if it is a stiffness."""
    widths = {}
    for name, values in structure.parameters(theta).items():
        if values.dim() == 1:
            linear = name.startswith("poisson") or name in ("c12", "c13")
            widths[name] = float(
                np.ptp(np.quantile((values if linear else values.log()).cpu().numpy(), [1 / 6, 5 / 6]))
            )
    return widths


def check_identified(structure: Structure, theta: Tensor) -> list[Finding]:
    """Which parameters the draws θ (draws, size) leave nearly as open as the prior does.

    All constants gain from knowing the overall level, so the prior is taken at the level that was found.
    """
    if len(theta) < 20:
        return []
    prior = theta.new_tensor(np.random.default_rng(0).standard_normal((2000, structure.size)))
    found, whole = _widths(structure, theta), _widths(structure, prior)
    if "level" in structure.sites:
        prior[:, 0] = theta[:, 0].median()
    levelled = _widths(structure, prior)
    of_level = ("mean_modulus", "shear_modulus")
    open_names = [name for name in found if found[name] > _IDENTIFIED * (whole if name in of_level else levelled)[name]]
    if not open_names:
        return [Finding("Identified", "passed", "The data narrow every reported constant well below its prior.")]
    text = (
        f"Not identified by these data: {', '.join(open_names)}. The value and the interval of each are mostly the "
        "prior's, so do not quote them as measured."
    )
    return [Finding("Identified", "caution", text)]
