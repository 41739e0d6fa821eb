"""When the A0 wave arrives: the peak of a signal's smoothed Hilbert envelope, near where it is expected."""

import math

import numpy as np
from scipy.signal import hilbert, savgol_filter
from scipy.signal.windows import tukey

from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate import Burst, Plate

_SAMPLES_A_PERIOD = 12
_REACH = 0.75


def times(burst: Burst, expected: np.ndarray, until: float = 0.0) -> np.ndarray:
    """The samples that `pick` needs for the `expected` travel times, going on at least `until` that time."""
    last = max(expected.max(initial=0) + (0.5 + _REACH) * burst.duration + 1 / burst.frequency, until)
    return np.arange(math.ceil(last * _SAMPLES_A_PERIOD * burst.frequency)) / (_SAMPLES_A_PERIOD * burst.frequency)


def travel_times(plate: Plate, burst: Burst, receivers: np.ndarray, mode: str = "A0") -> np.ndarray:
    """Distance over group velocity."""
    return np.asarray(np.hypot(*(receivers - burst.source).T) / lamb.group_velocity(plate, mode, burst.frequency))


def pick(signals: np.ndarray, expected: np.ndarray, burst: Burst) -> np.ndarray:
    """The time (..., receivers) from the burst's middle to the peak, for signals (..., receivers, `times`).

    Each signal is cut to 1.5 bursts about its `expected` travel time (receivers,), with tapered ends. A quadratic
    Savitzky-Golay filter smooths its envelope over one period, and a parabola finds the peak between samples.
    """
    interval, half = 1 / (_SAMPLES_A_PERIOD * burst.frequency), math.floor(_REACH * burst.cycles * _SAMPLES_A_PERIOD)
    samples = np.rint((expected + burst.duration / 2) / interval).astype(int)[:, None] + np.arange(-half, half + 1)
    window = (samples >= 0) * tukey(2 * half + 1, 1 / 3)
    cut = signals[..., np.arange(len(samples))[:, None], samples.clip(min=0)] * window
    # Both filters are linear, so as matrices they take all receivers in one product.
    same = np.eye(2 * half + 1)
    quadrature = hilbert(same, 2 * len(same))[:, : len(same)].imag
    envelope = np.sqrt(cut**2 + (cut @ quadrature) ** 2) @ savgol_filter(same, _SAMPLES_A_PERIOD + 1, 2)
    peak = envelope[..., 1:-1].argmax(-1)[..., None] + 1
    before, top, after = (np.take_along_axis(envelope, peak + step, -1)[..., 0] for step in (-1, 0, 1))
    between = np.clip((after - before) / (2 * np.maximum(2 * top - before - after, 1e-300)), -1, 1)
    return np.asarray((samples[:, 0] + peak[..., 0] + between) * interval - burst.duration / 2)
