from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from helpers import CPU, double
from zoo.fields.expansion import nystrom
from zoo.fields.kernels import gram, kernel
from zoo.fields.line import LineField


def expand(name, length, nodes, **choice):
    x, weights = np.polynomial.legendre.leggauss(nodes)
    covariance = partial(gram, kernel(name, length, CPU))
    return nystrom(covariance, double(x[:, None]), double(weights), **choice), covariance


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("squared-exponential", lambda s: np.exp(-(s**2))),
        ("exponential", lambda s: np.exp(-s)),
        ("matern-3/2", lambda s: (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s)),
        ("matern-5/2", lambda s: (1 + 5**0.5 * s + 5 * s**2 / 3) * np.exp(-(5**0.5) * s)),
    ],
)
@pytest.mark.parametrize("length", [2e-5, 0.7, 900.0])
def test_kernels_follow_their_formulas_at_any_scale(name, formula, length):
    s = np.array([0, 0.3, 1, 2.5])
    values = gram(kernel(name, length, CPU), double([[0.0]]), double(length * s[:, None]))[0]
    np.testing.assert_allclose(values, formula(s), atol=1e-7)


def test_the_exponential_kernel_has_its_analytical_eigenpairs():
    """On [−1, 1] with exp(−c r): cos ωx where c = ω tan ω, sin ωx where ω = −c tan ω, and λ = 2c / (ω² + c²)."""
    c, x = 2.0, np.linspace(-1, 1, 21)
    expansion, covariance = expand("exponential", 1 / c, 600, terms=6)
    functions = expansion.eigenfunctions(covariance, double(x[:, None])).numpy()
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
    torch.testing.assert_close(
        coarse[0].eigenfunctions(coarse[1], x), fine[0].eigenfunctions(fine[1], x), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("length", [0.6, 1.7, 4.5])
def test_a_field_of_unknown_correlation_length_has_each_lengths_covariance(length):
    field = LineField("squared-exponential", 5.0, (0.5, 5.0), terms=24, retained=0.999, device=CPU)
    x = np.linspace(0, 5, 15)
    root = field.weights(double(np.eye(field.terms)), double(length)) @ field.basis(x)
    np.testing.assert_allclose(root.T @ root, np.exp(-(((x[:, None] - x) / length) ** 2)), atol=5e-3)


def test_a_saved_expansion_wins_over_other_settings():
    first = LineField("exponential", 2.0, 0.5, terms=5, retained=0.9, device=CPU)
    again = LineField("exponential", 2.0, 0.5, terms=None, retained=0.99, device=CPU, saved=first.state())
    assert torch.equal(first.basis(np.array([0.3])), again.basis(np.array([0.3])))


def test_mirror_signs_reverse_the_field():
    field = LineField("squared-exponential", 5.0, 1.0, terms=8, retained=0.9, device=CPU)
    basis = field.basis(np.linspace(0, 5, 11))
    torch.testing.assert_close(field.mirror_signs()[:, None] * basis, basis.flip(1))
