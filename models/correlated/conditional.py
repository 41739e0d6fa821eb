"""The coefficients given the data, and the fields' standard deviations where they are all else that is unknown."""

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import Normal
from scipy.stats import qmc
from scipy.stats import t as student
from torch import Tensor

from zoo.numerics.optimise import maximise_tensor

# The proposals: as many as so many multiplications allow, from a t whose tails are wider than the posterior's.
_WORK, _FEWEST, _MOST, _FREEDOM = 2e10, 32, 2048, 5
_MOST_KEPT, _NUMBERS_AT_ONCE = 256, 2_000_000


class Conditional(NamedTuple):
    """ξ ~ N(0, I) given values = design ξ + N(0, I): its mean, the Cholesky factor of its precision, log p(values)."""

    mean: Tensor
    root: Tensor
    log_evidence: Tensor

    def at(self, standard: Tensor) -> Tensor:
        """The draws (n, terms) that deviate from the mean by `standard` (n, terms)."""
        return self.mean + torch.linalg.solve_triangular(self.root.T, standard.T, upper=True).T


def conditional(design: Tensor, values: Tensor) -> Conditional:
    """For `design` (rows, terms) and `values` (rows,), both in units of each row's noise."""
    identity = torch.eye(design.shape[1], dtype=design.dtype, device=design.device)
    root = torch.linalg.cholesky_ex(design.T @ design + identity).L
    half = torch.linalg.solve_triangular(root, (values @ design)[:, None], upper=False)
    mean = torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]
    misfit = (values - design @ mean).square().sum() + mean.square().sum() + len(values) * math.log(2 * math.pi)
    return Conditional(mean, root, -misfit / 2 - root.diagonal().log().sum())


class IntegratedSd:
    """values = sd[index] design ξ + N(0, I), with log sd (fields,) integrated over its `prior`.

    The rule is importance sampling on Sobol points about the peak, so it is the same in every run. It leaves equally
    likely values of sd, the most probable first. A standard normal `rank` picks one, so that the latent variables
    stay Gaussian though the fields are not. `effective` is how many independent points the rule is worth.
    """

    def __init__(self, design: Tensor, values: Tensor, index: Tensor, prior: Normal) -> None:
        # The data see only these directions of ξ, whatever the sd.
        self._seen = torch.linalg.qr(design.T).Q
        self._design, self._values, self._index = design @ self._seen, values, index

        def log_density(log_sd: Tensor) -> Tensor:
            return prior.log_prob(log_sd).sum() + self._given(log_sd.exp()).log_evidence

        peak = maximise_tensor(log_density, prior.mean)
        with torch.enable_grad():
            curvatures, axes = torch.linalg.eigh(-torch.autograd.functional.hessian(log_density, peak))
        widths = curvatures.clamp(min=float(prior.variance.max()) ** -1 / 2).rsqrt()
        power = int(math.log2(np.clip(_WORK / self._design.numel() / self._design.shape[1], _FEWEST, _MOST)))
        steps = student.ppf(qmc.Sobol(len(peak), rng=0).random_base2(power), _FREEDOM)
        points = peak + peak.new_tensor(steps) * widths @ axes.T
        chunk = max(1, _NUMBERS_AT_ONCE // self._design.numel())
        densities = torch.vmap(log_density, chunk_size=chunk)(points).nan_to_num(-math.inf, -math.inf, -math.inf)
        log_weights = densities - peak.new_tensor(student.logpdf(steps, _FREEDOM).sum(1)) + widths.log().sum()
        self.log_evidence = log_weights.logsumexp(0) - math.log(len(points))

        order = densities.argsort(descending=True)
        weights, count = log_weights[order].softmax(0), min(_MOST_KEPT, len(points))
        self.effective = float(1 / weights.square().sum())
        kept = torch.searchsorted(weights.cumsum(0), peak.new_tensor((np.arange(count) + 0.5) / count))
        self._sd = points[order[kept]].exp()
        self._sd[0] = peak.exp()

    def _given(self, sd: Tensor) -> Conditional:
        return conditional(sd.index_select(0, self._index)[:, None] * self._design, self._values)

    def _picked(self, rank: Tensor) -> Tensor:
        return ((rank[..., 0].abs() / math.sqrt(2)).erf() * len(self._sd)).long().clamp(max=len(self._sd) - 1)

    def sd(self, rank: Tensor) -> Tensor:
        """(draws, fields) for `rank` (draws, 1)."""
        return self._sd[self._picked(rank)]

    def coefficients(self, rank: Tensor, standard: Tensor) -> Tensor:
        """ξ (draws, terms), from its standardised deviations from its mean under each draw's sd."""
        picked, seen = self._picked(rank), standard @ self._seen
        found = torch.empty_like(seen)
        for one in picked.unique():
            found[picked == one] = self._given(self._sd[one]).at(seen[picked == one])
        return standard + (found - seen) @ self._seen.T
