"""Correlated noise against dense matrices."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, null_space
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, multivariate_t

from helpers import CPU, double
from zoo.likelihoods.correlated import _KERNELS, KNOWN, CorrelatedNoise, Nodes, Series, patches
from zoo.likelihoods.pairing import MeasuredShapes, ScanErrors


def plain(points):
    return Series(points, np.ones(len(points)), np.ones(len(points)))


def test_patches_are_compact_and_equally_full():
    points = np.random.default_rng(0).random((4000, 2)) * [4, 1]
    patch = patches(points, 100)
    assert set(np.bincount(patch)) == {40}
    assert max(np.ptp(points[patch == one], axis=0).max() for one in range(100)) < 0.45
    assert sorted(patches(points[:7], 100)) == [*range(7)]


@pytest.mark.parametrize("kernel", _KERNELS)
def test_a_length_means_the_same_for_every_kernel(kernel):
    assert kernel[0](np.array([0.0, 1.0])) == pytest.approx([1, 1 / np.e], abs=1e-3)


def test_the_likelihood_is_a_dense_t_of_what_the_nuisance_cannot_explain():
    """Two load cases, of two components and of one, with unequal patches."""
    rng = np.random.default_rng(0)
    counts = rng.integers(3, 7, 25).astype(float)
    series = [Series(rng.random((25, 3)), np.full(25, sigma), counts) for sigma in (1.0, 2.5, 0.7)]
    records, nuisance = [series[:2], series[2:]], [rng.normal(size=(50, 3)), rng.normal(size=(25, 1))]
    noise = CorrelatedNoise(records, nuisance, 0.8, 5, correlated=True)
    kernels = np.array([0, 2, 9, len(noise._lengths) - 1])
    nodes = Nodes(kernels, np.array([0, 0.5, 4, 100]), np.log([0.1, 0.2, 0.3, 0.4]))
    columns, coordinates = [rng.normal(size=(len(one), 4)) for one in nuisance], rng.normal(size=(2, 4)) / 4
    marginal = noise.marginal(nodes, columns, CPU)

    residual, contrasts = np.concatenate([*map(np.dot, columns, coordinates)]), null_space(block_diag(*nuisance).T)
    expected = []
    for kernel, ratio in zip(kernels, nodes.ratios, strict=True):
        kind, length = noise._lengths[kernel]
        blocks = [
            one.sigma[0] ** 2
            * (
                np.diag(1 / counts)
                + ratio * _KERNELS[kind][0](cdist(*[one.centres] * 2) / (length or 1)) / counts.mean()
            )
            for one in series
        ]
        shape = 0.8**2 * contrasts.T @ block_diag(*blocks) @ contrasts / (1 + ratio)
        expected.append(multivariate_t(shape=shape, df=5).logpdf(contrasts.T @ residual))
    found = marginal.terms(marginal.squares(double(coordinates))).numpy()
    assert found == pytest.approx(nodes.log_weights + expected, abs=1e-8)
    assert float(marginal(double(coordinates))) == pytest.approx(np.logaddexp.reduce(found))


def test_a_known_level_without_correlation_is_the_normal_likelihood():
    rng = np.random.default_rng(1)
    sigma, residual = rng.uniform(1, 2, 6), rng.normal(size=(6, 1))
    noise = CorrelatedNoise(
        [[Series(rng.random((6, 3)), sigma, np.ones(6))]], [np.zeros((6, 0))], 1.0, KNOWN, correlated=False
    )
    found = noise.marginal(noise.survey([residual]).short, [residual], CPU)(double([[1]]))
    assert float(found) == pytest.approx(multivariate_normal(cov=np.diag(sigma**2)).logpdf(residual[:, 0]), abs=1e-5)


@pytest.mark.parametrize(("length", "is_long"), [(0.12, False), (0.7, True)])
def test_the_survey_finds_the_length_of_the_errors(length, is_long):
    rng = np.random.default_rng(2)
    points = rng.random((120, 2))
    root = np.linalg.cholesky(np.exp(-((cdist(points, points) / length) ** 2)) + 0.01 * np.eye(120))
    noise = CorrelatedNoise([[plain(points)] * 4], [np.ones((480, 1))], 0.01, 1, correlated=True)
    columns = [np.column_stack([(root @ rng.normal(size=(120, 4))).T.ravel(), rng.normal(size=480)])]
    survey = noise.survey(columns)
    assert survey.long_share == pytest.approx(float(is_long), abs=0.01)
    nodes = survey.long if is_long else survey.short
    assert noise.linear_fits(nodes, columns)[0] @ noise.lengths(nodes)[0] == pytest.approx(length, rel=0.3)


def test_a_scan_has_the_stated_correlation_along_each_axis_and_none_between():
    points = np.column_stack([np.tile(np.linspace(0, 1, 90), 2), np.zeros((180, 2))])
    directions = np.array(["z", "-z"] * 45 + ["y"] * 90)
    root = ScanErrors(points, directions, CPU)(double(0.1)).numpy()
    signs, inner = np.where(directions == "-z", -1, 1), (points[:, 0] > 0.15) & (points[:, 0] < 0.85)
    expected = np.exp(-((cdist(points, points) / 0.1) ** 2)) * np.kron(np.eye(2), np.ones((90, 90)))
    assert np.abs(root @ root.T - expected * np.outer(signs, signs))[np.ix_(inner, inner)].max() < 0.06


def test_a_shape_with_correlated_errors_has_the_dense_likelihood():
    """With one mode, whose amplitude has the variance 1 over its mean square. One sensor is left out."""
    rng, used = np.random.default_rng(3), np.arange(20) != 4
    mode, root, variance = rng.normal(size=(20, 1)), rng.normal(size=(20, 5)) / 5, rng.uniform(0.01, 0.02, 20)
    values = (mode[:, 0] + rng.normal(size=20) / 4) * used
    shapes = MeasuredShapes(double([values]), double([used]))

    def found(errors):
        arguments = double(mode), double([5.0]), double(0.01), double(0.0), double([variance]), double([[0]])
        return shapes(*arguments, errors).log_likelihood.sum()

    def dense(errors):
        shape = mode @ mode.T / np.mean(mode[used] ** 2) + np.diag(variance) + errors @ errors.T
        return multivariate_t(shape=shape[np.ix_(used, used)], df=4).logpdf(values[used])

    assert float(found(double(root)) - found(None)) == pytest.approx(dense(root) - dense(0 * root))
    assert torch.autograd.gradcheck(found, double(root).requires_grad_(), fast_mode=True)
