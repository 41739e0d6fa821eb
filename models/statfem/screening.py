"""Deciding which sensors have an offset or a drift, from the model's own account of their records."""

import numpy as np
import torch

from zoo.model import Draws

from .filter import Filter
from .hyperparameters import Hyperparameters
from .offsets import Offsets
from .whiteness import colours

_MOST_ROUNDS = 3


def _kalman(filter: Filter, offsets: Offsets) -> Filter:
    """It serves an ensemble too, whose members would be too few for so many more unknowns."""
    other = filter.with_offsets(offsets)
    other.use_ensemble(0)
    return other


def _log_likelihood(filter: Filter, hyper: Draws) -> float:
    """Of a second pass, whose prior is centred on the material that the first found.

    So it is free of the error of linearising, and a stiffness far from the true prior's centre costs nothing.
    """
    filter = _kalman(filter, filter.offsets)
    kappa = filter.constants(filter.run(hyper, filter.origin)[0])[0][0]
    return float(filter.run(hyper, filter.centred_on(kappa))[1].log_likelihood.nan_to_num(-torch.inf))


@torch.no_grad()
def screen(plain: Hyperparameters) -> Hyperparameters:
    """The hyperparameters of the filter that has just the offsets and drifts that the records call for.

    Each round calibrates, filters once with every candidate term, and keeps the significant ones. An offset that is
    left out inflates the noise, which can hide a smaller term until the next round. Good sensors cost one more pass.
    """
    candidates = plain.filter.candidates()
    if not len(candidates):
        return plain
    trial, chosen, found = _kalman(plain.filter, candidates), np.zeros(len(candidates), bool), plain
    for _ in range(_MOST_ROUNDS):
        belief, sweep = trial.run(found.best(), trial.origin)
        mean, root = trial.constants(belief)[1]
        # A filter that fits badly for another reason is too sure of everything, its offsets included.
        excess = max(1, *(one.density for one in colours(trial.rows, sweep.observed[1].cpu().numpy())))
        needed = candidates.needed(mean, root * excess**0.5)
        if (needed == chosen).all():
            break
        chosen, found = needed, Hyperparameters(plain.filter.with_offsets(candidates.take(needed)))
    if not chosen.any():
        return plain
    # Under a constant load another stiffness gives another mean. If that explains the records as well, it is preferred.
    without = max(_log_likelihood(plain.filter, one.best()) for one in (plain, found))
    return found if _log_likelihood(found.filter, found.best()) > without else plain
