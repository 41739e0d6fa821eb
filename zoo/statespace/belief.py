"""What a filter believes about the state at one time, and a pass of it over a record."""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from zoo.statespace.system import Sensors, System


@dataclass(frozen=True)
class Innovation:
    """`root` is the Cholesky factor of the readings' predicted covariance, `white` (..., sensors, 1) is root⁻¹ times
    their error, and `tracked` (sensors, tracked) is root⁻¹ times their covariance with the tracked readings."""

    root: Tensor
    white: Tensor
    tracked: Tensor


def whiten(covariance: Tensor, sigma: Tensor, error: Tensor, tracked: Tensor) -> Innovation:
    """`covariance` (..., sensors, sensors) is that of the noise-free readings, and `sigma` the noise's sd."""
    root = torch.linalg.cholesky_ex(covariance + sigma.square().diag_embed()).L
    return Innovation(root, *(torch.linalg.solve_triangular(root, one, upper=False) for one in (error, tracked)))


class Belief(ABC):
    """`root` (..., dofs, terms) is that of the force's noise. A row of `tracked` ties an earlier reading to the
    present state, so that later observations can still correct it."""

    system: System
    root: Tensor
    tracked: Tensor

    @abstractmethod
    def advance(self, start: float, end: float) -> None: ...

    @abstractmethod
    def read(self, sensors: Sensors, time: float) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and variance (sensors,) of noise-free readings, and their rows for `tracked`."""

    @abstractmethod
    def update(self, sensors: Sensors, time: float, values: Tensor, sigma: Tensor) -> Innovation: ...

    @abstractmethod
    def material(self) -> tuple[Tensor, Tensor]:
        """κ's mean (points,) and a root (points, terms) of its covariance."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """The constructor's tensors for carrying on."""


@dataclass(frozen=True)
class Rows:
    """When (rows,), and by which sensor."""

    time: np.ndarray
    sensor: np.ndarray

    def by_time(self) -> dict[float, np.ndarray]:
        order = np.lexsort((self.sensor, self.time))
        times, starts = np.unique(self.time[order], return_index=True)
        return dict(zip(times.tolist(), np.split(order, starts[1:]), strict=False))


@dataclass(frozen=True)
class Sweep:
    """observed: (..., 4, rows) each row's log-likelihood given those before it, its whitened innovation, and the
    mean and variance of its noise-free reading just after the update. asked: (2, rows) means and variances."""

    observed: Tensor
    asked: Tensor

    @property
    def log_likelihood(self) -> Tensor:
        return self.observed[..., 0, :].sum(-1)


def sweep(
    belief: Belief,
    start: float,
    sensors: Sensors,
    observed: Rows,
    values: Tensor,
    sigma: Tensor,
    asked: Rows | None = None,
    lag: int = 0,
) -> Sweep:
    """Carry `belief` from `start` through the observations `values` (rows,) with noise `sigma` (..., rows).

    An `asked` reading has no offset. It is estimated from the observations up to its time and from the next `lag`
    observation times: a fixed-lag smoother, and the filter itself if `lag` is 0.
    """
    updates, requests = observed.by_time(), asked.by_time() if asked else {}
    answers = values.new_zeros(2, len(asked.time) if asked else 0)
    subset = cache(lambda *index: sensors[np.array(index)])
    parts, done = [], 0
    open_rows: deque[tuple[int, np.ndarray]] = deque()
    for time in sorted(updates.keys() | requests.keys()):
        if time > start:
            belief.advance(start, time)
            start = time
        if time in updates:
            rows = updates[time]
            index = torch.as_tensor(rows, device=values.device)
            recording = subset(*observed.sensor[rows]).recording(time)
            innovation = belief.update(recording, time, values[index], sigma[..., index])
            parts.append(_outcomes(innovation, values[index], sigma[..., index]))
            done += 1
            if open_rows:
                index = torch.as_tensor(np.concatenate([rows for _, rows in open_rows]), device=values.device)
                tracked = innovation.tracked
                answers[:, index] += torch.stack([(tracked * innovation.white).sum(0), -tracked.square().sum(0)])
            while open_rows and open_rows[0][0] + lag <= done:
                belief.tracked = belief.tracked[len(open_rows.popleft()[1]) :]
        if asked and time in requests:
            rows = requests[time]
            mean, variance, ties = belief.read(subset(*asked.sensor[rows]), time)
            answers[:, torch.as_tensor(rows, device=values.device)] = torch.stack([mean, variance])
            if lag and done < len(updates):
                belief.tracked = torch.cat([belief.tracked, ties])
                open_rows.append((done, rows))
    if not parts:
        return Sweep(values.new_zeros(4, 0), answers)
    order = torch.as_tensor(np.argsort(np.concatenate(list(updates.values()))), device=values.device)
    return Sweep(torch.cat(parts, -1)[..., order], answers)


def _outcomes(innovation: Innovation, values: Tensor, sigma: Tensor) -> Tensor:
    """With S = root rootᵀ and R = σ², the updated reading has mean y − R S⁻¹ ν and variance R − R² diag(S⁻¹)."""
    root, white, noise = innovation.root, innovation.white[..., 0], sigma.square()
    inverse = torch.linalg.solve_triangular(root, torch.ones_like(values).diag(), upper=False)
    log_likelihood = -0.5 * (white.square() + math.log(2 * math.pi)) - root.diagonal(dim1=-2, dim2=-1).log()
    mean = values - noise * (inverse * white[..., None]).sum(-2)
    return torch.stack([log_likelihood, white, mean, noise * (1 - noise * inverse.square().sum(-2))], -2)
