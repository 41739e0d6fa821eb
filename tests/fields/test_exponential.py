import numpy as np
import skfem
import torch

from helpers import CPU, double
from zoo.fields.expansion import KarhunenLoeve
from zoo.fields.exponential import RectangleExpansion, separable

SIDES, LENGTHS = (2.0, 1.0), (1.5, 0.4)
EXACT = RectangleExpansion(SIDES, LENGTHS, 6, CPU)


def test_the_closed_form_solves_the_integral_equation():
    axes = [(np.arange(200) + 0.5) / 200 * side for side in SIDES]
    nodes, weight = double(np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)), np.prod(SIDES) / 200**2
    points, functions = double([[0.3, 0.2], [1.9, 0.55], [0, 1]]), EXACT.eigenfunctions(nodes).T
    correlation = (-((points[:, None] - nodes).abs() / double(LENGTHS)).sum(-1)).exp()
    midpoint_rule = {"atol": 1e-4, "rtol": 0}
    torch.testing.assert_close(weight * functions.T @ functions, torch.eye(6).double(), **midpoint_rule)
    torch.testing.assert_close(
        weight * correlation @ functions, EXACT.values * EXACT.eigenfunctions(points).T, **midpoint_rule
    )


def test_the_expansion_on_a_mesh_converges_to_it_at_second_order():
    for kind in (skfem.MeshTri, skfem.MeshQuad):
        errors = []
        for count in (11, 21):
            mesh = kind.init_tensor(*(np.linspace(0, side, count) for side in SIDES))
            found = KarhunenLoeve.on_mesh(separable(LENGTHS, CPU), mesh, CPU, terms=6)
            errors.append((found.values / EXACT.values - 1).abs().max())
        assert 3.5 < errors[0] / errors[1] < 4.5
        overlap = (found.weights[:, None] * found.vectors * EXACT.eigenfunctions(found.nodes).T).sum(0)
        assert (overlap.abs() > 0.99).all()
