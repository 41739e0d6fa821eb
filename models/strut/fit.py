"""The five fields of one strut, by regularised least squares (sections 3.4 and 6.1 of the paper).

A beam responds to four rigidities only, so the data cannot fix five fields. The paper stops its conjugate gradients
near their start. Here a penalty on the distance from the nominal strut does that job, so the answer is a minimum and
does not depend on when the iteration stops.
"""

import numpy as np
import torch
from torch import Tensor

from zoo.numerics.optimise import gauss_newton

from .beam import nominal_fields
from .cards import POISSON_RANGE, Specimen
from .rows import Probes

# The penalty is that of white noise whose mean over one outer radius has this sd: in wall thicknesses, or in ν itself.
_VARIATION = 0.05


def _fields(z: Tensor, specimen: Specimen) -> Tensor:
    """(5, elements) within their bounds, from coordinates whose penalty is |z|²."""
    nominal, (low, high) = nominal_fields(specimen, z.device), POISSON_RANGE
    change = z * _VARIATION * (specimen.outer_radius * z.shape[-1] / specimen.length) ** 0.5
    radii = nominal[:4] * (change[:4] * (specimen.outer_radius - specimen.inner_radius) / nominal[:4]).exp()
    share = (nominal[4:] - low) / (high - low)
    poisson = low + (high - low) * (share.logit() + change[4:] / ((high - low) * share * (1 - share))).sigmoid()
    return torch.cat([radii, poisson])


def work(rows: int, elements: int) -> float:
    """About the multiplications of one step: its normal equations, and an adjoint solve for each distinct row."""
    unknowns = 5 * elements
    return (rows + unknowns / 3) * unknowns**2 + 250 * rows * (rows + unknowns)


def fit_fields(probes: Probes, values: Tensor, sigma: Tensor, elements: int) -> tuple[Tensor, bool]:
    """The fields (5, elements) that give a strut's `values` (rows,) to within `sigma`, and whether the fit settled."""
    # Rows that read the same entry, as those of the diagonal mode do, count as their weighted mean.
    entries, owner = np.unique(probes.entries, return_inverse=True)
    merged = Probes(probes.specimen, probes.x, entries, np.ones(len(entries)))
    index, sizes = torch.as_tensor(owner, device=values.device), values.new_tensor(probes.sizes)
    precision = values.new_zeros(len(entries)).index_add(0, index, (sizes / sigma) ** 2)
    target = values.new_zeros(len(entries)).index_add(0, index, sizes * values / sigma**2) / precision

    def residuals(z: Tensor) -> Tensor:
        return (merged(_fields(z.view(5, -1), probes.specimen)) - target) * precision.sqrt()

    z, settled = gauss_newton(residuals, values.new_zeros(5 * elements))
    return _fields(z.view(5, -1), probes.specimen), settled
