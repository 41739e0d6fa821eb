"""The five deformation modes, and what a strut does in them.

A motion has six components: displacements along x, y and z, then rotations about them. A reaction has the forces,
then the moments, that act on the moved end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

COMPARED = ((1, 0), (2, 3), (3, 1), (4, 2), (5, 1), (5, 2))
"""The mode and the component of each of the six curves in the paper's equation (15)."""


class Response(NamedTuple):
    """The centre line's motion (..., modes, 6, points) in m and rad, and the reactions (..., modes, 6) in N and N m."""

    line: Tensor
    reactions: Tensor


def end_motions(displacement: float, rotation: float) -> np.ndarray:
    """(5, 6): stretching, twisting, and a sideways shift along y, along z and along the diagonal between them."""
    motions = np.zeros((5, 6))
    motions[0, 0] = motions[2, 1] = motions[3, 2] = displacement
    motions[1, 3] = rotation
    motions[4, 1:3] = displacement / np.sqrt(2)
    return motions


def compared(response: Response) -> Response:
    """The six curves (..., 6, points) of `COMPARED`, and the reaction (..., 6) along each."""
    modes, components = [mode - 1 for mode, _ in COMPARED], [component for _, component in COMPARED]
    return Response(response.line[..., modes, components, :], response.reactions[..., modes, components])


def stack(responses: Sequence[Response]) -> Response:
    return Response(torch.stack([one.line for one in responses]), torch.stack([one.reactions for one in responses]))
