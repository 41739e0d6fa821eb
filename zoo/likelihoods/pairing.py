"""Which computed mode each measured one is. The pairing is unknown, so it is summed over.

Frequencies are compared by their logarithms, so every standard deviation here is relative.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from zoo.likelihoods.correlated import patches
from zoo.likelihoods.noise import HeavyTails

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Products of this many matches cannot overflow.
_STRETCH = 16
_CANDIDATES = 3
_MOST_PATCHES = 64


def log_matches(measured: Tensor, computed: Tensor, variance: Tensor) -> Tensor:
    """log N(ln f_i; ln F_j, variance) (..., measured, computed), from ln f (measured,) and ln F (..., computed)."""
    return -0.5 * ((measured[:, None] - computed[..., None, :]).square() / variance + variance.log()) - _LOG_ROOT_TWO_PI


class PeakList:
    """Frequencies without numbers, in ascending order. Each mode is missed with the probability m, and spurious peaks
    come at random, s of them on a unit of ln f. The others keep their order, so with the last paired mode j*

        p(list) = Σ_pairings  m^(j* − paired) s^(unpaired) Π (1 − m) N(ln f_i; ln F_j, σ²).

    The sum takes one pass over the list (as in Needleman and Wunsch 1970, with sums for maxima).
    """

    def __init__(self, log_frequencies: np.ndarray) -> None:
        self._count = len(log_frequencies)
        self._log_spurious = math.log(max(0.02 * self._count, 0.05) / max(np.ptp(log_frequencies), 0.5))

    def __call__(self, matches: Tensor, missed: Tensor) -> tuple[Tensor, Tensor]:
        """log p(list) (...), and the probability (..., measured, computed) of each pair, which has no gradient.

        matches: from `log_matches`. missed: m (...).
        """
        scores = matches + ((-missed).log1p() - self._log_spurious)[..., None, None]
        pairs, skipped, total = self._sum(scores.detach(), missed.detach())
        # The gradient of the logarithm of a sum is the mean of its terms' own, which spares autograd the pass.
        expected = (pairs * scores).sum((-2, -1)) + skipped * missed.log()
        return total + self._count * self._log_spurious + (expected - expected.detach()), pairs

    @staticmethod
    def _sum(scores: Tensor, missed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs' probabilities, the mean number of missed modes, and the logarithm of the sum.

        Before a row, `reach` is the sum over all pairings so far that could go on with each mode. The pass from the
        other end has the same form, so the two run as one batch.
        """
        index = torch.arange(scores.shape[-1], dtype=scores.dtype, device=scores.device)
        gaps, scores = index - index[:, None] - 1, scores.clamp(-100, 20)
        onward = (gaps.clamp(min=0) * missed.log()[..., None, None]).clamp(min=-100).exp() * (gaps >= 0)
        first = (index * missed.log()[..., None]).clamp(min=-100).exp()
        reach = torch.stack([first, torch.ones_like(first)], -2)
        scale, reaches, scales = torch.zeros_like(reach[..., :1]), [], []
        for row, weights in enumerate(torch.stack([scores, scores.flip(-2, -1)], -2).exp().unbind(-3), 1):
            reaches.append(reach)
            scales.append(scale)
            reach = reach + (weights * reach) @ onward
            if row % _STRETCH == 0:
                largest = reach.amax(-1, keepdim=True)
                reach, scale = reach / largest, scale + largest.log()
        before, after = (torch.stack(reaches, -3).log() + torch.stack(scales, -3)).unbind(-2)
        last = before + scores
        total = torch.nn.functional.softplus(last.logsumexp((-2, -1), keepdim=True))
        pairs = (last + after.flip(-2, -1) - total).exp()
        return pairs, ((last - total).exp() * (index + 1) - pairs).sum((-2, -1)), total[..., 0, 0]


@dataclass(frozen=True)
class ShapeFit:
    """Each measured shape against a few `candidates` (..., shapes, candidates) among the computed modes.

    amplitudes: (..., shapes, candidates, modes), the most probable mixture of the computed shapes.
    scale: the factor on the shape's noise that its misfit suggests.
    """

    candidates: Tensor
    log_likelihood: Tensor
    amplitudes: Tensor
    scale: Tensor


class ScanErrors:
    """Errors of a scanned shape that are alike over a length ℓ, as B a with a standard normal a for each of a few
    patches (a process convolution, Higdon 2002). Each row of B has a norm of 1 and falls as exp(−2 r²/ℓ²) with the
    distance to a patch, so B Bᵀ is near exp(−r²/ℓ²). The cost is linear in the sensors.

    points: (sensors, 3). directions: (sensors,), as "x" or "-z". The errors along different axes are independent.
    """

    def __init__(self, points: np.ndarray, directions: np.ndarray, device: torch.device) -> None:
        self.size = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        axes, squares, signs = np.array([one[-1] for one in directions]), [], []
        for axis in np.unique(axes):
            own = axes == axis
            patch = patches(points[own], math.ceil(own.sum() * min(_MOST_PATCHES / len(points), 0.5)))
            centres = np.column_stack([np.bincount(patch, one) / np.bincount(patch) for one in points[own].T])
            squares.append(cdist(points, centres, "sqeuclidean"))
            signs.append(np.outer(own * np.where(directions == axis, 1.0, -1.0), np.ones(len(centres))))
        self._squares, self._signs = (torch.as_tensor(np.hstack(one), device=device) for one in (squares, signs))
        self._others, self.patches = -1e30 * (1 - self._signs.abs()), self._signs.shape[1]

    def __call__(self, length: Tensor) -> Tensor:
        """B (..., sensors, patches), for ℓ (...)."""
        shares = (self._others - 4 * self._squares / length[..., None, None].square()).log_softmax(-1)
        return self._signs * (shares / 2).clamp(min=-30).exp()


class MeasuredShapes:
    """`values` y (shapes, sensors) with a root mean square of 1 over the sensors that are `used`, and 0 at the others.

    An error of relative size w in the model mixes mode k into mode j by about w over their gap. So, as mode j,

        y = Σ_k a_k φ_k + noise,   a_k ~ N(0, τ² w² / (w² + (ln F_j − ln F_k)²) + ρ² τ_k²),

    where τ gives y its size. That is smooth where modes cross, and takes any mixture of a repeated pair. The leak ρ
    stands for errors that are smooth over the sensors, which would otherwise count as many independent facts; τ_k gives
    mode k the size of y. The amplitudes are integrated out, and so is a factor on each shape's noise, so that one poor
    shape does not pull the others.
    """

    def __init__(self, values: Tensor, used: Tensor) -> None:
        self._values, self._used, self._counts = values, used, used.sum(-1, keepdim=True)
        tails = [HeavyTails(float(count)) for count in self._counts[:, 0]]
        self._freedom = tails[0].freedom
        self._constant = values.new_tensor([[one.log_normaliser - one.count * _LOG_ROOT_TWO_PI] for one in tails])

    def assurance(self, shapes: Tensor) -> Tensor:
        """The modal assurance criterion (..., shapes, modes) with computed `shapes` (..., sensors, modes)."""
        return (self._values @ shapes).square() / (self._counts * (self._used @ shapes.square()) + 1e-300)

    def __call__(
        self,
        shapes: Tensor,
        computed: Tensor,
        width: Tensor,
        leak: Tensor,
        variance: Tensor,
        hints: Tensor,
        errors: Tensor | None = None,
    ) -> ShapeFit:
        """computed: ln F (..., modes). width: w (...). leak: ρ (...).

        variance: (..., shapes, sensors), of the noise.
        hints: (..., shapes, modes), the log probability of each pair from all else that is known.
        errors: B (..., sensors, patches), which adds B Bᵀ to the covariance of each shape's noise.
        """
        mixing = 1 / (1 + ((computed[..., :, None] - computed[..., None, :]) / width[..., None, None]).square())
        sizes = (self._used / self._counts) @ shapes.square()
        misfit = (1 - self.assurance(shapes.detach()) @ mixing.detach()).clamp(min=0.02)
        promise = hints.detach() - self._counts / 2 * misfit.log()
        candidates = promise.topk(min(_CANDIDATES, shapes.shape[-1]), -1).indices
        chosen = (candidates[..., None] == torch.arange(shapes.shape[-1], device=shapes.device)).to(shapes.dtype)
        shares = (chosen.flatten(-3, -2) @ mixing).view_as(chosen)
        size = (shares * sizes[..., None, :]).sum(-1, keepdim=True) + 1e-300
        own = sizes @ mixing + 0.01 * sizes.mean(-1, keepdim=True)
        spread = (shares / size + (leak.square()[..., None, None] / own)[..., None, :]).sqrt()

        weights = self._used / variance
        gram = shapes.mT[..., None, :, :] @ (weights[..., None] * shapes[..., None, :, :])
        weighted = weights * self._values
        overlap, total = weighted @ shapes, (weighted * self._values).sum(-1, keepdim=True)
        volume = (self._used * variance.log()).sum(-1, keepdim=True)
        if errors is not None:  # Woodbury's identity
            weighed = errors.mT[..., None, :, :] * weights[..., None, :]
            inner = weighed @ errors[..., None, :, :]
            root = torch.linalg.cholesky_ex(inner + torch.diag_embed(torch.ones_like(inner[..., 0]))).L
            both = torch.cat([weighed @ shapes[..., None, :, :], weighed @ self._values[..., None]], -1)
            both = torch.linalg.solve_triangular(root, both, upper=False)
            taken = both.mT @ both
            gram, overlap, total = (
                gram - taken[..., :-1, :-1],
                overlap - taken[..., -1, :-1],
                total - taken[..., -1, -1:],
            )
            volume = volume + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        overlap = overlap[..., None, :] * spread
        precision = gram[..., None, :, :] * spread[..., None] * spread[..., None, :]
        unit = torch.eye(shapes.shape[-1], dtype=shapes.dtype, device=shapes.device)
        root = torch.linalg.cholesky_ex(precision.detach() + unit).L
        half = torch.linalg.solve_triangular(root, unit, upper=False)
        best = (half.mT @ (half @ overlap.detach()[..., None]))[..., 0]
        # At the best amplitudes, and with the inverse at hand, both terms have their gradients without the solver's.
        explained = (best * (2 * overlap - best - (precision * best[..., None, :]).sum(-1))).sum(-1)
        slope = (half.mT @ half * precision).sum((-2, -1))
        log_determinant = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + (slope - slope.detach())
        squares, volume = (total - explained).clamp(min=0), volume + log_determinant
        # A mode that hardly moves the sensors is not the one that they saw.
        visible = -(0.01 * sizes.mean(-1, keepdim=True) / size[..., 0]).log1p()
        log_likelihood = -0.5 * ((self._freedom + self._counts) * (squares / self._freedom).log1p() + volume)
        scale = ((self._freedom + squares) / (self._freedom + self._counts)).sqrt()
        return ShapeFit(candidates, log_likelihood + visible + self._constant, best * spread, scale)
