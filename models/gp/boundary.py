"""A rectangular plate's supports, as points where a quantity is exactly zero."""

import numpy as np

from zoo.fields.plate import QUANTITIES

from .cards import PlateSettings

# What vanishes on an edge whose normal is n.
_ZERO = {
    "pinned": ("deflection", "moment_{n}{n}"),
    "clamped": ("deflection", "rotation_{n}"),
    "free": ("moment_{n}{n}", "edge_shear_{n}"),
    "unknown": (),
}


def zero_inputs(settings: PlateSettings) -> np.ndarray:
    """(rows, 3) of x, y and quantity, at Chebyshev points, between which a smooth function strays least."""
    along = (1 - np.cos(np.linspace(0, np.pi, settings.boundary_points))) / 2
    edges, zeros = settings.edges, set()
    for index, edge in enumerate(edges):
        normal, side = "xy"[index // 2], index % 2
        for name in _ZERO[edge]:
            quantity = QUANTITIES.index(name.format(n=normal))
            zeros |= {(side, one, quantity) if normal == "x" else (one, side, quantity) for one in along}
    corners = [(x, y) for x in (0, 1) for y in (0, 1) if edges[x] == edges[2 + y] == "free"]
    zeros |= {(x, y, QUANTITIES.index("moment_xy")) for x, y in corners}  # no force holds a free corner
    return np.array(sorted(zeros)).reshape(-1, 3) * [settings.length or 0, settings.width or 0, 1]
