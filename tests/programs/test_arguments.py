"""A program that takes its data as arguments, and what it predicts."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo

LINE = """
import pyro, pyro.distributions as dist

def with_args(x, y=None):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(a * x, 0.1), obs=y)
"""
DATA = pd.DataFrame({"x": [1.0, 2.0, 3.0], "y": [0.45, 1.1, 1.5]})
NEW = pd.DataFrame({"x": [10.0, -2.0]})


def slope(data, noise=0.1):
    """The posterior's mean and sd."""
    precision = 1 + (data["x"] ** 2).sum() / noise**2
    return (data["x"] * data["y"]).sum() / noise**2 / precision, precision**-0.5


def line(x, y, noise=0.1):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * a)
    with pyro.plate("rows", len(y)):
        pyro.sample("obs", dist.Normal(a * x, noise), obs=y)


def best(program, data, **settings):
    return zoo.run(program, data, inference="map", settings=settings)


@pytest.mark.slow
def test_the_command_line_fits_predicts_and_adds_rows(cli, tmp_path):
    (tmp_path / "line.py").write_text(LINE)
    (tmp_path / "first.csv").write_text("x (mm);y\n1;0,45\n2;1,1\n")
    DATA[2:].to_csv(tmp_path / "more.csv", index=False)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    program = ["--program", "line.py:with_args"]
    assert cli("run", "line.py:with_args", "--data", "first.csv", "--inference", "laplace", "--out", "a").exit_code == 0
    assert cli("finetune", "a", *program, "--data", "more.csv", "--out", "b").exit_code == 0
    assert "--program" in cli("predict", "b", "--at", "new.csv").stderr
    assert cli("predict", "b", *program, "--at", "new.csv", "--out", "out.csv").exit_code == 0
    found, (mean, sd) = pd.read_csv(tmp_path / "out.csv"), slope(DATA)
    np.testing.assert_allclose(found["mean"] / found["x"], mean, atol=4 * sd / 4000**0.5)
    np.testing.assert_allclose(found["sd"] / abs(found["x"]), sd, rtol=4 / 8000**0.5)
    (tmp_path / "line.py").write_text(LINE.replace("a * x", "2 * a * x"))
    assert "not the program of this run" in cli("predict", "b", *program, "--at", "new.csv").stderr


def test_a_setting_is_an_argument_and_a_column_can_be_renamed_or_left_out():
    data = DATA.rename(columns={"y": "Sag"}).assign(who="me")
    run = best(line, data, noise=2.0, columns={"Sag": "y", "who": "ignore"})
    a = slope(DATA, 2.0)[0]
    assert run.parameters["mean"]["a"] == pytest.approx(a, rel=1e-3)
    at = NEW.assign(quantity=["obs", "twice"])
    np.testing.assert_allclose(zoo.predict(run, at, program=line)["mean"], [10 * a, 2 * a], rtol=1e-3)


def test_a_matrix_and_a_groups_index_come_from_a_dict_and_a_new_group_from_its_prior():
    def groups(X, group, y=None):
        weights = pyro.sample("weights", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("groups", int(group.max()) + 1):
            offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(X @ weights + offset[group], 0.001), obs=y)

    X, group = torch.tensor([[1.0, 0], [0, 1], [1, 1], [2, 1], [0, 3]]), np.array([0, 0, 1, 1, 0])
    y = X.numpy() @ [1, 2] + np.array([0.5, -0.5])[group]
    run = zoo.run(groups, {"X": X, "group": group, "y": y}, inference="laplace", settings={"laplace.draws": 400})
    found = zoo.predict(run, {"X": [[5, 1], [5, 1]], "group": [1, 2]}, program=groups)
    assert found["mean"][0] == pytest.approx(6.5, abs=0.01)
    assert found["mean"][1] == pytest.approx(7, abs=4 / 400**0.5)
    assert found["sd"][1] == pytest.approx(1, rel=4 / 800**0.5)


def test_one_argument_gets_the_only_column_or_a_dict_of_all():
    whole = best(lambda data: line(data["x"], data["y"]), DATA)
    assert whole.parameters["mean"]["a"] == pytest.approx(slope(DATA)[0], rel=1e-4)
    single = best(lambda data: line(1.0, data), DATA[["y"]])
    assert single.parameters["mean"]["a"] == pytest.approx(slope(DATA.assign(x=1.0))[0], rel=1e-4)


@pytest.mark.parametrize(
    ("program", "data", "message"),
    [
        (line, DATA.rename(columns={"y": "Y"}), "'Y' is no argument.*Did you mean 'y'"),
        (line, DATA[["x"]], "without arguments for y"),
        (line, DATA.assign(y=[1, np.nan, 2]), "row 2: y is missing"),
        (line, {"x": [1, 2], "y": 3}, "among the settings"),
        (lambda x, y=None: pyro.sample("y", dist.Normal(x, 1.0), obs=y), DATA[["x"]], "observes nothing.*: y"),
        (lambda: line(1.0, torch.ones(2)), DATA, "holds its own data"),
    ],
)
def test_data_that_do_not_fit_the_arguments_are_refused(program, data, message):
    with pytest.raises(zoo.InputError, match=message):
        best(program, data)


def gaussian_process(x, y):
    covariance = pyro.sample("size", dist.LogNormal(0.0, 1.0)) * (-abs(x[:, None] - x)).exp()
    pyro.sample("obs", dist.MultivariateNormal(0 * x, covariance + torch.eye(len(x))), obs=y)


@pytest.mark.parametrize(
    ("program", "at", "message"),
    [
        (line, pd.DataFrame({"quantity": ["obs"]}), "depends on x"),
        (line, NEW.assign(quantity="twise"), "Did you mean 'twice'"),
        (line, NEW.assign(z=1.0), "'z' is not as in the run's data"),
        (lambda x, y: line(x - x.mean(), y), NEW, "changes on the fitted rows"),
        (gaussian_process, NEW, "ties all rows together"),
    ],
)
def test_a_prediction_that_would_be_wrong_is_refused(program, at, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.predict(best(program, DATA), at, program=program)


def test_a_program_without_arguments_predicts_its_sites():
    def own():
        line(torch.tensor(DATA["x"].to_numpy()), torch.tensor(DATA["y"].to_numpy()))

    found = zoo.predict(best(own, None), pd.DataFrame({"quantity": ["twice", "obs[2]"]}), program=own)
    np.testing.assert_allclose(found["mean"], slope(DATA)[0] * np.array([2, 3]), rtol=1e-4)


@pytest.mark.parametrize("inference", ["laplace", "smc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_an_improper_prior_gives_its_posterior_and_no_evidence(inference):
    def flat():
        a = pyro.sample("a", dist.ImproperUniform(dist.constraints.positive, (), ()))
        pyro.sample("y", dist.Normal(a, 0.1), obs=torch.tensor(3.0))

    run = zoo.run(flat, inference=inference)
    error = 0.1 / np.sqrt(min(run.diagnostics.get("ess_bulk_min", 4000), 4000))
    bias = 0.005 if inference == "laplace" else 0  # of a Gaussian in log a: 1.5 sd² / a
    assert run.parameters["mean"]["a"] == pytest.approx(3 + bias, abs=4 * error)
    assert run.parameters["sd"]["a"] == pytest.approx(0.1, abs=4 * error)
    assert run.diagnostics["ok"]
    assert "log_evidence" not in run.diagnostics


def test_a_sheet_that_is_left_out_is_named_and_another_format_is_refused(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        DATA.to_excel(book, sheet_name="xy", index=False)
        pd.DataFrame({"load": [1, 2], "sag": [3, 4]}).to_excel(book, sheet_name="other", index=False)
    run = best(line, tmp_path / "book.xlsx")
    assert run.parameters["mean"]["a"] == pytest.approx(slope(DATA)[0], rel=1e-4)
    assert any("other" in text for text in run.diagnostics["warnings"])
    np.savez(tmp_path / "xy.npz", **DATA)
    with pytest.raises(zoo.InputError, match="is a NumPy file"):
        best(line, tmp_path / "xy.npz")
