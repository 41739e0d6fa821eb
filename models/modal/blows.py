"""What excited a record, where its free decays lie, and what went wrong in it."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.signal import find_peaks

from zoo_models.modal.records import FEWEST_SAMPLES, Point, Record

_SECOND_HIT, _ONSET, _MOST_TAPS = 0.05, 16.0, 60


@dataclass(frozen=True, eq=False)
class Blow:
    """The free decay in the samples `first` to `last` of a record. `hits` are the samples where its force peaks.

    `pulse` is the force up to `first`, and 0 between hits, where there is only noise. It acts at the `point`.
    """

    name: str
    record: Record
    first: int
    last: int
    hits: tuple[int, ...] = ()
    pulse: np.ndarray | None = None
    point: Point | None = None

    @property
    def duration(self) -> float:
        return (self.last - self.first) / self.record.rate

    def impulse(self, pole: complex) -> complex:
        """∫ force(τ) exp(λ (t₀ − τ)) dτ: a mode's amplitude at the start t₀ of the decay, over its residue."""
        if self.pulse is None:
            return 1.0
        own = np.flatnonzero(self.pulse)
        return complex(self.pulse[own] @ np.exp(pole * (self.first - own) / self.record.rate)) / self.record.rate


def clipped(signal: np.ndarray) -> np.ndarray:
    """The samples at a limit of the range: an extreme value that comes far more often than those just below it."""
    found, span = np.zeros(len(signal), bool), np.ptp(signal)
    for limit in (signal.min(), signal.max()) if span else ():
        gaps = np.abs(signal - limit) / span
        at = gaps < 1e-4
        far = abs(limit - np.median(signal)) > 0.2 * span
        if far and at.sum() >= 3 and at.sum() > ((gaps < 0.01) & ~at).sum():
            found |= at
    return np.flatnonzero(found)


def is_shaker(force: np.ndarray) -> bool:
    """A hammer's force is brief, and pushes one way."""
    force = force - np.median(force)
    share = np.mean(np.abs(force) > 0.15 * np.abs(force).max())
    low, high = sorted([abs(force.min()), abs(force.max())])
    return bool(share > 0.2 or (share > 0.01 and low > 0.6 * high))


def _named(record: Record, blows: list[Blow]) -> list[Blow]:
    if len(blows) == 1:
        return blows
    return [replace(one, name=f"{record.name}, blow {count}".lstrip(", ")) for count, one in enumerate(blows, 1)]


def _end(record: Record) -> int:
    """Without the zeros that pad it."""
    return len(record.responses) - int(np.argmax(record.responses[::-1].any(1)))


def _unclipped(blow: Blow) -> Blow:
    """From after the last clipped sample, if that leaves enough."""
    samples = np.concatenate([clipped(one) for one in blow.record.responses.T])
    first = samples[samples < blow.last].max(initial=-1) + 1
    return replace(blow, first=int(first)) if blow.first < first < blow.last - 0.3 * (blow.last - blow.first) else blow


def hammer_blows(record: Record) -> list[Blow]:
    """A hit that comes soon after another, or is much weaker, belongs to that one's blow."""
    assert record.force is not None
    force, end = record.force - np.median(record.force), _end(record)
    upward = force * np.sign(force[np.abs(force).argmax()])
    top, noise = upward.max(), 1.48 * np.median(np.abs(force))
    least = min(max(_SECOND_HIT * top, 7 * noise), 0.9 * top)
    hits = find_peaks(np.pad(upward, 1), height=least, prominence=least)[0] - 1
    low, spans = np.flatnonzero(np.pad(upward, 1) < max(0.02 * top, min(2 * noise, least / 2))) - 1, []
    for hit in hits:
        after = np.searchsorted(low, hit)
        width = low[after] - low[after - 1]
        spans.append((max(low[after - 1] - width // 2 - 2, 0), low[after] + width // 2 + 3))
    longest = np.diff([*hits, end]).max()
    groups = [[0]]
    for index in range(1, len(hits)):
        apart = hits[index] - hits[index - 1] > longest / 3 and upward[hits[index]] > 0.35 * upward[hits[groups[-1][0]]]
        groups += [[]] * int(apart)
        groups[-1] = [*groups[-1], index]
    pulse, blows = np.zeros_like(force), []
    for group, last in zip(groups, [*(spans[one[0]][0] for one in groups[1:]), end], strict=True):
        for index in group:
            pulse[slice(*spans[index])] = force[slice(*spans[index])]
        # The ripple of an anti-alias filter is no second hit.
        own = [n for n in group if n == group[0] or hits[n] > spans[n - 1][1] or upward[hits[n]] > 0.25 * top]
        blow = Blow(record.name, record, int(spans[group[-1]][1]), int(last), tuple(hits[own]), pulse.copy())
        blows.append(_unclipped(blow))
    return _named(record, blows)


def _energies(signal: np.ndarray, size: int) -> np.ndarray:
    """About its own mean in each block of `size` samples, with the channels on one scale."""
    blocks = signal[: len(signal) // size * size].reshape(-1, size, signal.shape[1])
    return (blocks**2).mean(1) @ (1 / (signal.var(0) + 1e-300)) + 1e-300


def _dies_away(signal: np.ndarray, fall: float) -> bool:
    """Whether its energy falls by that factor, and never rises again by more than beats would make it."""
    levels = _energies(signal, len(signal) // 8)
    rises = (levels[1:] > 3 * np.minimum.accumulate(levels)[:-1]) & (levels[1:] > 0.03 * levels[0])
    return bool(not rises.any() and levels[0] >= fall * levels[-3:].mean() and levels[0] > 0.8 * levels.max())


def _onsets(signal: np.ndarray) -> list[tuple[int, int]]:
    """For each sudden rise, the last sample before it and the sample where it peaks."""
    size = int(np.clip(len(signal) // 400, 8, 512))
    levels = _energies(signal, size)
    before = np.array([levels[max(index - 12, 0) : index - 1].max() for index in range(2, len(levels))])
    rises = 2 + np.flatnonzero((levels[2:] > _ONSET * before) & (levels[2:] > 0.005 * levels.max()))
    power = signal**2 @ (1 / (signal.var(0) + 1e-300))
    found = []
    for block in rises[np.diff(rises, prepend=-9) > 4]:
        start = (block - 1) * size
        stretch = power[start : start + 4 * size]
        found.append((start, start + int(np.argmax(stretch > 0.5 * stretch.max())) + 2))
    # The record may also begin within a decay, which has died down by the first rise.
    lead, opening = levels[: found[0][0] // size + 1] if found else levels[:0], levels[:2].max()
    if not found or (len(lead) > 5 and opening > max(_ONSET * lead.min(), 0.3 * lead[:-1].max(), 0.005 * levels.max())):
        stretch = power[: 3 * size]
        found.insert(0, (0, int(np.argmax(stretch > 0.3 * stretch.max())) + 2))
    return found


def taps(record: Record, *, certain: bool = False) -> list[Blow]:
    """The free decays in a record without a force; none if it looks like ambient vibration, unless `certain`.

    Rumble and hum may hide a tap, so its first and second differences are tried too.
    """
    responses, end = record.responses - np.median(record.responses, 0), _end(record)
    best: list[Blow] = []
    for order in range(3):
        signal = np.diff(responses[:end], order, axis=0)
        onsets = _onsets(signal)
        spans = [(first, last) for (_, first), (last, _) in pairwise([*onsets, (len(signal), 0)])]
        spans = [one for one in spans if one[1] - one[0] >= FEWEST_SAMPLES // 2]
        blows = [Blow(record.name, record, first + order, last + order) for first, last in spans]
        struck = onsets[0][0] > 0
        if blows and len(blows) <= _MOST_TAPS:
            if np.mean([_dies_away(signal[slice(*one)], 0.8 if struck else 1.5) for one in spans]) > 0.7:
                if struck or order == 2 or not best:
                    best = blows
                if struck:
                    break
            elif certain and order == 2 and not best:
                best = blows
    longest = max((one.duration for one in best), default=0)
    return _named(record, [_unclipped(one) for one in best if one.duration > longest / 3])
