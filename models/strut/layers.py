"""A direct solver for slender bodies whose mesh is a stack of layers, so that the stiffness is block tridiagonal."""

from collections.abc import Iterable

import torch
from torch import Tensor


def layer_stiffness(elements: Tensor, dofs: Tensor, size: int) -> Tensor:
    """The dense sum (size, size) of element matrices (elements, d, d), whose unknowns are `dofs` (elements, d)."""
    entries = dofs[:, :, None] * size + dofs[:, None, :]
    return elements.new_zeros(size * size).index_add_(0, entries.flatten(), elements.flatten()).view(size, size)


def move_end(layers: Iterable[Tensor], motion: Tensor) -> tuple[Tensor, Tensor]:
    """Constrain the first plane of nodes and displace the last by `motion` (n, cases), with no load between them.

    Each layer is the stiffness [[A, B], [Bᵀ, D]] (2n, 2n) between the n unknowns of one plane and those of the next.
    With S the stiffness of all that lies before plane i, u_i = −(S + A)⁻¹ B u_{i+1}, and the next S is
    D − Bᵀ (S + A)⁻¹ B. Only n² numbers a layer are kept, so `layers` is best a generator.

    Returns the displacements (planes, n, cases) and the forces on the last plane (n, cases).
    """
    n, layers = len(motion), iter(layers)
    condensed, transfers = next(layers)[n:, n:], []
    for layer in layers:
        # B is sparse, so an inverse and two products cost half as much as triangular solves.
        # The inverse is safe: constraining the next plane makes S + A well conditioned.
        coupling = layer[n:, :n].to_sparse()
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(condensed + layer[:n, :n]))
        transfers.append((coupling @ inverse.T).T.contiguous())
        condensed = layer[n:, n:] - coupling @ transfers[-1]
    planes = [motion]
    while transfers:
        planes.append(-(transfers.pop() @ planes[-1]))
    return torch.stack([torch.zeros_like(motion), *reversed(planes)]), condensed @ motion
