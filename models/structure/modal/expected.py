"""What the model expects of each measured row, with the pairing that each draw makes most probable."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .measured import Computed, Measured, Misfit

# A shape's row is bad at this many robust sds, and a shape needs this many sensors to tell.
_BAD, _FEWEST_SENSORS = 5.0, 8
# A shape whose misfit is all systematic counts as about this many independent values.
_FEWEST_FACTS = 5


@dataclass(frozen=True)
class Expected:
    """Each has a first dimension of draws.

    mean, sigma, outlier: (rows,). frequencies: (modes,) in Hz. log_likelihood: ().
    pairs: (frequency rows, modes), and shape_pairs: (shapes, modes), the probabilities of each pair.
    amplitudes: (shapes, modes), the mixture of computed shapes that fits each, on its own scale.
    shape_frequencies: (shapes,). assurance: (shapes, modes), the modal assurance criterion with each mode, and
    fitted_assurance: (shapes,), that with the paired mode, or with the best mixture of a repeated pair.
    mixed_assurance: (shapes,), that with the whole mixture.
    """

    mean: Tensor
    sigma: Tensor
    outlier: Tensor
    frequencies: Tensor
    log_likelihood: Tensor
    pairs: Tensor
    shape_pairs: Tensor
    amplitudes: Tensor
    shape_frequencies: Tensor
    assurance: Tensor
    fitted_assurance: Tensor
    mixed_assurance: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, one.name) for part in parts]) for one in fields(cls)))


def expected(measured: Measured, computed: Computed, misfit: Misfit) -> Expected:
    pairing, frequencies = measured(computed, misfit), computed.logs.exp()
    draws, modes = frequencies.shape
    mean, sigma = frequencies.new_zeros(2, draws, len(measured.data))
    outlier, is_shape = torch.zeros_like(mean, dtype=torch.bool), measured.is_shape
    pairs = pairing.frequencies
    shape_pairs = amplitudes = assurance = frequencies.new_zeros(draws, 0, modes)
    fitted_assurance = mixed_assurance = shape_pairs.sum(-1)
    shape_mode = fitted_assurance.long()
    mode = (pairs - 1e-9 * (measured.logs[:, None] - computed.logs[:, None]).abs()).argmax(-1)
    mode[:, measured.numbered] = mode.new_tensor(measured.numbers[measured.numbered]) - 1
    if pairing.fit is not None and pairing.weights is not None and computed.shapes is not None:
        fit, best = pairing.fit, pairing.weights.argmax(-1, keepdim=True)
        shape_mode = fit.candidates.gather(-1, best)[..., 0]
        shape_pairs = frequencies.new_zeros(*shape_mode.shape, modes).scatter(-1, fit.candidates, pairing.weights)
        amplitudes = fit.amplitudes.take_along_dim(best[..., None], -2)[:, :, 0]
        assurance = measured.shapes.assurance(computed.shapes)
        repeated = (computed.logs[:, None] - computed.logs.gather(1, shape_mode)[..., None]).abs() < 0.01
        fitted_assurance = measured.shapes.assurance(computed.shapes @ (amplitudes * repeated).mT).diagonal(0, 1, 2)
        mixed_assurance = measured.shapes.assurance(computed.shapes @ amplitudes.mT).diagonal(0, 1, 2)
        sizes = mean.new_tensor(measured.sizes)[:, None]
        amplitudes, where = amplitudes * sizes, (slice(None), measured.shape_of_row, measured.sensors)
        mean[:, is_shape] = (amplitudes @ computed.shapes.mT)[where]
        sigma[:, is_shape] = (measured.shape_variance(misfit).sqrt() * fit.scale.gather(-1, best) * sizes)[where]
        outlier[:, is_shape] = outlier.new_tensor(measured.left_out)
        mode[:, measured.tied] = shape_mode[:, measured.shape_of_tied]
    mean[:, ~is_shape] = frequencies.gather(1, mode)
    relative = (measured.stated + computed.variance[mode] + misfit.frequency[:, None] ** 2).sqrt()
    sigma[:, ~is_shape], outlier[:, ~is_shape] = mean[:, ~is_shape] * relative, pairs.sum(-1) < 0.9
    shapes = shape_pairs, amplitudes, frequencies.gather(1, shape_mode), assurance, fitted_assurance, mixed_assurance
    return Expected(mean, sigma, outlier, frequencies, pairing.log_likelihood, pairs, *shapes)


def bad_rows(measured: Measured, found: Expected) -> np.ndarray:
    """Which of the shapes' rows lie far outside the scatter of the others about the first draw's fit."""
    is_shape, shape = measured.is_shape, measured.shape_of_row
    residuals = np.abs(measured.data["value"] - found.mean[0].cpu().numpy())[is_shape]
    scores = residuals / found.sigma[0].cpu().numpy()[is_shape]
    noise = np.sqrt(measured.shape_stated.cpu().numpy()[shape, measured.sensors] + 0.01**2) * measured.sizes[shape]
    scatter = np.array([np.median(scores[shape == number]) for number in range(shape.max() + 1)]) / 0.6745
    # With few sensors a shape's own scatter is uncertain, so it is not taken below that of all.
    far = (scores > _BAD * np.maximum(scatter, np.median(scores) / 0.6745)[shape]) & (residuals > _BAD * noise)
    return np.asarray(far & ~measured.left_out & (np.bincount(shape)[shape] >= _FEWEST_SENSORS))


def shape_weight(measured: Measured, found: Expected) -> float:
    """The power for the shapes' likelihood: 1 if the first draw's misfit is noise, and less the more it is systematic.

    A fault of the model shows at every sensor and in every shape. Counted as independent values, those would outvote
    the frequencies, which are measured and modelled far better. The systematic share q is what other modes explain of
    the misfit, and with n sensors the power is 1 / (1 + q² n / 5). That is a rule of thumb, not a derivation.
    """
    left = (1 - found.mixed_assurance[0]) / (1 - found.fitted_assurance[0]).clamp(min=1e-12)
    share, sensors = 1 - min(float(left.median()), 1), len(measured.sensors) / len(left)
    return 1 / (1 + share**2 * sensors / _FEWEST_FACTS)
