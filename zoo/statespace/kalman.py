"""The augmented Kalman filter with a full covariance (Algorithm 1 of Kavrakov et al. 2026)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from zoo.statespace import verlet
from zoo.statespace.belief import Belief, Innovation, whiten
from zoo.statespace.system import Sensors, System

Integrator = Callable[[System, Tensor, float, float, Tensor], Iterator[verlet.Transition]]


class Gaussian(Belief):
    """x ~ N(mean (..., size, 1), covariance). Differentiable, and batched over the leading dimensions of `root`."""

    def __init__(
        self,
        system: System,
        root: Tensor,
        mean: Tensor,
        covariance: Tensor,
        integrator: Integrator = verlet.transitions,
    ) -> None:
        self.system, self.root, self._integrator = system.dense, root, integrator
        self.mean, self.covariance = (one.expand(*root.shape[:-2], -1, -1) for one in (mean, covariance))
        self.tracked = mean.new_zeros(0, mean.shape[-2])
        self._moving = 2 * len(system.mass)

    def advance(self, start: float, end: float) -> None:
        n = self._moving
        for one in self._integrator(self.system, self.mean, start, end, self.root):
            carried = one.matrix @ self.covariance
            upper = torch.cat([carried @ one.matrix.mT + one.noise, carried[..., n:]], -1)
            lower = torch.cat([carried[..., n:].mT, self.covariance[..., n:, n:]], -1)
            self.mean, self.covariance = (
                torch.cat([one.mean, self.mean[..., n:, :]], -2),
                _symmetric(torch.cat([upper, lower], -2)),
            )
            if len(self.tracked):
                self.tracked = torch.cat([self.tracked @ one.matrix.T, self.tracked[:, n:]], -1)

    def read(self, sensors: Sensors, time: float) -> tuple[Tensor, Tensor, Tensor]:
        jacobian = sensors.jacobian(self.system, self.mean)
        ties = jacobian @ self.covariance
        return sensors.read(self.system, self.mean, time)[:, 0], (ties * jacobian).sum(-1), ties

    def update(self, sensors: Sensors, time: float, values: Tensor, sigma: Tensor) -> Innovation:
        """The covariance is updated in Joseph's form, which rounding in the gain cannot make indefinite."""
        jacobian = sensors.jacobian(self.system, self.mean)
        ties, error = jacobian @ self.covariance, values[:, None] - sensors.read(self.system, self.mean, time)
        innovation = whiten(ties @ jacobian.mT, sigma, error, jacobian @ self.tracked.T)
        gain = torch.cholesky_solve(ties, innovation.root).mT
        once = self.covariance - gain @ ties
        self.mean = self.mean + gain @ error
        self.covariance = _symmetric(once + (gain * sigma[..., None, :] ** 2 - once @ jacobian.mT) @ gain.mT)
        if len(self.tracked):
            self.tracked = self.tracked - self.tracked @ jacobian.T @ gain.T
        return innovation

    def material(self) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.covariance[self._moving :, self._moving :])
        return self.mean[self._moving :, 0], (vectors * values.clamp(min=0).sqrt()) @ vectors.T

    def state(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "covariance": self.covariance}


def _symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2
