"""Records as instruments give them: with offsets, other modes, and clocks that are rounded or late."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import butter, lfilter, sosfiltfilt
from scipy.stats import multivariate_normal

import zoo
from helpers import build, check, double, reference_file
from zoo.statespace.belief import Rows
from zoo_models.statfem.whiteness import colours

FILES = Path(__file__).parents[2] / "data/files"
TAP = {"force": 0, "mass": 1, "frequency": 7.8, "damping_ratio": 0.01}
BAR = {"elements": 8, "time_step": 0.05, "sigma_f": 100.0}
TIMES = np.arange(120) / 60


def decay(t, frequency=8.0, damping=0.01):
    omega = 2 * np.pi * frequency
    return 2 * np.exp(-damping * omega * t) * np.cos(omega * np.sqrt(1 - damping**2) * t + 0.3)


def record(values, t=TIMES, quantity="acceleration", noise=0.02, **columns):
    value = np.random.default_rng(0).normal(values, noise)
    return pd.DataFrame({"quantity": quantity, "t": t, "value": value, **columns})


def fit(data, settings, model="statfem-oscillator", inference="filter", **more):
    return zoo.run(model, data, inference=inference, settings=settings | {"kalman.draws": 200}, **more)


def assert_found(run, name, true, precision=np.inf):
    found = run.parameters.loc[name]
    assert abs(found["mean"] - true) < 3.5 * found["sd"] < precision


def terms(run):
    return {name for name in run.parameters.index if name.startswith(("offset", "drift"))}


def step_response(t, stiffness):
    """Of 1 kg with c = 6 N s/m to 1 N, which the settings damping_ratio = 0.3 and stiffness = 100 describe."""
    omega = np.sqrt(stiffness - 9)
    return (1 - np.exp(-3 * t) * (np.cos(omega * t) + 3 / omega * np.sin(omega * t))) / stiffness


@pytest.fixture(scope="module")
def bar():
    return zoo.simulate("statfem-bar", settings=BAR | {"simulate.sensors": 4}, seed=1)


@pytest.mark.slow
def test_a_phone_that_also_reads_gravity_gives_8_hz():
    run = fit(FILES / "phone_g.csv", TAP)
    assert_found(run, "frequency", 8, 0.005)
    assert_found(run, "offset_acceleration", 9.81, 0.005)
    assert terms(run) == {"offset_acceleration"}
    assert run.diagnostics["ok"]
    assert "offset_acceleration = 9.81" in check(run, "Offsets")["text"]


@pytest.mark.slow
def test_offset_and_drift_are_found_saved_and_left_out_of_predictions(tmp_path):
    data, settings = record(decay(TIMES) - 50 + 0.3 * (TIMES - TIMES.mean()), sigma=0.02), TAP | {"sigma_f": 1e-4}
    run = fit(data, settings, out=tmp_path / "run")
    for name, true in {"frequency": 8, "offset_acceleration": -50, "drift_acceleration": 0.3}.items():
        assert_found(run, name, true, 0.02)
    assert run.diagnostics["ok"]
    rows = pd.DataFrame({"quantity": "acceleration", "t": [1.0, 2.5]})
    found = zoo.predict(tmp_path / "run", rows)
    assert (np.abs(found["mean"] - decay(rows["t"])) < 4 * found["sd"]).all()
    later = record(decay(TIMES + 2) - 50 + 0.3 * (TIMES + 2 - TIMES.mean()), TIMES + 2, sigma=0.02)
    both = zoo.finetune(tmp_path / "run", later)
    assert "carried on" in check(both, "Carried on")["text"]
    assert_found(both, "drift_acceleration", 0.3, 2 * run.parameters["sd"]["drift_acceleration"])
    assert check(fit(data, settings | {"offsets": "none"}), "Innovations")["status"] == "failed"


@pytest.mark.slow
def test_a_sampler_infers_every_offset_on_request(tmp_path):
    data = record(decay(TIMES[:60]) + 9.81, TIMES[:60], sigma=0.02)
    run = fit(data, TAP | {"offsets": "all", "nuts.draws": 200}, inference="nuts", out=tmp_path / "run")
    for again in (run, zoo.finetune(tmp_path / "run")):
        assert_found(again, "offset_acceleration", 9.81, 0.02)
        assert_found(again, "drift_acceleration", 0, 0.05)
        assert_found(again, "frequency", 8, 0.05)


@pytest.mark.slow
def test_two_sensors_at_one_point_have_offsets_of_their_own():
    data = pd.concat([record(decay(TIMES) + offset, sigma=0.02, note=note) for note, offset in (("a", 0), ("b", 1))])
    run = fit(data, TAP | {"sigma_f": 1e-4})
    assert terms(run) == {"offset_acceleration[b]"}
    assert_found(run, "offset_acceleration[b]", 1, 0.02)


def test_the_offsets_are_integrated_out_exactly():
    """Without a force, and with the material fixed, a record is a Gaussian with a covariance in closed form."""
    t = 100 + np.linspace(0, 1, 12)
    settings = {"force": 0, "damping_ratio": 0, "update_material": False, "variation": 1e-6, "time_step": 1e-5}
    filter = build("statfem-oscillator", record(3 + t - 100, t, "displacement", sigma=0.3), **settings).filter
    filter = filter.with_offsets(offsets := filter.candidates())
    motion = 3 * filter.amplitude() * np.array([np.cos(10 * (t - 100)), np.sin(10 * (t - 100))])
    parts = np.vstack([motion, offsets.scale[:, None] * [np.ones(12), t - 100.5]])
    exact = multivariate_normal(np.full(12, offsets.centre[0]), parts.T @ parts + 0.09 * np.eye(12))
    found = filter.run({"sigma_f": double(1e-12)}, filter.origin)[1].log_likelihood
    assert float(found) == pytest.approx(exact.logpdf(filter.observations["value"]), abs=1e-5)


@pytest.mark.parametrize(
    ("inference", "more"), [("kalman", {}), ("kalman", {"rank": 16}), ("enkf", {"enkf.members": 300})]
)
def test_every_filter_finds_the_one_sensor_of_a_bar_that_has_an_offset(bar, inference, more):
    data = bar.data.assign(value=bar.data["value"] + 0.5 * (bar.data["x"] == 20))
    with torch.device("meta"):  # see the contract test
        run = fit(data, BAR | more, "statfem-bar", inference)
    assert terms(run) == {"offset_displacement[x=20]"}
    assert_found(run, "offset_displacement[x=20]", 0.5, 0.02)
    assert (np.abs(run.field["mean"] - bar.field["value"]) < 4 * run.field["sd"]).all()


@pytest.mark.parametrize("stiffness", [108.0, 160.0])
def test_the_mean_that_a_static_load_causes_is_no_offset(stiffness):
    t = np.linspace(3, 6, 40)
    load = pd.DataFrame({"quantity": "force", "t": [0.0, 6.0], "value": 1.0})
    data = [record(step_response(t, stiffness), t, "displacement", 1e-5, sigma=1e-5), load]
    run = fit(data, {"damping_ratio": 0.3, "sigma_f": 1e-5, "time_step": 0.01})
    assert not terms(run)
    assert check(run, "Prior")["status"] == ("passed" if stiffness == 108 else "failed")
    if stiffness == 108:
        assert_found(run, "stiffness", stiffness, 1)
        assert run.diagnostics["ok"]


def test_an_offset_is_told_from_a_static_loads_mean_where_the_record_rings():
    t = np.linspace(0.05, 2, 60)
    load = pd.DataFrame({"quantity": "force", "t": [0.0, 6.0], "value": 1.0})
    data = [record(step_response(t, 108) + 0.003, t, "displacement", 2e-5, sigma=2e-5), load]
    run = fit(data, {"damping_ratio": 0.3, "sigma_f": 1e-5, "time_step": 1e-4})
    assert_found(run, "offset_displacement", 0.003, 1e-4)
    assert_found(run, "stiffness", 108, 1)


@pytest.mark.parametrize("end", [0.05, 1.0])
def test_a_slow_decay_is_no_offset_or_drift(end):
    t = np.linspace(0, end, 60)
    data = record(np.exp((np.sqrt(400 - 105) - 20) * t), t, "displacement", 1e-4, sigma=1e-4)
    run = fit(data, {"force": 0, "damping_ratio": 2, "sigma_f": 1e-6, "time_step": 2e-4})
    assert not terms(run)
    assert_found(run, "stiffness", 105)


def band_passed():
    t = np.arange(200) / 150
    values = record(decay(t), t)["value"]
    return record(sosfiltfilt(butter(2, [6, 10], "bandpass", fs=150, output="sos"), values), t, noise=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "good"),
    [
        pytest.param(record(decay(TIMES) + decay(TIMES, 3) / 4), False, id="a lower mode"),
        pytest.param(record(decay(TIMES, 10.5)), False, id="far from the prior"),
        pytest.param(band_passed(), False, id="filtered and oversampled"),
        pytest.param(record(decay(TIMES) + decay(TIMES, 22) / 4), True, id="a higher mode"),
        pytest.param(record(decay(TIMES, damping=0.003), noise=0.002), True, id="another damping"),
    ],
)
def test_correlated_innovations_fail_the_run_unless_the_frequency_is_safe_from_them(data, good):
    run = fit(data, TAP)
    assert check(run, "Innovations")["status"] == ("caution" if good else "failed")
    if good:
        assert_found(run, "frequency", 8)


def test_one_correlated_sensor_among_many_shows_at_any_lag_and_white_ones_do_not():
    rng = np.random.default_rng(0)
    rows = Rows(np.tile(np.arange(300.0), 10), np.repeat(np.arange(10), 300))
    alarms = sum(any(one.harmful for one in colours(rows, rng.standard_normal(3000))) for _ in range(100))
    assert alarms <= 2  # 0.1 are expected at most
    innovations = rng.standard_normal(3000)
    innovations[900:1200] = lfilter([0.44], [1, 0, 0.9], innovations[900:1200])  # neighbours are uncorrelated
    assert [one.sensor for one in colours(rows, innovations) if one.harmful and one.correlated(0.3)] == [3]


@pytest.mark.slow
@pytest.mark.parametrize(("every", "good"), [({}, True), ({"every": 10}, True), ({"every": 20}, False)])
def test_the_hammer_test_passes_unless_its_second_mode_folds_onto_the_first(every, good):
    reading = {
        "columns": {"Acceleration (Trigger)": "acceleration", "*": "ignore"},
        "data": {"band": [400, 1100], "span": [0.012, 0.062]} | every,
    }
    run = fit(
        reference_file("hammer-test/acceleration.lvm"), TAP | reading | {"frequency": 675, "damping_ratio": 0.005}
    )
    assert run.diagnostics["ok"] == good
    assert run.parameters["mean"]["frequency"] == pytest.approx(695.7, abs=0.3 if good else 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "frequency"),
    [
        ("clock_25600.lvm", {"frequency": 690}, 700),
        ("clock_25600.lvm", {"frequency": 690, "data.band": [400, 1100]}, 700),
        ("phone_g.csv", {"data.band": [4, 16]}, 8),
    ],
)
def test_rounded_and_jittered_clocks_give_the_frequency(name, settings, frequency):
    """The first decays half as fast as the settings say, which puts the first-order filter 4 sd low."""
    run = fit(FILES / name, TAP | settings)
    assert run.diagnostics["ok"]
    assert_found(run, "frequency", frequency, 0.002 * frequency)


@pytest.mark.parametrize(("rate", "decimals", "start"), [(256, 3, 0), (256, 3, 1.7e9), (128, 2, 0)])
def test_rounded_times_are_made_even_again(rate, decimals, start):
    t = np.arange(120) / rate
    data = record(decay(t), np.round(start + t, decimals), noise=0.002, sigma=0.002)
    run = fit(data, TAP | {"sigma_f": 1e-6, "frequency": 8, "time_step": 2e-5})
    assert_found(run, "frequency", 8, 0.01)
    assert (check(run, "Times")["status"], check(run, "Innovations")["status"]) == ("passed", "passed")
    assert len(zoo.predict(run, data[:1])) == 1


@pytest.mark.parametrize(
    "t",
    [
        np.delete(np.arange(100), 40) / 1000,
        np.arange(100) // 2 / 1000,
        np.round(np.cumsum(np.linspace(3, 5, 100)) / 1e3, 3),
    ],
    ids=["a lost sample", "two readings at each time", "a changing rate"],
)
def test_other_times_stay_as_they_are(t):
    assert build("statfem-oscillator", record(decay(t), t), **TAP).filter.rows.time.tolist() == t.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [-0.25, 1.7e9])
@pytest.mark.parametrize("load", ["measured", "default", "none"])
def test_the_clocks_origin_changes_nothing(load, shift, tmp_path):
    t = np.arange(1, 33) / 16
    rows = record(step_response(t, 108), t, "displacement", 1e-4, sigma=1e-4)
    if load == "measured":
        rows = pd.concat([rows, pd.DataFrame({"quantity": "force", "t": [0.0, 4.0], "value": 1.0})])
    settings = {"damping_ratio": 0.3, "sigma_f": 0.05, "force": float(load != "none"), "offsets": "none"}
    start = {"start_time": shift} if load == "default" else {}
    first = fit(rows, settings)
    fit(rows.assign(t=rows["t"] + shift), settings | start, out=tmp_path / "late")
    late = zoo.load(tmp_path / "late")
    pd.testing.assert_frame_equal(late.parameters, first.parameters, rtol=1e-6)
    asked = pd.DataFrame({"quantity": "velocity", "t": [1.0, 3.0]})
    found = zoo.predict(late, asked.assign(t=asked["t"] + shift))
    np.testing.assert_allclose(found["mean"], zoo.predict(first, asked)["mean"], rtol=1e-6)


def test_the_ensemble_follows_the_seed_and_predicts_with_its_own(bar):
    first, again, other = (
        fit(bar.data[:40], BAR | {"enkf.members": 40}, "statfem-bar", "enkf", seed=seed) for seed in (1, 1, 2)
    )
    assert first.field.equals(again.field)
    assert not np.allclose(first.field["mean"], other.field["mean"], rtol=1e-4)
    assert zoo.predict(first, bar.data[:1], seed=5).equals(zoo.predict(first, bar.data[:1], seed=6))


@pytest.mark.parametrize(
    ("force", "word"),
    [
        ({"t": [0, 0.5]}, "zero after its record"),
        ({"x": 20.0}, "position in the force rows"),
        ({"sigma": 1.0}, "exact"),
    ],
)
def test_what_is_assumed_of_a_measured_force_is_said(bar, force, word):
    def warnings(**changes):
        load = pd.DataFrame({"quantity": "force", "t": [0, 99], "x": 40.0, "value": 100.0} | changes)
        return " ".join(fit([bar.data[:12], load], BAR, "statfem-bar").diagnostics["warnings"])

    assert word in warnings(**force)
    assert word not in warnings()
