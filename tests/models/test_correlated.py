import numpy as np
import pandas as pd
import pytest
from scipy import stats

import zoo
from helpers import build, check, double
from zoo.errors import InputError
from zoo.posterior.density import Density
from zoo_experiments.studies.correlated import chain_mean

MODEL = "correlated-fields"
PRIOR = {"length": 2.0, "correlation_length": 0.8, "mean": [1.0, -2.0], "sd": [0.5, 3.0], "nodes": 20}
DATA = pd.DataFrame(
    {
        "quantity": ["E", "E", "E", "rho", "rho"],
        "x": [0.1, 0.93, 1.7, 0.1, 0.55],
        "value": [1.4, 0.7, 1.1, 0.5, -1.0],
        "sigma": [0.05, 0.05, 0.1, 0.3, 0.3],
    }
)
AT = pd.DataFrame({"quantity": ["rho", "E"], "x": [1.7, 0.5]})


def gaussian_process(correlation, sigma=DATA["sigma"]):
    """The log evidence, and the mean and sd at AT, from the whole covariance."""
    rows = pd.concat([DATA, AT])
    index, x = (rows["quantity"] == "rho").to_numpy(int), rows["x"].to_numpy()
    mean, sd = np.array(PRIOR["mean"])[index], np.array(PRIOR["sd"])[index]
    full = (
        np.outer(sd, sd) * np.where(index[:, None] == index, 1, correlation) * np.exp(-(((x[:, None] - x) / 0.8) ** 2))
    )
    measured = full[:5, :5] + np.diag(np.square(sigma))
    gain = np.linalg.solve(measured, full[:5, 5:]).T
    evidence = stats.multivariate_normal(mean[:5], measured).logpdf(DATA["value"])
    return evidence, mean[5:] + gain @ (DATA["value"] - mean[:5]), np.sqrt(np.diag(full[5:, 5:] - gain @ full[:5, 5:]))


@pytest.mark.parametrize("expansion", ["joint", "block", "complex"])
def test_exact_is_gaussian_process_regression_in_every_expansion(expansion):
    settings = PRIOR | {"correlation": 0.8, "expansion": expansion, "exact.draws": 100}
    run = zoo.run(MODEL, DATA, inference="exact", settings=settings)
    evidence, mean, sd = gaussian_process(0.8)
    assert run.diagnostics["log_evidence"] == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(zoo.predict(run, AT)[["mean", "sd"]].T, [mean, sd], atol=1e-4)


def test_an_inferred_correlation_and_noise_have_the_gaussian_processs_evidence_and_conditional():
    model = build(MODEL, DATA.assign(sigma=[0.05, 0.05, 0.1, np.nan, np.nan]), **PRIOR)
    program, terms = Density(model).program, model.prior.terms
    draw = {"xi": double(np.zeros(terms)), "partial": double([0.2]), "noise": double([0.4])}
    evidence, mean, sd = gaussian_process(-0.6, [0.05, 0.05, 0.1, 0.4, 0.4])
    assert float(program.terms(program.flatten(draw))[2]) == pytest.approx(evidence, abs=1e-4)
    draws = {name: one.expand(terms + 1, -1) for name, one in draw.items()} | {"xi": double(np.eye(terms + 1, terms))}
    values = model.predict(draws, type(model.data).filled(AT, ("at",) * 2))
    np.testing.assert_allclose([values[-1], (values - values[-1]).norm(dim=0)], [mean, sd], atol=1e-4)
    assert model.parameters(draws)["correlation[E,rho]"][0] == pytest.approx(-0.6)


def test_too_few_nodes_for_a_rough_field_fail_the_run():
    settings = PRIOR | {"correlation": 0.8, "kernel": "exponential", "nodes": 5, "exact.draws": 100}
    assert check(zoo.run(MODEL, DATA, inference="exact", settings=settings), "Expansion")["status"] == "failed"


def test_the_studys_chain_finds_the_mean_of_an_easy_posterior():
    precision, shift, rng = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -4.0]), np.random.default_rng(0)
    means = np.array([chain_mean(precision, shift, rng) for _ in range(30)])
    assert (np.abs(means.mean(0) - np.linalg.solve(precision, shift)) < 4 * stats.sem(means)).all()


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (DATA, {"correlation": [0.1, 0.2]}, "2 fields need 1"),
        (DATA.assign(quantity=list("aabcc")), {"correlation": -0.9, "sd": 1}, "no 3 fields can have"),
        (DATA.assign(quantity=list("aabcc")), {}, "'b' do not vary"),
        (DATA.assign(quantity="a"), {"expansion": "complex"}, "for two fields"),
        (DATA, {"sd": [1, 2, 3]}, "3 values for the 2 fields E, rho"),
        (DATA, {"correlation_length": [0.2, 1]}, "needs one correlation_length"),
        (DATA, {"correlation_length": [0.2, 1], "correlation": 0.9}, "negative eigenvalue"),
        (DATA, {"length": 1}, "row 3: x = 1.7 lies outside"),
        (DATA.assign(y=1.0), {}, "y must be empty"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, settings, cause):
    with pytest.raises(InputError, match=cause):
        build(MODEL, data, **settings)


def test_more_rows_than_memory_holds_are_refused():
    with pytest.raises(InputError, match="250000 rows, not 250001"):
        build(MODEL, DATA).prior.basis(np.zeros(250_001))


def test_exact_names_what_it_needs():
    with pytest.raises(InputError, match="a given correlation and a sigma in every row"):
        zoo.run(MODEL, DATA.drop(columns="sigma"), inference="exact")
