"""From a raw test to a stiffness, in two runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import wavfile

import zoo
from helpers import build, check
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.errors import InputError
from zoo.registry import find_card

BAR = {"length": 0.5, "width": 0.03, "height": 0.005, "density": 7850, "supports": "clamped-free"}
ROOTS = np.array([1.875104, 4.694091, 7.854757, 10.995541, 14.137168])
BENDING = ROOTS**2 / (2 * np.pi * 0.5**2) * 0.005 * np.sqrt(200e9 / 12 / 7850)


def cantilever_shape(root, x):
    ratio, s = (np.cosh(root) + np.cos(root)) / (np.sinh(root) + np.sin(root)), root * x / 0.5
    return np.cosh(s) - np.cos(s) - ratio * (np.sinh(s) - np.sin(s))


def folder_of(path, frequencies, shapes=(), specimen=""):
    """As `modal-test` writes it. `shapes` are each peak's values at five points."""
    rows = [
        {
            "quantity": "frequency",
            "mode": n if len(shapes) else None,
            "value": f,
            "sigma": 1e-6 * f,
            "note": f"modal-test peak {n}",
        }
        for n, f in enumerate(frequencies, 1)
    ]
    for n, shape in enumerate(shapes, 1):
        entry = {"quantity": "mode_shape", "mode": n, "y": 0.015, "z": 0.005, "direction": "z", "sigma": 1e-4}
        rows += [entry | {"x": 0.1 * k, "value": one, "note": f"modal-test peak {n}"} for k, one in enumerate(shape, 1)]
    path.mkdir()
    pd.DataFrame(rows).assign(specimen=specimen).to_csv(path / "modes.csv", index=False)
    return path


def test_a_beam_finds_its_bending_modes_among_others_and_allows_for_its_own_error(tmp_path):
    """The third bending mode is missed, and a sideways one and a torsional one are there."""
    peaks = np.sort([*BENDING[[0, 1, 3, 4]], 6 * BENDING[0] * 0.93, 490.0])
    data = build("beam-modal", folder_of(tmp_path / "run", peaks), **BAR).data
    assert data["mode"].tolist() == [1, 2, 4, 5]
    assert data["value"] == pytest.approx(BENDING[[0, 1, 3, 4]])
    assert (data["sigma"] / data["value"] >= 0.005).all()
    assert build("beam-modal", data.compact(), **BAR).data["sigma"] == pytest.approx(data["sigma"])


def test_a_beam_is_told_its_modes(tmp_path):
    folder = folder_of(tmp_path / "run", [BENDING[1], 150.0, BENDING[2]])
    data = build("beam-modal", folder, **BAR, **{"data.modes": [0, 1, 3]}).data
    assert (data["mode"].tolist(), data["value"]) == ([2, 3], pytest.approx(BENDING[1:3]))
    with pytest.raises(InputError, match="has 3 peaks"):
        build("beam-modal", folder, **BAR, **{"data.modes": [1, 4]})


@pytest.mark.slow
def test_numbers_that_are_open_fail_the_run(tmp_path):
    run = zoo.run("beam-modal", folder_of(tmp_path / "run", BENDING[1:2]), inference="map", settings=BAR)
    assert check(run, "Mode numbers")["status"] == "failed"


@pytest.mark.slow
def test_a_crack_is_found_from_two_tests_that_list_other_peaks(tmp_path):
    """A small crack lowers each frequency by the square of the mode's curvature there."""
    curvature = cantilever_shape(ROOTS, 0.5 - 0.2) / 2
    before = folder_of(tmp_path / "before", np.sort([*BENDING, 490.0]), specimen="intact")
    after = folder_of(tmp_path / "after", [5.0, *BENDING * (1 - 0.03 * curvature**2)])
    run = zoo.run("beam-crack", [before, after], inference="laplace", settings=BAR)
    assert run.data["mode"].tolist() == [1, 2, 3, 4, 5] * 2
    assert run.parameters.loc["position", "mean"] == pytest.approx(0.2, abs=0.01)


def test_a_whole_body_leaves_out_shapes_without_a_direction(tmp_path):
    folder = folder_of(tmp_path / "run", BENDING[:2], [np.ones(5)] * 2)
    pd.read_csv(folder / "modes.csv").drop(columns="direction").to_csv(folder / "modes.csv", index=False)
    schema = find_card("structure-modal").schema
    data = read_observations(folder, schema)
    assert (len(data), np.isnan(data["mode"]).all()) == (2, True)
    assert "10 of its 10 shape entries are left out" in data.remarks[0]
    assert read_observations(folder, schema, Layout(direction="z"))["direction"][2:].tolist() == ["z"] * 10


def test_a_folder_without_modes_is_refused(tmp_path):
    with pytest.raises(InputError, match="the folder of a run of modal-test"):
        build("beam-modal", tmp_path, **BAR)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["beam-modal", "graded-beam"])
def test_the_beams_take_shapes_and_pass_their_checks(model, tmp_path):
    shapes = [cantilever_shape(one, 0.1 * np.arange(1, 6)) for one in ROOTS[:3]]
    folder = folder_of(tmp_path / "run", BENDING[:3] * [1.002, 0.999, 0.997], shapes)
    coarse = {"terms": 2, "order": 1} if model == "graded-beam" else {}
    run = zoo.run(model, folder, inference="laplace", settings=BAR | coarse | {"variation": 0.05})
    assert run.data["mode"].tolist() == [1, 2, 3, *np.repeat([1, 2, 3], 5)]
    assert check(run, "Fit to the data")["status"] == check(run, "Mode numbers")["status"] == "passed"
    assert run.parameters.loc["mean_modulus", "mean"] == pytest.approx(200e9, rel=0.04)


@pytest.mark.slow
def test_a_plate_numbers_the_peaks_of_both_its_tests(tmp_path):
    truth = zoo.simulate("plate-defect", settings={"simulate.modes": 6, "simulate.waveforms": 0, "simulate.order": 4})
    folders = []
    for count, (specimen, rows) in enumerate(truth.data.groupby("specimen")):
        peaks = rows["value"][rows["mode"] != 3]  # mode 6 is one of a pair, and is left out
        folders.append(folder_of(tmp_path / str(count), peaks, specimen=specimen))
    data = build("plate-defect", folders, **truth.settings).data
    assert data["mode"].tolist() == [1, 2, 4, 5] * len(folders)


@pytest.mark.slow
def test_a_tap_on_a_block_gives_its_modulus(cli, tmp_path):
    """The frequencies come from a finer mesh. The microphone misses one, and hears a lead-in, noise and hum."""
    block = {"shape": "block", "length": 0.2, "width": 0.06, "height": 0.015, "density": 2700}
    truth = zoo.simulate("structure-modal", settings=block | {"modulus": 70e9, "simulate.modes": 7})
    frequencies = np.delete(np.sort(truth.data.query("quantity == 'frequency'")["value"]), 3)
    rng, t = np.random.default_rng(0), np.arange(48000) / 48000
    assert frequencies.max() < 20e3
    ringing = sum(rng.uniform(0.03, 0.15) * np.exp(-2e-3 * f * t) * np.sin(2 * np.pi * f * t) for f in frequencies)
    sound = np.append(np.zeros(9000), ringing[:-9000]) + 0.01 * np.sin(2 * np.pi * 50 * t) + rng.normal(0, 2e-3, len(t))
    wavfile.write(tmp_path / "tap.wav", 48000, (32767 * sound).astype(np.int16))

    assert cli("run", "modal-test", "--data=tap.wav", "--inference=laplace", "--out=tap", "--quiet").exit_code == 0
    assert pd.read_csv(tmp_path / "tap/modes.csv")["value"].to_numpy() == pytest.approx(frequencies, rel=2e-5)
    run = zoo.run("structure-modal", tmp_path / "tap", inference="laplace", settings=block)
    assert check(run, "Fit to the data")["status"] == "passed"
    assert run.parameters.loc["mean_modulus", "mean"] == pytest.approx(truth.parameters["mean_modulus"], rel=0.01)
