"""Where to run a simulator."""

import numpy as np
from scipy.stats import qmc

# Beyond this the search for an even design takes longer than it is worth.
_MOST_OPTIMISED = 500


def latin_hypercube(runs: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """(runs, inputs) in the unit cube: one run in each of every input's strata, paired so as to spread evenly."""
    optimization = "random-cd" if inputs > 1 and runs <= _MOST_OPTIMISED else None
    return np.asarray(qmc.LatinHypercube(inputs, optimization=optimization, rng=rng).random(runs))
