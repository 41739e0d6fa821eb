"""A search of the whole prior for the constants that fit, before any pairing is known.

With an unknown pairing the posterior has many narrow peaks, and an optimiser ends on the nearest. So many starts take
turns to pair the modes and to fit the pairs (expectation-maximisation), while the misfit that they allow shrinks.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zoo.fem.reduction import ReducedModes

from ..structure import Structure
from .measured import Computed, Measured, Misfit
from .reference import Reference, log_hertz

_STEPS, _WIDEST, _NARROWING = 16, 0.06, 0.7
_LEVELS = np.linspace(-0.7, 0.7, 29)
_MOST_KEPT, _MOST_BEHIND = 6, 12.0
_ROUNDS, _MOST_DIRECTIONS = 3, 130


@dataclass(frozen=True)
class Solutions:
    """Distinct fits, the best first: θ (fits, size), the misfit η (fits,), and θ's precision (fits, size, size)."""

    theta: Tensor
    misfit: Tensor
    precision: Tensor

    def draws(self, count: int, size: int, widening: float) -> Tensor:
        """θ (count, size) about the fits, `widening` times as far as their posterior but within the prior. Further
        unknowns come from the prior."""
        draws = self.theta.new_tensor(np.random.default_rng(0).standard_normal((count, size)))
        known, unit = self.theta.shape[1], torch.eye(self.theta.shape[1], device=self.theta.device)
        roots = torch.linalg.cholesky(torch.linalg.inv(unit + (self.precision - unit) / widening**2))
        # Two draws in three are about the best.
        fit = np.where(np.arange(count) % 3 == 2, np.arange(count) // 3 % len(self.theta), 0)
        draws[:, :known] = self.theta[fit] + (roots[fit] @ draws[:, :known, None])[..., 0]
        return draws


class _Fitter:
    def __init__(
        self, structure: Structure, reduced: ReducedModes, measured: Measured, probes: csr_array | None
    ) -> None:
        self._structure, self._reduced, self._measured = structure, reduced, measured
        self._probes = None if probes is None else reduced.read(probes)
        self._exact = structure.centre.new_zeros(reduced.count)

    def _modes(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        values, vectors = self._reduced(self._structure.coefficients(theta))
        return values, vectors, None if self._probes is None else self._probes @ vectors

    def _misfit(self, frequency: Tensor) -> Misfit:
        return Misfit(frequency, *(torch.full_like(frequency, one) for one in (0.1, 0.03, 0.12)))

    def ranked(self, theta: Tensor, level_sd: float | None) -> Tensor:
        """The starts, the best first. The first unknown, if it is a level with that sd, is set by a scan."""
        values, _, shapes = self._modes(theta)
        shifts, scores = _LEVELS if level_sd else np.zeros(1), []
        for shift in shifts:
            computed = Computed(log_hertz(values) + shift, self._exact, shapes)
            scores.append(self._measured(computed, self._misfit(torch.full_like(theta[:, 0], 0.03))).log_likelihood)
        best, shift = torch.stack(scores).nan_to_num(-math.inf).max(0)
        if level_sd:
            theta = torch.cat([theta[:, :1] + 2 * theta.new_tensor(shifts)[shift, None] / level_sd, theta[:, 1:]], 1)
        return theta[(best - theta.square().sum(1) / 2).argsort(descending=True)]

    def _slopes(self, theta: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        """∂ ln F / ∂θ (fits, modes, size), from dλ = yᵀ (dK − λ dM) y."""
        slopes = []
        for step in 1e-5 * torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device):
            stiffness, mass = self._reduced.matrices(self._structure.coefficients(theta + step))
            quotient = (vectors * (stiffness @ vectors)).sum(-2) / (
                1 if mass is None else (vectors * (mass @ vectors)).sum(-2)
            )
            slopes.append((quotient / values).log() / 2e-5)
        return torch.stack(slopes, -1)

    def fitted(self, theta: Tensor) -> Solutions:
        misfit, unit = torch.full_like(theta[:, 0], _WIDEST), torch.eye(theta.shape[1], device=theta.device)
        for _ in range(_STEPS):
            values, vectors, shapes = self._modes(theta)
            pairing = self._measured(Computed(log_hertz(values), self._exact, shapes), self._misfit(misfit))
            pairs, slopes = pairing.frequencies.nan_to_num(), self._slopes(theta, values, vectors).nan_to_num()
            residuals = (self._measured.logs[:, None] - log_hertz(values)[:, None]).nan_to_num()
            weights = pairs / (self._measured.stated[:, None] + misfit[:, None, None] ** 2)
            precision = unit + slopes.mT @ (weights.sum(1)[..., None] * slopes)
            step = torch.linalg.solve(precision, ((weights * residuals).sum(1)[:, None] @ slopes)[:, 0] - theta)
            step = step / (step.abs().amax(1, keepdim=True) / 0.7).clamp(min=1)
            score = pairing.log_likelihood - (theta.square().sum(1) + precision.logdet()) / 2
            score = score - (misfit / 0.003).log().square() / 2
            left = (pairs * (residuals - (slopes @ step[..., None]).mT).square()).sum((1, 2))
            freedom = (pairs.sum((1, 2)) - theta.shape[1] + torch.linalg.inv(precision).diagonal(0, 1, 2).sum(1)).clamp(
                min=0
            )
            misfit = torch.maximum(((left + 0.002**2) / (freedom + 1)).sqrt(), _NARROWING * misfit).clamp(max=_WIDEST)
            theta = theta + step
        score, kept = score.nan_to_num(-math.inf), list[int]()
        for one in score.argsort(descending=True).tolist():
            apart = all((gap := theta[one] - theta[other]) @ precision[other] @ gap > 9 for other in kept)
            if not kept or (apart and len(kept) < _MOST_KEPT and score[one] > score.max() - _MOST_BEHIND):
                kept.append(one)
        return Solutions(theta[kept], misfit[kept], precision[kept])

    def contrast(self, first: Tensor, second: Tensor) -> float:
        """How far the stiffness at one θ is from a multiple of that at the other: the ratio of its extreme factors."""
        rigid = self._reduced.source.rigid
        matrices = [
            self._reduced.matrices(self._structure.coefficients(one))[0][rigid:, rigid:] for one in (first, second)
        ]
        factors = scipy.linalg.eigvalsh(*(one.cpu().numpy() for one in matrices))
        return float(factors[-1] / factors[0])


def search(
    structure: Structure, reference: Reference, measured: Measured, probes: csr_array | None, level_sd: float | None
) -> tuple[Solutions, Reference]:
    """The fits, and a reference near the best. The basis is less exact far from its reference, so that follows."""
    count, rng = len(reference.values), np.random.default_rng(0)
    others = structure.size - bool(level_sd)
    # Numbers or shapes leave little doubt about the pairing.
    tried, starts = (
        (min(1 + 40 * others**2, 400), min(2 + 10 * others, 40))
        if len(measured.listed)
        else (min(1 + 6 * others, 40), 1 + min(2 * others, 8))
    )
    prior = structure.centre.new_tensor(rng.standard_normal((tried, structure.size)))
    prior[0], prior[:, : bool(level_sd)] = 0, 0
    found = prior[:0]
    for _ in range(_ROUNDS):
        varied = structure.centre.new_tensor(
            rng.standard_normal((min(count * others + 4, _MOST_DIRECTIONS), structure.size))
        )
        basis = reference.basis(structure, count, reference.theta + varied / 2)
        reduced = ReducedModes.of(structure.system, basis, len(basis.mass), count, structure.device, static=False)
        fitter = _Fitter(structure, reduced, measured, probes)
        solutions = fitter.fitted(torch.cat([found, fitter.ranked(prior, level_sd)[:starts]]))
        found = solutions.theta
        if fitter.contrast(found[0], reference.theta) < 1.6:
            break
        reference = Reference.at(structure, found[0], count)
    return solutions, reference
