"""The paper's string of equal Euler-Bernoulli elements (section 3.3), for any batch of struts.

No load acts between the ends, so the axial force and the torque are constant and the bending moments linear.
Integrating the flexibilities then gives exactly the solution of linear and Hermite elements. It takes O(elements)
steps, and avoids a stiffness matrix whose condition number grows as elements⁴. Reverse-mode differentiation through it
is the adjoint method of equation (21).
"""

import math

import numpy as np
import torch
from torch import Tensor

from .cards import Specimen
from .modes import Response, compared, end_motions

DRIVERS = [0, 1, 2, 3, 2, 1]
"""For each component of a motion or a reaction, the component of the end's motion that it is proportional to."""
# A regular octagon has the area of a circle if its corners lie this much further out.
_CORNER = math.sqrt(math.pi / math.sqrt(8))
_WIDEST_BORE = 0.99


def rigidities(fields: Tensor, modulus: float) -> Tensor:
    """EA, E ∫y² dA, E ∫z² dA and GJ (..., 4, elements) of r_a, r_b, r_c, r_o and ν (..., 5, elements).

    The section is a disc of radius r_o less an octagon, whose corners lie at r_a along z, at r_b on the diagonals and
    at r_c along y. J is the polar moment, as in equation (7).
    """
    a, b, c, outer, poisson = fields.unbind(-2)
    b = b / math.sqrt(2)

    def second_moment(along: Tensor, across: Tensor) -> Tensor:
        return math.pi / 4 * outer**4 - b / 3 * (along * (along**2 + along * b + b**2) + across * b**2)

    area, yy, zz = math.pi * outer**2 - 2 * b * (a + c), second_moment(c, a), second_moment(a, c)
    return modulus * torch.stack([area, yy, zz, (yy + zz) / (2 + 2 * poisson)], -2)


def unit_response(fields: Tensor, specimen: Specimen, x: np.ndarray) -> Tensor:
    """(..., 6, points + 1): each component's motion at x and, last, its reaction, for a unit motion of its driver."""
    length, elements = specimen.length, fields.shape[-1]
    positions = np.append(x / length, 1)
    element = (positions * elements).astype(int).clip(0, elements - 1)
    edges, powers = np.linspace(0, 1, elements + 1), np.arange(1, 4)[:, None]
    whole = fields.new_tensor(np.diff(edges**powers) / powers)
    beyond = fields.new_tensor((edges[element + 1] ** powers - positions**powers) / powers)
    index, s = torch.as_tensor(element, device=fields.device), fields.new_tensor(positions)

    # F_k(s) = ∫₀ˢ tᵏ / rigidity dt for k = 0, 1, 2, with s = x / length.
    flexibility = 1 / rigidities(fields, specimen.modulus)[..., None, :]
    integrals = (flexibility * whole).cumsum(-1)[..., index] - flexibility[..., index] * beyond

    bars = integrals[..., ::3, 0, :]
    bars = torch.cat([bars[..., :-1], torch.full_like(bars[..., -1:], 1 / length)], -1) / bars[..., -1:]

    # The moment is V (s₀ − s) length. The end does not turn, which fixes s₀, and it moves by 1, which fixes V.
    f0, f1, f2 = integrals[..., 1:3, :, :].unbind(-2)
    inflection = f1[..., -1:] / f0[..., -1:]
    turn, lever = inflection * f0 - f1, f2 - inflection * f1
    shear = torch.full_like(inflection, length**-3)
    deflection = torch.cat([(s * turn + lever)[..., :-1], shear], -1) / lever[..., -1:]
    slope = torch.cat([turn[..., :-1] / length, shear * length * (inflection - 1)], -1) / lever[..., -1:]
    return torch.cat([bars[..., :1, :], deflection, bars[..., 1:, :], -slope[..., 1:, :], slope[..., :1, :]], -2)


def solve_beam(fields: Tensor, specimen: Specimen, x: np.ndarray) -> Response:
    """The five modes of struts with `fields` (..., 5, elements)."""
    sizes = fields.new_tensor(end_motions(specimen.end_displacement, specimen.end_rotation)[:, DRIVERS])
    values = sizes[..., None] * unit_response(fields, specimen, x)[..., None, :, :]
    return Response(values[..., :-1], values[..., -1])


def nominal_fields(specimen: Specimen, device: torch.device) -> Tensor:
    """(5, 1): a uniform strut of one element, whose octagon has the area of the nominal bore."""
    values = [*[_CORNER * specimen.inner_radius] * 3, specimen.outer_radius, specimen.poisson]
    return torch.tensor(values, dtype=torch.float64, device=device)[:, None]


def with_wall(fields: Tensor) -> Tensor:
    """`fields` (..., 5, elements), with the bore narrowed wherever it would leave no wall."""
    bore, rest = fields[..., :3, :], fields[..., 3:, :]
    return torch.cat([bore.minimum(_WIDEST_BORE * _CORNER * rest[..., :1, :]), rest], -2)


def departures(response: Response, specimen: Specimen, x: np.ndarray) -> Tensor:
    """The paper's six curves less the nominal beam's, as shares of the end's motion: (..., 6, points)."""
    nominal = solve_beam(nominal_fields(specimen, response.line.device), specimen, np.append(x, specimen.length))
    curves = compared(nominal).line
    return (compared(response).line - curves[:, :-1]) / curves[:, -1:]
