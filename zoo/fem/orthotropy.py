"""Orthotropic elasticity tensors C (..., 6, 6) in the order of `zoo.fem.solid`: built, turned and layered."""

import torch
from torch import Tensor

from zoo.fem.solid import VOIGT

_FIRST, _SECOND = (list(axes) for axes in zip(*VOIGT, strict=True))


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


def laminated(elasticity: Tensor, normal: Tensor, arithmetic: Tensor, harmonic: Tensor) -> Tensor:
    """The exact tensor of fine layers across `normal` (..., 3), each of which is a multiple of C.

    `arithmetic` and `harmonic` (...) are those means of the multiples. The layers share their in-plane strain and the
    traction Nᵀσ on their faces, which gives  arithmetic C − (arithmetic − harmonic) C N (Nᵀ C N)⁻¹ Nᵀ C.
    """
    faces = normal.new_zeros(*normal.shape[:-1], 6, 3)
    for row, (i, j) in enumerate(VOIGT):
        faces[..., row, i], faces[..., row, j] = normal[..., j], normal[..., i]
    traction = elasticity @ faces
    across = traction @ torch.linalg.inv(faces.mT @ traction) @ traction.mT
    return arithmetic[..., None, None] * elasticity - (arithmetic - harmonic)[..., None, None] * across
