import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import norm

import zoo

Y = np.random.default_rng(0).normal(1, 1, 20)


def mean_of(values, sigma):
    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(centre, sigma), obs=torch.tensor(values))

    return zoo.run(model, inference="laplace")


def leave_one_out(sigma):
    variance = 1 / (1 / 9 + 19 / sigma**2)
    return norm.logpdf(Y, variance * (Y.sum() - Y) / sigma**2, np.sqrt(variance + sigma**2))


def test_psis_loo_equals_refitting_without_each_row_in_any_row_order():
    runs = zoo.compare(mean_of(Y, 1.0), mean_of(Y[::-1].copy(), 3.0)).runs
    np.testing.assert_allclose(runs["elpd_loo"], [leave_one_out(1).sum(), leave_one_out(3).sum()], atol=0.1)
    difference = leave_one_out(3) - leave_one_out(1)
    assert runs["elpd_difference_error"].iloc[1] == pytest.approx(np.sqrt(20 * difference.var()), rel=0.05)
    assert runs["log_evidence"].iloc[0] > runs["log_evidence"].iloc[1]


def test_runs_on_other_data_get_no_scores():
    comparison = zoo.compare(mean_of(Y, 1.0), mean_of(Y + 1, 1.0))
    assert comparison.runs[["log_evidence", "elpd_loo"]].isna().all(axis=None)
    assert "different data" in repr(comparison)


def test_the_command_line_prints_a_table_and_writes_a_report(exact_run, cli, tmp_path):
    zoo.run("beam-static", inference="map", out=tmp_path / "best")
    result = cli("compare", exact_run.path, "best", "--out", "both")
    assert all(words in result.stdout for words in ("mean_modulus (GPa)", "ESS a second", "log evidence", "PSIS-LOO"))
    assert list(pd.read_csv(tmp_path / "both/runs.csv")["run"]) == ["exact", "best"]
    assert (tmp_path / "both/field-modulus.png").exists()
    assert cli("compare", "best").exit_code == 2
