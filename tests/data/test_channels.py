"""A modal test's files: many channels, several blows, and frequency responses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyuff
from scipy.io import savemat

from helpers import build
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.errors import InputError
from zoo_models.modal.cards import MODAL_TEST
from zoo_models.modal.records import read_records, read_responses

F = np.arange(1.0, 201)
RESPONSE = 1 / (80.3**2 - F**2 + 2j * 0.01 * 80.3 * F)


def read(sources, **layout):
    return read_observations(sources, MODAL_TEST.schema, Layout(**layout))


@pytest.mark.parametrize(
    "columns",
    [
        {"f": F, "real": RESPONSE.real, "imaginary": RESPONSE.imag},
        {"Frequency (kHz)": F / 1000, "H1 Re": RESPONSE.real, "H1 Im": RESPONSE.imag},
        {"freq": F, "Magnitude (dB)": 20 * np.log10(np.abs(RESPONSE)), "Phase (deg)": np.angle(RESPONSE, deg=True)},
        {"f": F, "magnitude": np.abs(RESPONSE), "phase": np.angle(RESPONSE)},
        {"Hz": F, "mag_dB": 20 * np.log10(np.abs(RESPONSE)), "phase_deg": np.angle(RESPONSE, deg=True)},
        {"omega (rad/s)": 2 * np.pi * F, "Re(H)": RESPONSE.real, "Im(H)": RESPONSE.imag},
        {"f": F, "FRF": [str(one) for one in RESPONSE]},
    ],
)
def test_tables_of_a_frequency_response(columns, tmp_path):
    pd.DataFrame(columns).to_csv(tmp_path / "frf.csv", index=False)
    given = read_responses(read(tmp_path / "frf.csv"))
    assert (given.f, given.values[:, 0]) == (pytest.approx(F), pytest.approx(RESPONSE))


def test_a_complex_matrix_has_a_frequency_response_in_each_column(tmp_path):
    savemat(tmp_path / "frf.mat", {"f": F, "H": np.outer(RESPONSE, [1, -2])})
    assert read_responses(read(tmp_path / "frf.mat")).values == pytest.approx(np.outer(RESPONSE, [1, -2]))


def test_a_block_of_outputs_and_inputs_gives_each_pair(tmp_path):
    savemat(tmp_path / "frf.mat", {"f": F, "H": np.multiply.outer([[1, 2], [3, 4]], RESPONSE)})
    assert read_responses(read(tmp_path / "frf.mat")).values == pytest.approx(np.outer(RESPONSE, [1, 2, 3, 4]))


@pytest.mark.parametrize(
    "header", ["time,x,y,z", "time,gFx,gFy,gFz,TgF", "time,ax,ay,az,aT", "seconds_elapsed,x,y,z,time"]
)
def test_the_exports_of_phones(header, tmp_path):
    values = np.column_stack([np.arange(100) / 400, np.random.default_rng(0).normal(size=(100, 4))])
    np.savetxt(tmp_path / "phone.csv", values[:, : header.count(",") + 1], delimiter=",", header=header, comments="")
    (record,) = read_records(read(tmp_path / "phone.csv"))
    assert (record.rate, [one.point.direction for one in record.sensors]) == (pytest.approx(400), ["x", "y", "z"])
    assert record.responses == pytest.approx(values[:, 1:4])


def test_channels_need_no_calibration():
    values = np.random.default_rng(0).normal(size=(100, 3))
    table = pd.DataFrame(values, columns=["Ch1 (V)", "Ch2 (mV)", "Mic (Pa)"])
    (record,) = read_records(read(table, rate=100, columns={"Ch1": "force"}))
    assert np.column_stack([record.force, record.responses]) == pytest.approx(values * [1, 1e-3, 1])


def test_either_sign_convention_gives_the_mode():
    for values in (RESPONSE, RESPONSE.conj()):
        (pole,) = build("modal-test", pd.DataFrame({"f": F, "re": values.real, "im": values.imag})).analysis.poles
        assert (abs(pole) / (2 * np.pi), -pole.real / abs(pole)) == pytest.approx((80.3, 0.01), rel=1e-3)


def function(kind, values, node, reference, x=F, quantity=12, direction=3):
    header = {
        "type": 58,
        "func_type": kind,
        "rsp_node": node,
        "rsp_dir": direction,
        "ref_node": reference,
        "ref_dir": 3,
    }
    axes = {"abscissa_spec_data_type": 17 if kind == 1 else 18, "ordinate_spec_data_type": quantity}
    return header | axes | {"orddenom_spec_data_type": 13, "abscissa_spacing": 1, "data": values, "x": x, "binary": 0}


def universal(path, functions):
    nodes = {"type": 15, "node_nums": [1, 2, 3], "x": [0, 0.1, 0.2], "y": [0, 0, 0], "z": [0, 0, 0]}
    pyuff.UFF(str(path)).write_sets(
        [nodes | dict.fromkeys(["def_cs", "disp_cs", "color"], (0, 0, 0)), *functions], "overwrite"
    )
    return path


@pytest.mark.parametrize("roving", ["sensor", "hammer"])
def test_a_universal_file_gives_the_points_that_roved(roving, tmp_path):
    pairs = [(node, 1) if roving == "sensor" else (1, node) for node in (1, 2, 3)]
    functions = [function(4, n * RESPONSE, *pair) for n, pair in enumerate(pairs, 1)]
    functions += [function(6, np.full(len(F), 0.5 if n == 2 else 1.0), *pair) for n, pair in enumerate(pairs, 1)]
    given = read_responses(read(universal(tmp_path / "frf.uff", functions)))
    assert [(one.point.position[0], one.point.direction) for one in given.sensors] == [(0, "z"), (0.1, "z"), (0.2, "z")]
    assert given.values == pytest.approx(np.outer(RESPONSE, [1, 2, 3]), rel=1e-4)
    assert given.coherence[0].tolist() == [1, 0.5, 1]


def test_a_universal_file_of_records_is_parted_into_its_blows(tmp_path):
    t, rng = np.arange(100) / 100, np.random.default_rng(0)
    functions = []
    for struck in (2, 3):
        functions += [function(1, rng.normal(size=100), struck, 0, t, 13)]
        functions += [function(1, rng.normal(size=100), 1, 0, t, direction=one) for one in (2, 3)]
    records = read_records(read(universal(tmp_path / "hits.uff", functions)))
    assert [(one.name, one.driven.position[0]) for one in records] == [
        ("hits.uff, blow 1", 0.1),
        ("hits.uff, blow 2", 0.2),
    ]
    assert [one.point.direction for one in records[1].sensors] == ["y", "z"]


def test_a_short_frequency_response_is_read_and_refused_for_its_length():
    path = Path(__file__).with_name("files") / "frf58.uff"
    given = read_responses(read(path))
    assert (given.f.tolist(), given.values[1, 0]) == (list(range(10)), pytest.approx(0.80418 + 0.58252j))
    with pytest.raises(InputError, match="has 9 lines, from 1 to 9 Hz"):
        build("modal-test", path)


def test_each_file_is_a_record_and_each_column_a_channel(tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 3))
    for name in "ab":
        pd.DataFrame(values, columns=["F (kN)", "acc1 (g)", "acceleration x=200mm"]).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    records = read_records(read([tmp_path / "a.csv", tmp_path / "b.csv"], rate=500))
    assert [(one.name, one.rate) for one in records] == [("a.csv", pytest.approx(500)), ("b.csv", pytest.approx(500))]
    assert [str(one.point) for one in records[1].sensors] == ["acc1", "x = 0.2"]
    assert np.column_stack([records[1].force, records[1].responses]) == pytest.approx(values * [1000, 9.80665, 1])
