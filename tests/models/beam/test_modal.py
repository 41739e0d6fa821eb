import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad

import zoo
from helpers import CPU, PAPER_BEAM, build, check, double
from zoo.devices import computing
from zoo.posterior.density import Density
from zoo_models.beam.cards import MODAL
from zoo_models.beam.modal import ModalBeam

SMALL = PAPER_BEAM | {"elements": 30, "terms": 5}


def fit(settings, simulate, seed=0, inference="laplace", change=lambda data: data, **more):
    truth = zoo.simulate("beam-modal", settings=settings | {"simulate": simulate}, seed=seed)
    return truth, zoo.run("beam-modal", change(truth.data), inference=inference, settings=settings | more)


@pytest.mark.parametrize("inference", ["nuts", "svi", "filter"])
def test_the_measured_cantilever_has_an_apparent_modulus_near_170_gpa_and_predicts_two_more_modes(inference):
    measured, sizes = ModalBeam.example(), {"nuts.draws": 300, "smc.particles": 800}
    run = zoo.run("beam-modal", measured.head(6), inference=inference, settings={**MODAL.example_settings, **sizes})
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(170e9, rel=0.03)
    np.testing.assert_allclose(zoo.predict(run, measured.tail(2))["mean"], measured["value"].tail(2), rtol=0.012)


@pytest.mark.slow
def test_the_default_run_of_the_benchmark_case_converges():
    settings = PAPER_BEAM | {"prior": "gaussian-flexibility", "terms": 6, "elements": 50}
    found = fit(settings, {}, inference="nuts")[1].diagnostics
    assert found["ok"]
    assert found["ess_bulk_min"] >= 400
    assert found["r_hat_max"] <= 1.01


@pytest.mark.parametrize("supports", ["clamped-free", "free-free", "pinned-pinned", "clamped-clamped"])
def test_frequencies_and_shapes_recover_the_field_on_every_support(supports):
    settings = SMALL | {"supports": supports, "terms": 9, "point_masses": [[1.0, 20.0]]}
    truth, run = fit(settings, {"modes": 6, "shapes": 3, "shape_snr": 60})
    errors = (run.field["mean"] - truth.field["value"]).abs()
    assert (errors < 4 * run.field["sd"] + 0.01 * truth.field["value"]).all()
    assert np.sqrt(np.mean(errors**2)) < 0.05 * 2e11
    assert check(run, "Reduced basis")["status"] == check(run, "Fit to the data")["status"] == "passed"


def test_the_reduced_and_the_full_model_have_one_density_and_gradient():
    data = zoo.simulate("beam-modal", settings=SMALL | {"simulate": {"modes": 3, "shapes": 2}}).data.drop(
        columns="sigma"
    )
    with computing(0, CPU):
        reduced, full = (
            Density(build("beam-modal", data, **SMALL, reduced=one, basis_tolerance=1e-3)) for one in (True, False)
        )
        z = reduced.typical[0].numpy()
        assert not full.at.traced
        assert reduced.at(z)[0] == pytest.approx(full.at(z)[0], rel=1e-4)
        np.testing.assert_allclose(reduced.at(z)[1], full.at(z)[1], atol=1e-4 * np.abs(full.at(z)[1]).max())


def test_a_shapes_sign_and_scale_change_nothing_and_its_prediction_follows_them():
    def rescale(data):
        factor = np.where((data["quantity"] == "mode_shape") & (data["mode"] == 2), -250.0, 1.0)
        return data.assign(value=data["value"] * factor, sigma=data["sigma"] * np.abs(factor))

    (_, plain), (_, scaled) = (
        fit(SMALL, {"modes": 3, "shapes": 2}, inference="map", change=one) for one in (lambda data: data, rescale)
    )
    np.testing.assert_allclose(scaled.field["mean"], plain.field["mean"], rtol=1e-4)
    predicted = zoo.predict(scaled, scaled.data)
    assert ((predicted["mean"] - predicted["value"]).abs() < 4 * predicted["sigma"]).all()


def test_a_shapes_amplitude_is_integrated_out_exactly():
    data = pd.DataFrame(
        {"quantity": "mode_shape", "mode": 1, "x": [1.0, 3, 5], "value": [0.1, 0.5, 1.1], "sigma": [0.05, 0.1, 0.2]}
    )
    shapes, y, sigma = build("beam-modal", data, **SMALL)._shapes, data["value"].to_numpy(), data["sigma"].to_numpy()
    ratios = []
    for shape in (np.array([0.2, 1.0, 1.8]), np.array([-3.0, -7.0, -20.0])):
        unit = shape / np.sqrt(np.mean(shape**2))
        integral = quad(
            lambda a, unit=unit: np.exp(-0.5 * np.sum(((y - a * unit) / sigma) ** 2)), -3, 3, points=[-0.7, 0.7]
        )[0]
        fitted, volume = (
            shapes.fitted(double(shape), double(sigma)).numpy(),
            shapes.log_volume(double(shape), double(sigma)),
        )
        ratios.append(np.log(integral) + 0.5 * np.sum(((y - fitted) / sigma) ** 2) - float(volume))
    assert ratios[0] == pytest.approx(ratios[1], abs=1e-8)


def test_noise_is_inferred_from_repeats_with_modes_missing():
    truth = zoo.simulate("beam-modal", settings=SMALL | {"simulate.snr": 120}).data.iloc[[0, 2, 5] * 30]
    data = truth.drop(columns="sigma").assign(value=truth["value"] * np.random.default_rng(0).normal(1, 0.01, 90))
    noise = zoo.run("beam-modal", data, inference="laplace", settings=SMALL).parameters.loc["noise_frequency"]
    assert noise["mean"] == pytest.approx(0.01, rel=4 / np.sqrt(2 * 87))
    assert noise["sd"] / noise["mean"] == pytest.approx(1 / np.sqrt(2 * 87), rel=0.15)


def test_a_soft_clamp_is_inferred():
    stiff = SMALL | {"variation": 0.01}
    _, run = fit(stiff | {"clamp_stiffness": 5e6}, {"modes": 5}, clamp_stiffness="infer")
    found = run.parameters.loc["clamp_stiffness"]
    assert abs(found["mean"] - 5e6) < 4 * found["sd"] < 2e6


@pytest.mark.slow
def test_the_correlation_length_is_inferred():
    found = []
    for length in (0.7, 3.0):
        settings = SMALL | {"correlation_length": length, "terms": 10}
        particles = {"particles": 400, "schedule": "at-once", "max_moves": 20}
        run = fit(settings, {"modes": 4, "shapes": 3}, inference="smc", correlation_length="infer", smc=particles)[1]
        found.append(run.parameters.loc["correlation_length"])
        assert abs(found[-1]["mean"] - length) < 4 * found[-1]["sd"]
    assert found[0]["q975"] < found[1]["q025"]


def test_symmetric_supports_and_frequencies_alone_give_both_mirror_images():
    settings = SMALL | {"supports": "free-free"}
    _, run = fit(settings, {"modes": 6})
    assert "mirror image" in check(run, "Mirror image")["text"]
    mean, sd = run.field["mean"].to_numpy(), run.field["sd"].to_numpy()
    assert (np.abs(mean - mean[::-1]) < 4 * 2 * sd / np.sqrt(4000)).all()
    with computing(0, CPU):
        density = Density(model := build("beam-modal", run.data, **settings, reduced=False))
        z = density.typical[:2]
        torch.testing.assert_close(
            density.log_density(density.flatten(model.mirror(density.values(z)))), density.log_density(z)
        )
    assert not build("beam-modal", run.data, **settings, point_masses=[[1.0, 5.0]]).mirror_cause


def test_shapes_alone_say_that_they_leave_the_level_open():
    _, run = fit(SMALL, {"shapes": 2}, change=lambda data: data[data["quantity"] == "mode_shape"])
    assert check(run, "Level")["status"] == "caution"
    assert run.parameters["sd"]["level"] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda data: data.assign(mode=data["mode"] + 1), {}),
        (lambda data: data.assign(mode=data["mode"] + 1).drop(columns="sigma"), {}),
        (lambda data: data, {"supports": "free-free"}),
        (lambda data: data, {"height": 0.0514}),
    ],
)
def test_wrong_mode_numbers_supports_or_units_are_never_trusted(change, settings):
    run = zoo.run(
        "beam-modal", change(ModalBeam.example()), inference="map", settings={**MODAL.example_settings, **settings}
    )
    assert {one["check"] for one in run.diagnostics["checks"] if one["status"] == "failed"} & {
        "Prior",
        "Noise",
        "Fit to the data",
    }


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"quantity": "frequency", "mode": [1, 2], "value": [40.0, 6.0]}, "row 2: mode 2 at 6 Hz lies below"),
        ({"quantity": "frequency", "mode": [1, 20], "value": [4.0, 900.0]}, "row 2: mode 20 .* raise elements"),
        ({"quantity": "mode_shape", "mode": 1, "x": [1, 500], "value": 1.0}, "row 2: x = 500 m is not on the beam"),
        ({"quantity": "mode_shape", "mode": [1], "x": 1, "value": 1.0}, "row 1: .* one point"),
        ({"quantity": "frequency", "mode": 1, "value": 4.0, "specimen": ["a", "b"]}, "row 2: specimen 'b'"),
    ],
)
def test_rows_that_make_no_sense_are_refused(rows, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run("beam-modal", pd.DataFrame(rows), settings=SMALL)


@pytest.mark.parametrize(
    ("x", "groups"), [([5, 1, 2, 5, 3, 4], [0, 0, 0, 1, 1, 1]), ([1, 1, 2, 2, 3, 3], [0, 1, 0, 1, 0, 1])]
)
def test_a_roving_or_a_repeated_measurement_of_a_shape_has_its_own_scale(x, groups):
    data = pd.DataFrame({"quantity": "mode_shape", "mode": 1, "x": x, "value": 1.0})
    assert build("beam-modal", data, **SMALL)._shapes._member.argmax(1).tolist() == groups
