import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

import zoo
from helpers import CPU, build, check, double
from zoo.devices import computing
from zoo.posterior.density import Density, with_gradient
from zoo.posterior.transport import Transport


def constrained():
    scale = pyro.sample("scale", dist.HalfCauchy(1.0))
    share = pyro.sample("share", dist.Dirichlet(torch.ones(3)))
    inner = pyro.sample("inner", dist.Uniform(0.0, scale))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(share + inner, scale), obs=torch.tensor([0.1, 0.7, 0.4]))


def branching():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x if x > 0 else 3 * x, 1.0), obs=torch.tensor(0.5))


def through_numpy():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(torch.tensor(np.sinh(x.detach().numpy())), 1.0), obs=torch.tensor(0.5))


def test_the_flat_density_equals_pyros_own_potential():
    with computing(0, CPU):
        model = build(constrained)
        density = Density(model)
        free, potential, _, _ = initialize_model(model)
        z = torch.cat([free[name].flatten() for name in density.program.names])
        assert density.at(z.numpy())[0] == pytest.approx(-float(potential(free)), rel=1e-8)
        torch.testing.assert_close(density.flatten(density.values(z[None]))[0], z)


@pytest.mark.parametrize("model", ["beam-modal", "beam-static"])
def test_a_beam_is_traced_and_batched_and_equals_its_program(model):
    with computing(0, CPU):
        density = Density(build(model, clamp_stiffness="infer", correlation_length="infer"))
        assert density.at.traced
        assert density.batchable
        for z, batched in zip(density.typical[50:54], density.log_density(density.typical[50:54]), strict=True):
            value, gradient = with_gradient(density.program.log_density)(z)
            assert density.at(z.numpy())[0] == pytest.approx(float(value), rel=1e-8)
            assert float(batched) == pytest.approx(float(value), rel=1e-8)
            np.testing.assert_allclose(density.at(z.numpy())[1], gradient, atol=1e-7 * float(gradient.abs().max()))


@pytest.mark.parametrize(
    ("program", "mean"), [(branching, lambda x: max(x, 0) + 3 * min(x, 0)), (through_numpy, np.sinh)]
)
def test_what_cannot_be_traced_runs_eagerly(program, mean):
    with computing(0, CPU):
        density = Density(build(program))
        assert not density.at.traced
        for x in (-0.8, 0.6):
            assert density.at(np.array([x]))[0] == pytest.approx(-(x**2 + (mean(x) - 0.5) ** 2) / 2 - np.log(2 * np.pi))


def test_a_hidden_branch_that_only_the_posterior_reaches_is_never_trusted():
    def hidden():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x + torch.tensor(float(x.detach().numpy() > 6)), 0.1), obs=torch.tensor(9.0))

    assert check(zoo.run(hidden, inference="laplace"), "Tracing")["status"] == "failed"


def test_a_flow_inverts_and_reports_its_jacobian():
    torch.manual_seed(0)
    start = Transport.gaussian(double(np.arange(4.0)), torch.randn(4, 4).double())
    flow = start.with_weights(0.1 * torch.randn_like(start.weights("flow")), "flow")
    u = torch.randn(5, 4).double()
    z, volume = flow(u)
    torch.testing.assert_close(flow.inverse(z), u)
    jacobian = torch.autograd.functional.jacobian(lambda one: flow(one)[0], u[0])
    torch.testing.assert_close(volume[0] + flow.log_volume(), torch.linalg.slogdet(jacobian).logabsdet)


@pytest.mark.slow
def test_chains_in_spawned_processes_equal_those_in_this_one_without_a_main_guard(tmp_path):
    """As in a notebook: the model exists only in __main__, and cannot be traced."""
    script = """
import multiprocessing, numpy, pyro, torch, zoo, zoo.posterior.chains as chains
multiprocessing.set_start_method("spawn")
def model():
    x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
    pyro.sample("y", pyro.distributions.Normal(x if x > 0 else 3 * x, 1.0), obs=torch.tensor(0.5))
chains._PROCESS_SECONDS, spawned, original = 0.0, [], chains._in_processes
chains._in_processes = lambda *arguments: spawned.append(1) or original(*arguments)
options = {"draws": 20, "warmup": 20, "chains": 2}
one, two = (zoo.run(model, settings={"nuts": options | {"cores": cores}}).parameters for cores in (1, 2))
assert spawned == [1] and one.equals(two)
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
