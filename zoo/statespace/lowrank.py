"""The augmented Kalman filter with a thin factor of the covariance. Its cost is linear in nodes and in steps."""

import torch
from torch import Tensor

from zoo.statespace import verlet
from zoo.statespace.belief import Belief, Innovation, whiten
from zoo.statespace.system import Sensors, System


class LowRank(Belief):
    """x = columns[:, 0] + columns[:, 1:] w with w ~ N(0, I).

    The first `terms` columns of the factor carry the material and all that follows from it, and are never cut. The
    others carry what the random force adds and are zero in κ; they are cut to the `rank` with the most energy.
    """

    def __init__(self, system: System, root: Tensor, columns: Tensor, terms: int, rank: int) -> None:
        self.system, self.root, self._columns, self._terms, self._rank = system, root, columns, terms, rank
        self.tracked = columns.new_zeros(0, columns.shape[1] - 1)

    def advance(self, start: float, end: float) -> None:
        system, kept = self.system, 1 + self._terms
        u, v, kappa = (one.contiguous() for one in system.split(self._columns))
        stiffness, changes = system.stiffness(kappa[:, :1]), system.average @ kappa[:, 1:kept]
        count = system.steps(end - start, stiffness)
        h = (end - start) / count
        stretch = min(count, max(1, self._rank // self.root.shape[1]))
        echoes = self._echoes(h, stiffness, stretch)

        for forces in system.forces(start, h, count).split(stretch):
            for force in forces:

                def pull(stress: Tensor, force: Tensor = force) -> Tensor:
                    stress[:, 1:kept].addcmul_(stress[:, :1].clone(), changes)
                    net = (system.divergence @ stress).neg_()
                    net[:, 0] += force * system.load
                    return net

                u, v = verlet.step(system, u, v, h, stiffness, pull)
            fresh = len(forces) * self.root.shape[1]
            noise = [torch.cat([one[:, kept:], echo[:, :fresh]], 1) for one, echo in zip((u, v), echoes, strict=True)]
            turn = self._strongest(*noise)
            u, v = (torch.cat([one[:, :kept], part @ turn], 1) for one, part in zip((u, v), noise, strict=True))
            self.tracked = torch.cat([self.tracked[:, : kept - 1], self.tracked[:, kept - 1 :] @ turn[:-fresh]], 1)
        self._columns = torch.cat([u, v, torch.nn.functional.pad(kappa[:, :kept], (0, u.shape[1] - kept))])

    def _echoes(self, h: float, stiffness: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """u and v (dofs, count × terms) that one step's random impulses leave after 0, 1, ... further steps."""
        v = h**0.5 * self.root / self.system.mass[:, None]
        states = [(h / 2 * v, v)]
        for _ in range(count - 1):
            states.append(
                verlet.step(self.system, *states[-1], h, stiffness, lambda one: -(self.system.divergence @ one))
            )
        return torch.cat([u for u, _ in states], 1), torch.cat([v for _, v in states], 1)

    def _strongest(self, u: Tensor, v: Tensor) -> Tensor:
        forces = self.system.divergence @ (self.system.strain @ u)
        return torch.linalg.eigh(u.T @ forces + v.T @ (self.system.mass[:, None] * v)).eigenvectors[:, -self._rank :]

    def read(self, sensors: Sensors, time: float) -> tuple[Tensor, Tensor, Tensor]:
        mean = self._columns[:, :1]
        ties = sensors.jacobian(self.system, mean) @ self._columns[:, 1:]
        return sensors.read(self.system, mean, time)[:, 0], ties.square().sum(-1), ties

    def update(self, sensors: Sensors, time: float, values: Tensor, sigma: Tensor) -> Innovation:
        predicted, _, ties = self.read(sensors, time)
        innovation = whiten(ties @ ties.T, sigma, (values - predicted)[:, None], ties @ self.tracked.T)
        shift = torch.linalg.solve_triangular(innovation.root, ties, upper=False).T @ innovation.white
        # A lower triangular root of w's new covariance keeps the force's columns free of κ.
        scaled, identity = (ties / sigma[:, None]).flip(1), torch.ones_like(ties[0]).diag()
        upper = torch.linalg.qr(torch.cat([scaled, identity]), mode="r").R
        turn = torch.linalg.solve_triangular(upper, identity, upper=True).flip(0, 1)
        turn = turn * turn.diagonal().sign()
        moved = self._columns[:, 1:] @ torch.cat([shift, turn], 1)
        moved[:, 0] += self._columns[:, 0]
        self._columns, self.tracked = moved, self.tracked @ turn
        return innovation

    def material(self) -> tuple[Tensor, Tensor]:
        kappa = self.system.split(self._columns)[2]
        return kappa[:, 0], kappa[:, 1 : 1 + self._terms]

    def state(self) -> dict[str, Tensor]:
        return {"columns": self._columns}
