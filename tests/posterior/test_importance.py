import numpy as np
import pytest

from zoo.posterior.importance import PARETO_LIMIT, smooth

NORMAL = np.random.default_rng(0).normal(size=4000)


@pytest.mark.parametrize("ratios", [NORMAL[:20], 1000 * NORMAL, np.minimum(NORMAL, 0)], ids=["few", "wild", "tied"])
def test_ratios_whose_tail_cannot_be_fitted_give_weights_and_no_trust(ratios):
    weights, k = smooth(ratios)
    assert np.exp(weights).sum() == pytest.approx(1)
    assert k > PARETO_LIMIT
