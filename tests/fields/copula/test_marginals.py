import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from helpers import double
from zoo.fields.copula.marginals import Beta, Gamma, LogNormal, Normal, Weibull
from zoo.fields.copula.tails import normal_score

DISTRIBUTIONS = [
    (Normal, (2.0, 0.5), stats.norm(2, 0.5)),
    (LogNormal, (2.0, 0.5), stats.lognorm(0.5, scale=2)),
    *((Weibull, (shape, 2.0), stats.weibull_min(shape, scale=2)) for shape in (0.5, 60.0)),
    *((Gamma, (shape, 2.0), stats.gamma(shape, scale=2)) for shape in (0.1, 0.7, 3.0, 40.0, 1e4)),
    *(
        (Beta, (a, b, 0.0, 1.5), stats.beta(a, b, 0, 1.5))
        for a, b in ((0.2, 2.0), (0.5, 300.0), (2.0, 5.0), (1172.0, 586.0), (3e4, 3.0))
    ),
]
EACH = pytest.mark.parametrize(
    ("kind", "parameters", "peer"), DISTRIBUTIONS, ids=[f"{one[0].__name__}{one[1]}" for one in DISTRIBUTIONS]
)


def values_at(peer, z):
    return np.where(z < 0, peer.ppf(stats.norm.cdf(z)), peer.isf(stats.norm.sf(z)))


@EACH
def test_scores_densities_and_quantiles_are_scipys(kind, parameters, peer):
    distribution, z = kind(*double(parameters)), np.linspace(-8, 7, 151)
    y = values_at(peer, z)
    np.testing.assert_allclose(distribution.score(double(y)), z, atol=1e-8)
    np.testing.assert_allclose(distribution.log_density(double(y)), peer.logpdf(y), atol=1e-7)
    np.testing.assert_allclose(distribution.quantile(double(z)), y, rtol=1e-9, atol=1e-14)


@EACH
def test_gradients_pass_through_the_cdf_to_the_value_and_every_parameter(kind, parameters, peer):
    y = double(values_at(peer, np.array([-2.0, -0.3, 0.0, 0.4, 2.0])))

    def score(changes):
        return kind(*(double(parameters) * changes[1:].exp())).score(y * changes[0].exp())

    changes = torch.zeros(1 + len(parameters), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(score, changes, eps=3e-7, atol=1e-3, rtol=1e-4)
    assert torch.autograd.gradcheck(torch.vmap(score), changes.expand(2, -1).clone(), eps=3e-7, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "parameters", "y"),
    [
        (Weibull, (60.0, 2.0), (1e-30, 1e-3, 3.0, 1e30)),
        (Gamma, (400.0, 1.0), (1e-200, 1.0, 1e4, 1e12)),
        (Beta, (1172.0, 586.0, -1.0, 0.5), (-1 + 1e-15, -0.9, 0.49, 0.5 - 1e-15)),
    ],
)
def test_far_tails_stay_finite_and_in_order(kind, parameters, y):
    parameters, y = double(parameters).requires_grad_(), double(y).requires_grad_()
    distribution = kind(*parameters)
    z = distribution.score(y)
    assert (z.diff() > 0).all()
    assert z.abs().min() > 25
    for value in (z, distribution.log_density(y)):
        assert all(one.isfinite().all() for one in (value, *torch.autograd.grad(value.sum(), (parameters, y))))


def test_a_tail_below_the_smallest_number_has_the_right_score():
    logs = -np.geomspace(0.1, 1e12, 200)
    np.testing.assert_allclose(normal_score(double(logs)), special.ndtri_exp(logs), rtol=1e-11)
    peer = stats.gamma(400.0)
    ratio = integrate.quad(lambda s: np.exp(peer.logpdf(1e4 + s) - peer.logpdf(1e4)), 0, 60)[0]
    expected = -special.ndtri_exp(peer.logpdf(1e4) + np.log(ratio))
    assert float(Gamma(*double([400, 1])).score(double(1e4))) == pytest.approx(expected, rel=1e-10)


def test_any_score_gives_a_value_strictly_inside_the_bounds():
    z = double([-1e3, -40, 40, 1e3])
    for distribution in (Weibull(*double([0.3, 1])), Gamma(*double([0.05, 1])), LogNormal(*double([1, 5]))):
        assert ((distribution.quantile(z) > 0) & distribution.quantile(z).isfinite()).all()
    y = Beta(*double([0.1, 0.1, -1, 0.5])).quantile(z)
    assert ((y > -1) & (y < 0.5)).all()
