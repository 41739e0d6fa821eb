"""A matched filter over frequency and damping, which finds the decays that a fit has left."""

import numpy as np
from scipy import fft, stats

from zoo_models.modal.poles import distance

_BLOCK = 48


def _local_level(power: np.ndarray) -> np.ndarray:
    """The mean of exponential noise, from the medians of blocks, as (cells, channels)."""
    count = max(len(power) // _BLOCK, 1)
    size = len(power) // count
    medians = np.median(power[: count * size].reshape(count, size, -1), 1) / np.log(2)
    place = np.clip((np.arange(len(power)) + 0.5) / size - 0.5, 0, count - 1)
    low, share = place.astype(int), (place % 1)[:, None]
    return medians[low] * (1 - share) + medians[np.minimum(low + 1, count - 1)] * share + 1e-300


def scan(omega: np.ndarray, residual: np.ndarray, damping: float, chance: float = 1e-4) -> np.ndarray:
    """Poles at which `residual` (lines, channels) on the even grid `omega` stands out, the clearest first.

    The filter t exp(−a t) meets a decay of σ ≈ a / 2, and starts from 0 so that a smooth background gives nothing.
    Noise passes in each cell with this `chance`.
    """
    count, step = len(omega), omega[1] - omega[0]
    edge = np.sin(np.pi / 2 * np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / 8, 1)) ** 2
    samples = fft.ifft(residual * edge[:, None], axis=0)
    threshold, found = stats.gamma.isf(chance, residual.shape[1]), []
    rate = step / (2 * np.pi)
    while rate < 3 * damping * omega[-1] and (length := int(min(count, 10 * count * step / (2 * np.pi * rate)))) >= 8:
        share = np.arange(length) / length
        time = share * length * 2 * np.pi / (count * step)
        window = time * np.exp(-rate * time) * np.cos(np.pi / 2 * share**2) ** 2
        cells = fft.next_fast_len(2 * length)
        power = np.abs(fft.fft(samples[:length] * window[:, None], cells, axis=0)) ** 2
        score = (power / _local_level(power)).sum(1)
        tops = 1 + np.flatnonzero((score[1:-1] > np.maximum(score[:-2], threshold)) & (score[1:-1] >= score[2:]))
        poles = -rate / 2 + 1j * (omega[0] + tops * count * step / cells)
        found += [one for one in zip(score[tops], poles, strict=True) if rate / 3 < damping * one[1].imag]
        rate *= 3
    kept: list[complex] = []
    for _, pole in sorted(found, key=lambda one: -one[0])[:2000]:
        if (distance(pole, np.array(kept), step / np.pi) > 0.85).all():
            kept.append(pole)
    return np.array(kept)
