"""The posterior over which places lost how much. It has many peaks, so it is summed and not sampled."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit, logit, logsumexp, softmax

from zoo.numerics.thinning import at_quantiles

from .candidates import Softening
from .changes import Changes

SMALLEST, LARGEST = 0.005, 0.95
# Beside a real loss, a tiny one elsewhere could never be ruled out.
_SMALLEST_OF_SEVERAL = 0.03
# For one, two and three places at once: the prior, the steps of each loss, and the sets that are tried at most.
_PRIORS, _STEPS, _MOST_SETS = (0.7, 0.22, 0.08), (30, 18, 10), (10_000, 120, 40)
_AT_ONCE = 4000


@dataclass(frozen=True)
class Cases:
    """Equally many damaged `places` (cases, count), with their `losses` (cases, count) and the changes `computed` for
    them. step: of the losses' grid, in log odds. log_joint: (cases, κ, η), with the data."""

    places: np.ndarray
    losses: np.ndarray
    step: float
    computed: np.ndarray
    log_joint: np.ndarray


@dataclass(frozen=True)
class Drawn:
    """For each draw: the `places` (draws, 3), of which unused ones have a loss of 0, their `losses`, the `computed`
    changes, and the errors κ and η."""

    places: np.ndarray
    losses: np.ndarray
    computed: np.ndarray
    model_error: np.ndarray
    noise: np.ndarray


def _promising(sets: list[tuple[int, ...]], signatures: np.ndarray, target: np.ndarray, most: int) -> np.ndarray:
    """The sets that fit the `target` best, if changes were in proportion to the places' `signatures`."""
    misfits = [nnls(signatures[[*one]].T, target)[1] for one in sets] if len(sets) > most else np.zeros(len(sets))
    return np.array(sets)[np.argsort(misfits, kind="stable")[:most]]


class Posterior:
    """Before the data, damage is as likely as none. It is in one place, or with `several` in up to three, each by its
    share of `shares` (places,). The root of a loss is uniform, between those of `SMALLEST` and `LARGEST`."""

    def __init__(self, changes: Changes, softening: Softening, shares: np.ndarray, *, several: bool) -> None:
        self._changes, self.softening, self._count = changes, softening, len(shares)
        nothing = changes.computed(0 * softening.roots[:1])
        self.cases = [Cases(np.zeros((1, 0), int), np.zeros((1, 0)), 0, nothing, changes.log_joint(nothing, 0))]
        counts = range(1, min(3, len(shares)) + 1) if several else range(1, 2)
        priors, sets = np.array(_PRIORS[: len(counts)]), np.arange(len(shares))[:, None]
        signatures, target = self._linearised()
        for count, prior in zip(counts, priors / priors.sum(), strict=True):
            if count > 1:
                grown = {tuple(sorted([*one, more])) for one in sets.tolist() for more in range(len(shares))}
                distinct = sorted(one for one in grown if len({*one}) == count)
                sets = _promising(distinct, signatures, target, _MOST_SETS[count - 1])
            of_sets = shares if count == 1 else np.full(len(sets), 1 / math.comb(len(shares), count))
            self.cases.append(self._tabulated(sets, prior * of_sets))
        self._logs = np.concatenate([logsumexp(one.log_joint, (1, 2)) for one in self.cases])
        self._starts = np.cumsum([0, *(len(one.places) for one in self.cases)])
        self.log_evidence = float(logsumexp(self._logs)) - math.log(2)
        self.probability = float(-np.expm1(self._logs[0] - logsumexp(self._logs)))
        """That there is damage."""

    def _linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """Each place's change for a moderate loss, and the measured one, both in units of their likely error."""
        changes, count = self._changes, len(self._changes.modes)
        each = changes.computed(self.softening(np.arange(self._count)[:, None], np.full((self._count, 1), 0.2)))
        size = 0.01 * np.mean(changes.measured**2)
        variances = [changes.stated + changes.noises[3] ** 2 + size * changes.gains]
        variances += [one.noise + size * one.gains for one in changes.shapes]
        rows = np.vstack([each, np.concatenate([changes.measured, *(one.measured for one in changes.shapes)])])
        rows[:, :count] -= rows[:, :count].mean(1, keepdims=True)
        rows = np.nan_to_num(rows / np.sqrt(np.concatenate(variances)))
        return rows[:-1], rows[-1]

    def _tabulated(self, sets: np.ndarray, priors: np.ndarray) -> Cases:
        smallest = SMALLEST if sets.shape[1] == 1 else _SMALLEST_OF_SEVERAL
        edges, step = np.linspace(logit(smallest), logit(LARGEST), _STEPS[sets.shape[1] - 1] + 1, retstep=True)
        cells = np.array(list(itertools.product(range(len(edges) - 1), repeat=sets.shape[1])))
        widths = (np.diff(expit(edges) ** 0.5) / (LARGEST**0.5 - smallest**0.5))[cells].prod(1)
        places, losses = sets.repeat(len(cells), 0), np.tile(expit(edges + step / 2)[cells], (len(sets), 1))
        parts = np.array_split(np.arange(len(places)), -(-len(places) // _AT_ONCE))
        computed = [self._changes.computed(self.softening(places[some], losses[some])) for some in parts]
        logs = np.concatenate([self._changes.log_joint(one, step / math.sqrt(12)) for one in computed])
        logs += np.log(np.outer(priors, widths)).reshape(-1, 1, 1)
        return Cases(places, losses, float(step), np.concatenate(computed), logs)

    def _holding(self, place: int) -> np.ndarray:
        return np.concatenate([(one.places == place).any(1) for one in self.cases])

    def of_places(self) -> np.ndarray:
        """The probability (places,) that each is damaged."""
        weights = np.split(softmax(self._logs), self._starts[1:-1])
        pairs = [(column, own) for one, own in zip(self.cases, weights, strict=True) for column in one.places.T]
        return np.sum([np.bincount(column, own, self._count) for column, own in pairs], 0)

    def of_errors(self) -> np.ndarray:
        """The probability (κ, η) of each point of their grid."""
        return np.asarray(softmax(logsumexp([logsumexp(one.log_joint, 0) for one in self.cases], 0)))

    def draw(self, quantiles: np.ndarray, *, damaged: bool = False, place: int | None = None) -> Drawn:
        """At `quantiles` (draws, 3): of the case, of its errors, and within its cell of losses. The draws may be given
        that there is damage, or that a certain `place` has some."""
        allowed = np.arange(len(self._logs)) >= damaged if place is None else self._holding(place)
        chosen = at_quantiles(softmax(np.where(allowed, self._logs.clip(-1e300), -np.inf)), quantiles[:, 0])
        places, losses = np.zeros((len(chosen), 3), int), np.zeros((len(chosen), 3))
        computed, errors = np.zeros((len(chosen), self.cases[0].computed.shape[1])), np.zeros((2, len(chosen)))
        for count, (cases, start, end) in enumerate(zip(self.cases, self._starts, self._starts[1:], strict=False)):
            own = (chosen >= start) & (chosen < end)
            case = chosen[own] - start
            places[own, :count], computed[own] = cases.places[case], cases.computed[case]
            losses[own, :count] = expit(logit(cases.losses[case]) + cases.step * (quantiles[own, 2:] - 0.5))
            grid = cases.log_joint.shape[1:]
            total = softmax(cases.log_joint[case].reshape(len(case), math.prod(grid)), 1).cumsum(1)
            row, column = np.unravel_index((total[:, :-1] < quantiles[own, 1:2]).sum(1), grid)
            coarseness = cases.step / math.sqrt(12)
            errors[:, own] = np.hypot(self._changes.model_errors[row], coarseness), self._changes.noises[column]
        return Drawn(places, losses, computed, *errors)
