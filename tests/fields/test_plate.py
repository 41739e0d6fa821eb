import itertools

import gpytorch
import numpy as np
import pytest
import torch

from helpers import double
from zoo.fields import gaussian
from zoo.fields.plate import QUANTITIES, Pairs, PlateKernel

POISSON, RIGIDITY, LENGTHS = 0.27, 3.0, (0.7, 1.3)


def plate_kernel():
    kernel = PlateKernel(POISSON).double()
    kernel.rigidity, kernel.lengthscale = RIGIDITY, double([LENGTHS])
    return kernel


def quantities(d):
    """Kirchhoff's plate written out once more, from d(a, b) = ∂ᵃ/∂xᵃ ∂ᵇ/∂yᵇ of the deflection."""
    xx, yy, xy = -d(2, 0), -d(0, 2), -2 * d(1, 1)
    shear_x, shear_y = -RIGIDITY * (d(3, 0) + d(1, 2)), -RIGIDITY * (d(2, 1) + d(0, 3))
    return {
        "deflection": d(0, 0),
        "rotation_x": d(1, 0),
        "rotation_y": d(0, 1),
        "curvature_xx": xx,
        "curvature_yy": yy,
        "curvature_xy": xy,
        "moment_xx": RIGIDITY * (xx + POISSON * yy),
        "moment_yy": RIGIDITY * (yy + POISSON * xx),
        "moment_xy": RIGIDITY * (1 - POISSON) * xy / 2,
        "shear_x": shear_x,
        "shear_y": shear_y,
        "load": RIGIDITY * (d(4, 0) + 2 * d(2, 2) + d(0, 4)),
        "edge_shear_x": shear_x - RIGIDITY * (1 - POISSON) * d(1, 2),
        "edge_shear_y": shear_y - RIGIDITY * (1 - POISSON) * d(2, 1),
    }


def derivatives(first, second, length):
    """{(a, b): ∂ᵃ/∂firstᵃ ∂ᵇ/∂secondᵇ} of one axis's factor of the base kernel, by automatic differentiation."""
    first, second = first.clone().requires_grad_(), second.clone().requires_grad_()
    table = {(0, 0): (-((first - second) / length).square() / 2).exp()}
    for a, b in list(itertools.product(range(5), repeat=2))[1:]:
        lower, by = ((a, b - 1), second) if b else ((a - 1, 0), first)
        (table[a, b],) = torch.autograd.grad(table[lower].sum(), by, create_graph=True)
    return {orders: values.detach() for orders, values in table.items()}


def test_every_block_is_its_two_operators_on_the_base_kernel():
    first, second = double(np.random.default_rng(0).random((2, 3, 2)))
    x, y = (derivatives(first[:, axis], second[:, axis], LENGTHS[axis]) for axis in (0, 1))
    kernel = plate_kernel()

    def inputs(points):
        return double([[*point, index] for index in range(len(QUANTITIES)) for point in points.tolist()])

    blocks = kernel(inputs(first), inputs(second)).to_dense().detach().view(len(QUANTITIES), 3, len(QUANTITIES), 3)
    for i, left in enumerate(QUANTITIES):
        row = quantities(lambda c, d, left=left: quantities(lambda a, b: x[a, c] * y[b, d])[left])
        for j, right in enumerate(QUANTITIES):
            torch.testing.assert_close(blocks[i, :, j].diagonal(), row[right], rtol=1e-11, atol=1e-11)


def random_inputs(count, seed=0):
    rng = np.random.default_rng(seed)
    return double(np.column_stack([rng.random((count, 2)), rng.integers(0, 12, count)]))


def test_any_mix_of_quantities_is_positive_definite():
    for count, least in ((20, 1e-9), (300, -1e-12)):  # many rows are singular to rounding
        covariance = plate_kernel()(random_inputs(count)).to_dense().detach()
        scale = covariance.diagonal().sqrt()
        torch.testing.assert_close(covariance, covariance.T)
        assert torch.linalg.eigvalsh(covariance / scale / scale[:, None]).min() > least


def test_holding_like_pairs_once_changes_nothing():
    inputs = double(list(itertools.product((0, 0.5, 1), (0, 0.25, 0.5), (0, 4, 9))))
    shared, kernel = Pairs.among(inputs, POISSON), plate_kernel()
    assert shared.halves.shape[1] < len(inputs) ** 2 / 3
    torch.testing.assert_close(kernel(inputs, pairs=shared).to_dense(), kernel(inputs).to_dense())


@pytest.mark.parametrize("shape", [(), (3,), (2, 1)])
def test_a_batch_of_plates_has_each_plates_covariance(shape):
    """As many plates as points, which GPyTorch would take for one matrix; the points may be a batch as well."""
    rigidities, lengths = double([3, 0.5, 40]), double([[[0.7, 1.3]], [[0.4, 0.5]], [[2, 1]]])
    batch = PlateKernel(POISSON, batch_shape=torch.Size([3])).double()
    batch.rigidity, batch.lengthscale = rigidities, lengths
    inputs = random_inputs(3 * int(np.prod(shape))).view(*shape, 3, 3)
    whole, diagonal = batch(inputs).to_dense(), batch(inputs, diag=True)
    torch.testing.assert_close(diagonal, whole.diagonal(dim1=-2, dim2=-1))
    for index in np.ndindex(whole.shape[:-2]):
        one = plate_kernel()
        one.rigidity, one.lengthscale = rigidities[index[-1]], lengths[index[-1]]
        torch.testing.assert_close(whole[index], one(inputs.expand_as(whole)[index]).to_dense())
    torch.testing.assert_close(batch[1](inputs.view(-1, 3)).to_dense(), batch(inputs.view(-1, 3)).to_dense()[1])


def test_the_kernel_learns_a_rigidity_in_an_ordinary_gpytorch_model():
    class Model(gpytorch.models.ExactGP):
        def __init__(self, inputs, values):
            noise = torch.full_like(values, 1e-6)
            super().__init__(inputs, values, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
            self.kernel = gpytorch.kernels.ScaleKernel(PlateKernel(POISSON))

        def forward(self, inputs):
            return gpytorch.distributions.MultivariateNormal(inputs.new_zeros(len(inputs)), self.kernel(inputs))

    # w = sin x sin y has the load 4 D w.
    points = list(itertools.product(np.linspace(0.2, 3, 5), repeat=2))
    inputs = double([[*point, QUANTITIES.index(name)] for name in ("deflection", "load") for point in points])
    values = inputs[:, :2].sin().prod(1) * torch.where(inputs[:, 2] == 0, 1, 4 * RIGIDITY)
    model = Model(inputs, values).double()
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -evidence(model(inputs), values)).backward()
        return value.detach()

    optimiser.step(loss)
    assert model.kernel.base_kernel.rigidity.item() == pytest.approx(RIGIDITY, rel=0.02)
    moment = model.eval()(double([[1.0, 2.0, QUANTITIES.index("moment_xx")]]))
    assert moment.mean.item() == pytest.approx(RIGIDITY * (1 + POISSON) * np.sin(1) * np.sin(2), rel=0.02)
    assert 0 < moment.stddev.item() < 0.1


@pytest.mark.parametrize("zeros", [0, 2])
def test_the_gaussian_density_and_its_gradient_are_those_of_torch(zeros):
    rng = np.random.default_rng(1)
    factor, free = double(rng.normal(size=(6, 6))).requires_grad_(), double(rng.normal(size=6 - zeros)).requires_grad_()
    covariance = factor @ factor.T + torch.eye(6)
    given = covariance[zeros:, :zeros] @ covariance[:zeros, :zeros].inverse() @ covariance[:zeros, zeros:]
    slow = torch.distributions.MultivariateNormal(0 * free, covariance[zeros:, zeros:] - given).log_prob(free)
    fast = gaussian.log_density(covariance, torch.cat([free.new_zeros(zeros), free]), zeros)
    torch.testing.assert_close(fast, slow)
    torch.testing.assert_close(*(torch.autograd.grad(one, [factor, free], retain_graph=True) for one in (fast, slow)))
