import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal, multivariate_t

import zoo
from helpers import build, check, double
from zoo_models.defect.cards import DEFECT
from zoo_models.defect.likelihood import INTACT_ERROR, LEVEL_ERROR

PLATE = dict(DEFECT.example_settings)
# A small plate, which few waves cross.
SMALL = PLATE | {"length": 0.14, "width": 0.12, "source": (0.06, 0.03), "diameters": (0.015, 0.04)}
TRUE = {"x": 0.045, "y": 0.075, "diameter": 0.03, "depth": 0.005}
TRUTH = {"simulate": TRUE | {"modes": 6, "order": 4, "arrivals": 2}}


@pytest.fixture(scope="module")
def frequencies():
    return DEFECT.load().example().query("quantity == 'frequency'").dropna(axis=1)


@pytest.mark.slow
def test_frequencies_alone_show_all_eight_mirror_images(frequencies, tmp_path):
    settings = PLATE | {"smc": {"particles": 400, "schedule": "at-once"}}
    run = zoo.run("plate-defect", frequencies, inference="smc", settings=settings, out=tmp_path / "run")
    x, y = (run.posterior["posterior"][name].to_numpy().ravel() - 0.2 for name in "xy")
    octants = np.bincount((x > 0) + 2 * (y > 0) + 4 * (np.abs(x) > np.abs(y)), minlength=8)
    assert np.abs(octants - 50).max() < 4.5 * np.sqrt(50)
    folded = np.sort(np.abs([x, y]), 0).mean(1)
    np.testing.assert_allclose(folded, [0.2 - 0.1186, 0.2 - 0.1049], atol=0.01)
    assert check(run, "Mirror images")["status"] == "caution"
    (drawn,) = json.loads((run.path / "charts.json").read_text())[0]["panels"]
    assert np.sum(drawn["values"]) * (40 / len(drawn["x"])) ** 2 == pytest.approx(100, rel=0.01)


@pytest.mark.slow
def test_waves_single_out_the_true_position_on_any_scale_and_predict_the_rest():
    data = zoo.simulate("plate-defect", settings=SMALL | TRUTH).data
    timed, sampled = data["quantity"] == "arrival_time", data["quantity"] == "velocity"
    data.loc[sampled, ["value", "sigma"]] *= [-1e4, 1e4]
    with torch.device("meta"):  # see the contract test
        run = zoo.run("plate-defect", data[~timed], inference="laplace", settings=SMALL | {"laplace.draws": 200})
        rows = data[timed | (sampled & (data["x"] == data["x"].max()))]
        predicted = zoo.predict(run, rows.drop(columns=["value", "sigma"]), draws=2)["value"][: len(rows)].to_numpy()
    np.testing.assert_allclose(run.parameters["mean"][["x", "y"]], [TRUE["x"], TRUE["y"]], atol=0.003)
    assert check(run, "Detection")["status"] == "passed"
    for own in rows.groupby("quantity").indices.values():
        assert np.linalg.norm(predicted[own] - rows["value"].iloc[own]) < 0.1 * np.linalg.norm(rows["value"].iloc[own])


@pytest.mark.parametrize("stated", [True, False])
def test_without_a_baseline_the_likelihood_integrates_out_the_level_and_the_noise(frequencies, stated):
    rows = frequencies.query("specimen == 'damaged'").drop(columns=[] if stated else "sigma")
    model = build("plate-defect", rows, **PLATE)
    change, intact = model.forward.change(double([[0.1, 0.12, 0.05, 0.004]]))[0], model.forward.intact.numpy()
    noise = rows["sigma"].to_numpy() if stated else 3e-4 * intact
    covariance = np.diag(noise**2 + (INTACT_ERROR["frequency"] * intact) ** 2) + LEVEL_ERROR**2 * np.outer(
        intact, intact
    )
    mean = intact + change.numpy()
    exact = multivariate_normal(mean, covariance) if stated else multivariate_t(mean, covariance, df=4)
    assert float(model.likelihood(change)) == pytest.approx(exact.logpdf(rows["value"].to_numpy()), abs=1e-6)


def test_an_intact_plate_shows_no_defect(frequencies):
    intact = frequencies.query("specimen == 'sound'")
    data = pd.concat([intact, intact.assign(specimen="later")])
    assert check(zoo.run("plate-defect", data, inference="map", settings=PLATE), "Detection")["status"] == "caution"


def test_a_baseline_may_be_called_intact_or_sound(frequencies):
    renamed = frequencies.replace({"specimen": {"sound": "Intact"}})
    one, other = (build("plate-defect", data, **PLATE) for data in (frequencies, renamed))
    change = one.forward.change(double([[0.1, 0.12, 0.05, 0.004]]))
    assert other.likelihood.paired.all()
    assert one.likelihood(change) == other.likelihood(change)


@pytest.mark.parametrize(
    ("row", "settings", "message"),
    [
        ({"quantity": "frequency", "mode": 31}, {}, "row 1: mode 31"),
        ({"quantity": "frequency", "mode": 1, "specimen": "Sound"}, {}, "every row has the specimen"),
        ({"quantity": "arrival_time", "x": 0.5, "y": 0.1}, {}, "x = 0.5 m is not on the plate"),
        ({"quantity": "arrival_time", "x": 0.1, "y": 0.1}, {"source": None}, "no default: source"),
        ({"quantity": "arrival_time", "x": 0.1, "y": 0.1}, {"burst_frequency": "400 kHz"}, "cut-off of A1"),
        ({"quantity": "velocity", "x": 0.1, "y": 0.1, "t": 1}, {}, "Cut the record"),
    ],
)
def test_bad_input_is_refused(row, settings, message):
    with pytest.raises(zoo.InputError, match=message):
        build("plate-defect", pd.DataFrame([row | {"value": 1.0}]), **PLATE | settings)
