"""Each check of a run, with a case that must trigger it. A warning has to say what to try."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from helpers import check


def funnel():
    width = pyro.sample("width", dist.Normal(0.0, 3.0))
    pyro.sample("x", dist.Normal(0.0, width.exp()).expand([4]).to_event(1))


def two_peaks():
    x = pyro.sample("x", dist.Normal(0.0, 3.0))
    pyro.sample("square", dist.Normal(x**2, 0.1), obs=torch.tensor(9.0))


def heavy_tails():
    pyro.sample("x", dist.Cauchy(0.0, 1.0).expand([3]).to_event(1))


def assert_failed(run, name, advice):
    assert check(run, name)["status"] == "failed"
    assert advice in check(run, name)["text"]
    assert check(run, name)["text"] in run.diagnostics["warnings"]
    assert not run.diagnostics["ok"]


def test_a_good_run_has_no_warning(exact_run):
    assert exact_run.diagnostics["ok"]
    assert exact_run.diagnostics["warnings"] == []


def test_divergences_in_a_funnel():
    run = zoo.run(
        funnel, settings={"nuts": {"flow": False, "draws": 200, "warmup": 100, "target_accept": 0.5, "max_depth": 5}}
    )
    assert run.diagnostics["divergences"] > 0
    assert_failed(run, "Divergences", "target_accept")


def test_chains_in_different_peaks_fail_r_hat_and_ess():
    run = zoo.run(two_peaks, inference="metropolis", settings={"metropolis.draws": 200})
    assert run.diagnostics["r_hat_max"] > 1.3
    assert_failed(run, "Mixing", "--inference smc")
    assert_failed(run, "Effective draws", "finetune")


def test_slow_chains_are_lengthened_until_they_mix():
    def fit(**options):
        def model():
            pyro.sample("x", dist.Normal(0.0, 1.0).expand([3]).to_event(1))

        return zoo.run(model, inference="metropolis", settings={"metropolis": {"thin": 1} | options})

    assert not fit(draws=1000).diagnostics["ok"]
    run = fit()
    assert run.diagnostics["ok"]
    assert 1000 < run.summary["draws"] < 5000


@pytest.mark.parametrize(("inference", "settings"), [("laplace", {}), ("svi", {"svi.guide": "full-rank"})])
def test_pareto_k_under_heavy_tails(inference, settings):
    run = zoo.run(heavy_tails, inference=inference, settings=settings)
    assert run.diagnostics["pareto_k"] > 0.7
    assert_failed(run, "Approximation", "--inference nuts")


def test_particles_correct_a_flow_whose_tails_are_too_light():
    def laplace():
        pyro.sample("x", dist.Laplace(0.0, 1.0).expand([20]).to_event(1))

    def beyond_three(run):
        return (abs(run.posterior["posterior"]["x"].values) > 3).mean((1, 2))

    alone = zoo.run(laplace, inference="svi", settings={"svi.correct": False})
    assert_failed(alone, "Approximation", "--inference nuts")
    corrected = zoo.run(laplace, inference="svi")
    assert check(corrected, "Approximation")["status"] == "caution"
    assert check(corrected, "Particles")["status"] == "passed"

    # Four islands estimate their error with three degrees of freedom.
    islands = beyond_three(corrected)
    allowed = 6 * islands.std(ddof=1) / 2
    assert abs(islands.mean() - math.exp(-3)) < allowed < math.exp(-3) - beyond_three(alone).mean()


def test_a_guide_that_is_stopped_early():
    assert_failed(zoo.run(funnel, inference="svi", settings={"svi.max_steps": 10}), "Convergence", "max_steps")


def test_particles_that_are_never_moved_degenerate():
    run = zoo.run("beam-static", inference="smc", settings={"smc.max_moves": 0, "smc.particles": 200})
    assert_failed(run, "Particles", "smc.particles")


@pytest.mark.parametrize("inference", ["laplace", "svi", "map"])
def test_a_second_peak_that_the_run_misses(inference):
    assert_failed(zoo.run(two_peaks, inference=inference), "Modes", "--inference smc")


def test_smc_weighs_both_peaks_and_says_that_there_are_two():
    run = zoo.run(two_peaks, inference="smc")
    assert check(run, "Modes")["status"] == "caution"
    assert float((run.posterior["posterior"]["x"] > 0).mean()) == pytest.approx(
        0.5, abs=2 / run.diagnostics["ess_bulk_min"] ** 0.5
    )


@pytest.mark.parametrize("inference", ["exact", "map"])
def test_a_row_that_the_model_cannot_explain_is_named(exact_run, inference):
    data = exact_run.data.copy()
    data.loc[4, "value"] += 12 * data["sigma"][4]
    settings = {key: value for key, value in exact_run.config.items() if key != "run"}
    run = zoo.run("beam-static", data, inference=inference, settings=settings)
    assert_failed(run, "Fit to the data", "row 5")


def test_a_reduced_basis_that_is_too_coarse():
    truth = zoo.simulate("beam-modal", settings={"simulate.snr": 100, "simulate.modes": 4})
    run = zoo.run("beam-modal", truth.data, inference="map", settings=truth.settings | {"basis_tolerance": 1e4})
    assert_failed(run, "Reduced basis", "basis_tolerance")
