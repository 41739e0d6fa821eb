import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from zoo.runs.folder import NewFolder


@pytest.fixture
def copy(exact_run, tmp_path):
    return shutil.copytree(exact_run.path, tmp_path / "moved")


def test_it_holds_the_files_and_columns_of_format_1(exact_run):
    names = {path.name for path in exact_run.path.iterdir()}
    assert names >= {
        "summary.json",
        "field.csv",
        "posterior.nc",
        "report.html",
        "config.toml",
        "data.csv",
        "state.npz",
        "field.png",
        "fit.png",
    }
    assert list(pd.read_csv(exact_run.path / "field.csv")) == ["field", "x", "mean", "sd", "q025", "q975"]
    summary = json.loads((exact_run.path / "summary.json").read_text())
    assert summary.keys() >= {
        "format",
        "model",
        "inference",
        "seconds",
        "parameters",
        "diagnostics",
        "versions",
        "seed",
    }
    assert list(summary["parameters"]["mean_modulus"]) == ["mean", "sd", "q025", "q975"]


def test_the_report_needs_no_other_file_and_no_network(exact_run):
    page = (exact_run.path / "report.html").read_text()
    assert set(re.findall(r'(?:src|href)="(.{14})', page)) == {"data:image/png"}
    assert "This run can be trusted" in page


def test_a_moved_run_opens_as_it_was_and_its_config_repeats_it(exact_run, copy):
    opened = zoo.load(copy)
    assert opened.summary == exact_run.summary
    pd.testing.assert_frame_equal(opened.field, exact_run.field)
    pd.testing.assert_frame_equal(opened.data, exact_run.data)
    assert zoo.run("beam-static", config=copy / "config.toml").parameters.equals(exact_run.parameters)


def test_a_stored_run_of_format_1_opens_predicts_and_carries_on():
    stored = zoo.load(Path(__file__).with_name("format-1"))
    assert stored.parameters["mean"]["mean_modulus"] == pytest.approx(172e9, rel=0.02)
    fitted = stored.posterior["posterior_predictive"]["fitted"].mean(["chain", "draw"])
    np.testing.assert_allclose(zoo.predict(stored, stored.data)["mean"], fitted, rtol=5e-4)
    assert zoo.finetune(stored).summary["draws"] == 2 * stored.summary["draws"]


def test_a_run_never_overwrites_another(exact_run, copy):
    with pytest.raises(zoo.InputError, match="never overwritten"):
        zoo.run("beam-static", inference="exact", seed=1, out=copy)
    assert zoo.load(copy).summary == exact_run.summary


def test_a_name_that_is_taken_meanwhile_loses_neither_run(tmp_path):
    first, second = NewFolder(tmp_path / "run"), NewFolder(tmp_path / "run")
    with first as one, second as other:
        (one / "a").touch()
        (other / "b").touch()
    assert (first.path / "a").exists()
    assert (second.path / "b").exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "run-2"]


@pytest.mark.parametrize("name", ["summary.json", "field.csv", "data.csv", "posterior.nc", "state.npz", "config.toml"])
def test_a_damaged_file_is_named(copy, name):
    (copy / name).write_bytes(b"[" * (not name.endswith(".csv")))
    with pytest.raises(zoo.InputError, match=name):
        zoo.load(copy)


def test_a_pickle_in_the_state_is_refused(copy):
    np.savez(copy / "state.npz", draws=np.array([{"a": 1}], dtype=object))
    with pytest.raises(zoo.InputError, match=r"state\.npz"):
        zoo.load(copy)


def test_a_later_format_asks_for_an_upgrade(exact_run, copy):
    (copy / "summary.json").write_text(json.dumps(exact_run.summary | {"format": 2}))
    with pytest.raises(zoo.InputError, match="Upgrade"):
        zoo.load(copy)
