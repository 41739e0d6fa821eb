import numpy as np
import pytest
import torch

from helpers import assembled, box_solid, double
from zoo.fem.elements import Solid
from zoo.fem.materials import isotropic
from zoo_models.strut.layers import layer_stiffness, move_end


@pytest.mark.parametrize("count", [1, 2, 9])
def test_moving_the_end_of_a_stack_equals_a_sparse_solve(count):
    rng = np.random.default_rng(0)
    box = box_solid((count, 1, 1), (count, 2, 3), 1)
    solid = Solid(box.points + double(rng.uniform(-0.05, 0.05, box.points.shape)), box.cells)
    elements = solid.stiffness(isotropic(double(rng.uniform(1, 10, (len(box.cells), 1))), 0.3))
    n, motion = 36, rng.standard_normal((36, 2))

    layers = (layer_stiffness(one, solid.dofs[:6], 2 * n) for one in torch.split(elements, 6))
    displacements, forces = move_end(layers, double(motion))

    stiffness, expected = assembled(solid, elements), np.concatenate([np.zeros((count * n, 2)), motion])
    if count > 1:
        expected[n:-n] = np.linalg.solve(stiffness[n:-n, n:-n], -(stiffness @ expected)[n:-n])
    np.testing.assert_allclose(displacements.flatten(0, 1), expected, atol=1e-11)
    np.testing.assert_allclose(forces, (stiffness @ expected)[-n:], atol=1e-11)
