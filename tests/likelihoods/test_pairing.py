"""The sums over pairings, against enumeration and dense algebra."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t, norm

from helpers import double
from zoo.likelihoods.pairing import MeasuredShapes, PeakList, log_matches

MODES, SD, MISSED = np.log([100, 104, 150, 153, 210, 300.0]), 0.02, 0.2
PEAKS = np.log([101, 151.5, 180, 208.0])


def listed(modes, missed):
    return PeakList(PEAKS)(log_matches(double(PEAKS), modes, double(SD**2)), missed)


def test_a_list_of_peaks_sums_over_every_pairing_that_keeps_the_order():
    spurious, total, pairs = 0.02 * len(PEAKS) / np.ptp(PEAKS), 0, np.zeros((len(PEAKS), len(MODES)))
    for count in range(len(PEAKS) + 1):
        for rows, modes in itertools.product(*(itertools.combinations(range(n), count) for n in pairs.shape)):
            term = ((1 - MISSED) * norm.pdf(PEAKS[[*rows]], MODES[[*modes]], SD)).prod()
            term *= MISSED ** (max(modes, default=-1) + 1 - count) * spurious ** (len(PEAKS) - count)
            total += term
            pairs[[*rows], [*modes]] += term
    found, probabilities = listed(double(MODES), double(MISSED))
    assert float(found) == pytest.approx(math.log(total))
    assert probabilities.numpy() == pytest.approx(pairs / total, abs=1e-9)


def test_its_gradient_is_that_of_finite_differences():
    inputs = double(MODES).requires_grad_(), double(MISSED).requires_grad_()
    assert torch.autograd.gradcheck(lambda *inputs: listed(*inputs)[0], inputs)


def fitted(values, shapes, logs):
    measured = MeasuredShapes(values[None], torch.ones_like(values)[None])
    variance, hints = torch.full_like(values, 0.05**2)[None], torch.zeros_like(logs)[None]
    return measured, measured(shapes, logs, double(0.004), double(0.0), variance, hints)


def test_a_shape_has_the_density_of_its_mixture_with_the_amplitudes_integrated_out():
    rng = np.random.default_rng(0)
    shapes, logs = rng.standard_normal((9, 4)), np.log([100, 101, 140, 200])
    values = -shapes[:, 1] + 0.2 * shapes[:, 0] + 0.05 * rng.standard_normal(9)
    values /= np.sqrt(np.mean(values**2))
    measured, fit = fitted(*map(double, (values, shapes, logs)))
    assert fit.candidates[0, 0] == 1
    shares, sizes = 1 / (1 + ((logs - logs[1]) / 0.004) ** 2), np.mean(shapes**2, 0)
    scatter = shapes * shares / (shares @ sizes) @ shapes.T + 0.05**2 * np.eye(9)
    visible = -np.log1p(0.01 * sizes.mean() / (shares @ sizes))
    dense = multivariate_t(np.zeros(9), scatter, measured._freedom).logpdf(values) + visible
    assert float(fit.log_likelihood[0, 0]) == pytest.approx(dense)


def test_a_repeated_pair_may_be_turned_and_flipped_at_will():
    rng = np.random.default_rng(1)
    shapes, logs = np.linalg.qr(rng.standard_normal((9, 3)))[0], double(np.log([100, 100, 170]))
    values, turn = 3 * shapes @ [0.6, -0.8, 0], np.array([[0.28, 0.96, 0], [0.96, -0.28, 0], [0, 0, -1]])
    first, second = (fitted(double(values), double(one), logs)[1].log_likelihood for one in (shapes, shapes @ turn))
    assert first.numpy() == pytest.approx(second.numpy())
    assert first[0, 0] > first[0, 2] + 5
