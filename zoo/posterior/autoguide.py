"""Pyro's own SVI and autoguides, behind the interface of `Trainer` and `Transport`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.transforms import AffineAutoregressive
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.nn import AutoRegressiveNN
from torch import Tensor

from zoo.posterior.density import Density, with_gradient
from zoo.posterior.peaks import find_peaks
from zoo.posterior.transport import Family, Transport
from zoo.posterior.variational import MOMENTS, standard_normal, starting_transport, transport_state, weigh

_FEWEST_HIDDEN = 16
_NETWORK_RATE = 0.3


def _identity_flow(dim: int) -> AffineAutoregressive:
    """An inverse autoregressive flow (Kingma et al. 2016) that starts out as the identity."""
    hidden, order = [max(2 * dim, _FEWEST_HIDDEN)], cast(torch.LongTensor, torch.arange(dim))
    network: Any = AutoRegressiveNN(dim, hidden, permutation=order, skip_connections=True, nonlinearity=torch.nn.SiLU())
    for weights in (*network.layers[-1].parameters(), *network.skip_layer.parameters()):
        weights.detach().zero_()
    return AffineAutoregressive(network.double())


class Autoguide:
    """z = base(y), with Pyro's guide for y. `base` is the Gaussian at the peak, so all of y has about one scale.

    `warm` is whether it took up the `saved` guide and optimiser.
    """

    def __init__(self, density: Density, family: Family, particles: int, saved: Mapping[str, Tensor] | None) -> None:
        self._density, self._prefix, self._particles = density, f"pyro/{family}", particles
        self._base = cold = starting_transport(density, family)[0]
        self._flow = family == "flow" and density.dim > 1
        self._slope = with_gradient(density.log_density)
        if density.batchable:
            points = [cold(standard_normal(density, particles))[0] for _ in range(3)]
            self._slope = density.traced(self._slope, points) or self._slope
        with density.device:
            if self._flow:
                self._guide: Any = autoguide.AutoNormalizingFlow(self._model, _identity_flow)
            else:
                kind = autoguide.AutoDiagonalNormal if family == "mean-field" else autoguide.AutoMultivariateNormal
                self._guide = kind(self._model, autoguide.init_to_mean, init_scale=1.0)
            self._guide()
        self._weights = list(self._guide.parameters())
        optimiser = pyro.optim.Adam({"betas": (0.9, 0.99), "fused": True}, {"clip_norm": 100.0})  # type: ignore[attr-defined]
        optimiser(self._weights)  # without gradients, this only makes each weight's optimiser
        self._optimisers = [optimiser.optim_objs[one] for one in self._weights]
        loss = Trace_ELBO(particles, max_plate_nesting=0, vectorize_particles=True)
        self._svi = SVI(self._model, self._guide, optimiser, loss)
        self.warm = saved is not None and f"{self._prefix}/weights" in saved and self._take_up(saved)

    def _model(self) -> None:
        """The posterior of y, for a batch of particles. One that has no probability pulls the guide nowhere."""
        y = pyro.sample("y", dist.Normal(torch.zeros_like(self._density.centre), 1.0).to_event(1).mask(False))
        if y.dim() > 1:
            z = self._base(y)[0]
            value, gradient = self._slope(z.detach())
            pyro.factor("density", value.clamp(min=-1e100) + (gradient.nan_to_num(0, 0, 0) * (z - z.detach())).sum(-1))

    def _take_up(self, saved: Mapping[str, Tensor]) -> bool:
        """Where it was, or moved to the new peak; unless a cold start is better by more than two nats."""
        u = standard_normal(self._density, 64 if self._density.batchable else 8)

        def score(base: Transport) -> float:
            self._base = base
            return float(weigh(self._density, self, u)[1].median())

        cold, identity, earlier = self._base, self._flat(), Transport.from_state(saved)
        threshold = score(cold) - 2
        self._set(saved[f"{self._prefix}/weights"])
        moved = replace(earlier, centre=earlier.centre + find_peaks(self._density)[0].point - saved["mode"])
        if score(max((earlier, moved), key=score)) > threshold:
            self.resume({key.removeprefix(f"{self._prefix}/"): one for key, one in saved.items()})
            return True
        self._base = cold
        self._set(identity)
        return False

    def _flat(self) -> Tensor:
        return torch.cat([one.detach().flatten() for one in self._weights])

    def _parts(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([one.numel() for one in self._weights])
        return [part.view_as(one).clone() for part, one in zip(parts, self._weights, strict=True)]

    def _set(self, flat: Tensor) -> None:
        for weights, values in zip(self._weights, self._parts(flat), strict=True):
            weights.detach().copy_(values)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad(), self._density.device:
            transform = self._guide.get_transform()
            y = transform(u)
            volume = transform.log_abs_det_jacobian(u, y)
        return self._base(y)[0], volume.sum(-1) if volume.shape == u.shape else volume

    def log_volume(self) -> Tensor:
        return self._base.log_volume()

    def train(self, steps: int, rate: float) -> tuple["Autoguide", Tensor]:
        """Itself, at its average over the later half of `steps`, and each step's bound up to a constant (steps,)."""
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = rate * (_NETWORK_RATE if self._flow else 1)
        values, total = [], torch.zeros_like(self._flat())
        with self._density.device, torch.enable_grad():
            for step in range(steps):
                values.append(-self._svi.step())
                if step >= steps // 2:
                    total += self._flat()
        self._set(total / (steps - steps // 2))
        return self, total.new_tensor(values)

    def progress(self) -> dict[str, Tensor]:
        """The weights and Adam's state, which `resume` takes."""
        states = [one.state[weights] for one, weights in zip(self._optimisers, self._weights, strict=True)]
        moments = {name: torch.cat([state[name].flatten() for state in states]) for name in MOMENTS[1:]}
        return {"weights": self._flat(), "step": states[0]["step"].clone(), **moments}

    def resume(self, progress: Mapping[str, Tensor]) -> None:
        self._set(progress["weights"])
        moments = zip(*(self._parts(progress[name]) for name in MOMENTS[1:]), strict=True)
        for optimiser, weights, pair in zip(self._optimisers, self._weights, moments, strict=True):
            optimiser.state[weights].update(zip(MOMENTS, (progress["step"].clone(), *pair), strict=True))

    def state(self) -> dict[str, Tensor]:
        """What a later run takes as `saved`."""
        own = {f"{self._prefix}/{name}": values for name, values in self.progress().items()}
        return transport_state(self._density, self._base) | own
