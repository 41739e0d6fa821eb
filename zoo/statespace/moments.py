"""The moment equations in continuous time: what the Verlet scheme converges to."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torchdiffeq import odeint

from zoo.statespace.system import System
from zoo.statespace.verlet import Transition

_TOLERANCE = 1e-7


def transitions(system: System, x: Tensor, start: float, end: float, root: Tensor) -> Iterator[Transition]:
    """As `verlet.transitions`, from  ṁ = F m + G f,   Φ̇ = F Φ + (∂F/∂κ) m,   Q̇ = F Q + Q Fᵀ + G R Rᵀ Gᵀ."""
    dofs, (a, b), mass = len(system.mass), system.damping, system.mass[:, None]
    stiffness = system.stiffness(system.split(x)[2])
    elastic = system.divergence @ (stiffness * system.strain) / mass
    driven = torch.nn.functional.pad(root @ root.mT / mass / mass.T, (dofs, 0, dofs, 0))
    sizes = [1, 2 * dofs, x.shape[-2] - 2 * dofs, 2 * dofs]

    def rate(time: Tensor, columns: Tensor) -> Tensor:
        u, v = columns.chunk(2, -2)
        mean, free, material, noise = torch.cat([v, -elastic @ (u + b * v) - a * v], -2).split(sizes, -1)
        softening = system.divergence @ (system.stress(u[..., :1], v[..., :1], stiffness) * system.average)
        applied = system.load[:, None] * system.force(time[None], 0.0)
        mean, material = (
            one + torch.nn.functional.pad(force / mass, (0, 0, dofs, 0))
            for one, force in ((mean, applied), (material, -softening))
        )
        return torch.cat([mean, free, material, noise + noise.mT + driven], -1)

    first = x.new_zeros(*x.shape[:-2], 2 * dofs, sum(sizes))
    first[..., :1] = x[..., : 2 * dofs, :]
    first[..., 1 : 1 + 2 * dofs] = torch.eye(2 * dofs, dtype=x.dtype, device=x.device)
    # The blocks have unlike units. Φ's is of order one and holds the fastest modes, so it alone sets the step; the
    # cap keeps a short pulse of force from being stepped over.
    options = {"norm": lambda error: error[..., 1 : 1 + 2 * dofs].abs().max(), "max_step": 10 * system.longest_step}
    last = odeint(rate, first, x.new_tensor([start, end]), rtol=_TOLERANCE, atol=_TOLERANCE, options=options)[-1]
    mean, free, material, noise = last.split(sizes, -1)
    yield Transition(mean, torch.cat([free, material], -1), noise)
