"""A user's own Pyro program."""

import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import zoo
from helpers import check

COUNTS = """
import pyro, pyro.distributions as dist, torch
counts = torch.tensor([3.0, 5.0, 4.0, 6.0])
def model():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.deterministic("wait", 1 / rate)
    with pyro.plate("days", 4):
        pyro.sample("<b>$count$", dist.Poisson(rate), obs=counts)
def needs(data): pass
def fails(): return undefined
def discrete(): pyro.sample("coin", dist.Bernoulli(0.5))
def subsampled():
    with pyro.plate("days", 4, subsample_size=2):
        pyro.sample("x", dist.Normal(0.0, 1.0))
"""


@pytest.fixture
def program(tmp_path):
    (tmp_path / "counts.py").write_text(COUNTS)
    return f"{tmp_path / 'counts.py'}:model"


@pytest.mark.parametrize("inference", ["nuts", "filter", "slice", "metropolis", "svi", "laplace"])
def test_it_finds_the_gamma_posterior(program, inference):
    run = zoo.run(program, inference=inference, settings={"nuts.draws": 400, "slice.draws": 400})
    exact, found = stats.gamma(20, scale=1 / 5), run.parameters.loc["rate"]
    # The Gaussian in log rate at the peak overstates the mean by 1 / (2 × 20).
    bias = 0.025 * exact.mean() if inference == "laplace" else 0
    error = exact.std() / np.sqrt(
        min(run.diagnostics.get("ess_bulk_min", 4000), run.summary["chains"] * run.summary["draws"])
    )
    assert found["mean"] == pytest.approx(exact.mean() + bias, abs=4 * error)
    assert "wait" in run.parameters.index
    assert check(run, "Fit to the data")["status"] == "passed"


def test_map_is_the_peak_of_the_declared_site(program):
    assert zoo.run(program, inference="map").parameters["mean"]["rate"] == pytest.approx(19 / 5, rel=1e-4)


def test_its_report_keeps_names_as_text_and_its_folder_holds_no_code(program, cli, tmp_path):
    assert cli("run", program, "--inference", "laplace", "--out", "run").exit_code == 0
    page = (tmp_path / "run/report.html").read_text()
    assert "&lt;b&gt;$count$" in page
    assert "<b>" not in page
    assert str(tmp_path) not in (tmp_path / "run/summary.json").read_text() + (tmp_path / "run/config.toml").read_text()
    assert "--program" in cli("finetune", "run", "--out", "more").stderr
    assert cli("finetune", "run", "--program", program, "--out", "more").exit_code == 0
    assert json.loads((tmp_path / "more/summary.json").read_text())["model"] == "counts.py:model"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("modle", "Did you mean 'model'"),
        ("needs", "without arguments for data"),
        ("fails", "counts.py, line 10.*NameError"),
        ("discrete", "'coin' is discrete"),
        ("subsampled", "subsamples"),
    ],
)
def test_a_program_that_cannot_serve_is_refused(program, name, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run(program.replace(":model", f":{name}"))


def test_float32_data_a_vector_site_and_a_param_work_and_leak_nothing():
    design = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], dtype=torch.float32)

    def regression():
        weights = pyro.sample("weights", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        noise = pyro.param("noise", torch.tensor(0.1))
        pyro.sample("y", dist.Normal(design @ weights, noise).to_event(1), obs=design @ torch.tensor([1.0, 2.0]))

    run = zoo.run(regression, inference="laplace")
    np.testing.assert_allclose(run.parameters["mean"], [1, 2], atol=0.01)
    np.testing.assert_allclose(run.parameters["sd"], 0.1 * np.sqrt([5 / 6, 1 / 2]), rtol=0.05)
    assert check(run, "Fixed parameters")["status"] == "caution"
    assert "noise" not in pyro.get_param_store()


def test_a_program_without_observations_is_saved_and_opens(tmp_path):
    run = zoo.run(lambda: pyro.sample("a/b", dist.Normal(0.0, 1.0)), inference="laplace", out=tmp_path / "run")
    assert zoo.load(tmp_path / "run").parameters.equals(run.parameters)


@pytest.mark.parametrize("inference", ["laplace", "smc"])
def test_a_program_that_calls_numpy_works(inference):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(torch.as_tensor(2 * x.numpy()), 1.0), obs=torch.tensor(2.5))

    found = zoo.run(model, inference=inference, settings={"laplace.draws": 400, "smc.particles": 200}).parameters
    assert found["mean"]["x"] == pytest.approx(1, abs=4 * 5**-0.5 / np.sqrt(100))


def test_masked_observations_are_not_judged():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor([0.3, -999.0, 0.1]))

    assert zoo.run(model, inference="laplace").diagnostics["ok"]


def test_a_script_that_seeds_itself_still_follows_the_seed(tmp_path):
    (tmp_path / "seeded.py").write_text(f"{COUNTS}\npyro.set_rng_seed(0)\n")
    one, other = (zoo.run(f"{tmp_path}/seeded.py:model", inference="laplace", seed=seed) for seed in (1, 2))
    assert not one.parameters.equals(other.parameters)


def test_chains_get_longer_only_while_the_program_is_the_same(program, tmp_path):
    first = zoo.run(program, inference="slice", settings={"slice": {"draws": 20, "warmup": 5}})
    assert zoo.finetune(first, program=program).summary["draws"] == 40
    (tmp_path / "counts.py").write_text(COUNTS.replace("Gamma(2.0", "Gamma(3.0"))
    assert zoo.finetune(first, program=program).summary["draws"] == 20


def test_data_outside_a_sites_support_fail_the_run_unless_they_are_masked():
    def waits(mask):
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("cases", 3), pyro.poutine.mask(mask=torch.tensor(mask)):
            pyro.sample("wait", dist.Exponential(rate), obs=torch.tensor([1.0, 2.0, -0.5]))

    for seen in (True, False):
        run = zoo.run(lambda seen=seen: waits([True, True, seen]), inference="map")
        assert ("Support" in [one["check"] for one in run.diagnostics["checks"]]) == seen


Y = torch.tensor([0.9, 1.1, 1.0, 1.2, 0.8], dtype=torch.float64)


def level():
    return pyro.sample("mu", dist.Normal(0.0, 3.0))


def test_particles_honour_a_prior_that_is_masked_flat():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0).mask(False)), 2.0), obs=Y + 4)

    run = zoo.run(model, inference="smc")
    error = np.sqrt(4 / 5 / run.diagnostics["ess_bulk_min"])
    assert run.parameters["mean"]["mu"] == pytest.approx(5, abs=4 * error)


def test_a_thinned_group_pairs_with_the_posterior_by_its_labels():
    run = zoo.run(lambda: pyro.sample("y", dist.Normal(level(), 0.2), obs=Y.repeat(80)), inference="laplace")
    fitted, mu = run.posterior["posterior_predictive"]["fitted"], run.posterior["posterior"]["mu"]
    assert fitted.sizes["draw"] < mu.sizes["draw"]
    assert float(abs(fitted - mu).max()) < 1e-6


def test_a_reparameterised_site_is_a_result_and_no_measurement():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(level(), 1.0)), 0.2), obs=Y)

    run = zoo.run(pyro.poutine.reparam(model, {"theta": LocScaleReparam(0.0)}), inference="map")
    assert set(run.data["quantity"]) == {"y"}
    assert run.parameters["mean"]["theta"] == pytest.approx(125 / 125.1, rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        lambda: pyro.sample("y", dist.Normal(level(), 0.2).mask(Y != 1), obs=Y.where(Y != 1, -999.0)),
        lambda: pyro.sample("y", dist.Normal(level(), 0.2).mask(Y != 1).to_event(1), obs=Y.where(Y != 1, -999.0)),
        lambda: pyro.sample("residual", dist.Normal(0.0, 0.2), obs=Y - level()),
    ],
)
def test_a_placeholder_or_a_residual_does_not_fail_a_good_fit(model):
    run = zoo.run(model, inference="laplace")
    assert run.diagnostics["ok"]
    assert run.parameters["mean"]["mu"] == pytest.approx(1, abs=0.01)


def test_a_mixture_serves_as_a_prior_and_a_module_stays_trainable():
    net = torch.nn.Linear(1, 1).double()

    def model():
        parts = dist.LogNormal(torch.zeros(2), 1.0)
        x = pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))
        pyro.deterministic("out", pyro.module("net", net)(x[None]))

    assert zoo.run(model, inference="map").parameters["mean"]["x"] == pytest.approx(np.exp(-1), rel=1e-3)
    assert net.weight.requires_grad


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pyro.sample("y", dist.Normal(level(), 0.2), obs=1.0), "needs a tensor"),
        (lambda: pyro.sample("y", dist.Normal(level().expand(5), 0.2), obs=Y, obs_mask=Y > 1), "poutine.mask"),
        (lambda: pyro.sample("P", dist.Wishart(torch.tensor(9.0), torch.eye(2))), "support of the site 'P'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_what_cannot_be_sampled_is_named(model, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run(model, inference="map")
