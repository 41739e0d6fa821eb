"""Finding where the posterior has its mass once there are waves, whose misfit has a local minimum every half wave.

These are the paper's two steps. The frequencies, which are smooth, choose candidates among all mirror images; the
waves then rank those, and Gauss-Newton steps climb from the best. All points are in the prior's unit cube.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.stats import qmc
from torch import Tensor

from zoo.progress import stage

from .forward import Forward
from .likelihood import Likelihood
from .specimen import Region

_SCREENED, _CANDIDATES, _MOST_CANDIDATES = 2**14, 900, 6000
# Candidates have one of so many diameters and depths, because each size costs as much as twenty positions.
_SIZES, _BLIND_SIZES = 9, np.array([[0.5, 0.7], [0.7, 0.7], [0.9, 0.7]])
_SHIFTED, _CLIMBED = 24, 8
_NEGLIGIBLE = 10.0
_STEP = 5e-4


@dataclass(frozen=True, eq=False)
class Summit:
    """A local maximum of the likelihood at `point` (4,), its logarithm `height`, and the `covariance` about it."""

    point: np.ndarray
    height: float
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.covariance)[1]) / 2


class Search:
    def __init__(self, region: Region, forward: Forward, likelihood: Likelihood) -> None:
        assert forward.waves
        self._region, self._forward, self._likelihood = region, forward, likelihood
        spans = self._defects(np.ones((1, 4)))[0, :2] - self._defects(np.zeros((1, 4)))[0, :2]
        self._wave = 2 * math.pi / forward.waves.wavenumber / spans.cpu().numpy()

    def _defects(self, points: np.ndarray) -> Tensor:
        return self._region.defect(self._forward.sound.new_tensor(points))

    def _heights(self, points: np.ndarray, *, waves: bool = True) -> np.ndarray:
        parts = [self._likelihood(self._forward.change(some, waves=waves)) for some in self._defects(points).split(256)]
        return torch.cat(parts).cpu().numpy()

    def _candidates(self) -> np.ndarray:
        """As many as it takes to cover, five to a wavelength, all positions that the frequencies allow."""
        spacing, sobol = self._wave / 5, qmc.Sobol(4, rng=0).random(_SCREENED)
        everywhere = min(math.ceil(len(_BLIND_SIZES) / spacing.prod()), _MOST_CANDIDATES)
        if not self._forward.frequencies:
            return np.column_stack([sobol[:everywhere, :2], np.resize(_BLIND_SIZES, (everywhere, 2))])
        points = self._region.fold(self._forward.sound.new_tensor(sobol))
        heights = self._heights(points.cpu().numpy(), waves=False)
        allowed = points.cpu().numpy()[heights > heights.max() - _NEGLIGIBLE]
        places = len(np.unique(allowed[:, :2] // spacing, axis=0)) * self._region.images
        count = int(np.clip(len(_BLIND_SIZES) * places, _CANDIDATES, _MOST_CANDIDATES)) // self._region.images
        # Where the frequencies say little, any of the points that they allow is as good as the best.
        best = points[np.argsort(-heights.clip(max=heights.max() - _NEGLIGIBLE), kind="stable")[:count].copy()]
        images = [self._region.image(best, torch.full_like(best[:, :1], index)) for index in range(self._region.images)]
        chosen = torch.cat(images).cpu().numpy()
        chosen[:, 2:] = (np.floor(chosen[:, 2:] * _SIZES) + 0.5) / _SIZES
        return chosen

    def _climb(self, start: np.ndarray, free: int, steps: int) -> Summit:
        """With only the first `free` coordinates moving."""

        def residuals(points: np.ndarray) -> np.ndarray:
            whole = np.hstack([points, np.tile(start[free:], (len(points), 1))])
            return self._likelihood.residuals(self._forward.change(self._defects(whole))).cpu().numpy()

        def jacobian(point: np.ndarray) -> np.ndarray:
            steps = np.where(point < 0.5, _STEP, -_STEP) * np.array([1, 1, 10, 10])[:free]
            values = residuals(np.vstack([point, point + np.diag(steps)]))
            return np.asarray((values[1:] - values[0]).T / steps)

        # From the origin, the first step is at most one unit of `scale`.
        origin, scale = start[:free], np.append(self._wave / 8, [0.1, 0.1])[:free]
        result = least_squares(
            lambda step: residuals(origin[None] + step)[0],
            np.zeros(free),
            lambda step: jacobian(origin + step),
            bounds=(-origin - 1e-9, 1 - origin + 1e-9),
            x_scale=scale,
            ftol=2e-4,
            max_nfev=steps,
        )
        point = np.append(origin + result.x, start[free:]).clip(0, 1)
        covariance = np.linalg.inv(result.jac.T @ result.jac + 12 * np.eye(free))  # 12 is the prior's precision
        return Summit(point, float(self._heights(point[None])[0]), covariance)

    def _apart(self, points: np.ndarray, heights: np.ndarray, count: int) -> list[int]:
        """The highest, leaving out any that is close to a higher one in both position and diameter."""
        chosen: list[int] = []
        for index in np.argsort(-heights):
            gaps = np.abs(points[chosen, :3] - points[index, :3]) / np.append(self._wave / 4, 1.5 / _SIZES)
            if len(chosen) < count and (gaps.max(1) > 1).all():
                chosen.append(index)
        return chosen

    def summits(self) -> list[Summit]:
        """Those with any mass to speak of, the heaviest first."""
        with stage("Searching the plate") as advance:
            points = self._candidates()
            points = points[np.lexsort(points.T[[3, 2]])]
            parts = []
            for some in np.array_split(points, 20):
                parts.append(self._heights(some))
                advance(0.03 * len(parts))
            shifted = [self._climb(points[i], 2, 5) for i in self._apart(points, np.concatenate(parts), _SHIFTED)]
            points, heights = np.array([one.point for one in shifted]), np.array([one.height for one in shifted])
            # A start of the wrong size finds only a part of what the waves have to give.
            gain = heights.max() - self._heights(points[[heights.argmax()]], waves=False)[0]
            starts = [
                i for i in self._apart(points, heights, _CLIMBED) if heights[i] > heights.max() - _NEGLIGIBLE - gain / 3
            ]
            found = []
            for index in starts or [int(heights.argmax())]:
                found.append(self._climb(points[index], 4, 12))
                advance(0.7 + 0.3 * len(found) / max(len(starts), 1))
        found.sort(key=lambda one: -one.log_mass)
        return [one for one in found if one.log_mass > found[0].log_mass - _NEGLIGIBLE / 2]
