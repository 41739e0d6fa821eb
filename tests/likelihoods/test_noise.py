import math

import numpy as np
import pytest
import torch
from scipy import stats

from zoo.likelihoods.noise import HeavyTails, Noise, without_common_error

CPU = torch.device("cpu")


def test_rows_without_a_sigma_take_the_level_of_their_group():
    sigma, groups = np.array([np.nan, 0.5, np.nan, np.nan]), np.array(["b", "b", "a", "b"], object)
    noise, levels = Noise(sigma, groups, CPU), torch.tensor([[2.0, 3.0]], dtype=torch.float64)
    assert noise.names == ["noise_b", "noise_a"]
    assert noise.sigma(levels).tolist() == [[2, 0.5, 3, 2]]
    assert noise.sigma(levels, torch.arange(1.0, 5)).tolist() == [[2, 0.5, 9, 8]]
    assert Noise(sigma, groups, CPU, sorted).sigma(levels).tolist() == [[3, 0.5, 2, 3]]
    assert Noise(np.ones(4), groups, CPU).sigma(None).tolist() == [1] * 4


def test_a_common_error_is_integrated_out_exactly():
    r, d = np.random.default_rng(0).standard_normal((2, 5))
    left, best, precision = without_common_error(torch.tensor(r), torch.tensor(d))
    found = -(left.square().sum() + best**2 + precision.log() + 5 * math.log(2 * math.pi)) / 2
    assert found.item() == pytest.approx(stats.multivariate_normal(cov=np.eye(5) + np.outer(d, d)).logpdf(r))


@pytest.mark.parametrize("count", [1, 6])
def test_heavy_tails_are_students_t(count):
    r, tails = torch.tensor(3 * np.random.default_rng(0).standard_normal(count)), HeavyTails(count)
    softened = r * tails.softening(r.square().sum())
    found = tails.log_normaliser - (softened.square().sum() + count * math.log(2 * math.pi)) / 2
    assert found.item() == pytest.approx(stats.multivariate_t(shape=np.eye(count), df=4).logpdf(r.numpy()))
    assert stats.kstest(tails.sample(r.new_empty(20_000)).numpy(), stats.t(4).cdf).pvalue > 1e-6
