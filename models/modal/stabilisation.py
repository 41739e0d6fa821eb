"""First estimates of poles, by realisation from a Hankel matrix at rising orders, an octave at a time.

On decays this is the eigensystem realisation algorithm of Juang and Pappa, and on correlations it is
covariance-driven stochastic subspace identification. An octave's lines are transformed back on their own, which
gives a short complex sequence with only that octave's modes in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zoo_models.modal.poles import distance

_ORDERS, _ROWS, _COLUMNS, _COMPONENTS = 20, 60, 300, 4
_FEWEST_LINES, _STABLE, _RUN = 64, 0.2, 5


@dataclass(frozen=True)
class Diagram:
    """Every pole with its order and whether the order before had it too. `seeds` stayed through several orders."""

    poles: np.ndarray
    orders: np.ndarray
    stable: np.ndarray
    seeds: np.ndarray


def principal(values: np.ndarray, count: int) -> np.ndarray:
    """The leading `count` principal components of the columns of `values`."""
    if values.shape[1] <= count:
        return values
    return values @ np.linalg.eigh(values.conj().T @ values)[1][:, -count:]


def _sequences(blocks: Sequence[np.ndarray], correlate: bool) -> np.ndarray:
    """(samples, sequences) that decay with the poles of these lines."""
    parts = []
    for block in blocks:
        lines = principal(block / (np.median(np.abs(block), 0) + 1e-300), _COMPONENTS)
        parts.append((lines[:, :, None] * lines[:, None].conj()).reshape(len(lines), -1) if correlate else lines)
    # The cut at the octave's edges disturbs the first samples, and so does noise at lag 0.
    samples = np.fft.ifft(np.hstack(parts), axis=0)[2 : len(blocks[0]) // (2 if correlate else 1) - 2]
    return principal(samples[: _ROWS + _COLUMNS], 2 * _COMPONENTS)


def _realised(samples: np.ndarray) -> list[np.ndarray]:
    """The logarithms of the discrete poles at each order, from the shift invariance of the Hankel matrix's range."""
    rows = min(_ROWS, len(samples) // 2)
    hankel = np.lib.stride_tricks.sliding_window_view(samples, rows, 0).reshape(-1, rows).T
    left = np.linalg.eigh(hankel @ hankel.conj().T)[1][:, ::-1]
    orders = range(1, min(_ORDERS, rows // 2) + 1)
    shifts = (np.linalg.lstsq(left[:-1, :order], left[1:, :order])[0] for order in orders)
    return [np.log(np.linalg.eigvals(shift) + 1e-300) for shift in shifts]


def stabilise(omega: np.ndarray, blocks: Sequence[np.ndarray], damping: float, *, correlate: bool) -> Diagram:
    """`blocks` are spectra (lines, channels) on the even grid `omega`. No pole has more than this `damping`."""
    step = omega[1] - omega[0]
    edges = [len(omega)]
    while (half := int(np.searchsorted(omega, omega[edges[-1] - 1] / 2))) >= _FEWEST_LINES:
        edges.append(half)
    found: list[tuple[complex, int, bool]] = []
    seeds = []
    for high, low in pairwise([*edges, 0]):
        margin = (high - low) // 8
        lines = slice(max(low - margin, 0), high + margin)
        span = step * len(omega[lines])
        earlier, runs = np.zeros(0, complex), np.zeros(0, int)
        for order, logs in enumerate(_realised(_sequences([one[lines] for one in blocks], correlate)), 1):
            poles = (logs.real + 1j * (logs.imag % (2 * np.pi))) * span / (2 * np.pi) + 1j * omega[lines.start]
            own = (poles.imag >= omega[low]) & (poles.imag <= omega[high - 1])
            poles = poles[own & (poles.real < step / 2) & (-poles.real < damping * np.abs(poles))]
            near = distance(poles[:, None], earlier, step / 2) < _STABLE
            earlier, runs = poles, (near * (runs + 1)).max(1, initial=0)
            found += [(pole, order, run > 0) for pole, run in zip(poles, runs, strict=True)]
            seeds += list(poles[runs == _RUN])
    columns: list[np.ndarray] = [
        np.array([one[index] for one in found], kind) for index, kind in enumerate((complex, int, bool))
    ]
    return Diagram(columns[0], columns[1], columns[2], np.array(seeds, complex))
