"""The stochastic model of a log's shape: Gaussian fields, trends, and branches that arrive one after another."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from zoo.model import Draws

from .cards import FIELD_OF_SHAPE, FIELDS, SpruceSettings
from .morphology import Log

STATISTICS = (
    "taper",
    "taper_sd",
    "spiral_grain",
    "spiral_grain_sd",
    *(f"{field}_{part}" for field in FIELDS for part in ("sd", "length")),
    "branch_spacing",
    "branch_spacing_sd",
    "branch_weight",
    "branch_weight_sd",
    "branch_width",
)
Shapes = Callable[[Draws, Tensor], Tensor]
"""From draws and positions x (points,) to the shape parameters (draws, 5, points) of one random log for each draw."""

# The kernel and its spectrum fall to 4e-6 at this many length scales.
_TAIL = 5.0
_POINTS_A_LENGTH, _FEWEST_POINTS, _MOST_POINTS = 16, 101, 8001


def species(settings: SpruceSettings, count: int, device: torch.device) -> dict[str, Tensor]:
    """The settings' statistics, as that many equal draws."""
    return {
        name: torch.full((count,), getattr(settings, name), dtype=torch.float64, device=device) for name in STATISTICS
    }


def log_moments(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of a log-normal variable's logarithm."""
    variance = (sd / mean).square().log1p()
    return mean.log() - variance / 2, variance.sqrt()


def _log_normal(statistics: Draws, name: str, count: int) -> Tensor:
    centre, spread = log_moments(statistics[name][:, None], statistics[f"{name}_sd"][:, None])
    return (centre + spread * torch.randn_like(centre.expand(-1, count))).exp()


def gaussian_fields(sd: Tensor, length: Tensor, x: Tensor) -> Tensor:
    """(draws, points) with the covariance sd² exp(−r² / 2 length²), as a Fourier series with Gaussian coefficients."""
    step = 2 * math.pi / (x.max() - x.min() + _TAIL * length[:, None])
    frequencies = step * torch.arange(math.ceil(float((_TAIL / length[:, None] / step).max())) + 1, device=x.device)
    power = (-((frequencies * length[:, None]) ** 2) / 2).exp()
    power[:, 0] /= 2
    coefficients = torch.complex(torch.randn_like(power), torch.randn_like(power))
    coefficients *= sd[:, None] * (power / power.sum(1, keepdim=True)).sqrt()
    turn, total = torch.polar(torch.ones_like(step), step * x), coefficients[:, -1:]
    for column in coefficients.flip(1).T[1:]:
        total = total * turn + column[:, None]
    return total.real


def swelling(distance: Tensor, width: Tensor | float, reach: float) -> Tensor:
    """The stretch that a branch of weight 1 adds at a `distance` in m: the logit-normal density of equation (22)."""
    position = (distance / reach + 0.5).clamp(1e-9, 1 - 1e-9)
    return (-((position.logit() / width) ** 2) / 2).exp() / (width * math.sqrt(2 * math.pi) * position * (1 - position))


def arrivals(statistics: Draws, start: float, end: float) -> tuple[Tensor, Tensor]:
    """The positions and weights (draws, branches) of a stationary renewal process, from before `start` to beyond `end`.

    The gap that holds `start` is drawn in proportion to its length, which multiplies a log-normal by exp(σ²).
    """
    spacing = statistics["branch_spacing"][:, None]
    first = _log_normal(statistics, "branch_spacing", 1) * (
        1 + (statistics["branch_spacing_sd"][:, None] / spacing) ** 2
    )
    positions = start - torch.rand_like(first) * first + torch.cat([torch.zeros_like(first), first], 1)
    while positions[:, -1].min() < end:
        positions = torch.cat(
            [positions, positions[:, -1:] + _log_normal(statistics, "branch_spacing", 8).cumsum(1)], 1
        )
    return positions, _log_normal(statistics, "branch_weight", positions.shape[1])


def trends(settings: SpruceSettings, taper: Tensor, spiral_grain: Tensor) -> Tensor:
    """The slopes (..., 5) of the shape parameters, in 1/m. A twist α' turns the bark's fibres by atan(α' D / 2)."""
    level, narrowing = torch.zeros_like(taper), -taper / settings.diameter
    return torch.stack([level, level, narrowing, narrowing, 2 * spiral_grain.tan() / settings.diameter], -1)


def grow(
    settings: SpruceSettings, statistics: Draws, slopes: Tensor, positions: Tensor, weights: Tensor, x: Tensor
) -> Tensor:
    """Shape parameters (draws, 5, points) with new fields, the given `slopes` (draws, 5) and the given branches.

    At the top of the log the trends give a stretch of 1, and at its butt a rotation of 0.
    """
    names = [FIELDS[field] for field in FIELD_OF_SHAPE]
    shapes = torch.stack([gaussian_fields(statistics[f"{one}_sd"], statistics[f"{one}_length"], x) for one in names], 1)
    shapes += slopes[..., None] * x
    shapes[:, 2:4] += 1 - slopes[:, 2:4, None] * settings.length
    for position, weight in zip(positions.T[..., None], weights.T[..., None], strict=True):
        shapes[:, 2:4] += (weight * swelling(x - position, statistics["branch_width"][:, None], settings.branch_reach))[
            :, None
        ]
    return shapes


def draw_trends(statistics: Draws) -> tuple[Tensor, Tensor]:
    """The taper and spiral grain angle (draws,) of a new log."""
    mean, sd = statistics["spiral_grain"], statistics["spiral_grain_sd"]
    return _log_normal(statistics, "taper", 1)[:, 0], mean + sd * torch.randn_like(sd)


def draw_branches(settings: SpruceSettings, statistics: Draws) -> tuple[Tensor, Tensor]:
    """Those of a new log, with all that reach it from beyond its ends."""
    return arrivals(statistics, -settings.branch_reach / 2, settings.length + settings.branch_reach / 2)


def new_shapes(settings: SpruceSettings, statistics: Draws, x: Tensor) -> Tensor:
    """The `Shapes` of logs that nobody has measured."""
    slopes = trends(settings, *draw_trends(statistics))
    return grow(settings, statistics, slopes, *draw_branches(settings, statistics), x)


def shortest_length(statistics: Draws) -> float:
    """The smallest of the fields' median length scales, which a mesh must resolve."""
    return min(float(statistics[f"{field}_length"].median()) for field in FIELDS)


def grid(statistics: Draws, start: float, end: float) -> Tensor:
    """Positions close enough for a `Log` to take its slopes from differences."""
    count = math.ceil(_POINTS_A_LENGTH * (end - start) / shortest_length(statistics)) + 1
    return statistics["taper"].new_tensor(np.linspace(start, end, np.clip(count, _FEWEST_POINTS, _MOST_POINTS)))


def draw_logs(shapes: Shapes, draws: Draws, start: float, end: float) -> list[Log]:
    """One for each draw, between two positions."""
    x = grid(draws, start, end)
    return [Log(x, one) for one in shapes(draws, x)]


def bow_heights(offsets: Tensor, length: float) -> Tensor:
    """The largest distance of evenly spaced `offsets` (..., points) from their chord, over the length."""
    along = torch.linspace(0, 1, offsets.shape[-1], dtype=offsets.dtype, device=offsets.device)
    return (offsets - torch.lerp(offsets[..., :1], offsets[..., -1:], along)).abs().amax(-1) / length


@cache
def _unit_bow() -> CubicSpline:
    """log (mean, sd) of the bow height of a field with sd 1 on a length of 1, against log h. By quasi-Monte Carlo."""
    x, lengths = np.linspace(0, 1, 81), np.geomspace(0.02, 20, 13)
    normal = ndtri(qmc.Sobol(len(x), rng=0).random(4096))
    moments = []
    for length in lengths:
        values, vectors = np.linalg.eigh(np.exp(-(((x - x[:, None]) / length) ** 2) / 2))
        heights = bow_heights(torch.from_numpy(normal @ (vectors * np.sqrt(values.clip(0)))[:, ::-1].T), 1.0)
        moments.append([float(heights.mean()), float(heights.std())])
    return CubicSpline(np.log(lengths), np.log(moments))


def bow_moments(statistics: Draws, length: float) -> Tensor:
    """The mean and sd (draws, 2) of the bow height in one plane. Beyond the table, both follow a power of h."""
    spline, scale = _unit_bow(), (statistics["pith_length"] / length).log().cpu().numpy()
    inside = scale.clip(spline.x[0], spline.x[-1])
    unit = np.exp(spline(inside) + spline(inside, 1) * (scale - inside)[:, None])
    return statistics["pith_sd"][:, None] / length * statistics["pith_sd"].new_tensor(unit)
