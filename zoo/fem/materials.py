"""Elasticity tensors C (..., 6, 6) with σ = C ε.

Strains and stresses are ordered xx, yy, zz, yz, xz, xy, with engineering shear strains.
"""

import numpy as np
import torch
from torch import Tensor

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
_FIRST, _SECOND = (list(axes) for axes in zip(*VOIGT, strict=True))


def isotropic(modulus: Tensor, poisson: float) -> Tensor:
    """C for Young's modulus (...)."""
    shear, lame = 1 / (2 + 2 * poisson), poisson / ((1 + poisson) * (1 - 2 * poisson))
    unit = np.diag([2 * shear] * 3 + [shear] * 3)
    unit[:3, :3] += lame
    return modulus[..., None, None] * modulus.new_tensor(unit)


def orthotropic(moduli: Tensor, shear: Tensor, poisson: Tensor) -> Tensor:
    """C for the moduli (E_x, E_y, E_z) and (G_yz, G_xz, G_xy), and the ratios (ν_zy, ν_zx, ν_yx), each (..., 3).

    ν_ij is the contraction along j over the stretch along i, under a stress along i.
    """
    compliance = torch.diag_embed(1 / moduli)
    for index, (i, j) in enumerate(VOIGT[3:]):
        compliance[..., i, j] = compliance[..., j, i] = -poisson[..., index] / moduli[..., j]
    elasticity = torch.diag_embed(torch.cat([moduli, shear], -1))
    elasticity[..., :3, :3] = torch.linalg.inv(compliance)
    return elasticity


def rotated(elasticity: Tensor, axes: Tensor) -> Tensor:
    """C'_ijkl = a_ip a_jq a_kr a_ls C_pqrs, for a material whose own axes are the columns of a = `axes` (..., 3, 3)."""
    first, second = axes[..., _FIRST, :], axes[..., _SECOND, :]
    bond = first[..., _FIRST] * second[..., _SECOND]
    bond[..., 3:] += first[..., _SECOND[3:]] * second[..., _FIRST[3:]]
    return bond @ elasticity @ bond.mT


def plane_stress(elasticity: Tensor) -> Tensor:
    """C with ε_zz condensed out, so that σ_zz = 0. Its third row and column are zero."""
    return elasticity - elasticity[..., :, 2:3] * elasticity[..., 2:3, :] / elasticity[..., 2:3, 2:3]
