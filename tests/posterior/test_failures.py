"""What counts as zero density, what stops a run, and what the summary says of slower ways."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from helpers import CPU, build
from zoo.devices import computing
from zoo.errors import is_out_of_memory
from zoo.posterior.density import Density


def beyond(limit, action):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if x > limit:
            action()

    return model


def too_much():
    torch.empty(2**57)


@pytest.mark.parametrize(
    "action",
    [
        lambda: torch.linalg.cholesky(-torch.eye(2)),
        lambda: torch.linalg.solve(torch.zeros(2, 2), torch.ones(2)),
        lambda: np.linalg.inv(np.zeros((2, 2))),
        lambda: dist.Normal(0.0, -1.0, validate_args=True),
        lambda: math.log(-1),
        lambda: math.exp(1e3),
    ],
)
def test_a_numerical_failure_is_zero_density(action):
    with computing(0, CPU):
        density = Density(build(beyond(9, action)))
        assert density.at(np.array([10.0]))[0] == -math.inf
        assert density.log_density(torch.tensor([[0.0], [10.0]]).double()).isfinite().tolist() == [True, False]


def test_so_it_is_in_a_traced_graph():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("volume", torch.linalg.cholesky(torch.eye(2) * (9 - x)).sum())

    with computing(0, CPU):
        density = Density(build(model))
        assert density.at.traced
        assert density.at(np.array([10.0]))[0] == -math.inf


@pytest.mark.parametrize("action", [too_much, lambda: torch.ones(2) @ torch.ones(3), lambda: np.ones(2) + np.ones(3)])
def test_lack_of_memory_or_a_slip_is_not(action):
    with computing(0, CPU):
        density = Density(build(beyond(9, action)))
        with pytest.raises((RuntimeError, ValueError), match=r"allocate|size|shapes"):
            density.at(np.array([10.0]))
        with pytest.raises((RuntimeError, ValueError), match=r"allocate|size|shapes"):
            density.log_density(torch.tensor([[0.0], [10.0]]).double())


@pytest.mark.parametrize(
    ("action", "status", "message"),
    [("torch.empty(2**57)", 1, "zoo: out of memory"), ("torch.ones(2) @ torch.ones(3)", 2, "zoo: m.py, line 6: ")],
)
def test_within_nuts_either_ends_the_run_with_one_message(cli, tmp_path, capfd, brief, action, status, message):
    (tmp_path / "m.py").write_text(
        "import pyro, threading, torch\ncalls = []\ndef m():\n"
        "    calls.append(bool(pyro.sample('x', pyro.distributions.Normal(0.0, 1.0)) > 0))\n"
        "    if threading.current_thread() is not threading.main_thread() and len(calls) > 600:\n"
        f"        {action}\n"
    )
    result = cli("run", "m.py:m", "--quiet", "--set", "nuts.cores=1")
    assert result.exit_code == status
    assert result.stderr.startswith(message)
    assert len(result.stderr.splitlines()) == 1
    assert capfd.readouterr().err == ""


def test_batches_shrink_until_they_fit():
    sizes = []

    def greedy(z):
        sizes.append(size := torch._C._functorch.get_unwrapped(z).shape[0])
        return z.sum() if size <= 100 else too_much()

    with computing(0, CPU):
        density = Density(build("beam-static"))
        torch.testing.assert_close(density.each(greedy, density.typical), density.typical.sum(1))
        assert sizes == [200, 100, 100]
        with pytest.raises(RuntimeError, check=is_out_of_memory):
            density.each(lambda z: too_much(), density.typical)


def test_the_summary_says_what_could_not_be_traced_or_batched(exact_run, brief):
    run = zoo.run(beyond(0, lambda: None), inference="laplace", settings=brief)
    for text in ("cannot be traced (it branches on a latent value", "cannot be batched (it branches"):
        assert text in " ".join(repr(run).split())
    assert exact_run.diagnostics["notes"] == []


@pytest.mark.slow
def test_a_program_that_no_worker_can_load_runs_here(monkeypatch, brief):
    """This file cannot be imported by its module's name."""
    monkeypatch.setattr("zoo.posterior.chains._PROCESS_SECONDS", 0.0)
    run = zoo.run(beyond(0, lambda: ring), inference="slice", settings=brief | {"slice.cores": 2})
    assert any("one after another" in text for text in run.diagnostics["notes"])


def ring():
    """Three equal masses in a ring: two eigenvalues coincide for every k, which is 1.5."""
    k = pyro.sample("k", dist.LogNormal(0.0, 0.5))
    values, vectors = torch.linalg.eigh(k * (3 * torch.eye(3) - torch.ones(3, 3)) + torch.eye(3))
    pyro.sample("flex", dist.Normal((vectors[0] ** 2 / values).sum(), 0.002), obs=torch.tensor(1 / 3 + 2 / 3 / 5.5))


@pytest.mark.parametrize(
    "inference",
    ["map", "laplace", *(pytest.param(one, marks=pytest.mark.slow) for one in ("nuts", "smc", "slice", "metropolis"))],
)
def test_a_gradient_that_is_nan_is_named_and_replaced(inference):
    run = zoo.run(ring, inference=inference)
    k = np.linspace(1.3, 1.7, 2001)
    weights = np.exp(-2 * np.log(k) ** 2 - (2 / 3 * (1 / (3 * k + 1) - 1 / 5.5) / 0.002) ** 2 / 2) / k
    mean = np.average(k, weights=weights)
    sd = np.average((k - mean) ** 2, weights=weights) ** 0.5
    error = sd / min(run.diagnostics.get("ess_bulk_min", 4000), 4000) ** 0.5
    expected = k[weights.argmax()] if inference == "map" else mean
    assert run.parameters["mean"]["k"] == pytest.approx(expected, abs=4 * error + 0.001 * (inference == "laplace"))
    assert run.diagnostics["ok"]
    assert any("gradient is NaN" in text for text in run.diagnostics["notes"])


def test_svi_says_that_it_needs_that_gradient():
    with pytest.raises(zoo.InputError, match=r"svi needs gradients.*gradient is NaN"):
        zoo.run(ring, inference="svi")


@pytest.mark.parametrize(
    "setting",
    [
        *("nuts.draws", "nuts.warmup", "slice.draws", "metropolis.draws", "metropolis.thin", "svi.draws"),
        *("svi.particles", "laplace.draws", "exact.draws", "smc.particles"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(setting):
    with pytest.raises(zoo.InputError, match=rf"{setting} = 1000000000000\b.* GB of memory"):
        zoo.run("beam-static", inference=setting.partition(".")[0], settings={setting: 10**12})
