"""The diagnostics against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from zoo.posterior import mixing
from zoo.posterior.importance import smooth


@pytest.mark.parametrize("draws", [4, 5, 7, 10, 21, 1000])
@pytest.mark.parametrize("chains", [2, 4])
def test_r_hat_and_ess_equal_arviz(chains, draws):
    noise = np.random.default_rng(draws).standard_normal((6, chains, draws))
    series = [lfilter([1], [1, -memory], noise) for memory in (-0.9, 0, 0.5, 0.99)]
    apart, wider = noise + np.arange(chains)[:, None], noise * (1 + np.arange(chains)[:, None])
    values = np.concatenate([*series, apart, wider, noise.round(1)])
    np.testing.assert_allclose(mixing.bulk_ess(values), array_stats.ess(values, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(mixing.r_hat(values), array_stats.rhat(values), rtol=1e-9)


def test_a_draw_that_is_nan_leaves_no_figure():
    values = np.random.default_rng(0).standard_normal((1, 2, 50))
    values[0, 1, 3] = np.nan
    assert np.isnan([mixing.bulk_ess(values), mixing.r_hat(values)]).all()


@pytest.mark.parametrize("count", [100, 4000])
@pytest.mark.parametrize("width", [0.1, 1, 3])
def test_pareto_smoothing_equals_arviz(count, width):
    log_ratios = width * np.random.default_rng(count).standard_normal(count)
    (weights, k), (expected, expected_k) = smooth(log_ratios), array_stats.psislw(-log_ratios)
    assert k == pytest.approx(float(expected_k), rel=1e-9)
    np.testing.assert_allclose(weights, expected, rtol=1e-9)
