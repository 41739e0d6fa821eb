import numpy as np
import pytest
import torch
from scipy.stats import t as student

from helpers import double
from zoo.numerics import stratified
from zoo_models.gp.student_process import Emulator

RNG = np.random.default_rng(0)
INPUTS, POINTS = RNG.random((12, 2)), RNG.random((4, 2))
OUTPUTS = np.sin(4 * INPUTS[:, 0]) + INPUTS[:, 1] ** 2
LENGTHS, NUGGET = np.array([0.3, 0.5]), 1e-3


def by_the_book(inputs, outputs, points, lengths=LENGTHS, nugget=NUGGET):
    """O'Hagan's formulas with explicit inverses: the t's mean and scale matrix, and the log likelihood."""

    def correlation(left, right):
        return np.exp(-(((left[:, None] - right) / lengths) ** 2).sum(-1))

    big, small = (np.column_stack([np.ones(len(one)), one]) for one in (inputs, points))
    inverse, t = np.linalg.inv(correlation(inputs, inputs) + nugget * np.eye(len(inputs))), correlation(points, inputs)
    weights, freedom = np.linalg.inv(big.T @ inverse @ big), len(inputs) - 3
    beta = weights @ big.T @ inverse @ outputs
    residual, left = outputs - big @ beta, small - t @ inverse @ big
    squares = residual @ inverse @ residual
    matrix = correlation(points, points) + nugget * np.eye(len(points)) - t @ inverse @ t.T + left @ weights @ left.T
    likelihood = (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(weights)[1] - freedom * np.log(squares)) / 2
    return small @ beta + t @ inverse @ residual, squares / freedom * matrix, likelihood


def emulation():
    return Emulator(double(INPUTS), double(OUTPUTS)).given(double([LENGTHS]).log(), double([NUGGET]))


def test_the_prediction_is_that_of_the_dense_formulas():
    mean, matrix, _ = by_the_book(INPUTS, OUTPUTS, POINTS)
    torch.testing.assert_close(emulation().at(double(POINTS), joint=True), (double([mean]), double([matrix])))
    torch.testing.assert_close(emulation().at(double(POINTS))[1][0], double(matrix.diagonal()))


def test_leaving_one_out_equals_fitting_without_it():
    means, squares = emulation().left_out()
    for row in range(len(INPUTS)):
        mean, matrix, _ = by_the_book(np.delete(INPUTS, row, 0), np.delete(OUTPUTS, row), INPUTS[[row]])
        assert (means[0, row].item(), squares[0, row].item()) == pytest.approx((mean.item(), matrix.item()))


def test_the_likelihood_and_its_gradient():
    emulator = Emulator(double(INPUTS), double(OUTPUTS))
    found = [emulator.log_likelihood(double(one).log(), double(NUGGET)).item() for one in (LENGTHS, 2 * LENGTHS)]
    expected = [by_the_book(INPUTS, OUTPUTS, POINTS, one)[2] for one in (LENGTHS, 2 * LENGTHS)]
    assert found == pytest.approx(expected)
    arguments = double(LENGTHS).log().requires_grad_(), double(NUGGET).requires_grad_()
    assert torch.autograd.gradcheck(emulator.log_likelihood, arguments, check_undefined_grad=False)


def test_a_mixture_of_student_parts_has_their_moments_and_tails():
    mean, scale = double([[0.0, 5.0], [2.0, 5.0]]), double([[1.0, 3.0], [1.0, 3.0]])
    drawn = stratified.mixture(mean, scale, 4000, 6)
    torch.testing.assert_close(drawn.mean(0), double([1, 5]))
    torch.testing.assert_close(drawn.var(0), double([1.5 + 1, 9 * 1.5]), rtol=1e-3, atol=0)
    assert drawn[:, 1].quantile(0.975).item() == pytest.approx(student.ppf(0.975, 6, 5, 3), rel=2e-3)
