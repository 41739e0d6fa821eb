import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from helpers import CPU, assembled, box_solid, double
from zoo.fem.materials import VOIGT, isotropic, orthotropic, rotated
from zoo_models.spruce.material import laminated
from zoo_models.spruce.tension import TensileTest

WOOD = orthotropic(double([10.8, 0.68, 0.43]), double([0.03, 0.66, 0.69]), double([0.245, 0.025, 0.04]))
BOX = (0.12, 0.02, 0.02)


def uniform(elasticity):
    return lambda centres, _: elasticity.expand(len(centres), 6, 6)


def test_the_rotation_is_that_of_the_fourth_order_tensor():
    axes, index = Rotation.from_rotvec([0.3, -0.7, 1.1]).as_matrix(), np.zeros((3, 3), int)
    for row, (i, j) in enumerate(VOIGT):
        index[i, j] = index[j, i] = row
    turned = np.einsum("ip,jq,kr,ls,pqrs->ijkl", *[axes] * 4, WOOD.numpy()[index[:, :, None, None], index])
    np.testing.assert_allclose(rotated(WOOD, double(axes)), [[turned[a + b] for b in VOIGT] for a in VOIGT], atol=1e-12)


def test_fine_layers_have_the_closed_forms_of_backus():
    unit, multiples = isotropic(double(1), 0.25), np.array([1.0, 3.0])
    normal, lateral, shear = (float(unit[place]) * multiples for place in ((0, 0), (0, 1), (3, 3)))
    found = laminated(unit, double([0, 0, 1]), double(2), double(1.5))
    across = 1 / np.mean(1 / normal)
    along = np.mean(normal - lateral**2 / normal) + across * np.mean(lateral / normal) ** 2
    np.testing.assert_allclose(found.diagonal(), [along, along, across, *[1 / np.mean(1 / shear)] * 2, shear.mean()])


@pytest.mark.parametrize("order", [1, 2])
def test_a_uniform_block_has_its_own_modulus_and_a_clamp_adds_little(order):
    sliding, clamped = (TensileTest(BOX, (12, 2, 2), order, one, CPU).modulus(uniform(WOOD)) for one in (False, True))
    assert sliding == pytest.approx(10.8, rel=1e-5)
    assert 10.8 < clamped < 10.85


def test_a_tilted_block_tends_to_the_off_axis_modulus_as_it_gets_slender():
    c, s = np.cos(0.3), np.sin(0.3)
    exact = 1 / (c**4 / 10.8 + s**4 / 0.68 + (1 / 0.69 - 2 * 0.04 / 0.68) * (c * s) ** 2)
    tilted = uniform(rotated(WOOD, double([[c, -s, 0], [s, c, 0], [0, 0, 1]])))
    errors = [TensileTest((n, 1, 1), (2 * n, 2, 1), 2, False, CPU).modulus(tilted) / exact - 1 for n in (10, 40)]
    assert 0 <= errors[1] <= max(errors[0] / 3, 1e-4) < 0.01


@pytest.mark.parametrize(("axis", "exact"), [(1, (1 + 3 * 5) / 4), (0, 4 / (1 + 3 / 5))])
def test_layers_along_and_across_the_load_give_the_means_of_voigt_and_reuss(axis, exact):
    def layers(centres, _):
        return isotropic(torch.where(centres[:, axis] < BOX[axis] / 4, double(1), 5), 0)

    assert TensileTest(BOX, (4, 4, 1), 1, True, CPU).modulus(layers) == pytest.approx(exact, rel=1e-5)


def test_conjugate_gradients_give_the_dense_solution_for_any_material():
    def material(centres, _=None):
        return rotated(
            WOOD, torch.linalg.matrix_exp(40 * torch.linalg.cross(centres[:, None], torch.eye(3)[None].double()))
        )

    solid = box_solid(BOX, (5, 2, 2), 1)
    stiffness = assembled(solid, solid.stiffness(material(solid.points[solid.cells].mean(1))[:, None]))
    x = solid.points[:, 0].numpy()
    free = ~np.column_stack([(x == 0) | (x == x.max()), x == 0, x == 0]).ravel()
    motion = np.outer(x, [1, 0, 0]).ravel() * ~free
    motion[free] = np.linalg.solve(stiffness[free][:, free], -stiffness[free] @ motion)
    exact = motion @ stiffness @ motion / np.prod(BOX)
    assert TensileTest(BOX, (5, 2, 2), 1, True, CPU).modulus(material) == pytest.approx(exact, rel=1e-4)


def test_uniaxial_stress_gives_youngs_modulus_and_poissons_ratio():
    compliance = isotropic(double(5.0), 0.2).inverse()
    assert compliance[0].tolist() == pytest.approx([1 / 5, -0.2 / 5, -0.2 / 5, 0, 0, 0])
    assert compliance[5, 5] == pytest.approx(2 * 1.2 / 5)
