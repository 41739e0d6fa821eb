"""The coordinate transformation of Sraj, Le Maître, Knio and Hoteit 2016.

A surrogate whose inputs ξ are the coefficients of one field's expansion serves another field, with coefficients η,
at ξ = η B. Each expansion is given by its scaled eigenfunctions √λ_k φ_k (terms, nodes) on one quadrature rule.
"""

import torch
from torch import Tensor


def transformation(reference: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """B (target terms, reference terms), with B_ik = (√λ_i φ_i, φʳ_k) / √λʳ_k.

    It is found by least squares, so the functions need not be exactly orthogonal on this rule.
    """
    root = weights.sqrt()
    orthonormal, triangle = torch.linalg.qr((reference * root).T)
    return torch.linalg.solve_triangular(triangle, orthonormal.T @ (target * root).T, upper=True).T


def field_error(reference: Tensor, target: Tensor, weights: Tensor, retained: float) -> float:
    """ε = ‖M − M̂‖ / ‖M‖ in the mean square, between the untruncated target field and what the surrogate sees of it.

    `retained` is the share of the variance that the target's terms hold.
    """
    lost = target - transformation(reference, target, weights) @ reference
    share = float((lost.square() @ weights).sum() / (target.square() @ weights).sum())
    return float((max(1 - retained, 0) + retained * share) ** 0.5)


def stretch(matrix: Tensor) -> float:
    """√γ_max, the largest sd of ξ = η B in any direction. Above 1 the surrogate is used outside its design."""
    return float(torch.linalg.matrix_norm(matrix, 2))
