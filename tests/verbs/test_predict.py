import numpy as np
import pandas as pd
import pytest

import zoo


def test_it_appends_five_columns_to_the_rows_as_given(exact_run, cli, tmp_path):
    (tmp_path / "at.csv").write_text("quantity,x,unit,note\ndeflection,5,mm,=tip\ndeflection,0,,root\n")
    assert cli("predict", exact_run.path, "--at", "at.csv", "--out", "new/out.csv").exit_code == 0
    table = pd.read_csv(tmp_path / "new/out.csv")
    assert list(table) == ["quantity", "x", "unit", "note", "mean", "sd", "q025", "q500", "q975"]
    assert table["note"][0] == "'=tip"
    tip = exact_run.posterior["posterior_predictive"]["fitted"][..., -1]
    np.testing.assert_allclose(
        table[["mean", "sd"]], [[1e3 * tip.mean(), 1e3 * tip.std()], [0, 0]], rtol=1e-3, atol=1e-12
    )
    assert "q975" in cli("predict", exact_run.path, "--at", "at.csv").stdout


def test_it_overwrites_neither_its_rows_nor_a_run(exact_run, tmp_path):
    (tmp_path / "at.csv").write_text("quantity,x\ndeflection,5\n")
    for out in (tmp_path / "at.csv", exact_run.path / "data.csv", tmp_path):
        with pytest.raises(zoo.InputError, match="--out"):
            zoo.predict(exact_run, tmp_path / "at.csv", out=out)


def test_a_row_off_the_beam_is_refused(exact_run):
    with pytest.raises(zoo.InputError, match="row 1: x = 6 m"):
        zoo.predict(exact_run, pd.DataFrame({"quantity": ["deflection"], "x": 6}))


def test_draws_are_joint_realisations_in_each_rows_unit(exact_run, cli, tmp_path):
    at = pd.DataFrame({"quantity": "deflection", "x": [2.0, 2.01], "unit": "mm"})
    at.to_csv(tmp_path / "at.csv", index=False)
    assert cli("predict", exact_run.path, "--at", "at.csv", "--draws", 200, "--out", "draws.csv").exit_code == 0
    drawn = pd.read_csv(tmp_path / "draws.csv").pivot(index="draw", columns="x", values="value")
    summary = zoo.predict(exact_run, at)
    assert list(drawn.index) == list(range(1, 201))
    assert (abs(drawn.mean().to_numpy() - summary["mean"]) < 4 * summary["sd"] / 200**0.5).all()
    assert drawn.corr().iloc[0, 1] > 0.99
    assert "--draws takes 1 to" in cli("predict", exact_run.path, "--at", "at.csv", "--draws", 0).stderr
