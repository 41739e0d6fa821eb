"""Every algorithm against the closed form, on the static beam with a Gaussian flexibility."""

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import multivariate_normal

import zoo
from helpers import BRIEF

SETTINGS = {"terms": 4}


def latent(run):
    posterior = run.posterior["posterior"]
    return np.concatenate([posterior["level"].to_numpy()[..., None], posterior["xi"].to_numpy()], -1).reshape(-1, 5)


@pytest.fixture(scope="module")
def exact():
    return zoo.run("beam-static", inference="exact", settings=SETTINGS)


def whitened(run, exact):
    """Draws that should be standard normal."""
    reference = latent(exact)
    return np.linalg.solve(np.linalg.cholesky(np.cov(reference.T)), (latent(run) - reference.mean(0)).T).T


def test_exact_equals_gaussian_process_regression_with_the_unit_load_integral():
    """No finite element, expansion or Pyro: w(x) = ∫ (M m / I + Q q / (kGA / E)) c ds."""
    run = zoo.run("beam-static", inference="exact", settings={"terms": 16})
    s, x = np.linspace(0, 5, 2001), run.data["x"].to_numpy()[:, None]
    influence = (5 - s) * np.maximum(x - s, 0) / (0.1**4 / 12) + np.heaviside(x - s, 0.5) * 2.6 / (5 / 6 * 0.01)
    operator = 3300 * influence * trapezoid(np.eye(len(s)), s)
    prior = (0.1**2 + 0.2**2 * np.exp(-((s[:, None] - s) ** 2))) / 2e11**2
    covariance = operator @ prior @ operator.T + np.diag(run.data["sigma"] ** 2)
    residual = run.data["value"] - operator.sum(1) / 2e11
    gain = np.linalg.solve(covariance, operator @ prior).T
    band = run.field[run.field["field"] == "flexibility"]
    np.testing.assert_allclose(band["mean"], (1 / 2e11 + gain @ residual)[::20], rtol=1e-3)
    np.testing.assert_allclose(band["sd"], np.sqrt(np.diag(prior - gain @ operator @ prior))[::20], rtol=1e-3)
    assert run.diagnostics["log_evidence"] == pytest.approx(
        multivariate_normal(cov=covariance).logpdf(residual), abs=0.01
    )


@pytest.mark.parametrize(
    ("inference", "options"),
    [
        ("nuts", {"draws": 400}),
        ("nuts", {"draws": 400, "flow": False, "warmup": 200}),
        ("nuts", {"draws": 200, "engine": "pyro", "warmup": 60, "chains": 2}),
        ("slice", {"draws": 300, "warmup": 30}),
        ("metropolis", {"draws": 500}),
        ("filter", {}),
        ("smc", {"schedule": "at-once"}),
        ("svi", {"guide": "flow"}),
        ("svi", {"guide": "full-rank"}),
        *(
            pytest.param("svi", {"guide": one, "engine": "pyro"}, marks=pytest.mark.slow)
            for one in ("flow", "full-rank")
        ),
        ("laplace", {}),
    ],
)
def test_it_agrees_within_its_monte_carlo_error(exact, inference, options):
    run = zoo.run("beam-static", inference=inference, settings=SETTINGS | {inference: options})
    u, found = whitened(run, exact), run.diagnostics
    # A sampler's ESS is that of its means. Squares mix more slowly, by up to three times for NUTS.
    ess = min(found.get("ess_bulk_min", np.inf), len(u))
    # An approximation is off by about what its importance ratios' spread says: a variance of 1 / efficiency − 1.
    if options.get("engine") == "pyro" and inference == "svi":
        assert found["importance_efficiency"] > 0.95
        ess = 1 / (1 / ess + (1 / found["importance_efficiency"] - 1) / 20)  # over 5 means and 15 covariances
    assert ess > 200
    assert np.abs(u.mean(0)).max() < 4 / np.sqrt(ess)
    assert np.abs(np.cov(u.T) - np.eye(5)).max() < 4 * np.sqrt(2 * (3 if inference == "nuts" else 1) / ess)
    if inference not in ("nuts", "slice", "metropolis"):
        # Four islands estimate their error with three degrees of freedom.
        allowed = max(6 * found.get("log_evidence_error", 0), 0.02)
        assert found["log_evidence"] == pytest.approx(exact.diagnostics["log_evidence"], abs=allowed)


def test_map_finds_the_mean(exact):
    assert np.abs(whitened(zoo.run("beam-static", inference="map", settings=SETTINGS), exact)).max() < 1e-3


def test_a_mean_field_guide_has_the_conditional_spreads_and_is_reported_as_poor(exact):
    run = zoo.run("beam-static", inference="svi", settings=SETTINGS | {"svi.guide": "mean-field"})
    conditional = np.diag(np.linalg.inv(np.cov(latent(exact).T))) ** -0.5
    np.testing.assert_allclose(latent(run).std(0), conditional, rtol=0.1)
    assert np.abs(whitened(run, exact).mean(0)).max() < 0.1
    assert not run.diagnostics["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "svi", "filter", "metropolis"])
def test_one_seed_gives_one_result_on_any_number_of_cores(inference):
    def draws(seed, cores):
        settings = SETTINGS | BRIEF | {"nuts.cores": cores, "metropolis.cores": cores}
        return latent(zoo.run("beam-static", inference=inference, settings=settings, seed=seed))

    first = draws(3, 1)
    assert np.array_equal(first, draws(3, 2))
    assert not np.array_equal(first, draws(4, 1))
