import numpy as np
import scipy.linalg
import torch
from numpy.testing import assert_allclose

from helpers import double
from zoo.fem.solid import isotropic
from zoo_models.graded.block import Block


def free(points):
    return np.zeros(points.shape, bool)


def fv52(divisions):
    """NAFEMS FV52: a 10 × 10 × 1 m solid with u_z = 0 on its four bottom edges, which leaves three rigid modes."""

    def held(points):
        edges = np.isin(points[:, :2], (0, 10)).any(1) & (points[:, 2] == 0)
        return edges[:, None] & [False, False, True]

    block = Block((10, 10, 1), divisions, 0.3, held)
    values = block.modes(double(np.full(len(block.stations), 200e9)), 7, shift=1e8)[0]
    return (values / 8000).sqrt().numpy() / (2 * np.pi)


def test_nafems_fv52():
    """On the test's own 4 × 4 × 1 mesh, as its supports are lines and finer meshes only grow softer. The first figures
    are those of 20-node bricks on that mesh, and the others the reference solution."""
    found = fv52((4, 4, 1))
    assert_allclose(found, [44.762, 110.52, 110.52, 169.08, 193.93, 206.64, 206.64], rtol=0.02)
    assert_allclose(found, [45.897, 109.44, 109.44, 167.89, 193.59, 206.19, 206.19], rtol=0.03)


def test_the_band_gives_the_modes_of_the_dense_matrices():
    block = Block((1, 0.2, 0.1), (3, 2, 1), 0.3, free)
    solid, grading = block.solid, lambda x: 1 + x**2
    stiffness = solid.assemble(solid.stiffness(isotropic(grading(solid.places()[..., 0]), 0.3))).toarray()
    values, shapes = scipy.linalg.eigh(stiffness, block.mass.toarray(), subset_by_index=(6, 9))
    found, vectors = block.modes(double(grading(block.stations)), 4, shift=0.1)
    assert_allclose(found, values, rtol=1e-8)
    assert_allclose(np.abs(shapes.T @ block.mass @ vectors.numpy()), np.eye(4), atol=1e-7)


def test_the_adjoints_agree_with_finite_differences():
    block = Block((1, 0.2, 0.1), (2, 1, 1), 0.3, free)
    weights = double(np.random.default_rng(0).standard_normal(block.points.size))

    def outputs(modulus):
        values, shapes = block.modes(modulus, 2, shift=0.1)
        return values, (weights @ shapes).square()

    assert torch.autograd.gradcheck(outputs, double(1 + block.stations).requires_grad_(), eps=1e-4, rtol=1e-4)


def test_a_graded_bar_in_tension_has_one_stress_and_the_integral_of_its_flexibility():
    block = Block((2, 0.3, 0.2), (8, 1, 1), 0.0, lambda points: (points[:, :1] == 0).repeat(3, 1))
    load = (block.mass @ np.tile([1.0, 0, 0], len(block.points))) * np.repeat(block.points[:, 0] == 2, 3)
    modulus = 1 / (1 + block.stations)
    moved = block.solve(modulus, 0.06 * load / load.sum())
    assert_allclose(block.stresses(modulus, moved), np.broadcast_to(np.eye(6)[0], (24, 9, 6)), atol=1e-9)
    nodes, weights = block.probes(np.array([[0.7, 0.1, 0.03], [2, 0.3, 0.2]]))
    assert_allclose((moved[3 * nodes] * weights).sum(1), [0.7 + 0.7**2 / 2, 4])
