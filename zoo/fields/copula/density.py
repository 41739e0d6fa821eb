"""The Gaussian copula of coregionalised fields on independent specimens."""

from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor

from zoo.fields.copula.derivatives import with_derivatives
from zoo.fields.copula.layouts import Grid, Scattered, Sites
from zoo.fields.coregional import Coregionalisation, CoregionalKernel
from zoo.fields.kernels import gram

_NUMBERS_AT_ONCE = 1_000_000


class GaussianCopula:
    """The scores z (rows,) at `sites` are N(0, Σ), where Σ has a block a specimen and a unit diagonal."""

    def __init__(self, kernel: str, sites: Sites, layout: Grid | Scattered, device: torch.device) -> None:
        # Every evaluation gives the kernel its own mixture.
        self._kernel, self._layout = CoregionalKernel(kernel, Coregionalisation(torch.zeros(0, device=device))), layout
        layout.prepare(device)
        self._specimen = torch.as_tensor(sites.specimen, device=device)
        self._inputs = kernel_inputs(sites, device)

    def log_density(self, mixture: Coregionalisation, scores: Tensor) -> Tensor:
        """log c = −(log det Σ + zᵀ (Σ⁻¹ − I) z) / 2, differentiable once in the mixture and the scores."""
        parts = mixture.parts()

        def evaluate(z: Tensor, *values: Tensor, derivatives: bool) -> tuple[Tensor, ...]:
            kernel = self._kernel.given(Coregionalisation(**dict(zip(parts, values, strict=True))))
            solution = self._layout.solve(kernel, z)
            by_scores = z - solution.weights
            value = (z @ by_scores - solution.log_determinant) / 2
            return (value, by_scores, *map(solution.gradient().__getitem__, parts)) if derivatives else (value,)

        return with_derivatives(evaluate, scores, *parts.values())

    def left_out(self, mixture: Coregionalisation, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and sd (rows,) of each score, given all the others."""
        solution = self._layout.solve(self._kernel.given(mixture), scores)
        diagonal = solution.diagonal()
        return scores - solution.weights / diagonal, diagonal.rsqrt()

    def moments(self, mixture: Coregionalisation, scores: Tensor, at: Sites) -> tuple[Tensor, Tensor]:
        """The mean and sd (rows,) of new scores, with a nugget of their own. An unknown specimen is a new one."""
        kernel, inputs = self._kernel.given(mixture), kernel_inputs(at, scores.device)
        solution = cache(partial(self._layout.solve, kernel, scores))
        mean, variance = scores.new_zeros(len(inputs)), scores.new_ones(len(inputs))
        for wanted, known in self._by_specimen(at):
            for rows, across in self._covariances(kernel, known, wanted, inputs):
                gain = solution().solve(known, across)
                mean[rows], variance[rows] = scores[known] @ gain, 1 - (across * gain).sum(0)
        return mean, variance.maximum(mixture.nugget[inputs[:, -1].long()]).sqrt()

    def sample(self, mixture: Coregionalisation, scores: Tensor, at: Sites, count: int) -> Tensor:
        """(count, rows): joint draws of the same. A draw from the prior is corrected by kriging its misfit."""
        kernel, inputs = self._kernel.given(mixture), kernel_inputs(at, scores.device)
        solution = cache(partial(self._layout.solve, kernel, scores))
        result = scores.new_empty(count, len(inputs))
        for wanted, known in self._by_specimen(at):
            prior = kernel.sample(torch.cat([self._inputs[known], inputs[wanted]]), count)
            result[:, wanted] = prior[:, len(known) :]
            if len(known):
                weights = solution().solve(known, (scores[known] - prior[:, : len(known)]).T)
                for rows, across in self._covariances(kernel, known, wanted, inputs):
                    result[:, rows] += weights.T @ across
        return result

    def _covariances(
        self, kernel: CoregionalKernel, known: Tensor, wanted: Tensor, inputs: Tensor
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Parts of `wanted`, each with its covariance (known, part) with the measured rows, if there are any."""
        if len(known):
            for rows in wanted.split(max(1, _NUMBERS_AT_ONCE // len(known))):
                yield rows, gram(kernel, self._inputs[known], inputs[rows])

    def _by_specimen(self, at: Sites) -> list[tuple[Tensor, Tensor]]:
        """For each specimen its rows of `at`, and its measured rows."""
        wanted = torch.as_tensor(at.specimen, device=self._specimen.device)
        return [((wanted == one).nonzero()[:, 0], (self._specimen == one).nonzero()[:, 0]) for one in wanted.unique()]


def kernel_inputs(sites: Sites, device: torch.device) -> Tensor:
    """(rows, d + 1), as `CoregionalKernel` takes them."""
    columns = [torch.tensor(one, dtype=torch.float64, device=device) for one in (sites.points, sites.property[:, None])]
    return torch.cat(columns, 1)
