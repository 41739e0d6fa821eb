from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import zoo
from helpers import build, check, double
from zoo.data.table import Table
from zoo.errors import InputError
from zoo.posterior.density import Density
from zoo.runs.run import saved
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


HALF, ALIKE = Path(__file__).with_name("half_measured.csv"), {"correlation": 0.95, "correlation_length": 0.3}


def test_a_field_that_is_measured_over_half_its_length_has_a_band_that_holds_the_rest():
    run = zoo.run(MODEL, HALF, inference="exact", settings=ALIKE | {"exact.draws": 1000})
    found = zoo.predict(run, pd.DataFrame({"quantity": ["modulus"], "x": 0.8})).iloc[0]
    assert 9.3 < found["q025"] < 9.8 < 10.2 < found["q975"] < 10.7
    assert run.diagnostics["ok"]
    assert not {"mean", "sd"} & set(run.config)


def test_an_unknown_mean_and_sd_are_integrated_as_on_a_grid_of_whole_covariances():
    """Both routes: the rule behind `exact`, and the density that a sampler sees when the noise is inferred too."""
    settings = {"length": 2.0, "correlation_length": 0.8, "nodes": 20, "correlation": 0.8}
    model, rows = build(MODEL, DATA, **settings), pd.concat([DATA, AT])
    index, x = (rows["quantity"] == "rho").to_numpy(int), rows["x"].to_numpy()
    same, centres = index[:, None] == index, {name: model.state()[name].numpy() for name in ("mean", "sd")}
    prior = stats.norm(np.log(centres["sd"]) + 1.5**2, 1.5)
    logs = prior.mean() + 0.2 * (np.indices((61, 61)).reshape(2, -1).T - 40)
    sd = np.exp(logs)[:, index]
    full = (
        sd[:, :, None] * (np.where(same, 1, 0.8) * np.exp(-(((x[:, None] - x) / 0.8) ** 2)) + 25 * same) * sd[:, None]
    )
    measured, values = (
        full[:, :5, :5] + np.diag(DATA["sigma"] ** 2),
        DATA["value"].to_numpy() - centres["mean"][index[:5]],
    )
    inverse = np.linalg.inv(measured)
    evidences = -(inverse @ values @ values + np.linalg.slogdet(2 * np.pi * measured)[1]) / 2
    weights, gain = np.exp(evidences + prior.logpdf(logs).sum(1)) * 0.2**2, full[:, 5:, :5] @ inverse
    mean = centres["mean"][index[5:]] + gain @ values
    spread = np.sqrt(np.diagonal(full[:, 5:, 5:] - gain @ full[:, :5, 5:], axis1=1, axis2=2))

    count = 4000
    run = zoo.run(MODEL, DATA, inference="exact", settings=settings | {"exact.draws": count})
    assert run.diagnostics["log_evidence"] == pytest.approx(np.log(weights.sum()), abs=0.02)
    for name, level in (("q025", 0.025), ("q500", 0.5), ("q975", 0.975)):
        below = weights @ stats.norm.cdf(zoo.predict(run, AT)[name].to_numpy(), mean, spread) / weights.sum()
        np.testing.assert_allclose(below, level, atol=4 * np.sqrt(level * (1 - level) * (1 / count + 1 / 256 / 4)))

    sampled = build(MODEL, DATA.assign(sigma=[0.05, 0.05, 0.1, np.nan, np.nan]), **settings)
    program, one = Density(sampled).program, 61 * 30 + 33
    draw = {"xi": double(np.zeros(sampled.prior.terms + 2)), "noise": double([0.3]), "log_sd": double(logs[one])}
    assert float(program.terms(program.flatten(draw))[2]) == pytest.approx(evidences[one], abs=1e-3)


@pytest.mark.slow
def test_the_bands_over_the_unmeasured_half_hold_fresh_truths():
    rng, x, shares = np.random.default_rng(0), np.linspace(0, 1, 21), []
    covariance = np.kron([[1, 0.95], [0.95, 1]], np.exp(-(((x[:, None] - x) / 0.3) ** 2)))
    rows = pd.DataFrame(
        {"quantity": np.repeat(["E", "rho"], 21), "x": np.tile(x, 2), "sigma": np.repeat([0.02, 2], 21)}
    )
    hidden = (rows["quantity"] == "E") & (rows["x"] > 0.5)
    torch.manual_seed(0)
    for standard in rng.multivariate_normal(np.zeros(42), covariance, 40, method="eigh"):
        truth = np.repeat([11, 450], 21) + np.repeat([0.7, 20], 21) * standard
        model = build(MODEL, rows.assign(value=rng.normal(truth, rows["sigma"]))[~hidden], nodes=21, **ALIKE)
        draws = {"xi": torch.randn(400, model.prior.terms + 2).double(), "sd_rank": torch.randn(400, 1).double()}
        low, high = np.quantile(model.predict(draws, Table.filled(rows[hidden], ("",) * 10)), [0.025, 0.975], axis=0)
        shares.append(np.mean((low < truth[hidden]) & (truth[hidden] < high)))
    # At worst a truth is held everywhere or nowhere. Taking mean and sd as known holds 40%.
    assert np.mean(shares) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(shares))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.8, "infer"])
@pytest.mark.parametrize("inference", ["map", "laplace", "svi", "nuts", "filter"])
def test_an_unknown_sd_suits_each_kind_of_algorithm_and_stays_on_its_device(inference, correlation, brief):
    settings = {"correlation": correlation, "correlation_length": 0.8, "nodes": 6}
    with torch.device("meta"):
        run = zoo.run(MODEL, DATA, inference=inference, settings=brief | settings)
        predicted = zoo.predict(run, DATA.drop(columns="value"))
        assert "sd[rho]" in zoo.finetune(run).parameters.index
    assert (np.abs(predicted["mean"] - DATA["value"]) < 3 * DATA["sigma"]).all()


def test_further_data_keep_the_prior_and_a_guessed_correlation_length_is_said():
    run = zoo.run(MODEL, DATA, inference="exact", settings={"correlation": 0.8, "exact.draws": 200})
    assert "taken as 0.34 m" in check(run, "Correlation length")["text"]
    more = zoo.finetune(run, AT.assign(value=[4.0, 1.0], sigma=0.05))
    np.testing.assert_allclose(zoo.predict(more, AT)["mean"], [4, 1], atol=0.1)
    assert np.array_equal(saved(more, "model")["mean"], saved(run, "model")["mean"])


def test_precise_data_get_the_terms_that_they_need():
    settings = PRIOR | {"correlation": 0.8, "exact.draws": 100}
    assert zoo.run(MODEL, DATA.assign(sigma=5e-5), inference="exact", settings=settings).diagnostics["ok"]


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


def test_inferring_from_too_many_rows_and_terms_is_refused():
    x = np.linspace(0, 1, 15_000)
    data = pd.DataFrame({"quantity": "E", "x": x, "value": np.sin(x)})
    with pytest.raises(InputError, match="15000 rows and 600 terms are too many"):
        build(MODEL, data, kernel="exponential", nodes=600)


def test_a_third_coordinate_is_pointed_out():
    data, settings = DATA.replace({"quantity": {"rho": "z"}}), PRIOR | {"correlation": 0.8, "exact.draws": 100}
    assert check(zoo.run(MODEL, data, inference="exact", settings=settings), "Coordinates")["status"] == "caution"


def test_exact_names_what_it_needs():
    with pytest.raises(InputError, match="a given correlation and a sigma in every row"):
        zoo.run(MODEL, DATA.drop(columns="sigma"), inference="exact")
