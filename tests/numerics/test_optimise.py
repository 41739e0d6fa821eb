import math

import numpy as np
import pytest
import torch

from zoo.numerics import optimise

DESIGN = np.random.default_rng(0).standard_normal((8, 3)) * [30, 5, 1]
DATA = DESIGN @ [0.3, 0.6, 0.9]
PRECISION = DESIGN.T @ DESIGN + np.eye(3)
RIDGE = np.linalg.solve(PRECISION, DATA @ DESIGN)


def residuals(z):
    return z.new_tensor(DESIGN) @ z - z.new_tensor(DATA)


def test_the_optimisers_find_the_ridge_regression():
    start = torch.zeros(3, dtype=torch.float64)
    found = optimise.maximise_tensor(lambda z: -residuals(z).square().sum() - z @ z, start)
    assert found.numpy() == pytest.approx(RIDGE, abs=1e-4)
    found, settled = optimise.gauss_newton(residuals, start)
    assert settled
    assert found.numpy() == pytest.approx(RIDGE)
    found, axes = optimise.maximise_by_differences(
        lambda z: -(((z @ DESIGN.T - DATA) ** 2).sum(1) + (z**2).sum(1)) / 2, 3
    )
    assert (found - RIDGE) @ PRECISION @ (found - RIDGE) < 1
    assert axes.T @ PRECISION @ axes == pytest.approx(np.eye(3), abs=1e-6)


def test_maximise_backs_away_from_impossible_points():
    def gamma(z):
        return (math.log(z[0]) - 10 * z[0] if z[0] > 0 else math.nan), 1 / z - 10

    assert optimise.maximise(gamma, np.array([0.5]))[0] == pytest.approx([0.1], abs=1e-4)
    assert optimise.maximise(gamma, np.array([-1.0]))[1] == -math.inf


def test_bounded_least_squares_stays_in_the_unit_cube():
    options = {"scale": np.ones(2), "differences": np.full(2, 1e-4), "steps": 50, "tolerance": 1e-12}
    found, jacobian = optimise.bounded_least_squares(lambda z: 2 * (z - [0.3, 1.5]), np.full(2, 0.5), **options)
    assert found == pytest.approx([0.3, 1], abs=1e-5)
    assert jacobian == pytest.approx(2 * np.eye(2))
