"""Finding where the posterior has its mass once there are waves, whose misfit has a local minimum every half wave.

These are the paper's two steps. The frequencies, which are smooth, choose candidates among all mirror images; the
waves then rank those, and Gauss-Newton steps start from the best. All points are in the prior's unit cube.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from zoo.numerics.optimise import bounded_least_squares
from zoo.progress import stage

from .forward import Forward
from .likelihood import Likelihood
from .specimen import Region

_SCREENED, _CANDIDATES, _MOST_CANDIDATES = 2**14, 900, 6000
# Candidates have one of so many diameters and depths, because each size costs as much as twenty positions.
_SIZES, _BLIND_SIZES = 9, np.array([[0.5, 0.7], [0.7, 0.7], [0.9, 0.7]])
_SHIFTED, _MAXIMISED = 24, 8
_NEGLIGIBLE = 10.0
_STEP = 5e-4


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of the likelihood at `point` (4,), its `log_likelihood`, and the `covariance` about it."""

    point: np.ndarray
    log_likelihood: float
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.log_likelihood + float(np.linalg.slogdet(self.covariance)[1]) / 2


class Search:
    def __init__(self, region: Region, forward: Forward, likelihood: Likelihood) -> None:
        assert forward.waves
        self._region, self._forward, self._likelihood = region, forward, likelihood
        spans = self._defects(np.ones((1, 4)))[0, :2] - self._defects(np.zeros((1, 4)))[0, :2]
        self._wave = 2 * math.pi / forward.waves.wavenumber / spans.cpu().numpy()

    def _defects(self, points: np.ndarray) -> Tensor:
        return self._region.defect(self._forward.intact.new_tensor(points))

    def _log_likelihoods(self, points: np.ndarray, *, waves: bool = True) -> np.ndarray:
        parts = [self._likelihood(self._forward.change(some, waves=waves)) for some in self._defects(points).split(256)]
        return torch.cat(parts).cpu().numpy()

    def _candidates(self) -> np.ndarray:
        """As many as it takes to cover, five to a wavelength, all positions that the frequencies allow."""
        spacing, sobol = self._wave / 5, qmc.Sobol(4, rng=0).random(_SCREENED)
        everywhere = min(math.ceil(len(_BLIND_SIZES) / spacing.prod()), _MOST_CANDIDATES)
        if not self._forward.frequencies:
            return np.column_stack([sobol[:everywhere, :2], np.resize(_BLIND_SIZES, (everywhere, 2))])
        points = self._region.fold(self._forward.intact.new_tensor(sobol))
        log_likelihoods = self._log_likelihoods(points.cpu().numpy(), waves=False)
        allowed = points.cpu().numpy()[log_likelihoods > log_likelihoods.max() - _NEGLIGIBLE]
        positions = len(np.unique(allowed[:, :2] // spacing, axis=0)) * self._region.images
        count = int(np.clip(len(_BLIND_SIZES) * positions, _CANDIDATES, _MOST_CANDIDATES)) // self._region.images
        # Where the frequencies say little, any of the points that they allow is as good as the best.
        best = points[
            np.argsort(-log_likelihoods.clip(max=log_likelihoods.max() - _NEGLIGIBLE), kind="stable")[:count].copy()
        ]
        images = [self._region.image(best, torch.full_like(best[:, :1], index)) for index in range(self._region.images)]
        chosen = torch.cat(images).cpu().numpy()
        chosen[:, 2:] = (np.floor(chosen[:, 2:] * _SIZES) + 0.5) / _SIZES
        return chosen

    def _maximise(self, start: np.ndarray, free: int, steps: int) -> Peak:
        """With only the first `free` coordinates moving."""

        def residuals(points: np.ndarray) -> np.ndarray:
            whole = np.hstack([points, np.tile(start[free:], (len(points), 1))])
            return self._likelihood.residuals(self._forward.change(self._defects(whole))).cpu().numpy()

        found, jacobian = bounded_least_squares(
            residuals,
            start[:free],
            scale=np.append(self._wave / 8, [0.1, 0.1])[:free],
            differences=_STEP * np.array([1, 1, 10, 10])[:free],
            steps=steps,
            tolerance=2e-4,
        )
        point = np.append(found, start[free:])
        covariance = np.linalg.inv(jacobian.T @ jacobian + 12 * np.eye(free))  # 12 is the prior's precision
        return Peak(point, float(self._log_likelihoods(point[None])[0]), covariance)

    def _apart(self, points: np.ndarray, log_likelihoods: np.ndarray, count: int) -> list[int]:
        """The highest, leaving out any that is close to a higher one in both position and diameter."""
        chosen: list[int] = []
        for index in np.argsort(-log_likelihoods):
            gaps = np.abs(points[chosen, :3] - points[index, :3]) / np.append(self._wave / 4, 1.5 / _SIZES)
            if len(chosen) < count and (gaps.max(1) > 1).all():
                chosen.append(index)
        return chosen

    def peaks(self) -> list[Peak]:
        """Those with any mass to speak of, the heaviest first."""
        with stage("Searching the plate") as advance:
            points = self._candidates()
            points = points[np.lexsort(points.T[[3, 2]])]
            parts = []
            for some in np.array_split(points, 20):
                parts.append(self._log_likelihoods(some))
                advance(0.03 * len(parts))
            shifted = [self._maximise(points[i], 2, 5) for i in self._apart(points, np.concatenate(parts), _SHIFTED)]
            points, log_likelihoods = (
                np.array([one.point for one in shifted]),
                np.array([one.log_likelihood for one in shifted]),
            )
            # A start of the wrong size finds only a part of what the waves have to give.
            gain = log_likelihoods.max() - self._log_likelihoods(points[[log_likelihoods.argmax()]], waves=False)[0]
            starts = [
                i
                for i in self._apart(points, log_likelihoods, _MAXIMISED)
                if log_likelihoods[i] > log_likelihoods.max() - _NEGLIGIBLE - gain / 3
            ]
            found = []
            for index in starts or [int(log_likelihoods.argmax())]:
                found.append(self._maximise(points[index], 4, 12))
                advance(0.7 + 0.3 * len(found) / max(len(starts), 1))
        found.sort(key=lambda one: -one.log_mass)
        return [one for one in found if one.log_mass > found[0].log_mass - _NEGLIGIBLE / 2]
