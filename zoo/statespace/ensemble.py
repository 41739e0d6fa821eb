"""The ensemble transform Kalman filter (Bishop, Etherton and Majumdar 2001), which linearises nothing."""

import zlib

import torch
from torch import Tensor

from zoo.statespace import verlet
from zoo.statespace.belief import Belief, Innovation, whiten
from zoo.statespace.system import Sensors, System


class Ensemble(Belief):
    """`members` (size, count), each a structure with its own material and its own random force.

    The forces depend on `seed` and on the time alone. So the likelihood is smooth in the noise's size, and a pass
    that is stopped and continued equals one that is not.
    """

    def __init__(self, system: System, root: Tensor, members: Tensor, seed: int) -> None:
        self.system, self.root, self.members, self._seed = system, root, members, seed
        self.tracked = members.new_zeros(0, members.shape[1])

    def advance(self, start: float, end: float) -> None:
        system, device = self.system, self.members.device
        u, v, kappa = system.split(self.members)
        stiffness = system.stiffness(kappa)
        count = system.steps(end - start, stiffness)
        h = (end - start) / count
        generator = torch.Generator(device).manual_seed(zlib.crc32(f"{self._seed} {float(start)!r}".encode()))
        patterns = torch.cat([system.load[:, None], self.root / h**0.5], 1)
        for force in system.forces(start, h, count):
            sizes = torch.randn(patterns.shape[1], u.shape[1], generator=generator, dtype=u.dtype, device=device)
            sizes[0] = force

            def pull(stress: Tensor, sizes: Tensor = sizes) -> Tensor:
                return torch.addmm(system.divergence @ stress, patterns, sizes, beta=-1)

            u, v = verlet.step(system, u, v, h, stiffness, pull)
        self.members = torch.cat([u, v, kappa])

    def _moments(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (rows,) and a root (rows, count) of the covariance."""
        mean = values.mean(1)
        return mean, (values - mean[:, None]) / max(1, values.shape[1] - 1) ** 0.5

    def read(self, sensors: Sensors, time: float) -> tuple[Tensor, Tensor, Tensor]:
        mean, ties = self._moments(sensors.read(self.system, self.members, time))
        return mean, ties.square().sum(-1), ties

    def update(self, sensors: Sensors, time: float, values: Tensor, sigma: Tensor) -> Innovation:
        """The spread is multiplied by (I + Yᵀ Y)^−½, for the readings' spread Y in units of the noise."""
        predicted, _, ties = self.read(sensors, time)
        innovation = whiten(ties @ ties.T, sigma, (values - predicted)[:, None], ties @ self.tracked.T)
        shift = torch.linalg.solve_triangular(innovation.root, ties, upper=False).T @ innovation.white
        _, strengths, directions = torch.linalg.svd((ties / sigma[:, None]).nan_to_num(), full_matrices=False)
        shrink = ((1 + strengths**2).rsqrt() - 1)[:, None] * directions
        spread = self._moments(self.members)[1]
        self.members = self.members + spread @ shift + (ties.shape[1] - 1) ** 0.5 * (spread @ directions.T) @ shrink
        self.tracked = self.tracked + self.tracked @ directions.T @ shrink
        return innovation

    def material(self) -> tuple[Tensor, Tensor]:
        return self._moments(self.system.split(self.members)[2])

    def state(self) -> dict[str, Tensor]:
        return {"members": self.members}
