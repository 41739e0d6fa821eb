"""One log's rings and fibres, from its shape parameters. x runs along the log, where the paper has z."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .cards import SpruceSettings

# The position of a ring's densest wood: the crest of the paper's sin(2π δ / T).
_CREST = 0.25


@dataclass(frozen=True)
class Grain:
    """At some points: `radius` δ (...) in m of the unstretched log, its `gradient` (..., 3) and the unit `fibre`."""

    radius: Tensor
    gradient: Tensor
    fibre: Tensor


@dataclass(frozen=True)
class Log:
    """`shapes` (5, points) are the pith's offsets Δ, the stretches ζ and the rotation α at evenly spaced `x`.

    The fibre through the point P of the unstretched section is the curve p(x) = Δ(x) + diag ζ(x) R(α(x)) P. It keeps
    its δ = |P|, so it lies in its ring.
    """

    x: Tensor
    shapes: Tensor

    def at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The shape parameters and their slopes, each (..., 5)."""
        step = float(self.x[1] - self.x[0])
        table = torch.cat([self.shapes, torch.gradient(self.shapes, spacing=step, dim=1, edge_order=2)[0]]).T
        position = (x - self.x[0]) / step
        left = position.floor().clamp(0, len(self.x) - 2).long()
        both = torch.lerp(table[left], table[left + 1], (position - left)[..., None])
        return both[..., :5], both[..., 5:]

    def grain(self, points: Tensor) -> Grain:
        """At `points` (..., 3)."""
        shapes, slopes = self.at(points[..., 0])
        stretch = shapes[..., 2:4]
        section = (points[..., 1:] - shapes[..., :2]) / stretch
        # The pith itself has no radial direction, so it is given that of y.
        section = section + section.new_tensor([1e-12, 0])
        radius = section.norm(dim=-1)
        turned = section.flip(-1) * section.new_tensor([-1, 1])
        drift = slopes[..., :2] + slopes[..., 2:4] * section + slopes[..., 4:] * stretch * turned
        outward = section / stretch / radius[..., None]
        gradient = torch.cat([-(outward * drift).sum(-1, keepdim=True), outward], -1)
        fibre = torch.cat([torch.ones_like(radius)[..., None], drift], -1)
        return Grain(radius, gradient, fibre / fibre.norm(dim=-1, keepdim=True))


def latewood(settings: SpruceSettings, grain: Grain, sizes: Tensor) -> Tensor:
    """Its share (...) of boxes with the edges `sizes` (..., 3) around the grain's points.

    The share is exact along the edge that crosses most rings, so no mesh can miss a thin layer. Four such lines
    sample the other two edges.
    """
    share = settings.latewood_width / settings.ring_width
    spans = (grain.gradient * sizes).abs() / settings.ring_width
    widest = spans.amax(-1, keepdim=True).clamp(min=1e-6)
    others = (spans.square().sum(-1, keepdim=True) - widest.square()).clamp(min=0).sqrt()
    lines = others * spans.new_tensor([-3, -1, 1, 3]) / 8
    rings = grain.radius[..., None] / settings.ring_width - _CREST + share / 2 + lines

    def passed(count: Tensor) -> Tensor:
        return share * count.floor() + (count - count.floor()).clamp(max=share)

    return ((passed(rings + widest / 2) - passed(rings - widest / 2)) / widest).mean(-1)
