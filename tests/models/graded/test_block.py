import numpy as np
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from helpers import assembled, double
from zoo.fem.materials import isotropic
from zoo_models.graded.block import Block


def free(points):
    return np.zeros(points.shape, bool)


def test_the_stations_give_the_modes_of_the_dense_matrices():
    block = Block((1, 0.2, 0.1), (3, 2, 1), 0.3, free)
    solid, grading = block.solid, lambda x: 1 + x**2
    stiffness = assembled(solid, solid.stiffness(isotropic(grading(solid.positions()[..., 0]), 0.3)))
    values, shapes = scipy.linalg.eigh(stiffness, block.mass.toarray(), subset_by_index=(6, 9))
    found, vectors = block.modes(double(grading(block.stations)), 4)
    assert_allclose(found, values, rtol=1e-8)
    assert_allclose(np.abs(shapes.T @ block.mass @ vectors.numpy()), np.eye(4), atol=1e-7)


def test_the_adjoints_agree_with_finite_differences():
    block = Block((1, 0.2, 0.1), (2, 1, 1), 0.3, free)
    weights = double(np.random.default_rng(0).standard_normal(block.points.size))

    def outputs(modulus):
        values, shapes = block.modes(modulus, 2)
        return values, (weights @ shapes).square()

    assert torch.autograd.gradcheck(outputs, double(1 + block.stations).requires_grad_(), eps=1e-4, rtol=1e-4)


def test_a_graded_bar_in_tension_has_one_stress_and_the_integral_of_its_flexibility():
    block = Block((2, 0.3, 0.2), (8, 1, 1), 0.0, lambda points: (points[:, :1] == 0).repeat(3, 1))
    load = (block.mass @ np.tile([1.0, 0, 0], len(block.points))) * np.repeat(block.points[:, 0] == 2, 3)
    modulus = 1 / (1 + block.stations)
    moved = block.solve(modulus, 0.06 * load / load.sum())
    assert_allclose(block.stresses(modulus, moved), np.broadcast_to(np.eye(6)[0], (24, 9, 6)), atol=1e-9)
    weights = block.probes(np.array([[0.7, 0.1, 0.03], [2, 0.3, 0.2]]))
    assert_allclose(weights @ moved[::3], [0.7 + 0.7**2 / 2, 4])
