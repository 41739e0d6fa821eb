import numpy as np
import pytest
import torch
from scipy.linalg import eigh

from helpers import CPU, double
from zoo.fem.solid import VOIGT, Solid, isotropic


@pytest.mark.parametrize("order", [1, 2])
def test_distorted_elements_pass_the_patch_test(order):
    box, rng = Solid.box((1, 2, 3), (2, 2, 2), order, CPU), np.random.default_rng(0)
    inner = ((box.points > 0) & (box.points < double([1, 2, 3]))).all(1)
    solid = Solid(box.points + inner[:, None] * double(rng.uniform(-0.05, 0.05, box.points.shape)), box.cells)
    gradient, elasticity = rng.normal(size=(3, 3)), isotropic(double(7.0), 0.3)
    moved = (solid.points @ double(gradient.T)).flatten()
    strain = double([gradient[i, j] + gradient[j, i] * (i != j) for i, j in VOIGT])
    forces = solid.assemble(solid.stiffness(elasticity)) @ moved.numpy()
    assert torch.allclose(torch.einsum("eqsd,ed->eqs", solid.strain_matrices(), moved[solid.dofs]), strain)
    assert np.abs(forces.reshape(-1, 3)[inner]).max() < 1e-12 * np.abs(forces).max()
    assert forces @ moved.numpy() == pytest.approx(6 * strain @ elasticity @ strain)
    assert solid.assemble(solid.mass(2.0)).sum() == pytest.approx(3 * 2 * 6)


def test_uniaxial_stress_gives_youngs_modulus_and_poissons_ratio():
    compliance = isotropic(double(5.0), 0.2).inverse()
    assert compliance[0].tolist() == pytest.approx([1 / 5, -0.2 / 5, -0.2 / 5, 0, 0, 0])
    assert compliance[5, 5] == pytest.approx(2 * 1.2 / 5)


@pytest.mark.parametrize("order", [1, 2])
def test_a_rods_first_frequency_converges_at_twice_the_order(order):
    errors = []
    for count in (3, 6):
        solid = Solid.box((1, 0.1, 0.1), (count, 1, 1), order, CPU)
        matrices = solid.stiffness(isotropic(double(1.0), 0.0)), solid.mass(1.0)
        axial = [solid.assemble(one).toarray()[::3, ::3] for one in matrices]
        errors.append(eigh(*axial, eigvals_only=True)[1] ** 0.5 / np.pi - 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.1)
