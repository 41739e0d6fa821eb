import numpy as np
import pyro
import pytest
import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel

import zoo
from helpers import CPU, SMALL, build, double
from zoo.fields.kernels import AnisotropicKernel, IsotropicKernel, gram, kernel
from zoo.fields.plate import PlateKernel
from zoo.posterior.density import Density

FORMULAS = {
    "squared-exponential": lambda s: np.exp(-(s**2)),
    "exponential": lambda s: np.exp(-s),
    "matern-3/2": lambda s: (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s),
    "matern-5/2": lambda s: (1 + 5**0.5 * s + 5 * s**2 / 3) * np.exp(-(5**0.5) * s),
}
LEFT, RIGHT = double(np.random.default_rng(0).random((2, 4, 2)))


def stock(module, lengths):
    module = module.double()
    module.lengthscale = double(lengths)
    return gram(module, LEFT, RIGHT).detach()


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("length", [2e-5, 0.7, 900.0])
def test_kernels_follow_their_formulas_at_any_scale(name, length):
    s = np.array([0, 0.3, 1, 2.5])
    values = gram(kernel(name, length, CPU), double([[0.0]]), double(length * s[:, None]))[0]
    np.testing.assert_allclose(values, FORMULAS[name](s), atol=1e-7)


def test_the_lengths_are_gpytorchs_but_for_a_root_of_two_in_the_squared_exponentials():
    for name, nu in (("exponential", 0.5), ("matern-3/2", 1.5), ("matern-5/2", 2.5)):
        torch.testing.assert_close(gram(kernel(name, 0.7, CPU), LEFT, RIGHT), stock(MaternKernel(nu), 0.7))
    ours = gram(kernel("squared-exponential", 0.7 * 2**0.5, CPU), LEFT, RIGHT)
    torch.testing.assert_close(ours, stock(RBFKernel(), 0.7))
    lengths, gaussian = double([0.4, 0.9]), stock(RBFKernel(ard_num_dims=2), [0.4, 0.9])
    torch.testing.assert_close(gram(AnisotropicKernel(2).given(2**0.5 * lengths), LEFT, RIGHT), gaussian)
    deflections = (torch.nn.functional.pad(one, (0, 1)) for one in (LEFT, RIGHT))
    torch.testing.assert_close(gram(PlateKernel().double().given(lengths), *deflections).detach(), gaussian)


@pytest.mark.parametrize("name", FORMULAS)
def test_given_lengths_are_a_batch_with_a_gradient_and_leave_the_kernel_as_it_was(name):
    module, lengths = kernel(name, 1.0, CPU), double([[0.2], [0.5], [1.0], [3.0]]).requires_grad_()
    given, distances = module.given(lengths), module.pairs(LEFT, RIGHT)
    values = gram(given, LEFT, RIGHT)
    np.testing.assert_allclose(values.detach(), FORMULAS[name]((distances / lengths[..., None]).detach().numpy()))
    torch.testing.assert_close(given(LEFT, RIGHT, diag=True), values.diagonal(dim1=1, dim2=2))
    slope = given.slope(distances, values).sum((1, 2))
    torch.testing.assert_close(slope, torch.autograd.grad(values.sum(), lengths)[0][:, 0])
    torch.testing.assert_close(gram(module, LEFT, RIGHT), values[2])


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("plate-gp", PlateKernel),
        ("field-emulator", AnisotropicKernel),
        ("copula-field", IsotropicKernel),
        pytest.param("strut-fields", IsotropicKernel, marks=pytest.mark.slow),
    ],
)
def test_a_density_takes_its_covariance_from_a_gpytorch_kernel_and_still_traces_and_batches(name, kind, monkeypatch):
    truth = zoo.simulate(name, settings=SMALL[name])
    with pyro.validation_enabled(False):
        density = Density(build(name, truth.data, **truth.settings))
        assert density.batchable
        assert density.at.traced
        before, call = density.program.log_density(density.centre), Kernel.__call__

        def squared(self, *points, **params):
            return call(self, *points, **params).to_dense() ** (2 if isinstance(self, kind) else 1)

        monkeypatch.setattr(Kernel, "__call__", squared)
        assert abs(density.program.log_density(density.centre) - before) > 1e-3
