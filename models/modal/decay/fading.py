"""Noise that dies away with time, as under an analyser's exponential window."""

import numpy as np
from scipy.signal.windows import blackmanharris

_BLOCKS, _FEWEST_CELLS, _LEAST_FALL = 8, 8, 0.5


def fading(residual: np.ndarray, spacing: float) -> float:
    """The rate a in 1/s if the noise falls as exp(−a t) all through the record, and else 0.

    `residual` (lines, channels) is what the modes leave, on even lines. Its spectrogram's median ignores what is
    left of them. Noise that has settled by the second half of the record is no window's.
    """
    size = len(residual) // _BLOCKS
    if size < _FEWEST_CELLS:
        return 0.0
    blocks = np.fft.ifft(residual, axis=0)[: _BLOCKS * size].reshape(_BLOCKS, size, -1)
    logs = np.log(np.abs(np.fft.fft(blocks * blackmanharris(size)[:, None], axis=1)) ** 2 + 1e-300)
    early, late = (np.median(one[:2].sum(0) - one[2:].sum(0)) for one in (logs[:4], logs[4:]))  # each is a T
    error = 3.2 / np.sqrt(logs[0].size / 2)  # of such a median, where neighbouring cells are correlated
    fall = np.median(logs[1:4].mean(0) - logs[5:].mean(0))
    steady = late > max(2 * error, 0.6 * fall) and early > 0.5 * fall
    return float(fall * spacing / (2 * np.pi)) if steady and fall > max(2 * error, _LEAST_FALL) else 0.0
