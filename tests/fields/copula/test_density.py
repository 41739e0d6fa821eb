import numpy as np
import pytest
import torch
from gpytorch.kernels import LCMKernel

from helpers import CPU, double
from zoo.fields.copula.density import GaussianCopula, kernel_inputs
from zoo.fields.copula.layouts import Grid, Scattered, Sites, cheapest
from zoo.fields.coregional import Coregionalisation, CoregionalKernel
from zoo.fields.kernels import gram, kernel

STRUCTURES = ["independent", "icm", "slfm"]
LAYOUTS = {"shared": lambda at: Grid(at, shared=True), "own": lambda at: Grid(at, shared=False), "dense": Scattered}


def mixture_of(structure, free):
    lengths, nugget = 0.3 * free[:4].exp(), (free[4:7] - 2).sigmoid()
    if structure == "independent":
        return Coregionalisation.independent(lengths[:3], nugget)
    if structure == "slfm":
        return Coregionalisation.slfm(free[7:10].tanh(), lengths[:3], lengths[3], nugget)
    root = free[7:16].view(3, 3) + torch.eye(3)
    return Coregionalisation.icm(root / root.norm(dim=1, keepdim=True), lengths[0], nugget)


def awkward_sites(rng):
    """Three specimens on scattered points, with values missing, two measured twice, and the rows shuffled."""
    cells = np.argwhere(rng.random((3, 3, 7)) < 0.75)
    specimen, index, point = rng.permutation(np.concatenate([cells, cells[[0, -1]]])).T
    return Sites(specimen, index, rng.random((7, 2))[point])


def full_sites(specimens, properties, points):
    specimen, index, point = np.indices((specimens, properties, points)).reshape(3, -1)
    return Sites(specimen, index, point[:, None] / points)


def dense(name, mixture, sites):
    inputs, same = kernel_inputs(sites, CPU), double(sites.specimen[:, None] == sites.specimen)
    return gram(CoregionalKernel(name, mixture), inputs, inputs) * same + mixture.nugget[sites.property].diag()


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_kernel_is_gpytorchs_linear_model_of_coregionalisation_with_unit_variance(structure):
    mixture, sites = mixture_of(structure, double(np.random.default_rng(0).normal(size=16))), full_sites(1, 3, 5)
    fields = [] if mixture.loadings is None else [(mixture.shared_length, mixture.loadings)]
    if mixture.lengths is not None:
        fields += zip(mixture.lengths, mixture.variances.sqrt().diag()[..., None], strict=True)
    peer = LCMKernel([kernel("matern-3/2", float(length), CPU) for length, _ in fields], 3).double()
    for module, (_, loadings) in zip(peer.covar_module_list, fields, strict=True):
        module.task_covar_module.covar_factor.data = loadings
        module.task_covar_module.raw_var.data.fill_(-100)
    expected = peer(double(sites.points[:5])).to_dense().detach().view(5, 3, 5, 3).permute(1, 0, 3, 2).reshape(15, 15)
    ours = dense("matern-3/2", mixture, sites)
    np.testing.assert_allclose(ours - mixture.nugget[sites.property].diag(), expected, atol=1e-12)
    np.testing.assert_allclose(ours.diagonal(), 1)


def assert_equals_dense(name, structure, sites, layout, free):
    copula, z = (
        GaussianCopula(name, sites, layout, CPU),
        double(np.random.default_rng(1).normal(size=len(sites.points))),
    )
    inputs = free.requires_grad_(), z.requires_grad_()
    covariance = dense(name, mixture_of(structure, free), sites)
    expected = torch.distributions.MultivariateNormal(0 * z, covariance).log_prob(z)
    expected = expected - torch.distributions.Normal(0, double(1)).log_prob(z).sum()
    found = copula.log_density(mixture_of(structure, free), z)
    for one, other in zip(*([value, *torch.autograd.grad(value, inputs)] for value in (found, expected)), strict=True):
        np.testing.assert_allclose(one.detach(), other.detach(), rtol=1e-6, atol=1e-6)
    precision = torch.linalg.inv(covariance.detach())
    mean, sd = copula.left_out(mixture_of(structure, free.detach()), z.detach())
    np.testing.assert_allclose(sd, precision.diagonal() ** -0.5, rtol=1e-6)
    np.testing.assert_allclose(mean, (z - precision @ z / precision.diagonal()).detach(), atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_layout_has_the_dense_density_and_gradient(structure, layout):
    rng = np.random.default_rng(2)
    sites = awkward_sites(rng)
    assert_equals_dense("matern-3/2", structure, sites, LAYOUTS[layout](sites), double(rng.normal(size=16)))


@pytest.mark.parametrize("name", ["squared-exponential", "matern-5/2", "matern-3/2", "exponential"])
def test_so_has_every_kernel_even_where_the_icm_has_repeated_eigenvalues(name):
    sites = full_sites(2, 3, 8)
    assert_equals_dense(name, "icm", sites, cheapest(sites), double(np.zeros(16)))


def test_so_have_evenly_spaced_points_with_gaps_where_the_icm_forms_no_inverse():
    rng = np.random.default_rng(5)
    kept = rng.random(3 * 3 * 9) < 0.9
    sites = Sites(*(one[kept] for one in vars(full_sites(3, 3, 9)).values()))
    layout = Grid(sites, shared=True)
    assert_equals_dense("matern-3/2", "icm", sites, layout, double(rng.normal(size=16)))
    assert layout.even


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_batch_has_the_values_and_gradients_of_its_draws(structure):
    rng = np.random.default_rng(3)
    sites = awkward_sites(rng)
    copula, z = GaussianCopula("matern-3/2", sites, Grid(sites, True), CPU), double(rng.normal(size=len(sites.points)))
    free = double(rng.normal(size=(3, 16))).requires_grad_()

    def density(one):
        return copula.log_density(mixture_of(structure, one), z)

    batch, single = torch.vmap(density)(free), torch.stack([density(one) for one in free])
    torch.testing.assert_close(batch, single)
    torch.testing.assert_close(*(torch.autograd.grad(one @ double([1, 2, 3]), free) for one in (batch, single)))


def test_the_layout_follows_the_data():
    sites, rng = full_sites(6, 4, 30), np.random.default_rng(0)
    assert cheapest(sites).shape == (1, 4, 30, 6)
    own_points = Sites(sites.specimen, sites.property, sites.points + rng.random(6)[sites.specimen, None])
    assert cheapest(own_points).shape == (6, 4, 30, 1)
    assert isinstance(cheapest(Sites(sites.specimen, sites.property, rng.random((720, 1)))), Scattered)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_predictions_and_joint_draws_are_those_of_the_conditional_gaussian(structure, layout):
    rng, count = np.random.default_rng(4), 40_000
    sites, mixture = awkward_sites(rng), mixture_of(structure, double(rng.normal(size=16)))
    at = Sites(np.array([1, 1, 1, 7, 7, 7]), np.array([0, 2, 2, 0, 1, 1]), 0.4 + 0.2 * rng.random((6, 2)))
    both = Sites(*(np.concatenate(pair) for pair in zip(vars(sites).values(), vars(at).values(), strict=True)))
    full, z = dense("matern-3/2", mixture, both), double(rng.normal(size=len(sites.points)))
    gain = torch.linalg.solve(full[:-6, :-6], full[:-6, -6:]).T
    mean, covariance = gain @ z, full[-6:, -6:] - gain @ full[:-6, -6:]
    copula = GaussianCopula("matern-3/2", sites, LAYOUTS[layout](sites), CPU)
    torch.testing.assert_close(copula.moments(mixture, z, at), (mean, covariance.diagonal().sqrt()))
    torch.manual_seed(0)
    draws = copula.sample(mixture, z, at, count)
    np.testing.assert_allclose(draws.mean(0), mean, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(draws.T.cov(), covariance, atol=4 * np.sqrt(2 / count))


@pytest.mark.parametrize("structure", ["icm", "slfm"])
def test_predictions_stay_accurate_on_close_points_with_a_smooth_kernel_gaps_and_no_nugget(structure):
    rng, name = np.random.default_rng(0), "squared-exponential"
    mixture = mixture_of(structure, double([-1.8, -1.3, -2.3, -1.8, -12, -12, -12, *rng.normal(size=9)]))
    kept, everywhere = rng.random(300) < 0.9, full_sites(1, 3, 100)
    sites, at = (Sites(*(one[rows] for one in vars(everywhere).values())) for rows in (kept, ~kept))
    full = dense(name, mixture, everywhere)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(full[kept][:, kept]), full[kept][:, ~kept], upper=False)
    _, sd = GaussianCopula(name, sites, Grid(sites, True), CPU).moments(mixture, double(np.zeros(kept.sum())), at)
    np.testing.assert_allclose(sd, (1 - half.square().sum(0)).sqrt(), rtol=1e-3)
