"""How far a sample of beams is from a sample of solids. Arrays have the struts first and the points last."""

import numpy as np
from scipy.stats import wasserstein_distance

_TAIL = 0.025


def band(values: np.ndarray) -> np.ndarray:
    """The 2.5% and 97.5% quantiles (2, ...) over the struts."""
    return np.asarray(np.quantile(values, [_TAIL, 1 - _TAIL], axis=0))


def coverage(edges: np.ndarray, solids: np.ndarray) -> float:
    """The share of the solids' values between `edges` (2, ...), in %."""
    return float(100 * np.mean((edges[0] <= solids) & (solids <= edges[1])))


def width(beams: np.ndarray, solids: np.ndarray) -> float:
    """The mean width of the beams' band over that of the solids'."""
    return float(np.ptp(band(beams), axis=0).mean() / np.ptp(band(solids), axis=0).mean())


def interval_score(beams: np.ndarray, solids: np.ndarray) -> float:
    """Width plus a penalty for each miss, over that of the solids' own band, which has the least: 1 is best."""

    def score(low: np.ndarray, high: np.ndarray) -> float:
        return float(np.mean(high - low + np.abs(solids - solids.clip(low, high)) / _TAIL))

    return score(*band(beams)) / score(*band(solids))


def distance(beams: np.ndarray, solids: np.ndarray) -> float:
    """Wasserstein's, between two samples (struts,), in standard deviations of the solids'."""
    return float(wasserstein_distance(beams, solids) / solids.std())


def correlation(first: np.ndarray, second: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Each strut's sample correlation (struts, lags) of first(x) with second(x + lag), for lags in points."""
    first, second = (one - one.mean(-1, keepdims=True) for one in (first, second))
    size = 2 * first.shape[-1]
    products = np.fft.irfft(np.fft.rfft(first, size).conj() * np.fft.rfft(second, size), size)[:, lags]
    return np.asarray(products / (np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1))[:, None])
