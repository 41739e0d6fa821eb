"""The semi-discrete structure, and the sensors on it.

A state is x = (u, v, κ): displacements and velocities (dofs,) and the log-stiffness at the nodes (points,).
κ may end in further constants that the stiffness does not depend on, such as the sensors' offsets.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

# The stiffness of a diverging filter is kept within this many e-folds beyond the prior's envelope.
_MARGIN = 2.0
Force = Callable[[Tensor, float], Tensor]
"""(times, span) → the force at those times, or its mean over that span about each."""


def sparse_tensor(matrix: csr_array, device: torch.device) -> Tensor:
    matrix = csr_array(matrix).sorted_indices()
    starts, columns, values = (
        torch.as_tensor(one, device=device) for one in (matrix.indptr, matrix.indices, matrix.data)
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            starts, columns, values, size=matrix.shape, device=device, check_invariants=False
        )


@dataclass(frozen=True, eq=False)
class System:
    """M ü + (a M + b K) u̇ + K u = load f(t) + white noise,   K(κ) = Bᵀ diag(exp(A κ)) B.

    mass: the diagonal of M (dofs,). strain, divergence, average: B (strains, dofs), Bᵀ and A (strains, points).
    damping: (a, b). force: f. top: the largest eigenvalue of M⁻¹ K(0), in rad²/s².
    longest_step: in s. envelope: the largest κ that the prior leads one to expect.
    """

    mass: Tensor
    strain: Tensor
    divergence: Tensor
    average: Tensor
    damping: tuple[float, float]
    load: Tensor
    force: Force
    top: float
    longest_step: float
    envelope: float

    @cached_property
    def dense(self) -> Self:
        """The same with dense matrices, which also take leading batch dimensions."""
        strain = self.strain.to_dense()
        return replace(self, strain=strain, divergence=strain.T, average=self.average.to_dense())

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """u, v and κ of states (..., size, columns)."""
        return x.tensor_split([len(self.mass), 2 * len(self.mass)], -2)

    def stiffness(self, kappa: Tensor) -> Tensor:
        """exp(A κ) (..., strains, columns)."""
        limit = self.envelope + _MARGIN
        return (self.average @ kappa).nan_to_num().clamp(-limit, limit).exp()

    def stress(self, u: Tensor, v: Tensor, stiffness: Tensor) -> Tensor:
        """Elastic and viscous together, such that Bᵀ stress is the force."""
        return stiffness * (self.strain @ u.add(v, alpha=self.damping[1]))

    def steps(self, interval: float, stiffness: Tensor) -> int:
        """The number of equal steps h for `interval`. Each mode needs ω² h² + 2 (a + b ω²) h < 4.

        The bound moves in jumps and only beyond the envelope, so that the likelihood is smooth within it.
        """
        top = self.top * math.exp(max(self.envelope, math.ceil(4 * math.log(stiffness.max().item())) / 4))
        decay = self.damping[0] + self.damping[1] * top
        stable = 4 / (decay + math.sqrt(decay**2 + 4 * top))
        return max(1, math.ceil(interval / min(self.longest_step, 0.95 * stable) - 1e-6))

    def forces(self, start: float, step: float, count: int) -> Tensor:
        """f (count,) in the middle of each step."""
        return self.force(
            start + step * (torch.arange(count, dtype=torch.float64, device=self.mass.device) + 0.5), step
        )


@dataclass(frozen=True, eq=False)
class Sensors:
    """y = linear x + inertial ü, with `linear` (sensors, size) and `inertial` (sensors, dofs).

    ü follows from the equation of motion without its white noise, so it depends on κ. What a sensor records is
    y + (offsets[0] + t offsets[1]) b, with `offsets` (2, sensors, terms) and the state's last entries b.
    """

    linear: Tensor
    inertial: Tensor
    offsets: Tensor | None = None

    def __getitem__(self, index: np.ndarray) -> "Sensors":
        chosen = torch.as_tensor(index, device=self.linear.device)
        offsets = None if self.offsets is None else self.offsets[:, chosen]
        return Sensors(self.linear[chosen], self.inertial[chosen], offsets)

    def recording(self, time: float) -> "Sensors":
        """Sensors whose y is what these record at that time."""
        if self.offsets is None:
            return self
        added = self.offsets[0].add(self.offsets[1], alpha=time)
        return Sensors(torch.cat([self.linear[:, : -added.shape[1]], added], 1), self.inertial)

    @cached_property
    def _accelerates(self) -> bool:
        return bool(self.inertial.any())

    def read(self, system: System, x: Tensor, time: float) -> Tensor:
        """y (..., sensors, columns) of states x (..., size, columns)."""
        if not self._accelerates:
            return self.linear @ x
        u, v, kappa = system.split(x)
        applied = system.load[:, None] * system.forces(time, 0.0, 1)
        net = applied - system.divergence @ system.stress(u, v, system.stiffness(kappa))
        return self.linear @ x + self.inertial @ (net / system.mass[:, None] - system.damping[0] * v)

    def jacobian(self, system: System, x: Tensor) -> Tensor:
        """∂y/∂x (..., sensors, size) at the state x (..., size, 1)."""
        if not self._accelerates:
            return self.linear
        u, v, kappa = system.split(x)
        stiffness, reach = system.stiffness(kappa), system.strain @ (self.inertial / system.mass).T
        elastic = (system.divergence @ (stiffness * reach)).mT
        viscous = system.damping[0] * self.inertial + system.damping[1] * elastic
        material = (system.stress(u, v, stiffness) * reach).mT @ system.average
        return self.linear - torch.cat([elastic, viscous, material], -1)
