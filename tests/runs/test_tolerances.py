"""Tolerances against scaling laws and a joint fit."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from helpers import SMALL, build, check
from zoo.errors import InputError
from zoo.registry import find_card
from zoo.tolerances import Tolerance, leaves, replaced

FAST = {"laplace.draws": 4000, "terms": 3, "variation": 0.01}
CANTILEVER = {"length": 0.5, "width": 0.03, "height": 0.005, "supports": "clamped-free"}
TIP = pd.DataFrame({"x": [0.5], "deflection": [6.667e-3], "sigma": [6.667e-5]})


def parsed(**changes):
    card = find_card("beam-modal")
    return card.settings.parse(card.example_settings | changes)


@pytest.mark.parametrize(
    "text", ["5.14 ± 0.0514 mm", "5.14 +- 0.0514 mm", "(5.14 +/- 0.0514) mm", "5.14 mm ± 51.4 um", "0.00514±1%"]
)
def test_a_tolerance_is_read_in_any_spelling(text):
    (found,) = parsed(height=text).input_tolerances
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
        parsed(**settings)


def test_a_number_within_a_list_keeps_its_tolerance_in_the_runs_settings():
    settings = parsed(point_masses=[[0.7, "0.01 ± 10%"]])
    assert [one.name for one in settings.input_tolerances] == ["point_masses[0][1]"]
    assert settings.parse(settings.portable()) == settings


def test_exact_inputs_are_named_with_their_scaling_laws(exact_run):
    """E ∝ F L³ / (b h³) in statics, and E ∝ ρ L⁴ / h² in vibration."""
    found = {name: one["sensitivity"] for name, one in exact_run.summary["uncertainty"]["inputs"].items()}
    assert found == pytest.approx({"length": 3, "width": -1, "height": -3, "poisson": 0, "force": 1}, abs=0.02)
    assert "height -3.0%" in " ".join(repr(exact_run).split())
    model = build("beam-modal")
    laws = {"length": 4, "width": 0, "height": -2, "density": 1, "poisson": 0}
    assert model.sensitivities({}) == pytest.approx(laws, abs=0.02)


@pytest.mark.slow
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
        ({"offset": "0.1 ± 0.05", "known": 0.001}, "caution", "they favour offset"),
        ({"offset": "0.4 ± 0.01", "known": 0.001}, "caution", "offset well below its tolerance"),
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


def test_a_tolerance_wider_than_its_value_fails():
    run = zoo.run("beam-static", TIP, inference="laplace", settings=FAST | CANTILEVER | {"force": "10 ± 20"})
    assert check(run, "Tolerances")["status"] == "failed"


def test_the_other_numbers_of_a_list_are_still_named_as_exact():
    settings = parsed(point_masses=[[0.7, "0.01 ± 10%"]])
    assert settings.exact_settings()["point_masses[0][0]"] == 0.7


@pytest.mark.parametrize("right", [100, "100 ± 2%"])
def test_forces_that_balance_count_once_and_change_together(right):
    block = {"shape": "block", "length": 0.06, "width": 0.02, "height": 0.01}
    settings = find_card("structure-static").settings.parse(
        block | {"loads": {"x0": ["-100 ± 2%", 0], "x1": [right, 0]}}
    )
    (one,) = settings.input_tolerances
    assert settings.varied_at(one.place, -102).loads == {"x0": (-102, 0), "x1": (102, 0)}
    assert list(settings.exact_settings()) == ["length", "width", "height"]


def slopes(model, data, settings, names):
    """Those of a plain run, and those from setting the model up again at ± 1%."""
    stated = settings
    for place in names:
        stated = replaced(stated, place, f"{dict(leaves(settings, ()))[place]} ± 1%")
    runs = (zoo.run(model, data, inference="map", settings=one) for one in (settings, stated))
    plain, again = ({k: one["sensitivity"] for k, one in run.summary["uncertainty"]["inputs"].items()} for run in runs)
    return [plain[place[0]] for place in names], [again[Tolerance(place, 0, 0).name] for place in names]


BLOCK = {"shape": "block", "length": 0.03, "width": 0.017, "height": 0.01, "mesh_size": 0.02, "modulus": 7e10}
SHEET = {"mesh": str(Path(__file__).parents[1] / "fem/files/saveall41.msh"), "mesh_unit": "dm", "modulus": 7e10}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "names"),
    [
        (BLOCK | {"density": 2700}, [("length",), ("height",)]),
        (
            BLOCK | {"mass": 0.014, "springs": {"x0": 3e8}, "point_masses": {"x1": 0.003}},
            [("length",), ("mass",), ("springs", "x0"), ("point_masses", "x1")],
        ),
        (SHEET | {"density": 2700, "thickness": 0.004}, [("thickness",)]),
    ],
)
def test_a_structures_energies_give_the_slopes_that_new_fits_give(settings, names, brief):
    data = zoo.simulate("structure-modal", settings=settings | {"simulate.modes": 5}).data
    plain, again = slopes("structure-modal", data, settings, names)
    assert plain == pytest.approx(again, abs=0.1)  # a new reduced basis moves a fit by about that


@pytest.mark.slow
def test_a_pulled_blocks_modulus_carries_the_load_over_the_area(brief):
    settings = BLOCK | {"loads": {"x0": [-5000, 0, 0], "x1": [5000, 0, 0]}}
    data = zoo.simulate("structure-static", settings=settings | {"simulate.points": 0, "simulate.gauges": 6}).data
    plain, again = slopes("structure-static", data, settings, [("loads", "x1", 0), ("height",)])
    assert (plain[0], *again) == pytest.approx((1, 1, -1), abs=0.03)


@pytest.mark.slow
def test_a_filter_that_carries_on_from_its_belief_keeps_the_tolerance(brief, tmp_path):
    truth = zoo.simulate("statfem-bar", settings=SMALL["statfem-bar"])
    settings = brief | truth.settings | {"length": "40 ± 2%"}
    run = zoo.run("statfem-bar", truth.data, inference="filter", settings=settings, out=tmp_path / "run")
    before, after = (one.summary["uncertainty"]["budget"]["mean_modulus"] for one in (run, zoo.finetune(run.path)))
    assert before["length"] > 0.2
    assert after["length"] == pytest.approx(before["length"], abs=0.1)
    assert "one way" not in check(run, "Tolerances")["text"]


@pytest.mark.slow
def test_a_process_that_gives_several_values_a_draw_predicts_with_a_tolerance(brief):
    truth = zoo.simulate("plate-gp", settings=SMALL["plate-gp"])
    rows = truth.data.drop(columns="value").head(3)
    exact, stated = (
        zoo.predict(zoo.run("plate-gp", truth.data, inference="laplace", settings=brief | truth.settings | one), rows)
        for one in ({}, {"poisson": "0.3 ± 5%"})
    )
    assert stated["sd"].to_numpy() == pytest.approx(exact["sd"], rel=0.1)  # they were measured
