import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import zoo
from helpers import BRIEF, check
from zoo_models.beam.cards import STATIC
from zoo_models.beam.static import StaticBeam

SETTINGS = {**STATIC.example_settings, "terms": 4, "nuts.draws": 300, "smc.particles": 1200}
DATA = StaticBeam.example()


def fit(data, inference, **more):
    return zoo.run("beam-static", data, inference=inference, settings=SETTINGS, **more)


def assert_same_posterior(run, exact):
    ess = min(run.diagnostics.get("ess_bulk_min", np.inf), run.summary["chains"] * run.summary["draws"])
    found, reference = (one.field[one.field["field"] == "flexibility"] for one in (run, exact))
    assert ((found["mean"] - reference["mean"]).abs() < 4 * reference["sd"] / np.sqrt(ess)).all()
    # Counting the first rows twice would narrow the band by up to 29%.
    np.testing.assert_allclose(found["sd"], reference["sd"], rtol=4 * np.sqrt(1 / ess))


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "svi", "filter"])
def test_added_or_replaced_data_give_the_posterior_of_one_fit_to_them(inference, tmp_path):
    fit(DATA[::2], inference, out=tmp_path / "first")
    moved = shutil.move(tmp_path / "first", tmp_path / "moved")
    before = {path.name: path.read_bytes() for path in moved.iterdir()}
    both, exact = zoo.finetune(moved, DATA[1::2]), fit(DATA, "exact")
    assert_same_posterior(both, exact)
    other = zoo.simulate("beam-static", seed=5, settings={"simulate.snr": 50}).data
    replaced, other_exact = zoo.finetune(both, other, replace=True), fit(other, "exact")
    assert_same_posterior(replaced, other_exact)
    if inference == "filter":
        for run, reference in ((both, exact), (replaced, other_exact)):
            allowed = 6 * run.diagnostics["log_evidence_error"]
            assert run.diagnostics["log_evidence"] == pytest.approx(reference.diagnostics["log_evidence"], abs=allowed)
    assert before == {path.name: path.read_bytes() for path in moved.iterdir()}


def test_particles_carry_on_instead_of_starting_again():
    first = fit(DATA[:9], "filter")
    assert zoo.finetune(first, DATA[9:]).diagnostics["stages"] < first.diagnostics["stages"] / 3


def test_the_guide_and_its_optimiser_carry_on():
    first = fit(DATA, "svi")
    more = zoo.finetune(first)
    assert more.diagnostics["steps"] < first.diagnostics["steps"]
    assert more._state["algorithm/flow/step"] == first.diagnostics["steps"] + more.diagnostics["steps"]


@pytest.mark.parametrize("inference", ["nuts", "slice", "metropolis"])
def test_chains_get_longer(inference):
    first = zoo.run("beam-static", inference=inference, settings=BRIEF)
    before, after = (run.posterior["posterior"]["level"].to_numpy() for run in (first, zoo.finetune(first)))
    np.testing.assert_allclose(after[:, :20], before)
    assert after.shape == (2, 40)
    assert not np.allclose(after[:, 20:], before)


def test_rows_that_the_run_already_has_count_once(exact_run):
    grown = zoo.finetune(fit(DATA[:6], "exact"), DATA)
    assert len(grown.data) == 10
    assert "6 of the 10 rows" in check(grown, "Known rows")["text"]
    assert len(zoo.finetune(exact_run, DATA[:2].assign(note="again")).data) == 12


def test_new_rows_may_bring_a_new_unknown():
    first = zoo.run("beam-static", inference="svi", settings=BRIEF)
    more = zoo.finetune(first, pd.DataFrame({"quantity": ["deflection"], "x": 5.0, "value": DATA["value"].iloc[-1]}))
    assert "noise_deflection" in more.parameters.index


def test_the_next_specimen_may_have_other_dimensions(exact_run):
    truth = zoo.simulate("beam-static", settings={"length": 4.0}, seed=2)
    warm = zoo.finetune(exact_run, truth.data, replace=True, settings={"length": 4.0})
    cold = zoo.run("beam-static", truth.data, inference="exact", settings=truth.settings)
    assert warm.diagnostics["log_evidence"] == pytest.approx(cold.diagnostics["log_evidence"])


def test_the_command_line_writes_a_new_run_and_never_into_the_source(exact_run, cli, tmp_path):
    DATA[:3].assign(value=DATA["value"][:3] * 1.001).to_csv(tmp_path / "more.csv", index=False)
    assert cli("finetune", exact_run.path, "--data", "more.csv", "--device", "auto", "--out", "next").exit_code == 0
    assert len(zoo.load(tmp_path / "next").data) == 13
    assert "never changed" in cli("finetune", exact_run.path, "--out", exact_run.path / "next").stderr
    assert "--replace needs --data" in cli("finetune", exact_run.path, "--replace", "--out", "other").stderr


@pytest.mark.parametrize("guide", ["mean-field", pytest.param("flow", marks=pytest.mark.slow)])
def test_pyros_guide_and_its_optimiser_carry_on_from_the_folder(guide, brief, tmp_path):
    settings = brief | {"svi.engine": "pyro", "svi.guide": guide, "svi.learning_rate": 1e-4}
    with torch.device("meta"):
        first = zoo.run("beam-static", inference="svi", settings=settings)
    first._state[weights := f"algorithm/pyro/{guide}/weights"] += 0.02  # further than its steps can go
    more = zoo.finetune(first.save(tmp_path / "run"))
    assert more._state[f"algorithm/pyro/{guide}/step"] == 2 * brief["svi.max_steps"]
    np.testing.assert_allclose(more._state[weights], first._state[weights], atol=0.005)
    assert check(more, "Convergence")["status"] == "failed"
