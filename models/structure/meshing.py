"""Meshes of the shapes that settings describe, in cubic hexahedra."""

import math
from collections.abc import Callable

import numpy as np

from zoo.fem import primitives
from zoo.fem.body import Body
from zoo.fem.mesh import Mesh

from .geometry import refuse_large
from .settings import StructureSettings

_ORDER = 3
_STEP, _TOLERANCE = 1.15, 0.002
# The finer mesh that measures what error is left has eight times as many unknowns.
_MOST_UNKNOWNS = 12_000


def _edges(length: float, size: float, thinnest: float, supported: list[bool]) -> np.ndarray:
    """Where elements end along a side, as shares of it. A slim one takes the stress at a `supported` end, and the
    boundary layer at a thin plate's edge."""
    count = math.ceil(length / size - 1e-9)
    step = length / count
    low, high = (0.2 * min(step, thinnest) if end else thinnest * (step > 4 * thinnest) for end in supported)
    return np.unique(np.append(np.linspace(0, 1, count + 1), [low / length, 1 - high / length]))


def shape_mesh(settings: StructureSettings, size: float) -> Mesh:
    """With elements of at most that `size` in m."""
    supported = {*(settings.fixed or ()), *(settings.springs or ())}
    length, width, height, diameter = (
        one or 0.0 for one in (settings.length, settings.width, settings.height, settings.diameter)
    )
    sides = [length, width, height] if settings.shape == "block" else [length, diameter, diameter]
    refuse_large(3 * math.prod(_ORDER * math.ceil(side / size) for side in sides))
    # A rod has no such layer at its ends.
    thinnest = min(sides) if sorted(sides)[1] > 4 * min(sides) else math.inf
    edges = [
        _edges(side, size, min(sides) if any(ends) else min(thinnest, side), ends)
        for side, ends in zip(sides, ([f"{axis}{end}" in supported for end in (0, 1)] for axis in "xyz"), strict=True)
    ]
    if settings.shape == "block":
        return primitives.block(sides, edges, _ORDER)
    around, radial = (math.ceil(share * diameter / size) for share in (0.6, 0.27))
    return primitives.cylinder(length, diameter, (edges[0], max(around, 2), radial), _ORDER)


def converged_size(settings: StructureSettings, body_on: Callable[[Mesh], Body], count: int) -> float:
    """The largest element size at which the first `count` frequencies hardly change with the next smaller one."""
    sides = [one for one in (settings.length, settings.width, settings.height, settings.diameter) if one]
    size, coarse = max(sides) / 2, None
    while True:
        mesh = shape_mesh(settings, size)
        if coarse is not None and mesh.points.size > _MOST_UNKNOWNS:
            return coarse[0]
        if mesh.points.size > 20 * count and (coarse is None or mesh.elements > 1.6 * coarse[1]):
            frequencies = body_on(mesh).frequencies(count)
            if coarse is not None and np.abs(coarse[2] / frequencies - 1).max() < _TOLERANCE:
                return coarse[0]
            coarse = size, mesh.elements, frequencies
        size /= _STEP
