"""What every registered model must do. A new one enrols itself; if its example is large, give it a file in small/."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from pyro import poutine
from scipy.spatial import KDTree

import zoo
from helpers import CPU, SMALL, build
from zoo.config import dotted
from zoo.devices import computing
from zoo.posterior.archive import pooled, prior_band, scalar_draws, variable_name
from zoo.posterior.density import Density, with_gradient
from zoo.posterior.draws import scalars
from zoo.posterior.native.recorder import Native
from zoo.registry import algorithm_for, algorithm_names, find_card

MODELS = [model["name"] for model in zoo.list()]
# `filter` is another name for one of a model's algorithms, and runs in its place.
PAIRS = [
    (model["name"], inference)
    for model in zoo.list()
    for inference in model["inference"]
    if inference != algorithm_for(find_card(model["name"]), "filter")
]
# Between them they take every algorithm.
CHEAP = ("beam-static", "statfem-oscillator")
# True fields NAME[SPECIMEN] that are draws from a population, and the run's field for that population.
POPULATIONS = {("strut-fields", "outer_radius"): "r_o", ("strut-fields", "inner_radius"): "r_a"}


@cache
def small_case(model):
    if model not in SMALL:
        return None, {}
    truth = zoo.simulate(model, settings=SMALL[model])
    return truth.data, truth.settings


@pytest.fixture(scope="module", params=MODELS)
def density(request):
    data, settings = small_case(request.param)
    with computing(0, CPU):
        return Density(build(request.param, data, **settings))


@pytest.fixture
def points(density):
    """Three z (3, dim), each halfway from the prior's centre to a draw from it."""
    with computing(0, CPU):
        yield (density.centre + density.typical[:3]) / 2


def test_the_density_is_the_one_that_pyro_gives_the_program(density, points):
    for z in points:
        values = density.program.values(z)
        given = poutine.condition(density.model, {name: values[name] for name in density.program.names})
        with CPU:
            expected = float(poutine.trace(given).get_trace().log_prob_sum())
        terms = density.program.terms(z)
        assert np.isfinite(expected)
        assert float(terms[1:].sum()) == pytest.approx(expected, rel=1e-9)
        assert float(density.program.log_density(z)) == pytest.approx(expected + float(terms[0]), rel=1e-9)


def test_the_gradient_is_that_of_finite_differences(density, points):
    """Along each axis in turn, in units of the prior's scale. The best step depends on the model's rounding."""
    z = points[0]
    gradient = with_gradient(density.program.log_density)(z)[1] * density.scale
    errors = []
    for step in (1e-3, 1e-4, 1e-5):
        moves = step * density.scale.diag()
        errors.append(((density.log_density(z + moves) - density.log_density(z - moves)) / (2 * step) - gradient).abs())
    assert (torch.stack(errors).amin(0) <= 1e-4 * gradient.abs() + 1e-7 * gradient.norm()).all()


def test_a_batch_gives_what_its_rows_give_one_by_one(density, points):
    """By `vmap` itself, since `Density` falls back to single rows where a batch fails."""
    batch = with_gradient(torch.vmap(density.program.log_density))(points)
    for z, value, gradient in zip(points, *batch, strict=True):
        own_value, own_gradient = with_gradient(density.program.log_density)(z)
        assert float(value) == pytest.approx(float(own_value), rel=1e-7)
        assert ((gradient - own_gradient) * density.scale).norm() <= 1e-6 * (own_gradient * density.scale).norm()


def test_the_density_runs_as_machine_code_and_equals_its_program(density, points):
    """One by one as the chains call it, and in a batch as a guide does. Tracing compares them with the program."""
    batches = [points, points.flip(0)]
    assert isinstance(density.traced(with_gradient(density.log_density), batches), Native)
    for z in points:
        value, gradient = with_gradient(density.program.log_density)(z)
        found, slope = density.at(z.numpy())
        assert found == pytest.approx(float(value), rel=1e-7)
        assert ((torch.from_numpy(slope) - gradient) * density.scale).norm() <= 1e-6 * (gradient * density.scale).norm()
    assert "tracing" not in density.fallbacks


def assert_summarises(table, draws):
    """The rows of `table` against their draws (draws, rows): quantiles by counting, whatever their interpolation."""
    assert np.isfinite(draws).all()
    rounding, slack = 1e-9 * np.abs(draws).max(0), 1 / len(draws)
    assert (np.abs(table["mean"].to_numpy() - draws.mean(0)) <= rounding).all()
    assert (np.abs(table["sd"].to_numpy() - draws.std(0, ddof=len(draws) > 1)) <= rounding).all()
    for column, share in (("q025", 0.025), ("q975", 0.975)):
        quantile = table[column].to_numpy()
        assert ((draws < quantile - rounding).mean(0) <= share + slack).all()
        assert ((draws <= quantile + rounding).mean(0) >= share - slack).all()


def exercise(model, inference, brief, device):
    data, settings = small_case(model)
    run = zoo.run(model, data, inference=inference, settings=brief | settings, device=device)
    draws = scalar_draws(run.posterior, list(run.parameters.index))
    assert_summarises(run.parameters, np.stack([one.ravel() for one in draws.values()], 1))
    for name, rows in run.field.groupby("field"):
        assert_summarises(rows, pooled(run.posterior, "predictions", variable_name(name)))
    if inference != "map":
        headline = run.parameters.iloc[0]
        assert headline["q025"] < headline["q975"]
    results = {name.partition("[")[0] for name in [*run.parameters.index, *run.field["field"]]}
    assert results <= {name.partition("[")[0] for name in [*find_card(model).results, *run.data["quantity"]]}
    predicted = zoo.predict(run, run.data.drop(columns="value").head(5), device=device)
    assert np.isfinite(predicted[["mean", "sd", "q025", "q500", "q975"]].to_numpy()).all()
    return run


def test_the_cheap_models_take_every_algorithm():
    reached = {algorithm_for(find_card(model), inference) for model, inference in PAIRS if model in CHEAP}
    assert reached == set(algorithm_names())


@pytest.mark.parametrize(
    ("model", "inference"), [pytest.param(*pair, marks=() if pair[0] in CHEAP else pytest.mark.slow) for pair in PAIRS]
)
def test_it_runs_predicts_and_carries_on_without_a_tensor_off_its_device(model, inference, brief):
    """With `meta` as the default device, a tensor made without the model's device holds no data and raises."""
    find_card(model).load()  # libraries make constants on import
    with torch.device("meta"):
        run = exercise(model, inference, brief, "cpu")
        if inference in ("nuts", "svi", "filter"):
            tuned = zoo.finetune(run).parameters
            assert list(tuned.index) == list(run.parameters.index)
            assert np.isfinite(tuned.to_numpy()).all()


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("model", "inference"), PAIRS)
def test_it_runs_on_cuda_and_carries_on_on_the_cpu(model, inference, brief, tmp_path):
    run = exercise(model, inference, brief, "cuda")
    assert run.summary["device"].startswith("cuda")
    assert zoo.finetune(run.save(tmp_path / "run"), device="cpu").summary["device"] == "cpu"


def prior_parameters(run):
    settings = {name: value for name, value in run.config.items() if name not in ("run", run.summary["algorithm"])}
    with computing(0, CPU), torch.no_grad():
        density = Density(build(run.summary["model"], run.data, **settings))
        prior = density.model.parameters(density.values(density.program.sample_prior(400)))
    return scalars({name: values[None].numpy() for name, values in prior.items()})


def against_the_truth(run, parameters, field):
    """For each true parameter and field: its `error` in posterior sds, and the `width` of its 95% interval over
    that of a vague one, which is the prior's. A field has the root mean square error and the median width.

    Where a run has no prior band, a vague one is as wide as the true field varies. The band of one of the
    `POPULATIONS` has to be about that wide, so there a vague one is six times as wide.
    """
    found, prior = {}, prior_parameters(run) if parameters else {}
    for name, true in parameters.items():
        row, vague = run.parameters.loc[name], np.ptp(np.quantile(prior[name], [0.025, 0.975]))
        found[name] = abs(row["mean"] - true) / row["sd"], (row["q975"] - row["q025"]) / vague
    for name, true in field.groupby("field"):
        fitted = POPULATIONS.get((run.summary["model"], name.partition("[")[0]), name)
        rows = run.field[run.field["field"] == fitted]
        if rows.empty:
            continue
        axes = [axis for axis in "xyz" if axis in true and true[axis].nunique() > 1]
        errors = rows["mean"] - true["value"].to_numpy()[KDTree(true[axes]).query(rows[axes])[1]]
        band = prior_band(run.posterior, fitted)
        vague = np.ptp(true["value"]) * (1 if fitted == name else 6) if band is None else band[1] - band[0]
        error = np.sqrt((errors**2).sum() / (rows["sd"] ** 2).sum())
        found[f"field {name}"] = error, ((rows["q975"] - rows["q025"]) / vague).median()
    return pd.DataFrame(found, index=["error", "width"]).T


@pytest.mark.parametrize("model", MODELS)
def test_a_fit_finds_the_simulated_truth_and_leaves_a_folder_that_arviz_opens(model, cli, tmp_path):
    pairs = [f"--set={key}={value}" for key, value in dotted(SMALL.get(model, {})).items()]
    assert cli("simulate", model, "--out", "truth", *pairs).exit_code == 0
    arguments = "--config=truth/config.toml", "--inference=laplace", "--set=laplace.draws=400", "--out=run", "--quiet"
    assert cli("run", model, *arguments).exit_code == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["format"], summary["model"], summary["inference"]) == (1, model, "laplace")

    truth = json.loads((tmp_path / "truth/truth.json").read_text())["parameters"]
    found = against_the_truth(zoo.load(tmp_path / "run"), truth, pd.read_csv(tmp_path / "truth/truth.csv"))
    assert (found["error"] < 5).all(), found
    # The prior alone would cover the truth too, so the data must have taught it something.
    assert (found["width"] < 0.5).any(), found

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    opened = arviz.from_netcdf(str(tmp_path / "run/posterior.nc"))
    assert opened.posterior_predictive["value"].shape[2:] == opened.observed_data["value"].shape
    name = next(iter(summary["parameters"]))
    assert float(opened.posterior[name].mean()) == pytest.approx(summary["parameters"][name]["mean"])
