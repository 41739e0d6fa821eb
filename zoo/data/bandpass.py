"""A band-pass without a shift of phase that leaves a record's ends intact."""

import math

import numpy as np
from scipy.signal import butter, lfilter, lfiltic, sosfiltfilt

_ORDER, _MOST_LAGS = 2, 200
# The filter has forgotten its start after this many periods of its low edge, or of its width if that is less.
_SETTLING = 3


def _burg(signal: np.ndarray, lags: int) -> np.ndarray:
    """The coefficients a, with a₀ = 1, that make Σ aₖ x[n − k] small. Burg's method always gives a stable model."""
    ahead, behind, a = signal[1:], signal[:-1], np.ones(1)
    for _ in range(lags):
        if (power := ahead @ ahead + behind @ behind) <= 1e-20 * (signal @ signal):
            break
        reflection = -2 * (ahead @ behind) / power
        ahead, behind = (ahead + reflection * behind)[1:], (behind + reflection * ahead)[:-1]
        a = np.append(a, 0) + reflection * np.append(a, 0)[::-1]
    return a


def _continued(signal: np.ndarray, count: int) -> np.ndarray:
    """The `count` samples that would follow, by linear prediction from the last ones."""
    recent = signal[-4 * count :]
    mean = recent.mean()
    a = _burg(recent - mean, min(len(recent) // 4, _MOST_LAGS))
    if len(a) == 1:
        return np.full(count, mean)
    return np.asarray(lfilter([1.0], a, np.zeros(count), zi=lfiltic([1.0], a, recent[::-1] - mean))[0] + mean)


def band_pass(signal: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    """By a Butterworth filter, forwards and backwards. `rate` and `band` are in Hz.

    The record is first continued at both ends. The usual mirroring would bend the first periods of a decay.
    """
    count = min(math.ceil(_SETTLING * rate / min(band[0], band[1] - band[0])), 4 * len(signal))
    padded = np.concatenate([_continued(signal[::-1], count)[::-1], signal, _continued(signal, count)])
    return np.asarray(sosfiltfilt(butter(_ORDER, band, "bandpass", fs=rate, output="sos"), padded)[count:-count])
