"""MATLAB, NumPy, TDMS and WAV files."""

import pickle
import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat, wavfile

from helpers import reference_file
from zoo import InputError
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo_models.beam.cards import MODAL
from zoo_models.copula.cards import COPULA
from zoo_models.statfem.cards import OSCILLATOR

FILES = Path(__file__).parents[1] / "files"
T = np.arange(40) / 200
A = 0.5 * np.cos(2 * np.pi * 8 * T)


def read(path, card=OSCILLATOR, **layout):
    return read_observations(path, card.schema, Layout(**layout))


def assert_is_the_tap(table, tolerance=1e-12):
    assert set(table["quantity"]) == {"acceleration"}
    np.testing.assert_allclose([table["t"], table["value"]], [T, A], atol=tolerance)


def matlab_73(path, **variables):
    """As MATLAB lays it out: a text before the HDF5, matrices transposed, and letters as numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            data = np.array([[ord(one) for one in value]], "u2") if text else np.atleast_2d(value)
            file.create_dataset(name.replace("__", "/"), data=data.T).attrs["MATLAB_class"] = np.bytes_(
                "char" if text else "double"
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def tdms(path, *channels):
    with TdmsWriter(str(path)) as writer:
        writer.write_segment([ChannelObject(*channel) for channel in channels])


def saved(save, *arrays, **named):
    def write(path):
        with path.open("wb") as stream:
            save(stream, *arrays, **named)

    return write


@pytest.mark.parametrize("name", ["tap.mat", "tap.tdms"])
def test_a_binary_file_gives_what_its_text_gives(name):
    table, text = read(FILES / name), read(FILES / "notime.csv", rate=200)
    assert (len(table), table.remarks) == (600, ())
    np.testing.assert_allclose([table["t"], table["value"]], [text["t"], text["value"]], atol=5e-5)


@pytest.mark.parametrize(
    ("write", "layout"),
    [
        (saved(savemat, {"Time": T[:, None], "acc": A}), {}),
        (saved(savemat, {"t": T, "acceleration": A}, format="4"), {}),
        (saved(savemat, {"test": {"Fs": 200, "acceleration": A / 9.80665, "unit": "g"}}, do_compression=True), {}),
        (saved(savemat, {"y": A, "Fs": 200}), {}),
        (saved(savemat, {"D": np.c_[T, A]}), {"columns": {"D 1": "t", "D 2": "acceleration"}}),
        (lambda path: matlab_73(path, run__dt=0.005, run__acceleration=1000 * A, run__unit="mm/s^2"), {}),
        (lambda path: matlab_73(path, D=np.c_[T, A]), {"columns": {"D 1": "t", "D 2": "acceleration"}}),
        (saved(np.save, A), {"rate": 200}),
        (saved(np.save, np.c_[T, A]), {}),
        (saved(np.save, np.array([T, A], ">f8")), {}),
        (saved(np.save, np.rec.fromarrays([1000 * T, A], names="time_ms,acceleration")), {}),
        (saved(np.savez_compressed, sample_rate=200, acceleration=A), {}),
        (saved(np.savez, t=np.datetime64("2024-03-01T10:00") + np.arange(0, 200, 5).astype("m8[ms]"), acc=A), {}),
        (lambda path: tdms(path, ("G", "Dev1/ai0", A / 9.80665, {"wf_increment": 0.005, "unit_string": "g"})), {}),
        (lambda path: tdms(path, ("G", "Time", T), ("G", "Acceleration", A)), {}),
        (lambda path: tdms(path, ("G", "acceleration", A, {"wf_increment": 1.0})), {"rate": 200}),
        (saved(wavfile.write, 200, A), {}),
    ],
)
def test_a_record_is_the_same_however_it_is_stored(tmp_path, write, layout):
    write(path := tmp_path / "tap.mat")
    assert_is_the_tap(read(path, **layout))
    if path.read_bytes()[:4] != bytes(4):  # MATLAB 4 has no mark
        assert_is_the_tap(read(path.rename(tmp_path / "tap.csv"), **layout))


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_a_recording_of_any_depth_has_a_full_scale_of_one(tmp_path, width):
    whole = np.round(A * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    with wave.open(str(tmp_path / "tap.wav"), "wb") as file:
        file.setparams((2, width, 200, 0, "NONE", ""))
        file.writeframes(b"".join(2 * int(one).to_bytes(width, "little", signed=width > 1) for one in whole))
    assert_is_the_tap(table := read(tmp_path / "tap.wav"), 2.0 ** (-8 * width + 1))
    assert all(word in " ".join(table.remarks) for word in ("no calibration", "count as one", "for the acceleration"))


def test_a_recording_that_is_clipped_or_cut_short_says_so(tmp_path):
    wavfile.write(path := tmp_path / "tap.wav", 200, (1e5 * A).clip(-32768, 32767).astype("i2"))
    path.write_bytes(path.read_bytes()[:-10])
    assert all(word in " ".join(read(path).remarks) for word in ("clipped", "first 35 samples"))


def test_a_tdms_file_that_is_cut_short_says_so(tmp_path):
    (path := tmp_path / "tap.tdms").write_bytes((FILES / "tap.tdms").read_bytes()[:-800])
    assert (len(table := read(path)), "cut short" in table.remarks[0]) == (500, True)


def test_tdms_channels_keep_their_own_rates_and_starts(tmp_path):
    start = np.datetime64("2024-03-01T10:00:00")
    force = {"wf_increment": 0.5, "unit_string": "kN", "wf_start_time": start + np.timedelta64(2, "s")}
    response = {"wf_increment": 0.25, "unit_string": "mm", "wf_start_time": start}
    tdms(path := tmp_path / "a.tdms", ("G", "load", np.ones(2), force), ("G", "laser", np.ones(3), response))
    assert read(path).compact().to_dict("list") == {
        "quantity": ["force"] * 2 + ["displacement"] * 3,
        "t": [2, 2.5, 0, 0.25, 0.5],
        "value": [1000] * 2 + [0.001] * 3,
    }


def test_variables_that_are_left_out_are_named(tmp_path):
    savemat(path := tmp_path / "a.mat", {"t": T, "acceleration": A, "window": A[:7], "cube": np.ones((2, 2, 2))})
    assert_is_the_tap(table := read(path))
    assert (table.remarks[0].endswith("cube."), table.remarks[1].endswith("window.")) == (True, True)


def test_modes_and_named_specimens_come_from_arrays_too(tmp_path):
    savemat(path := tmp_path / "a.mat", {"modes": np.array([(1, 6.6), (2, 41.5)], [("mode", "O"), ("freq", "O")])})
    assert read(path, MODAL).frame[["mode", "value"]].values.tolist() == [[1, 6.6], [2, 41.5]]
    savemat(path, {"specimen": np.array(["a", "bb"], object), "x": [0, 1], "E": [3, 4], "other": [1, 2, 3]})
    assert read(path, COPULA).frame[["quantity", "specimen", "value"]].values.tolist() == [
        ["E", "a", 3],
        ["E", "bb", 4],
    ]


G = {"wf_increment": 0.005, "unit_string": "g"}


@pytest.mark.parametrize(
    ("write", "layout", "message"),
    [
        (saved(savemat, {"t": T, "acceleration": A, "top": A}), {}, "unknown column 'top'"),
        (saved(savemat, {"one": A, "two": A[:9]}), {}, "holds one, two. Say which"),
        (saved(savemat, {"t": T[:9], "acceleration": A}), {}, "data.rate"),
        (saved(savemat, {"t": T, "acceleration": 1j * A}), {}, "sample 1: acceleration .* is not a finite number"),
        (saved(np.save, np.array([{}])), {}, "no vector or matrix"),
        (saved(lambda stream: pickle.dump(A, stream)), {}, "pickle"),
        (saved(wavfile.write, 200, np.c_[A, -A]), {}, "holds channel 1, channel 2. Say which"),
        (saved(wavfile.write, 200, A), {"rate": 400}, "0.005 s apart, but data.rate is 400"),
        (lambda path: tdms(path, ("G", "a", A, G), ("G", "b", -A, G)), {}, "'a' and 'b' both.*Which one"),
        (lambda path: tdms(path, ("1", "a", A, G), ("2", "a", -A, G)), {}, "'1.a' and '2.a' both"),
        (lambda path: tdms(path, ("G", "acceleration", A, G | {"unit_string": "V"})), {}, "'V' cannot be converted"),
        (lambda path: path.write_bytes((FILES / "tap.mat").read_bytes()[:300]), {}, "MATLAB file that is damaged"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, write, layout, message):
    write(path := tmp_path / "data")
    with pytest.raises(InputError, match=message):
        read(path, **layout)


def test_a_link_to_another_file_is_not_followed(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["force"] = A
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["t"], file["acceleration"], file["force"] = T, A, h5py.ExternalLink(tmp_path / "other.h5", "force")
    assert_is_the_tap(table := read(path))
    assert table.remarks[0].endswith("force.")


def test_the_public_records_load_unedited():
    columns = {"Time_chan_1": "force", "Time_chan_2": "acceleration"}
    hammer = read(reference_file("cantilever-hammer/case1.mat"), columns=columns)
    assert (len(hammer), hammer["t"][-1]) == (2 * 4096, pytest.approx(4095 / 1280, rel=1e-4))
    response = hammer["value"][hammer["quantity"] == "acceleration"]
    assert (32 + np.abs(np.fft.rfft(response))[32:320].argmax()) * 1280 / 4096 == pytest.approx(34.05, abs=0.32)
    columns = {"column 1": "velocity", "*": "ignore"}
    frame = read(reference_file("frame-ambient/measurement_5.npy"), rate=256, columns=columns)
    assert (len(frame), frame["t"][256], frame["value"][1]) == (61440, 1, -9.2997e-06)
