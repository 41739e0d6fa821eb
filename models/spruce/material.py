"""The local elasticity tensor of wood, by either rule. Straight wood on the y axis has L, R and T along x, y and z."""

import torch
from torch import Tensor

from zoo.fem.materials import VOIGT, orthotropic, rotated

from .cards import SpruceSettings
from .morphology import Grain

# Below 1, this sum of the couplings |S_ij| / √(S_ii S_jj) keeps a compliance positive definite.
_MOST_COUPLING = 0.95


def elasticity(settings: SpruceSettings, grain: Grain, latewood: Tensor) -> Tensor:
    """C (..., 6, 6) in Pa of a laminate along the rings, with the share `latewood` (...)."""
    normal = grain.gradient / grain.gradient.norm(dim=-1, keepdim=True)
    moduli = normal.new_tensor([settings.longitudinal_modulus, settings.radial_modulus, settings.tangential_modulus])
    shear, poisson = normal.new_tensor(settings.shear_ratios), normal.new_tensor(settings.poisson)
    if settings.rule == "rotation":
        axes = torch.stack([grain.fibre, normal, torch.linalg.cross(grain.fibre, normal)], -1)
        wood = rotated(orthotropic(moduli, shear * moduli[0], poisson), axes)
    else:
        local = projected(moduli, grain)
        wood = orthotropic(local, shear * local[..., :1], _bounded(poisson, local))
    early, late = (one / moduli[0] for one in (settings.earlywood_modulus, settings.latewood_modulus))
    return laminated(wood, normal, early + latewood * (late - early), 1 / (latewood / late + (1 - latewood) / early))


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


def projected(moduli: Tensor, grain: Grain) -> Tensor:
    """(E_x, E_y, E_z) (..., 3) from (E_L, E_R, E_T), by the paper's equations (11) to (17).

    E_L is shared out by the fibre's components, and E_R and E_T by the slope τ of the ring in its section. The result
    is scaled to the norm of `moduli`. The material's axes stay x, y and z, so a stretch brings no shear.
    """
    sine = grain.gradient[..., 1].abs() / grain.gradient[..., 1:].norm(dim=-1)
    along, radial, tangential = moduli
    across = [torch.zeros_like(sine), tangential + (radial - tangential) * sine, radial + (tangential - radial) * sine]
    local = along * grain.fibre.abs() + torch.stack(across, -1)
    return local * moduli.norm() / local.norm(dim=-1, keepdim=True)


def _bounded(poisson: Tensor, moduli: Tensor) -> Tensor:
    """Poisson's ratios (..., 3), scaled down where steep fibres have projected to moduli that do not allow them."""
    coupling = poisson * (moduli[..., [1, 0, 0]] / moduli[..., [2, 2, 1]]).sqrt()
    largest = coupling.sum(-1, keepdim=True) - coupling.amin(-1, keepdim=True)
    return poisson * (_MOST_COUPLING / largest).clamp(max=1)
