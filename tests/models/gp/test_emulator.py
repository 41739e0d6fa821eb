import numpy as np
import pandas as pd
import pytest
import skfem
import torch
from scipy.optimize import minimize_scalar
from scipy.stats import t as student
from skfem.models.elasticity import linear_elasticity

import zoo
from helpers import build, check, double, reference_file
from zoo_experiments.studies.gp import cantilever
from zoo_models.gp.cards import EmulatorSimulation
from zoo_models.gp.flat_top import FlatTop
from zoo_models.gp.student_process import Emulator

BOUNDS = {"Modulus": (1e11, 2e11), "depth": (0.01, 0.02), "span": (1.0, 2.0)}


def frequency(Modulus, depth, span):
    return 0.16 * depth / span**2 * np.sqrt(Modulus / 7850)


@pytest.fixture(scope="module")
def runs():
    return zoo.design(BOUNDS, 30, frequency)


@pytest.fixture(scope="module")
def run(runs):
    return zoo.run("field-emulator", runs, inference="map")


def test_a_design_has_one_run_in_each_stratum_of_each_input(runs):
    for name, (low, high) in BOUNDS.items():
        assert sorted(((runs[name] - low) / (high - low) * 30).astype(int)) == list(range(30))


def test_a_run_that_fails_costs_no_other():
    with pytest.warns(UserWarning, match="2 of 4 runs failed"):
        table = zoo.design({"a": (0, 2)}, 4, lambda a: 1 / int(a))
    assert table["value"].isna().equals(table["a"] < 1)
    assert table["note"].str.contains("ZeroDivisionError").sum() == 2


def test_a_callable_with_three_inputs_is_emulated(run):
    tests = zoo.design(BOUNDS, 100, frequency, seed=1)
    exact = tests.pop("value")
    error = np.sqrt(((zoo.predict(run, tests)["mean"] - exact) ** 2).mean())
    assert error < 0.01 * exact.std()
    assert 1 / 4 < run.diagnostics["loo_error"] / error < 4


def test_the_runs_come_back_with_no_uncertainty(run, runs):
    predicted = zoo.predict(run, runs.drop(columns="value"))
    np.testing.assert_allclose(predicted["mean"], runs["value"], rtol=1e-12)
    assert predicted["sd"].max() < 1e-12
    smooth = zoo.run("field-emulator", runs, inference="map", settings={"nugget": 0})
    beside = zoo.predict(smooth, runs.drop(columns="value") * (1 + 1e-9))  # by the formulas, as these are no runs
    assert max((beside["mean"] - runs["value"]).abs().max(), beside["sd"].max()) < 1e-3 * runs["value"].std()


def test_duplicates_and_near_duplicates_change_nothing(run, runs):
    near = runs.drop(columns="value").head(4) * (1 + np.array([[0], [1e-14], [1e-8], [1e-5]]))
    crowded = pd.concat([runs, near.assign(value=frequency(**near))])
    tests = zoo.design(BOUNDS, 20, frequency, seed=2)
    exact, again = tests.pop("value"), zoo.run("field-emulator", crowded, inference="map")
    first, second = ((zoo.predict(one, tests)["mean"] - exact).abs().max() for one in (run, again))
    assert second < 2 * first
    assert check(again, "Merged runs")["text"].startswith("3 runs repeat an earlier one")


def test_an_input_that_never_varies_is_named(runs):
    run = zoo.run("field-emulator", runs.assign(density=7850), inference="map")
    assert "Every run has density = 7850" in check(run, "Constant inputs")["text"]


def test_runs_that_contradict_each_other_are_named(runs):
    data = pd.concat([runs, runs.head(1).assign(value=runs["value"][0] * 1.05)])
    assert check(zoo.run("field-emulator", data, inference="map"), "Repeated runs")["status"] == "caution"
    with pytest.raises(zoo.InputError, match="another run has these inputs"):
        build("field-emulator", data, nugget=0)


def test_map_is_maximum_likelihood_and_predicts_a_student_t():
    x = np.linspace(0, 6, 7)
    y = np.cos(x) + 0.3 * np.sin(2.5 * x)
    run = zoo.run("field-emulator", pd.DataFrame({"x": x, "value": y}), inference="map", settings={"nugget": 0})
    emulator = Emulator(double(x)[:, None], double(y))
    best = minimize_scalar(lambda one: -emulator.log_likelihood(double([one]), double(0)).item(), bounds=(-1, 1.5)).x
    assert run.parameters.loc["correlation_length[x]", "mean"] == pytest.approx(np.exp(best), rel=1e-3)
    mean, square = emulator.given(double([[best]]), double([0])).at(double([[2.5]]))
    interval = student.interval(0.95, 5, mean.item(), square.sqrt().item())
    assert tuple(zoo.predict(run, pd.DataFrame({"x": [2.5]})).loc[0, ["q025", "q975"]]) == pytest.approx(
        interval, rel=5e-3
    )


def test_leaving_one_out_catches_an_output_that_is_rough_in_one_place(run):
    assert check(run, "Leave-one-out")["status"] == "passed"
    x = np.linspace(0, 1, 120)
    rough = pd.DataFrame({"x": x, "value": x**2 + (x > 0.85) * (-1) ** np.arange(120) / 10})
    assert check(zoo.run("field-emulator", rough, inference="map"), "Leave-one-out")["status"] == "failed"


def test_the_flat_prior_is_a_density_and_draws_from_it():
    prior, x = FlatTop(double(1.0), 2.0), torch.linspace(-9, 11, 4001).double()
    density = prior.log_prob(x).exp()
    assert torch.trapezoid(density, x).item() == pytest.approx(1)
    squares = (prior.sample((20_000,)) - 1).square()
    assert abs(squares.mean() - torch.trapezoid(density * (x - 1) ** 2, x)) < 5 * squares.std() / 20_000**0.5


def test_the_studys_cantilever_is_the_one_that_scikit_fem_solves():
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 3, 7)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    load = skfem.LinearForm(lambda v, _: v[1] / 3).assemble(basis.boundary(lambda x: x[0] == 3))
    stiffness = linear_elasticity(0.3 / 0.91, 1 / 2.6).assemble(basis) * np.exp(-(0.3**2) / 2)
    expected = load @ skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs(lambda x: x[0] == 0)))
    assert cantilever(EmulatorSimulation(side=3))(np.zeros(10)) == pytest.approx(expected)


def test_a_field_on_a_users_mesh_is_emulated_from_some_of_its_nodes():
    simulate = {"mesh": str(reference_file("meshes/annulus.msh")), "runs": 30, "correlation_length": 5, "terms": 4}
    truth = zoo.simulate("field-emulator", settings={"simulate": simulate})
    run = zoo.run("field-emulator", truth.data, inference="map", settings={"map_points": 0})
    predicted = zoo.predict(run, truth.field[["x", "y"]])
    assert (predicted["sd"] < 1e-9).sum() == 30 < len(predicted)
    assert (predicted["mean"] - truth.field["value"]).std() < 0.05 * truth.field["value"].std()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs.head(5), "too few"),
        (lambda runs: runs.assign(sigma=1.0), "no sigma"),
        (lambda runs: runs.assign(depth=[np.nan, *runs["depth"][1:]]), "'depth' needs a number"),
    ],
)
def test_a_table_that_cannot_be_emulated_is_refused(runs, change, message):
    with pytest.raises(zoo.InputError, match=message):
        build("field-emulator", change(runs))
