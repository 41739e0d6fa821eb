"""Fitting a transport by stochastic gradients of the evidence lower bound (ELBO)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from zoo.posterior.density import Density, with_gradient
from zoo.posterior.peaks import find_peaks
from zoo.posterior.transport import Family, Guide, Transport, polynomials

MOMENTS = ("step", "exp_avg", "exp_avg_sq")
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0.0}
_ADAM |= {"fused": True, "amsgrad": False, "maximize": False}


def standard_normal(density: Density, *shape: int) -> Tensor:
    return torch.randn(*shape, density.dim, dtype=torch.float64, device=density.device)


def weigh(density: Density, transport: Guide, u: Tensor, power: float = 1.0) -> tuple[Tensor, Tensor]:
    """z = transport(u), and log p(z, data) − log q(z), whose mean over standard normal u is the ELBO."""
    z, volume = transport(u)
    log_q = -0.5 * (u.square().sum(-1) + density.dim * math.log(2 * math.pi)) - volume - transport.log_volume()
    return z, power * density.log_density(z) - log_q


def starting_transport(
    density: Density, family: Family, saved: Mapping[str, Tensor] | None = None, power: float = 1.0
) -> tuple[Transport, bool]:
    """The most promising start for the posterior to this `power`, and whether it is the `saved` one."""
    peak = find_peaks(density)[0]
    axes = peak.axes
    if family == "mean-field":
        axes = torch.linalg.inv(axes).square().sum(0).rsqrt().diag()
    # A hierarchical model's peak can lie down a funnel, far from its mass.
    candidates = [Transport.gaussian(peak.point, axes), Transport.gaussian(density.centre, 0.2 * density.scale.diag())]
    if saved and "mode" in saved:
        warm = Transport.from_state(saved)
        candidates += [warm, replace(warm, centre=warm.centre + peak.point - saved["mode"])]
    u = standard_normal(density, 64 if density.batchable else 8)
    # The median, because a few draws that fall off a curved ridge would outweigh all the others.
    scores = [float(weigh(density, one, u, power)[1].median()) for one in candidates]
    # Within a nat or two, what was already trained is the better start.
    best = max(range(len(scores)), key=lambda index: scores[index] + 2.0 * (index >= 2))
    return candidates[best], best >= 2


def transport_state(density: Density, transport: Transport) -> dict[str, Tensor]:
    """What `starting_transport` takes as `saved`. Run folders call the peak "mode"."""
    return transport.state() | {"mode": find_peaks(density)[0].point}


class Trainer:
    """Adam on a transport's weights. A step sends `particles` draws through the model as one batch, and reads
    nothing back from the device. The target is the posterior to the given `power`, unless `target` gives another
    log density of z (n, dim)."""

    def __init__(
        self,
        density: Density,
        start: Transport,
        family: Family,
        particles: int,
        power: float = 1.0,
        target: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._power, self._target = power, target or partial(density.each, density.program.log_density)
        self._density, self._start, self._family, self._pairs = density, start, family, -(-particles // 2)
        self.weights = start.weights(family).clone()
        # torch's `Adam` class would import its whole compiler, which takes a second. The function does not.
        self._moments = {name: torch.zeros_like(self.weights) for name in MOMENTS}
        self._moments["step"] = self.weights.new_zeros((), dtype=torch.float32)
        self._objective = with_gradient(self._surrogate)
        if density.batchable:
            points = [self._packed() for _ in range(3)]
            self._objective = density.traced(self._objective, points) or self._objective

    def _packed(self) -> Tensor:
        u = standard_normal(self._density, self._pairs)
        return torch.cat([self.weights, u.flatten(), -u.flatten()])

    def _surrogate(self, packed: Tensor) -> Tensor:
        """The ELBO up to a constant, with a gradient of low variance.

        The entropy's gradient is taken along the same draws as the density's (Roeder, Wu and Duvenaud 2017),
        so the two cancel draw by draw wherever the Gaussian part already fits.
        """
        weights, u = (
            packed[: len(self.weights)],
            packed[len(self.weights) :].detach().view(2 * self._pairs, -1),
        )
        transport = self._start.with_weights(weights, self._family)
        z, volume = transport(u)
        y = transport.shift + u @ transport.lower.T
        if transport.nonlinear_shift is not None and transport.log_scale is not None:
            v = u[:, : transport.log_scale.shape[1]]
            y = y + polynomials(v) @ transport.nonlinear_shift.T
        score = torch.linalg.solve_triangular(transport.lower.detach(), u, upper=False, left=False)
        entropy = (score * (y - y.detach())).sum(-1) + transport.lower.diagonal().log().sum().detach()
        return (self._power * self._target(z) + entropy + volume + 0.5 * u.square().sum(-1)).mean()

    def train(self, steps: int, rate: float) -> tuple[Transport, Tensor]:
        """The transport averaged over the later half of `steps`, and each step's objective (steps,)."""
        count, mean, square = ([self._moments[name]] for name in MOMENTS)
        values, total = [], torch.zeros_like(self.weights)
        for step in range(steps):
            value, gradient = self._objective(self._packed())
            gradient = gradient[: len(self.weights)].nan_to_num(0, 0, 0)
            # One draw far off a curved ridge must not throw the weights away.
            descent = -gradient * (100 / gradient.norm()).clamp(max=1)
            adam([self.weights], [descent], mean, square, [], count, lr=rate, **_ADAM)
            values.append(value)
            if step >= steps // 2:
                total += self.weights
        return self._start.with_weights(total / (steps - steps // 2), self._family), torch.stack(values)

    def progress(self) -> dict[str, Tensor]:
        """The weights and Adam's state, which `resume` takes."""
        moments = {name: self._moments[name].clone() for name in MOMENTS}
        return {"weights": self.weights.clone(), **moments}

    def resume(self, progress: Mapping[str, Tensor]) -> None:
        self.weights.copy_(progress["weights"])
        self._moments.update({name: progress[name].clone() for name in MOMENTS})


class GuideTrainer(Trainer):
    """Trains the guide of `svi`. `warm` is whether it took up the `saved` guide and optimiser."""

    def __init__(self, density: Density, family: Family, particles: int, saved: Mapping[str, Tensor] | None) -> None:
        saved = saved if saved is not None and f"{family}/step" in saved else None
        self._fitted, self.warm = starting_transport(density, family, saved)
        super().__init__(density, self._fitted, family, particles)
        if self.warm and saved is not None:
            self.resume({"weights": self.weights} | {name: saved[f"{family}/{name}"] for name in MOMENTS})

    def train(self, steps: int, rate: float) -> tuple[Transport, Tensor]:
        self._fitted, values = super().train(steps, rate)
        return self._fitted, values

    def state(self) -> dict[str, Tensor]:
        """What a later run takes as `saved`."""
        moments = {f"{self._family}/{name}": self._moments[name] for name in MOMENTS}
        return transport_state(self._density, self._fitted) | moments
