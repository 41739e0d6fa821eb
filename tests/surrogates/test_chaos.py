import math
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from helpers import CPU, double
from zoo.fields.line import LineField
from zoo.surrogates.chaos import Chaos
from zoo.surrogates.polynomials import Basis
from zoo.surrogates.recycling import field_error, stretch, transformation

MIXED = ["hermite", "legendre", "hermite"]


def response(x):
    return torch.stack([(0.4 * x[..., 0]).exp() * x[..., 1], (x[..., 1] + 0.5 * x[..., 2]).sin() + x[..., 0]], -1)


def fitted(order=3, count=60, function=response):
    basis = Basis(MIXED, order, CPU)
    return Chaos(basis, points := basis.design(count), function(points))


def test_the_basis_is_orthonormal_and_has_the_papers_21_terms():
    basis = Basis(MIXED, 4, CPU)
    rules = [np.polynomial.hermite_e.hermegauss(5), np.polynomial.legendre.leggauss(5)]
    nodes, weights = (torch.cartesian_prod(*(double(rules[i][part]) for i in (0, 1, 0))) for part in (0, 1))
    weights = weights.prod(1) / weights.prod(1).sum()
    assert_allclose(basis(nodes).T @ (weights[:, None] * basis(nodes)), np.eye(len(basis)), atol=1e-12)
    assert len(Basis(["hermite"] * 5, 2, CPU)) == 21


def test_values_moments_and_indices_agree_with_chaospy():
    chaos = fitted()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import chaospy

        inputs = chaospy.J(chaospy.Normal(), chaospy.Uniform(-1, 1), chaospy.Normal())
        theirs = chaospy.fit_regression(
            chaospy.generate_expansion(3, inputs), chaos.points.numpy().T, chaos.values.numpy()
        )
        x = chaos.basis.design(7, seed=1)
        expected = [theirs(*x.numpy().T).T, chaospy.E(theirs, inputs), chaospy.Var(theirs, inputs)]
        expected += [one(theirs, inputs) for one in (chaospy.Cov, chaospy.Sens_m, chaospy.Sens_t)]
    found = [chaos(x), chaos.mean(), chaos.variance(), chaos.covariance(), *chaos.sobol()]
    for ours, reference in zip(found, expected, strict=True):
        assert_allclose(ours, reference, atol=1e-9)


def test_ishigamis_function_gets_its_known_sobol_indices():
    basis = Basis(["legendre"] * 3, 10, CPU)
    a, b, c = math.pi * (points := basis.design(3 * len(basis))).T
    chaos = Chaos(basis, points, (a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin())[:, None])
    parts = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
    first, total = chaos.sobol()
    assert_allclose(first[:, 0], [*parts[:2] / parts.sum(), 0], atol=1e-3)
    assert_allclose(total[:, 0], np.array([parts[0] + parts[2], parts[1], parts[2]]) / parts.sum(), atol=1e-3)


@pytest.mark.parametrize(("family", "order"), [("hermite", 2), ("hermite", 3), ("legendre", 1), ("legendre", 4)])
@pytest.mark.parametrize("oversampling", [1, 2])
def test_collocation_points_are_distinct_roots_that_recover_a_polynomial(family, order, oversampling):
    basis = Basis([family] * 5, order, CPU)
    points = basis.collocation(oversampling * len(basis))
    assert len(points.unique(dim=0)) == oversampling * len(basis)
    assert_allclose(Basis([family], order + 1, CPU)(points.reshape(-1, 1))[:, -1], 0, atol=1e-12)
    coefficients = double(np.random.default_rng(0).standard_normal((len(basis), 1)))
    assert_allclose(Chaos(basis, points, basis(points) @ coefficients).coefficients, coefficients, atol=1e-9)


def test_leave_one_out_equals_fitting_again_without_each_point():
    chaos = fitted(2, 20)
    others = ~torch.eye(20, dtype=torch.bool)
    again = [Chaos(chaos.basis, chaos.points[one], chaos.values[one])(chaos.points[~one][0]) for one in others]
    residuals = chaos.values - torch.stack(again)
    assert_allclose(chaos.left_out(), residuals, atol=1e-10)
    assert_allclose(chaos.leave_one_out_error(), residuals.square().mean(0).sqrt())
    assert fitted(2, 10).leave_one_out_error().isinf().all()


def test_the_errors_growth_is_exact_for_the_terms_it_assumes():
    scales, wider = double([1, 0.5, 0.2]), Basis(MIXED, 3, CPU)
    mixing = torch.linalg.qr(double(np.random.default_rng(0).standard_normal((10, 10)))).Q

    def cubic(x):
        return (wider(x)[..., 10:] * (scales ** double(wider.exponents[10:])).prod(1)) @ mixing + x[..., :1]

    chaos, x = fitted(2, 20, cubic), double([[0.1, 0.2, -0.5], [6, 1, 0], [0, 0, 9]])
    expected = chaos.error_growth(x, 7 * scales) * chaos.leave_one_out_error().norm()
    assert_allclose(expected, (chaos(x) - cubic(x)).norm(dim=1))


def test_it_is_batched_and_differentiable_even_where_a_factor_is_zero():
    chaos = fitted()
    x = double([[[0, 0, 0], [1, 0, -1]], [[0.3, 0.2, 0], [2, -1, 1]]])
    assert_allclose(torch.vmap(torch.vmap(chaos))(x), chaos(x))
    assert torch.autograd.gradcheck(chaos, x.clone().requires_grad_())
    values = chaos.values.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda one: Chaos(chaos.basis, chaos.points, one)(x), values, fast_mode=True)


def test_points_that_do_not_determine_the_coefficients_are_refused():
    basis = Basis(MIXED, 2, CPU)
    for points in (basis.design(9), basis.design(30) * double([1, 1, 0])):
        with pytest.raises(ValueError, match="do not determine 10 coefficients"):
            Chaos(basis, points, points)


def test_the_transformation_is_the_papers_and_its_error_that_of_the_covariances():
    x, weights = np.polynomial.legendre.leggauss(150)
    x, weights = (x + 1) / 2, double(weights / 2)
    fields = [LineField("matern-5/2", 1.0, length, terms=4, retained=1.0, device=CPU) for length in (1.0, 0.3)]
    reference, target = (field.basis(x) for field in fields)
    roots = (reference.square() @ weights).sqrt()
    matrix = transformation(reference, target, weights)
    assert_allclose(matrix, (target * weights) @ (reference / roots[:, None]).T / roots, atol=1e-6)
    assert stretch(transformation(reference, reference, weights)) == pytest.approx(1)
    assert stretch(matrix) > 5
    # The field has unit variance, and a projection's error is orthogonal to what it keeps.
    kept = float(((matrix @ reference).square() @ weights).sum())
    assert field_error(reference, target, weights, fields[1].retained()) == pytest.approx((1 - kept) ** 0.5, rel=1e-4)
