"""Separate peaks, laid on top of each other so that a sampler sees one (Warp-U: Wang, Jones and Meng 2022).

Peak k has a transport T_k and claims the share r_k(z) of each point, with Σ_k r_k = 1. The sampler draws u from

    p̃(u) = Σ_k p(T_k u) r_k(T_k u) |det ∂T_k/∂u|.

Each draw then jumps to z = T_k u, with k chosen in proportion to its term. That z has the density p, and p̃ has the
integral of p, whatever the transports and the shares are. Good ones make p̃ nearly normal.

Where no transport fits, nothing says whose a point is, and the wrong peak's draws might never come there. So such
remote points are left whole to any peak that reaches them. Their probability counts twice if two do, which is the
better risk: a check can count remote draws, but not missing ones.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from zoo.findings import Finding, judge
from zoo.model import Model
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit
from zoo.posterior.flow import FLATTENING, fitted_flow, fitted_gaussian, takes_a_flow
from zoo.posterior.peaks import Peak
from zoo.posterior.program import FlatProgram
from zoo.posterior.transport import Transport

OTHER_DATA = "add data that tell the peaks apart"
_MOST_LOST, _BLOCKS, _BATCH = 0.005, 20, 1000
# The share of a normal distribution that counts as remote, and the share of remote draws that needs no remark.
_NORMAL_REMOTE, _FEW_REMOTE = 1e-4, 0.01


@dataclass(frozen=True)
class Layer:
    """One peak's T(u) = outer(inner(u)). `inner` is affine. It centres and scales what a flow has made of the peak."""

    outer: Transport
    inner: Transport

    @classmethod
    def of(cls, outer: Transport, width: float = 1.0) -> "Layer":
        return cls(outer, Transport.gaussian(0 * outer.centre, width * torch.ones_like(outer.centre).diag()))

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """z and log |det ∂z/∂u|."""
        z, volume = self.outer(self.inner(u)[0])
        return z, volume + (self.outer.log_volume() + self.inner.log_volume())

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """u and log |det ∂z/∂u|."""
        y, volume = self.outer.bounded_inverse(z)
        return self.inner.bounded_inverse(y)[0], volume + (self.outer.log_volume() + self.inner.log_volume())


@dataclass(frozen=True)
class Overlay:
    """r_k is in proportion to exp(log_weights[k]) times the density of T_k u, for standard normal u.

    Where the posterior has a `mirror`, each peak's image claims a share too. It gets no draws, since half of a run's
    draws are mirrored later.
    """

    layers: list[Layer]
    log_weights: Tensor
    mirror: Callable[[Tensor], Tensor] | None
    _remote: tuple[Tensor, Tensor] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_remote", self._remoteness())

    @classmethod
    def of(cls, density: Density, peaks: list[Peak], *, flow: bool = True) -> "Overlay":
        masses = density.centre.new_tensor([peak.log_mass for peak in peaks]).log_softmax(0)
        gaussians = cls([Layer.of(peak.gaussian()) for peak in peaks], masses, _mirror_of(density))
        if not (flow and takes_a_flow(density)):
            return gaussians
        flows = [
            fitted_flow(density, one.outer, target=partial(gaussians._without_others, density, k))
            for k, one in enumerate(gaussians.layers)
        ]
        rough = replace(gaussians, layers=[Layer.of(one, math.sqrt(FLATTENING)) for one in flows])
        inner = [fitted_gaussian(density, partial(rough._share_in_flow, density, k)) for k in range(len(flows))]
        return replace(rough, layers=list(map(Layer, flows, inner)))

    def _without_others(self, density: Density, peak: int, z: Tensor) -> Tensor:
        """log p (n,), with the other peaks cut off at a level that this one's flattened draws seldom fall to.

        So a flow does not spread over its neighbour, and still follows its own ridge wherever that leads.
        """
        depth = (density.dim / 2 + 2 * math.sqrt(density.dim) + 6) / FLATTENING
        claims, level = self._claims(z), self.log_weights[peak] - self.layers[peak].outer.log_volume() - depth
        share = claims[0, :, peak].logaddexp(level) - claims.logsumexp((0, 2)).logaddexp(level)
        return density.each(density.program.log_density, z) + share

    def _share_in_flow(self, density: Density, peak: int, y: Tensor) -> Tensor:
        """log p r_k (n,), in the coordinates y of that peak's flow."""
        z, volume = self.layers[peak].outer(y)
        return density.each(density.program.log_density, z) + volume + self._log_shares(z)[:, peak]

    def _images(self, z: Tensor) -> Tensor:
        return z[None] if self.mirror is None else torch.stack([z, self.mirror(z)])

    def _claims(self, z: Tensor) -> Tensor:
        images = self._images(z)
        inverses = (layer.inverse(images) for layer in self.layers)
        return torch.stack([-u.square().sum(-1) / 2 - volume for u, volume in inverses], -1) + self.log_weights

    def _remoteness(self) -> tuple[Tensor, Tensor]:
        """The log claim below which a point is remote, and the log of each peak's part (peaks,) in such a point.

        That is 1, or a half for a peak that is its own mirror image.
        """
        centres = torch.stack([layer(0 * layer.outer.centre)[0] for layer in self.layers])
        own = self._claims(centres).diagonal(dim1=1, dim2=2)
        return own[0].min() - float(chdtri(centres.shape[1], _NORMAL_REMOTE)) / 2, own.log_softmax(0)[0]

    def _log_shares(self, z: Tensor) -> Tensor:
        """log r (n, peaks) of z (n, dim)."""
        claims, (level, parts) = self._claims(z), self._remote
        return claims[0].logaddexp(level + parts) - claims.logsumexp((0, 2)).logaddexp(level)[:, None]

    def _claimed(self, z: Tensor) -> Tensor:
        """The shares (images, n, peaks) without the remote one, which is what they lack of 1."""
        claims = torch.cat([self._claims(some) for some in z.split(_BATCH)], 1)
        return (claims - claims.logsumexp((0, 2)).logaddexp(self._remote[0])[:, None]).exp()

    def remote_share(self, z: Tensor) -> float:
        """Of z (n, dim)."""
        return 1 - float(self._claimed(z).sum()) / len(z)

    def _terms(self, log_density: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        """The log of each of the terms (peaks,) of p̃(u)."""
        points, volumes = zip(*(layer(u) for layer in self.layers), strict=True)
        shares = self._log_shares(torch.stack(points)).diagonal() + math.log(2) * bool(self.mirror)
        return torch.stack([log_density(z) for z in points]) + torch.stack(volumes) + shares

    def pull_back(self, log_density: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
        """log p̃(u) for u (dim,)."""
        return self._terms(log_density, u).logsumexp(0)

    def inverse(self, z: Tensor) -> Tensor:
        """u (n, dim) of z (n, dim), through the peak or the image with the largest share."""
        chosen = self._claims(z).transpose(0, 1).flatten(1).argmax(1)
        return self._inverses(z).transpose(0, 1).flatten(1, 2)[torch.arange(len(z), device=z.device), chosen]

    def _inverses(self, z: Tensor) -> Tensor:
        """u (images, n, peaks, dim)."""
        images = self._images(z)
        return torch.stack([one.inverse(images)[0] for one in self.layers], 2)

    def jump(self, density: Density, fit: Fit) -> Fit:
        """Draws of z in place of those of u, each with the number of its "peak"."""
        u = fit.draws.flatten(0, 1)
        terms = density.each(partial(self._terms, density.program.log_density), u).nan_to_num(-math.inf)
        peaks = (terms - torch.empty_like(terms).exponential_().log()).argmax(1)
        z = torch.stack([one(u)[0] for one in self.layers])[peaks, torch.arange(len(u), device=u.device)]
        labels = peaks.view(fit.draws.shape[:2]).cpu().numpy()
        return replace(fit, draws=z.view_as(fit.draws), per_draw=fit.per_draw | {"peak": labels})

    def check(self, fit: Fit) -> Finding:
        """A share is lost if a peak claims it in a region that its own draws never reach. There are two signs.

        It claims draws whose u lies further out than any that was drawn. Or peak j claims more of the draws of peak k
        than k does of those of j, though both are the integral of p r_j r_k.
        """
        z, peaks = fit.draws.flatten(0, 1), fit.per_draw["peak"].ravel()
        shares = self._claimed(z).cpu().numpy()
        squares = torch.cat([self._inverses(some).square().sum(-1) for some in z.split(_BATCH)], 1).cpu().numpy()
        beyond = (shares * (squares > squares[0, np.arange(len(z)), peaks].max())).sum() / len(z)
        claimed = np.eye(len(self.layers))[peaks][:, :, None] * shares.sum(0)[:, None, :]
        blocks = np.array([one.mean(0) for one in np.array_split(claimed - claimed.mT, min(_BLOCKS, len(z)))])
        excess = np.abs(blocks.mean(0)) - 4 * blocks.std(0, ddof=1) / math.sqrt(len(blocks))
        lost, remote = max(beyond, excess.max()), 1 - shares.sum() / len(z)
        if lost <= _MOST_LOST and remote > _FEW_REMOTE:
            text = (
                f"The draws jump between {len(self.layers)} peaks, but {remote:.0%} of them lie in tails that the "
                "jumps do not fit. The peaks' probabilities may be off by about as much."
            )
            return Finding("Jumps", "caution", text)
        measured = (
            f"The draws jump between {len(self.layers)} peaks, and {lost:.1%} of the probability is seen to fall "
            f"between them (good up to {_MOST_LOST:.1%})."
        )
        return judge("Jumps", bool(lost <= _MOST_LOST), measured, f"Try another --seed, or {OTHER_DATA}.")

    def state(self) -> dict[str, Tensor]:
        return {"peak_weights": self.log_weights} | {
            f"peak{k}/{part}/{name}": values
            for k, layer in enumerate(self.layers)
            for part, transport in vars(layer).items()
            for name, values in transport.state().items()
        }

    @classmethod
    def from_state(cls, density: Density, state: Mapping[str, Tensor]) -> "Overlay | None":
        """None for a run that had one peak."""

        def stored(prefix: str) -> Transport:
            return Transport.from_state(
                {name.removeprefix(prefix): one for name, one in state.items() if prefix in name}
            )

        if (weights := state.get("peak_weights")) is None:
            return None
        layers = [Layer(stored(f"peak{k}/outer/"), stored(f"peak{k}/inner/")) for k in range(len(weights))]
        return cls(layers, weights, _mirror_of(density))


def _mirror_of(density: Density) -> Callable[[Tensor], Tensor] | None:
    if density.model.mirror(density.values(density.centre[None])) is None:
        return None
    return partial(_mirrored, density.model, density.program, density.batchable)


def _mirrored(model: Model, program: FlatProgram, batchable: bool, z: Tensor) -> Tensor:
    """(n, dim) → (n, dim). It holds no `Density`, which could not be sent to another process."""

    def image(one: Tensor) -> Tensor:
        sites = model.mirror({name: value[None] for name, value in program.values(one).items()})
        assert sites is not None
        return program.flatten({name: value[0] for name, value in sites.items()})

    return torch.vmap(image)(z) if batchable else torch.stack([image(one) for one in z])


@dataclass(frozen=True)
class Overlaid:
    """p̃, as particles take a density."""

    density: Density
    overlay: Overlay

    @property
    def dim(self) -> int:
        return self.density.dim

    def terms(self, u: Tensor) -> Tensor:
        value = self.density.each(partial(self.overlay.pull_back, self.density.program.log_density), u)
        return value.nan_to_num(-math.inf, -math.inf, -math.inf)[:, None]
