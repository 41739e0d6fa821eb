import numpy as np
import pytest
import skfem
import torch
from scipy.optimize import brentq

from helpers import CPU, double
from zoo.fem.elements.scalar import LinearElements
from zoo.fields.expansion import Expansion, KarhunenLoeve
from zoo.fields.exponential import RectangleExpansion
from zoo.fields.joint import JointExpansion, JointKernel
from zoo.fields.kernels import kernel
from zoo.fields.line import LineField
from zoo.fields.spde import MaternExpansion, MaternField


def expand(name, length, nodes, **choice):
    x, weights = np.polynomial.legendre.leggauss(nodes)
    return KarhunenLoeve(kernel(name, length, CPU), double(x[:, None]), double(weights), **choice)


def midpoints(sides, count):
    axes = [(np.arange(count) + 0.5) / count * side for side in sides]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(sides))


def in_a_box(terms, saved=None):
    nodes, weights = np.polynomial.legendre.leggauss(7)
    index = np.indices((7, 7, 7)).reshape(3, -1).T
    points, volumes = double((nodes[index] + 1) / 2 * [2, 1, 1]), double(weights[index].prod(1) / 4)
    return KarhunenLoeve(kernel("squared-exponential", 1.2, CPU), points, volumes, terms=terms, saved=saved)


def on_a_mesh(terms, saved=None):
    line = LinearElements(skfem.MeshLine(np.linspace(0, 40, 401)))
    return MaternExpansion(MaternField(line.gradient.T @ line.gradient, line.lumped, 1), 1.0, terms, CPU, saved)


def two_fields(terms, saved=None):
    joint = JointKernel("matern-3/2", [0.3, 0.3], double([[1, 0.5], [0.5, 1]]))
    return JointExpansion(joint, 1.0, 60, 1 / terms, saved)


# Each with points that cover its domain evenly, and are not its nodes.
EXPANSIONS = {
    "box": (in_a_box, midpoints([2, 1, 1], 24)),
    "line": (
        lambda terms, saved=None: LineField("exponential", 2.0, 0.5, terms=terms, retained=1, device=CPU, saved=saved),
        midpoints([2], 300)[:, 0],
    ),
    "joint": (two_fields, np.column_stack([np.tile(midpoints([1], 100)[:, 0], 2), np.repeat([0, 1], 100)])),
    "rectangle": (
        lambda terms, saved=None: RectangleExpansion((2, 1), (1.5, 0.4), terms, CPU, saved),
        midpoints([2, 1], 60),
    ),
    "mesh": (on_a_mesh, np.arange(401)),
}


@pytest.mark.parametrize("name", EXPANSIONS)
def test_every_expansion_holds_the_variance_that_it_states_and_is_restored_from_its_state(name):
    build, points = EXPANSIONS[name]
    expansion = build(12)
    basis = expansion.basis(points)
    assert isinstance(expansion, Expansion)
    assert basis.shape == (expansion.terms, len(points))
    assert 0.3 < expansion.retained() < 0.999
    # The mesh's share is an estimate, and its field has more variance at the ends.
    assert expansion.retained() == pytest.approx(
        float(basis.square().sum(0).mean()), rel=0.06 if name == "mesh" else 2e-3
    )
    assert torch.equal(build(3, expansion.state()).basis(double(points)), basis)


def test_weighted_points_in_three_dimensions_give_the_kernel_at_other_points():
    points = np.random.default_rng(0).random((30, 3)) * [2, 1, 1]
    basis, squares = in_a_box(150).basis(points), np.square(points[:, None] - points).sum(-1)
    np.testing.assert_allclose(basis.T @ basis, np.exp(-squares / 1.2**2), atol=1e-4)


def test_the_exponential_kernel_has_its_analytical_eigenpairs():
    """On [−1, 1] with exp(−c r): cos ωx where c = ω tan ω, sin ωx where ω = −c tan ω, and λ = 2c / (ω² + c²)."""
    c, x = 2.0, np.linspace(-1, 1, 21)
    expansion = expand("exponential", 1 / c, 600, terms=6)
    functions = expansion.eigenfunctions(double(x[:, None])).T.numpy()
    for k in range(6):
        equation = (lambda w: w * np.cos(w) + c * np.sin(w)) if k % 2 else (lambda w: c * np.cos(w) - w * np.sin(w))
        w = brentq(equation, k * np.pi / 2, (k + 1) * np.pi / 2)
        exact = (np.sin if k % 2 else np.cos)(w * x) / np.sqrt(1 + (-1) ** k * np.sin(2 * w) / (2 * w))
        assert float(expansion.values[k]) == pytest.approx(2 * c / (w**2 + c**2), rel=3e-4)
        np.testing.assert_allclose(functions[:, k], exact * np.sign(exact[0]), atol=1e-3)


def test_six_terms_hold_the_papers_share_of_the_variance():
    field = LineField("squared-exponential", 5.0, 1.0, terms=None, retained=0.98, device=CPU)
    assert field.terms == 6
    assert field.retained() == pytest.approx(0.9814, abs=1e-4)


def test_signs_do_not_depend_on_the_quadrature():
    x = double(np.linspace(-1, 1, 9)[:, None])
    coarse, fine = (expand("matern-5/2", 0.4, nodes, terms=8) for nodes in (101, 240))
    torch.testing.assert_close(coarse.eigenfunctions(x), fine.eigenfunctions(x), atol=1e-3, rtol=0)


@pytest.mark.parametrize("length", [0.6, 1.7, 4.5])
def test_a_field_of_unknown_correlation_length_has_each_lengths_covariance(length):
    field = LineField("squared-exponential", 5.0, (0.5, 5.0), terms=24, retained=0.999, device=CPU)
    x = np.linspace(0, 5, 15)
    root = field.mixed(double(np.eye(field.terms)), double(length)) @ field.basis(x)
    np.testing.assert_allclose(root.T @ root, np.exp(-(((x[:, None] - x) / length) ** 2)), atol=5e-3)


def test_a_saved_expansion_wins_over_other_settings():
    first = LineField("exponential", 2.0, 0.5, terms=5, retained=0.9, device=CPU)
    again = LineField("exponential", 2.0, 0.5, terms=None, retained=0.99, device=CPU, saved=first.state())
    assert torch.equal(first.basis(np.array([0.3])), again.basis(np.array([0.3])))


def test_mirror_signs_reverse_the_field():
    field = LineField("squared-exponential", 5.0, 1.0, terms=8, retained=0.9, device=CPU)
    basis = field.basis(np.linspace(0, 5, 11))
    torch.testing.assert_close(field.mirror_signs()[:, None] * basis, basis.flip(1))
