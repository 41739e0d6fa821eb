"""The stochastic Verlet scheme: one step, and many steps composed into one transition.

u½ = u + h v / 2,   v' = v + h M⁻¹ (load f − K u½ − D v) + M⁻¹ Δβ,   u' = u½ + h v' / 2,   Δβ ~ N(0, h R Rᵀ)
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from zoo.statespace.system import System

# The composition's cost grows with the square of the steps.
_MOST_COMPOSED = 255


def step(
    system: System, u: Tensor, v: Tensor, h: float, stiffness: Tensor, pull: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The next u and v (dofs, columns). `pull` turns the stresses at the half step into the net force."""
    half = u.add(v, alpha=h / 2)
    net = pull(system.stress(half, v, stiffness))
    v = torch.addcdiv((1 - h * system.damping[0]) * v, net, system.mass[:, None], value=h)
    return half.add(v, alpha=h / 2), v


@dataclass(frozen=True)
class Transition:
    """To first order (u, v) becomes mean + matrix (x − x̄) + N(0, noise), while κ stays.

    mean: (..., 2 dofs, 1). matrix: (..., 2 dofs, size). noise: (..., 2 dofs, 2 dofs).
    """

    mean: Tensor
    matrix: Tensor
    noise: Tensor


def transitions(system: System, x: Tensor, start: float, end: float, root: Tensor) -> Iterator[Transition]:
    """Those that lead the mean x (..., size, 1) from `start` to `end`, for a noise with `root` (..., dofs, terms).

    κ's mean does not change on the way, so the steps decouple in the modes of K(κ). Each mode is a 2 × 2 recurrence,
    and sums over the steps become matrix products. The result equals stepping, to rounding.
    """
    u, v, kappa = system.split(x)
    stiffness, scale = system.stiffness(kappa), system.mass.sqrt()
    strain = system.strain / scale
    values, vectors = torch.linalg.eigh(strain.T @ (stiffness * strain))
    shapes, inverse, strain = vectors / scale[:, None], vectors.mT * scale, strain @ vectors
    count = system.steps(end - start, stiffness)
    h = (end - start) / count
    kick = torch.stack([-h * values, 1 - h * system.damping[0] - h * (system.damping[1] + h / 2) * values], -1)
    one_step = torch.stack([h / 2 * kick + torch.stack([1 + 0 * values, h / 2 + 0 * values], -1), kick], -2)
    powers = _powers(one_step, min(count, _MOST_COMPOSED))
    load, spread = shapes.mT @ system.load, shapes.mT @ root
    spread = (spread @ spread.mT)[..., None, None, :, :] / h

    state = torch.cat([inverse @ u, inverse @ v], -1)
    for first in range(0, count, _MOST_COMPOSED):
        n = min(_MOST_COMPOSED, count - first)
        # Axes: (..., mode, u or v, step). `response` is to a unit force during one step, that many steps ago.
        response = h * (h / 2 * powers[..., :n, 0] + powers[..., :n, 1])
        forces = system.forces(start + first * h, h, n)
        delays = torch.cat([torch.zeros_like(forces), forces]).unfold(0, n + 1, 1).flip(0)
        path = (powers[..., : n + 1, :] * state[..., None, None, :]).sum(-1) + load[..., None, None] * (
            response @ delays
        )
        stresses = stiffness * (strain @ (path[..., 0, :n] + (h / 2 + system.damping[1]) * path[..., 1, :n]))
        state = path[..., n]

        # Axes from here: (..., u or v, mode, ...).
        response, outer = response.transpose(-2, -3), shapes[..., None, :, :]
        material = outer @ (
            response @ stresses.flip(-1).mT[..., None, :, :] * strain.mT[..., None, :, :] @ system.average
        )
        free = powers[..., n, :].movedim(-3, -1)[..., None, :] * outer[..., None, :, :] @ inverse[..., None, None, :, :]
        noise = response[..., :, None, :, :] @ response.mT[..., None, :, :, :] * spread
        noise = outer[..., None, :, :] @ noise @ outer.mT[..., None, :, :]
        yield Transition(
            (shapes @ state).mT.flatten(-2)[..., None],
            torch.cat([_from_blocks(free), -material.flatten(-3, -2)], -1),
            _from_blocks(noise),
        )


def _powers(matrices: Tensor, highest: int) -> Tensor:
    """(..., 2, 2) → (..., 2, power, 2) for the powers 0 to `highest` at least, by doubling."""
    powers = torch.eye(2, dtype=matrices.dtype, device=matrices.device).expand_as(matrices)
    while powers.shape[-1] <= 2 * highest:
        powers, matrices = torch.cat([powers, matrices @ powers], -1), matrices @ matrices
    return powers.unflatten(-1, (-1, 2))


def _from_blocks(blocks: Tensor) -> Tensor:
    """(..., 2, 2, n, n) → (..., 2n, 2n)."""
    return blocks.transpose(-2, -3).flatten(-4, -3).flatten(-2)
