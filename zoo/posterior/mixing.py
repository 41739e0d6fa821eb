"""Rank-normalised split R-hat and bulk ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

They equal ArviZ's, which takes longer to import than a run takes to compute them. Both map (quantities, chains, draws)
to (quantities,), and give NaN for fewer than four draws or for a draw that is NaN.
"""

import math

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import ndtri


def r_hat(values: np.ndarray) -> np.ndarray:
    """The larger of that for the draws and that for their distances from the median."""
    return np.array([_r_hat(_split(one)) if _enough(one) else math.nan for one in values])


def bulk_ess(values: np.ndarray) -> np.ndarray:
    return np.array([_ess(_scores(_split(one))) if _enough(one) else math.nan for one in values])


def _enough(chains: np.ndarray) -> bool:
    return chains.shape[1] >= 4 and not np.isnan(chains).any()


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, -half:]])


def _scores(chains: np.ndarray) -> np.ndarray:
    """Blom's normal scores. Equal draws share their mean rank."""
    _, place, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[place].reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> float:
    both = _scores(chains), _scores(np.abs(chains - np.median(chains)))
    return max(np.sqrt(1 - 1 / one.shape[1] + one.mean(1).var(ddof=1) / one.var(1, ddof=1).mean()) for one in both)


def _ess(chains: np.ndarray) -> float:
    """The autocorrelations are summed in pairs, as long as those are positive and made to fall (Geyer 1992)."""
    if not np.ptp(chains):
        return chains.size
    draws, means = chains.shape[1], chains.mean(1, keepdims=True)
    length = next_fast_len(2 * draws)
    covariance = np.fft.irfft((np.abs(np.fft.rfft(chains - means, length)) ** 2).mean(0), length)[:draws] / draws
    correlation = 1 - (covariance[0] * draws / (draws - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: 2 * max(1, (draws - 1) // 2)].reshape(-1, 2).sum(1)
    last = int(np.append(pairs[:-1] <= 0, True).argmax())
    rest = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return chains.size / max(time, 1 / math.log10(chains.size))
