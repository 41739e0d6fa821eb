"""A deck's elastic constants as C (6, 6), in the order xx, yy, zz, yz, xz, xy with engineering shear strains."""

from collections.abc import Sequence

import numpy as np

from zoo.errors import InputError

from .source import Line

_FIRST, _SECOND = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def stable(matrix: np.ndarray, where: Line) -> np.ndarray:
    """A stiffness or compliance, if it is positive definite."""
    if not (np.isfinite(matrix).all() and (values := np.linalg.eigvalsh(matrix))[0] > 1e-14 * values[-1]):
        raise InputError(
            f"{where}: the elastic constants are not those of a stable material. "
            "A modulus is missing or not positive, or a Poisson's ratio is too large."
        )
    return matrix


def engineering(moduli: Sequence[float], ratios: Sequence[float], shear: Sequence[float], where: Line) -> np.ndarray:
    """From (E₁, E₂, E₃), (ν₁₂, ν₁₃, ν₂₃) and (G₁₂, G₁₃, G₂₃), with S_ij = −ν_ij / E_i."""
    with np.errstate(all="ignore"):
        compliance = np.diag(1 / np.array([*moduli, *shear[::-1]], float))
        for (i, j), ratio in zip(((0, 1), (0, 2), (1, 2)), ratios, strict=True):
            compliance[i, j] = compliance[j, i] = -ratio * compliance[i, i]
    return np.linalg.inv(stable(compliance, where))


def isotropic(modulus: float, poisson: float, where: Line) -> np.ndarray:
    return engineering([modulus] * 3, [poisson] * 3, [modulus / (2 + 2 * poisson) if poisson > -1 else 0] * 3, where)


def rotated(elasticity: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """From the material's axes, the rows a of `axes`, to the global ones: C'_ijkl = a_pi a_qj a_rk a_sl C_pqrs."""
    tensor = elasticity[_VOIGT[:, :, None, None], _VOIGT]
    for _ in range(4):
        tensor = np.tensordot(tensor, axes, (0, 0))
    return tensor[_FIRST[:, None], _SECOND[:, None], _FIRST, _SECOND]


def is_isotropic(elasticity: np.ndarray) -> bool:
    lame, shear = elasticity[0, 1], elasticity[3, 3]
    expected = np.diag([2 * shear] * 3 + [shear] * 3)
    expected[:3, :3] += lame
    return bool(np.abs(elasticity - expected).max() < 1e-9 * elasticity[0, 0])


def axes_from(first: np.ndarray, second: np.ndarray, where: Line) -> np.ndarray:
    """Right-handed unit axes as rows: one along `first`, and the next in its plane with `second`."""
    third = np.cross(first, second)
    if not np.linalg.norm(third) > 1e-9 * np.linalg.norm(first) * np.linalg.norm(second):
        raise InputError(f"{where}: the points that define these axes lie on one line.")
    axes = np.array([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
