"""Tolerances against scaling laws and a joint fit."""

import json

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from helpers import build, check
from zoo.errors import InputError

FAST = {"laplace.draws": 4000, "terms": 3, "variation": 0.01}
CANTILEVER = {"length": 0.5, "width": 0.03, "height": 0.005, "supports": "clamped-free"}
TIP = pd.DataFrame({"x": [0.5], "deflection": [6.667e-3], "sigma": [6.667e-5]})


@pytest.mark.parametrize(
    "text", ["5.14 ± 0.0514 mm", "5.14 +- 0.0514 mm", "(5.14 +/- 0.0514) mm", "5.14 mm ± 51.4 um", "0.00514±1%"]
)
def test_a_tolerance_is_read_in_any_spelling(text):
    (found,) = build("beam-modal", height=text).settings.input_tolerances
    assert (found.name, found.value, found.sd) == ("height", pytest.approx(5.14e-3), pytest.approx(5.14e-5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"variation": "0.2 ± 0.1"}, "takes no tolerance"),
        ({"height": "5 ± mm"}, "a tolerance is written as"),
        ({"height": "5 ± -1 mm"}, "a tolerance is written as"),
        ({"height": "5 ± 1 kg"}, "cannot be converted"),
        ({"height": "-5 ± 1 mm"}, "greater than 0"),
    ],
)
def test_a_bad_tolerance_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build("beam-modal", **settings)


def test_a_number_within_a_list_keeps_its_tolerance_in_the_runs_settings():
    settings = build("beam-modal", point_masses=[[0.7, "0.01 ± 10%"]]).settings
    assert [one.name for one in settings.input_tolerances] == ["point_masses[0][1]"]
    assert settings.parse(settings.portable()) == settings


def test_exact_inputs_are_named_with_their_scaling_laws(exact_run):
    """E ∝ F L³ / (b h³) in statics, and E ∝ ρ L⁴ / h² in vibration."""
    found = {name: one["sensitivity"] for name, one in exact_run.summary["uncertainty"]["inputs"].items()}
    assert found == pytest.approx({"length": 3, "width": -1, "height": -3, "poisson": 0, "force": 1}, abs=0.02)
    assert "height -3.0%" in " ".join(repr(exact_run).split())
    model = build("beam-modal")
    laws = {"length": 4, "width": 0, "height": -2, "density": 1, "poisson": 0}
    assert model.sensitivities(model.settings.exact_settings()) == pytest.approx(laws, abs=0.02)


def test_the_modulus_carries_its_scaling_law_and_a_measured_frequency_does_not(tmp_path):
    stated = {"height": "5.14 ± 0.05 mm", "length": "759 ± 2 mm", "density": "7850 ± 1%"}
    exact = zoo.run("beam-modal", inference="laplace", settings=FAST)
    run = zoo.run("beam-modal", inference="laplace", settings=FAST | stated, out=tmp_path / "run")
    before = exact.parameters.loc["mean_modulus"]
    parts = {"height": 2 * 0.05 / 5.14, "length": 4 * 2 / 759, "density": 0.01}
    parts = pd.Series(parts | {"measurements": before["sd"] / before["mean"]}) ** 2
    assert run.parameters["sd"]["mean_modulus"] / before["mean"] == pytest.approx(parts.sum() ** 0.5, rel=0.02)
    budget = json.loads((tmp_path / "run/summary.json").read_text())["uncertainty"]["budget"]
    assert budget["mean_modulus"] == pytest.approx(dict(parts / parts.sum()), abs=0.01)
    added = (run.field["sd"] ** 2 - exact.field["sd"] ** 2) / exact.field["mean"] ** 2
    assert added.to_numpy() == pytest.approx(parts.drop("measurements").sum(), rel=0.05)
    assert check(run, "Tolerances")["status"] == "passed"
    assert "measure height better" in (tmp_path / "run/report.html").read_text(encoding="utf-8")

    rows = pd.DataFrame({"quantity": "frequency", "mode": [2, 9]})
    assert zoo.predict(tmp_path / "run", rows)["sd"].to_numpy() == pytest.approx(
        zoo.predict(exact, rows)["sd"], rel=0.03
    )


def test_a_tip_sensor_stays_at_the_tip_and_finetune_keeps_the_tolerances():
    settings = FAST | CANTILEVER | {"force": 10, "length": "0.5 ± 1%"}
    run = zoo.run("beam-static", TIP, inference="laplace", settings=settings)
    assert run.summary["uncertainty"]["inputs"]["length"]["sensitivity"] == pytest.approx(3, abs=0.02)
    tuned = zoo.finetune(run, TIP.assign(deflection=6.67e-3)).parameters.loc["mean_modulus"]
    assert tuned["sd"] / tuned["mean"] == pytest.approx(np.hypot(0.03, 0.01 / 2**0.5), rel=0.04)


def test_a_prediction_for_another_load_carries_the_tolerance_of_the_force():
    """The row's own load is exact, so the deflection is as uncertain as the force that the modulus came from."""
    run = zoo.run("beam-static", TIP, inference="laplace", settings=FAST | CANTILEVER | {"force": "10 ± 3%"})
    predicted = zoo.predict(run, pd.DataFrame({"x": [0.5, 0.5], "load": [np.nan, 10]}))
    assert (predicted["sd"] / predicted["mean"]).to_numpy() == pytest.approx([0.01, np.hypot(0.01, 0.03)], rel=0.04)


@pytest.mark.slow
def test_it_agrees_with_a_joint_fit_of_the_modulus_and_the_inputs():
    def joint():
        modulus = 200e9 * torch.exp(0.5 * pyro.sample("level", dist.Normal(0.0, 1.0)))
        height = 0.005 * (1 + 0.02 * pyro.sample("height", dist.Normal(0.0, 1.0)))
        force = 10 * (1 + 0.03 * pyro.sample("force", dist.Normal(0.0, 1.0)))
        pyro.deterministic("modulus", modulus)
        deflection = 4 * force * 0.5**3 / (modulus * 0.03 * height**3)
        pyro.sample("tip", dist.Normal(deflection, 6.667e-5), obs=torch.tensor(6.667e-3))

    expected = zoo.run(joint, settings={"nuts.cores": 1, "nuts.draws": 2000}).parameters.loc["modulus"]
    settings = FAST | CANTILEVER | {"height": "5 mm ± 2%", "force": "10 ± 3%"}
    found = zoo.run("beam-static", TIP, inference="laplace", settings=settings).parameters.loc["mean_modulus"]
    assert found["sd"] == pytest.approx(expected["sd"], rel=0.05)
    for edge in ("mean", "q025", "q975"):
        assert abs(found[edge] - expected[edge]) < 0.25 * expected["sd"]


def parabola(offset=0.0, known=1.0):
    level = pyro.sample("level", dist.Normal(0.0, known))
    pyro.sample("reading", dist.Normal(level + offset**2, 0.01), obs=torch.tensor(0.0))


@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        ({"offset": "0 ± 0.3"}, "failed", "First order does not hold"),
        ({"offset": "0.1 ± 0.03", "known": 0.001}, "caution", "say something about offset"),
        ({"offset": "1 ± 0.01"}, "passed", "First order holds"),
    ],
)
def test_it_says_where_first_order_or_the_stated_tolerance_does_not_hold(settings, status, words):
    found = check(zoo.run(parabola, inference="laplace", settings=settings), "Tolerances")
    assert found["status"] == status
    assert words in found["text"]


def test_one_best_fit_is_not_called_trusted():
    text = repr(zoo.run("beam-static", TIP, inference="map", settings=CANTILEVER | {"force": "10 ± 1%"}))
    assert "one best fit" in text
    assert "trusted" not in text
