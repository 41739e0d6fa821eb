"""Times of records: rates, clocks and jitter, and records that must not be merged."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import zoo
from helpers import reference_file
from zoo import InputError
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo_models.statfem.cards import BAR, OSCILLATOR

FILES = Path(__file__).parent / "files"
TAP = {"force": 0, "mass": 1, "frequency": 7.8, "damping_ratio": 0.01}


def read(sources, card=OSCILLATOR, **layout):
    return read_observations(sources, card.schema, Layout(**layout))


def record(times, name="acceleration"):
    return pd.DataFrame({"time": times, name: np.arange(len(times))})


def test_a_rate_or_a_clock_gives_the_times():
    for table in (read(FILES / "notime.csv", rate=200), read(FILES / "stamp.csv")):
        np.testing.assert_allclose(table["t"], np.arange(600) / 200, atol=1e-12)
        assert (table["value"][0], table.remarks) == (1.9869, ())
    with pytest.raises(InputError, match=r"data\.rate=200"):
        read(FILES / "notime.csv")


@pytest.mark.parametrize(
    ("content", "remark"),
    [
        ("acceleration\n1,5\n2,25\n3\n", None),
        ("1.5\n2.25\n3\n", "for the acceleration"),
        ("acceleration\n1.5\n2.25\n\n3\n", "above row 5"),
    ],
)
def test_one_column_is_a_record(tmp_path, content, remark):
    (path := tmp_path / "a.txt").write_text(content)
    table = read(path, rate="2 Hz")
    assert (list(table["t"]), list(table["value"])) == ([0, 0.5, 1], [1.5, 2.25, 3])
    assert [remark in one for one in table.remarks] == [True] * bool(remark)


def test_each_sensor_of_a_long_table_counts_its_own_samples():
    frame = pd.DataFrame({"quantity": "strain", "x": [1, 2, 1, 2], "value": 0.1})
    assert list(read(frame, BAR, rate=4)["t"]) == [0, 0, 0.25, 0.25]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-02-29T23:59:59.75Z", "2024-03-01T00:00:00.25Z"],
        ["2024-03-31 01:59:59.75+01:00", "2024-03-31 03:00:00.25+02:00"],
        ["01.03.2024 10:00:00,000", "01.03.2024 10:00:00,500"],
        ["01/02/2024 23:59:59.75", "02/02/2024 00:00:00.25"],
        ["2/1/24 11:59:59.75 PM", "2/2/24 12:00:00.25 AM"],
        ["23:59:59.75", "00:00:00.25"],
        ["59:59.8", "00:00.3"],
        pd.to_timedelta([0, 0.5], "s"),
    ],
)
def test_clock_times_count_from_the_first(times):
    assert list(read(record(times))["t"]) == [0, 0.5]


def test_sources_share_one_clock_and_a_stopwatch_keeps_its_zero():
    sources = [record(["10:00:02", "10:00:03"]), record(["10:00:01.5", "10:00:02"], "force")]
    assert (list(read(sources)["t"]), read(sources).start) == ([0.5, 1.5, 0, 0.5], "10:00:01.5")
    assert list(read(sources, start="10:00:00")["t"]) == [2, 3, 1.5, 2]
    assert list(read(record(["00:00:00.5", "00:00:01.0"]))["t"]) == [0.5, 1]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024 10:00:00", "03/02/2024 10:00:00"], "the day or the month"),
        (["10:00:00", "noon"], "row 2: t 'noon' is no clock time"),
        (["10:00", "10:01"], "not a finite number"),
        (["2024-02-30 10:00:00"], "does not exist"),
    ],
)
def test_a_time_that_cannot_be_told_is_refused(times, message):
    with pytest.raises(InputError, match=message):
        read(record(times))


def test_a_clock_of_whole_seconds_gives_way_to_the_rate():
    coarse = record([f"10:00:0{count // 4}" for count in range(10)])
    assert "comes again" in read(coarse).remarks[0]
    assert list(read(coarse, rate=4)["t"]) == list(np.arange(10) / 4)
    with pytest.raises(InputError, match=r"data\.rate is 40 Hz"):
        read(coarse, rate=40)


def test_a_step_that_labview_has_rounded_gives_way_to_the_rate(tmp_path):
    head = "LabVIEW Measurement\nX_Columns\tNo\nChannels\t1\nY_Unit_Label\tg\nX0\t0\nDelta_X\t0.000195\nX_Value\tai0\n"
    (path := tmp_path / "a.txt").write_text(head + "\t1\n\t2\n")
    assert "0.26%" in read(path).remarks[0]
    assert (read(path, rate=5120)["t"][1], read(path, rate=5120).remarks) == (1 / 5120, ())


def test_uneven_times_are_band_passed_as_well_as_even_ones():
    t = (np.arange(2000) + np.random.default_rng(0).uniform(-0.2, 0.2, 2000)) / 200
    frame = pd.DataFrame({"t": t, "acceleration": np.sin(2 * np.pi * 8 * t) + 9.81}).drop(1000)
    table = read(frame, band=(4, 16), span=(2, 8))
    np.testing.assert_allclose(table["value"], np.sin(2 * np.pi * 8 * table["t"]), atol=2e-3)
    with pytest.raises(InputError, match=r"row 501: data\.band needs"):
        read(frame.drop(range(500, 520)), band=(4, 16))


@pytest.mark.parametrize(
    ("name", "band", "frequency"), [("clock_25600.lvm", (400, 1100), 700), ("phone_g.csv", (4, 16), 8)]
)
def test_rounded_and_jittered_clocks_keep_their_frequency(name, band, frequency):
    table = read(FILES / name, band=band)
    trials = frequency * np.linspace(0.9, 1.1, 201)
    spectrum = np.abs(np.exp(2j * np.pi * np.outer(trials, table["t"])) @ table["value"])
    assert trials[spectrum.argmax()] == pytest.approx(frequency, rel=0.003)


def test_two_records_of_one_sensor_are_joined_only_one_after_the_other():
    first = record([0, 1, 2])
    assert read([first, record([3, 4])]).remarks == ()
    with pytest.raises(InputError, match=r"at the same times\. Run each on its own"):
        read([first, record([0.5, 1.5])])
    assert len(read([first, first.assign(note="second sensor")])) == 6
    both = first.assign(top=1, bottom=2).drop(columns="acceleration")
    assert "two sensors" in read(both, columns={"top": "acceleration", "bottom": "acceleration"}).remarks[0]
    with pytest.raises(InputError, match="at several positions"):
        read(pd.DataFrame({"t": 0, "x": [0, 1], "acceleration": [1, 2]}))
    long = pd.DataFrame({"quantity": "acceleration", "t": 0, "x": [0, 1], "value": [1, 2]})
    assert "comes again" in read(long).remarks[0]


def test_the_hammer_tests_channels_are_known_by_their_units():
    table = read(reference_file("hammer-test/acceleration.lvm"))
    assert (list(table["quantity"][:2]), table.remarks) == (["acceleration", "force"], ())


@pytest.mark.slow
def test_later_rows_and_predictions_keep_the_runs_clock(tmp_path):
    frame = pd.read_csv(FILES / "stamp.csv")[:120]
    run = zoo.run("statfem-oscillator", frame[:60], inference="filter", settings=TAP, out=tmp_path / "run")
    np.testing.assert_allclose(zoo.finetune(run.path, frame[60:]).data["t"], np.arange(120) / 200)
    np.testing.assert_allclose(zoo.predict(run.path, frame[50:53])["mean"], frame["acceleration"][50:53], atol=0.1)


def test_the_band_pass_leaves_the_first_periods_of_a_decay_as_they_are():
    t = np.arange(600) / 200
    decay = 2 * np.exp(-0.5 * t) * np.cos(2 * np.pi * 8 * t)
    frame = pd.DataFrame({"t": t, "acceleration": decay + 9.81 + 0.01 * np.random.default_rng(0).normal(size=600)})
    np.testing.assert_allclose(read(frame, band=(4, 16), every=1)["value"], decay, atol=0.03)
    assert not read(frame.assign(acceleration=9.81), band=(4, 16))["value"].round(9).any()


def test_a_band_keeps_the_samples_that_it_needs_of_a_motion_and_all_of_the_force():
    frame = pd.DataFrame({"t": np.arange(600) / 200, "acceleration": np.sin(np.arange(600)), "force": 1.0})
    table = read(frame, band=(4, 16))
    assert table.frame["quantity"].value_counts().to_dict() == {"force": 600, "acceleration": 120}
    assert "One sample in 5" in table.remarks[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "frequency"),
    [
        ("phone_g.csv", {"data.band": [4, 16]}, 8),
        ("clock_25600.lvm", {"data.band": [400, 1100], "frequency": 690}, 700),
        ("two_sensors.uff", {"columns.node 2": "ignore"}, 8),
    ],
)
def test_a_tap_gives_its_frequency(name, settings, frequency):
    run = zoo.run("statfem-oscillator", FILES / name, inference="filter", settings=TAP | settings)
    assert run.parameters.loc["frequency", "mean"] == pytest.approx(frequency, rel=0.002)
