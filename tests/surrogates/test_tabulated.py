import numpy as np
import pytest
from scipy.special import softmax

from helpers import CPU, double
from zoo.surrogates.tabulated import Tabulated


def variance_of(count, scatter, variance):
    return -count / 2 * (np.log(variance) + scatter / variance)


@pytest.mark.parametrize(
    ("function", "box"),
    [
        pytest.param(lambda z: variance_of(5000, 400.0, np.exp(6 * z[:, 0])), [(0.97, 1.03)], id="sharp and far"),
        pytest.param(lambda z: variance_of(300, 0.95, 1 + np.exp(6 * z[:, 0] + 4)), [(-6, 1)], id="only bounded above"),
        pytest.param(
            lambda z: (
                variance_of(60, 3.0, np.exp(6 * z[:, 0]) + np.exp(4 * z[:, 1]))
                + variance_of(60, 1.5, np.exp(4 * z[:, 1]))
            ),
            [(-5, 1), (-0.3, 0.6)],
            id="a bent ridge",
        ),
        pytest.param(
            lambda z: -50 * ((z - 0.5) ** 2).sum(1) - 400 * (z[:, 0] - z[:, 2]) ** 2, [(0, 1)] * 3, id="three"
        ),
    ],
)
def test_the_tabulated_posterior_is_the_true_one(function, box):
    table = Tabulated(function, len(box), CPU)
    z = np.random.default_rng(0).uniform(*np.transpose(box), (40_000, len(box)))
    ours, true = (softmax(one - (z**2).sum(1) / 2) for one in (table(double(z)).numpy(), function(z)))
    assert np.abs(ours - true).sum() / 2 < 0.02
    assert table.calls < 100 * len(box)
