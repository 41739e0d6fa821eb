import numpy as np
import pytest
import skfem
from scipy.special import k1

from helpers import CPU
from zoo.fem.elements.scalar import LinearElements
from zoo.fields.spde import MaternExpansion, MaternField


def field_on(mesh):
    elements = LinearElements(mesh)
    return elements.nodes, MaternField(elements.gradient.T @ elements.gradient, elements.lumped, mesh.dim())


def root_of(field, terms=None):
    return MaternExpansion(field, 1.0, terms, CPU).basis(np.arange(len(field.lumped))).T


@pytest.mark.parametrize(
    ("mesh", "matern", "tolerance"),
    [
        (skfem.MeshLine(np.linspace(-5, 5, 201)), lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 0.002),
        (skfem.MeshTri.init_tensor(*[np.linspace(-3, 3, 41)] * 2), lambda r: 2**0.5 * r * k1(2**0.5 * r), 0.03),
    ],
)
def test_the_covariance_is_materns_away_from_the_boundary_and_doubles_on_it(mesh, matern, tolerance):
    nodes, field = field_on(mesh)
    root, distance = root_of(field).numpy(), np.linalg.norm(nodes, axis=1)
    near = distance < 1.5
    np.testing.assert_allclose(root[near] @ root[distance.argmin()], matern(distance[near] + 1e-12), atol=tolerance)
    edge = np.abs(nodes - np.eye(mesh.dim())[0] * nodes.max()).sum(1).argmin()
    assert root[edge] @ root[edge] == pytest.approx(2, abs=2 * tolerance)


def test_samples_and_a_truncated_root_have_that_covariance():
    _, field = field_on(skfem.MeshLine(np.linspace(0, 4, 81)))
    rng, root = np.random.default_rng(0), root_of(field).numpy()
    samples = np.array([field.sample(1.0, rng) for _ in range(1000)])
    np.testing.assert_allclose(samples.var(0), (root**2).sum(1), rtol=4 * np.sqrt(2 / 1000))
    np.testing.assert_allclose(root_of(field, 10).abs(), np.abs(root[:, :10]), atol=1e-8)
