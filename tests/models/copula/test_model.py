import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import zoo
from helpers import CPU, build, check, double, reference_file
from zoo.data.table import Table
from zoo.devices import computing
from zoo.errors import InputError
from zoo.posterior.density import Density
from zoo.posterior.peaks import local_maximum
from zoo.runs.restore import latent_draws
from zoo_experiments.benchmarks.copula_data import jura

MODEL = "copula-field"
MIXED = "A: weibull, B: beta(-1, 0.5), C: gamma, D: beta, E: normal"
SMALL = pd.DataFrame({"quantity": list("aaabbb"), "x": [0, 1, 2] * 2, "value": [1.0, 2.0, 1.5, 0.2, 0.4, 0.3]})


def simulated(seed=0, settings=(), **sizes):
    settings = dict(settings) | {f"simulate.{name}": size for name, size in sizes.items()}
    return zoo.simulate(MODEL, settings=settings, seed=seed)


def rows(frame):
    return Table.filled(frame.reset_index(drop=True), ("a row",) * len(frame))


def best_draw(model):
    with computing(0, CPU):
        density = Density(model)
        return density.values(double(local_maximum(density, density.at, density.centre)[0])[None])


def scipy_distributions(p):
    return {
        "A": stats.weibull_min(p["shape[A]"], scale=p["scale[A]"]),
        "B": stats.beta(p["alpha[B]"], p["beta[B]"], -1, 1.5),
        "C": stats.gamma(p["shape[C]"], scale=p["scale[C]"]),
        "D": stats.beta(p["alpha[D]"], p["beta[D]"], p["lower[D]"], p["upper[D]"] - p["lower[D]"]),
        "E": stats.norm(p["mean[E]"], p["sd[E]"]),
        "F": stats.lognorm(p["log_sd[F]"], scale=p["median[F]"]),
    }


def papers_log_likelihood(data, p):
    """Equations (25) and (46) to (56) with a nugget, from the reported parameters alone."""
    names, values, distributions = data["quantity"].to_numpy(), data["value"].to_numpy(), scipy_distributions(p)
    z = np.array([stats.norm.ppf(distributions[name].cdf(value)) for name, value in zip(names, values, strict=True)])
    distance = np.hypot(*(data[axis].to_numpy()[:, None] - data[axis].to_numpy() for axis in "xy"))

    def each(key, default):
        return np.array([p.get(f"{key}[{name}]", default) for name in names])[:, None]

    def matern(length):
        return (1 + np.sqrt(3) * distance / length) * np.exp(-np.sqrt(3) * distance / length)

    between = np.array([[p.get(f"correlation[{min(a, b)},{max(a, b)}]", 0) for b in names] for a in names])
    share, same = each("shared_share", float("correlation_length" in p)), names[:, None] == names
    smooth = (between + same * share) * matern(p.get("correlation_length", 1))
    smooth += same * (1 - share) * matern(each("correlation_length", 1))
    nugget, specimen = each("nugget", None), data["specimen"].to_numpy()
    covariance = np.sqrt((1 - nugget) * (1 - nugget.T)) * smooth * (specimen[:, None] == specimen) + np.diagflat(nugget)
    margins = sum(distributions[name].logpdf(value) for name, value in zip(names, values, strict=True))
    return stats.multivariate_normal(cov=covariance).logpdf(z) - stats.norm.logpdf(z).sum() + margins


@pytest.mark.parametrize("structure", ["independent", "icm", "slfm"])
def test_the_likelihood_and_its_left_out_terms_are_the_papers_for_every_distribution(structure):
    data = simulated(0, {"marginal": MIXED}, specimens=2, properties=6, points=4, dimensions=2, missing=0.1).data
    data, model = data[::-1], build(MODEL, data[::-1], structure=structure, marginal=MIXED)
    program = Density(model).program
    z = double(np.random.default_rng(0).normal(0, 0.3, program.dim))
    draws = {name: one[None] for name, one in program.values(z).items()}
    parameters = {name: float(one) for name, one in model.parameters(draws).items()}
    whole, without_first = (papers_log_likelihood(one, parameters) for one in (data, data[1:]))
    assert float(program.terms(z)[2]) == pytest.approx(whole, abs=1e-6)
    assert float(model.leave_one_out(draws)[0, 0]) == pytest.approx(whole - without_first, abs=1e-6)


def test_two_stages_fit_each_marginal_as_if_its_values_were_independent_and_keep_its_mode():
    data = simulated(specimens=10, properties=1, points=20).data
    model = build(MODEL, data, marginal="weibull", fit="two-stage")
    program, points = Density(model).program, double([[0.3, 0.2, -2, -2], [-0.4, 0.5, -2, -2]])
    draws = torch.vmap(program.values)(points)
    found = model.parameters(draws)
    distributions = stats.weibull_min(found["shape[A]"].numpy(), scale=found["scale[A]"].numpy())
    likelihoods = [float(program.terms(z)[2]) for z in points]
    assert np.diff(likelihoods) == pytest.approx(np.diff(distributions.logpdf(data[["value"]]).sum(0)))
    median = model.predict({name: one[:1] for name, one in draws.items()}, rows(data[:1].assign(specimen="new")))
    best = stats.weibull_min(*stats.weibull_min.fit(data["value"], floc=0))
    assert float(median) == pytest.approx(best.median(), rel=0.005)


def test_new_specimens_keep_their_bounds_even_under_the_prior():
    data = simulated(0, {"marginal": MIXED}, specimens=2, properties=6, points=4).data
    model = build(MODEL, data, structure="slfm", marginal=MIXED)
    density = Density(model)
    values = model.realise(torch.vmap(density.program.values)(density.typical[:30]), rows(data.assign(specimen="new")))
    name = data["quantity"].to_numpy()
    assert values.isfinite().all()
    assert (values[:, np.isin(name, list("ACF"))] > 0).all()
    assert ((values[:, name == "B"] > -1) & (values[:, name == "B"] < 0.5)).all()


@pytest.fixture(scope="module")
def fits():
    settings = {"marginal": "lognormal", "nugget": 0.02}
    truths = (simulated(seed, settings, specimens=16, properties=2, points=15) for seed in range(50))
    truth = next(one for one in truths if abs(one.parameters["correlation[A,B]"]) > 0.7)
    settings["laplace.draws"] = 400
    runs = [
        zoo.run(MODEL, truth.data, inference="laplace", settings=settings | {"structure": structure})
        for structure in ("icm", "independent")
    ]
    return truth, *runs


@pytest.mark.slow
def test_it_recovers_a_known_correlation_and_compare_prefers_the_structure_that_has_it(fits):
    truth, icm, independent = fits
    found, true = icm.parameters.loc["correlation[A,B]"], truth.parameters["correlation[A,B]"]
    assert abs(found["mean"] - true) < 3.5 * found["sd"] < abs(true)
    assert check(icm, "Fit to the data")["status"] == "passed"
    difference, error = zoo.compare(icm, independent).runs.iloc[1][["elpd_difference", "elpd_difference_error"]]
    assert difference < -2 * error


def test_new_specimens_have_the_fitted_correlations(fits):
    _, run, _ = fits
    at, count = pd.DataFrame({"quantity": list("ABA"), "x": [0.5, 0.5, 0.6], "specimen": "new"}), 3000
    values = zoo.predict(run, at, draws=count)["value"].to_numpy().reshape(count, 3)
    mean = run.parameters["mean"]
    s = np.sqrt(3) * 0.1 / mean["correlation_length"]
    found = np.corrcoef(stats.norm.ppf(stats.rankdata(values, axis=0) / (count + 1)).T)[0, 1:]
    expected = 0.98 * np.array([mean["correlation[A,B]"], (1 + s) * np.exp(-s)])
    np.testing.assert_allclose(found, expected, atol=4 / np.sqrt(count))


def test_a_measured_specimen_is_known_far_better_than_a_new_one(fits):
    truth, run, _ = fits
    row = truth.data.iloc[40]
    at = pd.DataFrame({"quantity": row["quantity"], "x": row["x"], "specimen": [row["specimen"], "new", ""]})
    known, new, unnamed = zoo.predict(run, at).itertuples()
    assert known.q025 < row["value"] < known.q975
    assert known.sd < min(new.sd, unnamed.sd) / 2


def test_the_check_names_a_gross_error_and_fails_a_nugget_that_is_too_small(fits):
    truth, run, _ = fits
    draws = latent_draws(run, CPU)
    spoilt, settings = truth.data.copy(), {"nugget": 0.02}
    spoilt.loc[7, "value"] /= 3
    finding = build(MODEL, spoilt, **settings).check(draws)[0]
    assert (finding.status, "row 8" in finding.text) == ("caution", True)
    stiff = build(MODEL, truth.data, **settings | {"nugget": 0.0}).check(
        draws | {"log_length": draws["log_length"] + 1}
    )
    assert stiff[0].status == "failed"


def scattered(count, **columns):
    x, y, value = np.random.default_rng(0).random((3, count))
    return pd.DataFrame({"quantity": "a", "x": x, "y": y, "value": value, **columns})


def test_data_that_would_take_hours_are_refused_before_any_matrix_is_made(monkeypatch):
    assert build(MODEL, scattered(7500, specimen=np.arange(7500) // 75)).state()["points"] == 349
    monkeypatch.setattr("zoo_models.copula.field.GaussianCopula", None)
    with pytest.raises(InputError, match=r"as much as 7500 scattered .* limit is 2500.* most_points=7500"):
        build(MODEL, scattered(7500))
    with pytest.raises(InputError, match="as much as 3024 scattered"):
        build(MODEL, scattered(4800, specimen=np.arange(4800) // 2400))


def test_a_run_is_never_too_large_to_open_but_may_be_too_large_to_extend():
    model = build(MODEL, scattered(40), most_points=40)
    lowered, more = model.settings.model_copy(update={"most_points": 10}), build(MODEL, scattered(41)).data
    for saved in (model.state(), {}):
        assert type(model)(lowered, model.data, CPU, saved).state() == model.state()
    with pytest.raises(InputError, match="limit is 40"):
        type(model)(lowered, more, CPU, model.state())


@pytest.mark.parametrize(
    ("data", "cautions"),
    [
        (SMALL, set()),
        (pd.concat([SMALL, SMALL.assign(value=SMALL["value"] + 0.1)]), {"Repeated points"}),
        (pd.concat([SMALL.assign(specimen="1"), SMALL.assign(specimen="2")]), set()),
        (SMALL.assign(quantity=list("aaazzz")), {"Coordinates"}),
    ],
)
def test_pooled_specimens_and_a_third_coordinate_are_pointed_out(data, cautions):
    model = build(MODEL, data)
    findings = model.check(Density(model).values(double(np.zeros((1, 8)))))
    assert {one.check for one in findings} - {"Fit to the data"} == cautions


def test_a_zero_costs_a_property_its_bound_and_the_run_says_so():
    model = build(MODEL, SMALL.assign(value=SMALL["value"] - 0.2))
    findings = model.check(Density(model).values(double(np.zeros((1, 8)))))
    assert [one.text[:18] for one in findings if one.check == "Bounds"] == ["b is never below 0"]


@pytest.mark.parametrize(
    ("data", "marginal", "cause"),
    [
        (SMALL, "beta(0, 1)", "row 1: a = 1, but its beta distribution only has values between 0 and 1"),
        (
            SMALL.assign(value=SMALL["value"] - 0.2),
            "gamma",
            "row 4: b = 0, but its gamma distribution only has values above 0",
        ),
        (SMALL, "c: gamma", "unknown property 'c'"),
        (SMALL, "weibul", "Did you mean 'weibull'"),
        (SMALL, "beta(1, 0)", "a lower and a higher finite bound"),
        (SMALL, "gamma(0, 1)", "only beta takes bounds"),
        (SMALL, "gamma, normal", "two distributions for all properties"),
        (SMALL[:5], "normal", "'b' needs at least 3 values"),
        (SMALL.assign(x=1), "normal", "two or more points"),
        (SMALL.assign(y=[0, 1, 0, 1, 1, None]), "normal", "row 6: y is missing"),
        (SMALL.assign(t=1), "normal", "t must be empty"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, marginal, cause):
    with pytest.raises(InputError, match=f"(?i){cause}"):
        build(MODEL, data, marginal=marginal)


def test_on_jura_nickel_and_zinc_bring_cadmiums_error_under_0_42():
    known, withheld = jura(reference_file("jura"))
    model = build(MODEL, known)
    with torch.no_grad():
        medians = model.predict(best_draw(model), rows(withheld))[0].numpy()
    assert np.abs(medians - withheld["value"]).mean() <= 0.42


@pytest.mark.slow
def test_names_stay_text_in_every_file_of_a_run(tmp_path):
    names = ["tip resistance", "<script>alert(1)</script>", r"=$\frac{$"]
    values = np.random.default_rng(0).normal(5, 1, (8, 3))
    data = pd.DataFrame(values, columns=names).assign(x=range(8), specimen="@SUM(1)")
    run = zoo.run(MODEL, data, inference="map", settings={"marginal": "normal"}, out=tmp_path / "run")
    page, table = ((tmp_path / "run" / name).read_text(encoding="utf-8") for name in ("report.html", "data.csv"))
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert f"'{names[2]},'@SUM(1)," in table

    loaded = zoo.load(tmp_path / "run")
    assert set(loaded.data["quantity"]) == set(names)
    assert set(loaded.posterior["predictions"].coords) == set(run.posterior["predictions"].coords)
