"""Files are written here from the format's column widths. Vendors' files are also checked against pyuff."""

from pathlib import Path

import numpy as np
import pytest
import pyuff

import zoo
from helpers import reference_file
from zoo import InputError
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.data.schema import Quantity, Schema
from zoo_models.beam.cards import MODAL
from zoo_models.copula.cards import COPULA
from zoo_models.statfem.cards import BAR, OSCILLATOR

FILES = Path(__file__).parents[1] / "files"
MILLIMETRES = (164, "         5mm", f"{1e3:25.17E}{1e3:25.17E}{1:25.17E}".replace("E", "D"), f"{273.15:25.17E}")
METRES = (164, "         1SI", f"{1:25.17E}" * 3, f"{273.15:25.17E}")
SYSTEM = (18, "its definition is not read")
BODY = Schema(
    (
        Quantity("frequency", "Hz", (), "", optional=("mode",)),
        Quantity("mode_shape", None, ("mode", "x", "y", "z", "direction"), ""),
    )
)
SHAPE = np.array([0.1, 0.4, 1.0])


def integers(*values):
    return "".join(f"{value:10d}" for value in values)


def reals(*values):
    return "".join(f"{value:13.5E}" for value in values)


def nodes(systems=(0, 0, 0)):
    """A beam along y, from 100 mm."""
    return (15, *(integers(n + 1, 0, own, 8) + reals(0, 100 + 250 * (n + 1), 0) for n, own in enumerate(systems)))


def mode(number, frequency, axis=2):
    lines = [line for n, value in enumerate(SHAPE) for line in (integers(n + 1), reals(*value * np.eye(3)[axis]))]
    return (55, *["NONE"] * 5, integers(1, 2, 2, 8, 2, 3), integers(2, 4, 1, number), reals(frequency, 0, 0, 0), *lines)


def complex_mode(number, frequency):
    pole, shape = 2 * np.pi * frequency * (-0.6 + 0.8j), SHAPE * np.exp(0.7j)
    lines = [one for n, z in enumerate(shape) for one in (integers(n + 1), reals(0, 0, 0, 0, z.real, z.imag))]
    head = integers(1, 3, 2, 8, 5, 3), integers(2, 6, 1, number), reals(pole.real, pole.imag, 0, 0, 0, 0)
    return (55, *["NONE"] * 5, *head, *lines)


def record(node, direction, kind=8, unit="NONE", stated=3):
    place = f"{1:5d}{0:10d}{0:5d}{0:10d} {'NONE':10}{node:10d}{direction:4d} {'NONE':10}{0:10d}{0:4d}"
    axes = [f"{code:10d}    0    0    0 {'NONE':20} {label:20}" for code, label in ((17, "s"), (kind, unit))]
    unused = [f"{0:10d}    0    0    0 {'NONE':20} {'NONE':20}"] * 2
    return (
        58,
        *["NONE"] * 5,
        place,
        integers(2, stated, 1) + reals(0, 0.5, 0),
        *axes,
        *unused,
        reals(1, 2, 3, 0, 0, 0),
    )


def write(path, *datasets):
    path.write_text("".join(f"    -1\n{kind:6d}\n" + "\n".join(lines) + "\n    -1\n" for kind, *lines in datasets))
    return path


def read(files, card=MODAL, **layout):
    return read_observations(files, card.schema, Layout(**layout))


@pytest.mark.parametrize("kind", [mode, complex_mode])
def test_modes_meet_their_nodes_from_another_file_in_its_units_and_axes(tmp_path, kind):
    geometry = write(tmp_path / "nodes.unv", MILLIMETRES, nodes())
    modes = write(tmp_path / "modes.uff", mode(1, 0.0), kind(7, 41.5))
    table = read([modes, geometry], along="y", origin=(0, 0.1, 0), modes=(0, 7)).compact()
    assert list(table["quantity"]) == ["frequency", *["mode_shape"] * 3]
    assert set(table["mode"]) == {2}
    assert list(table["x"][1:]) == [0.25, 0.5, 0.75]
    np.testing.assert_allclose(table["value"], [41.5, *SHAPE], rtol=1e-5)


def test_records_take_their_places_senses_and_units_and_lose_their_padding(tmp_path):
    datasets = record(1, 2), record(3, -2, 12, "g"), record(3, 2, 13), record(2, 3), record(2, 2)
    path = write(tmp_path / "a.uff", MILLIMETRES, nodes(), *datasets)
    table = read(path, BAR, along="y", direction="y", columns={"node 2": "ignore"})
    assert list(table["quantity"][::3]) == ["displacement", "acceleration", "force"]
    np.testing.assert_allclose(table["x"][::3], [0.35, 0.85, np.nan])
    np.testing.assert_allclose(table["value"], np.outer([1e-3, -9.80665, 1e-3], [1, 2, 3]).ravel())
    assert list(table["t"]) == [0, 0.5, 1] * 3


@pytest.mark.parametrize(
    ("card", "datasets", "layout", "message"),
    [
        (MODAL, [mode(1, 0), mode(2, 6)], {}, r"rigid-body.* 1 \(0 Hz\), 2 \(6 Hz\).*data.modes"),
        (MODAL, [mode(1, 6)], {"modes": (3,)}, "has no mode 3"),
        (MODAL, [nodes(), mode(1, 6), mode(2, 9, 0), mode(3, 41)], {"along": "y"}, "0% of mode 2 moves along z"),
        (MODAL, [nodes(), mode(1, 6)], {}, "data.along"),
        (MODAL, [nodes((0, 1, 2)), mode(1, 6)], {"along": "y"}, "coordinate systems of their own"),
        (MODAL, [nodes((0, 0)), mode(1, 6)], {"along": "y"}, "node 3 has no coordinates"),
        (MODAL, [nodes(), record(1, 3)], {}, r"holds 1 × dataset 15 \(nodes\), 1 × dataset 58 \(time record\).*modes"),
        (COPULA, [mode(1, 6)], {}, r"1 × dataset 55 \(mode\).*takes nothing"),
        (BAR, [record(1, 1), record(1, 3)], {}, "records along x and z"),
        (BAR, [nodes(), record(1, 3)], {"along": "y"}, "no record along y"),
        (MODAL, [mode(1, 6), (2467, "    -1"), mode(2, 41)], {}, "one too many"),
        (MODAL, [MILLIMETRES, nodes(), METRES, mode(1, 6)], {}, "two systems of units"),
        (MODAL, [(156, "         5mm", reals(1e3, 1e3, 1)), mode(1, 6)], {}, "dataset 156"),
        (MODAL, [SYSTEM, (15, integers(1, 1, 0, 8) + reals(0, 1, 0)), mode(1, 6)], {}, "in local coordinates"),
        (MODAL, [(*nodes()[:-1], nodes()[-1][:-13]), mode(1, 6)], {}, "of type 15, is damaged"),
        (BAR, [record(4, 1)], {}, "columns.node 4=displacement x="),
        (BAR, [record(1, 1, stated=9)], {}, "does not hold the 9"),
        (OSCILLATOR, [record(1, 1, 12, "V")], {}, "'V' cannot be converted"),
    ],
)
def test_what_is_ambiguous_or_useless_is_refused_with_its_cause(tmp_path, card, datasets, layout, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.uff", *datasets), card, **layout)


def test_a_file_that_was_cut_short_does_not_lose_its_last_mode_silently(tmp_path):
    path = write(tmp_path / "a.uff", mode(1, 6), mode(2, 41))
    path.write_text(path.read_text()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_a_run_says_that_shapes_without_nodes_were_left_out(tmp_path):
    path = write(tmp_path / "a.uff", mode(1, 6.6), mode(2, 41.45))
    run = zoo.run("beam-modal", path, inference="map", settings=MODAL.example_settings)
    assert list(run.data["value"]) == [6.6, 41.45]
    assert any("only its frequencies" in text for text in run.diagnostics["warnings"])


def test_vendors_files_are_read_or_their_contents_listed():
    plate = read(reference_file("uff/2411_and_2414.uff"), modes=(1,))
    assert (len(plate), *plate["value"][:2], plate["x"][2]) == (442, 0.956363, -0.708571, 0.95)
    assert list(read(reference_file("uff/uff55_translation.uff"))["value"]) == [10, 12, 13]
    binary = read(reference_file("uff/binary8byte.uff"), OSCILLATOR)
    np.testing.assert_allclose(binary["value"], 9.80665 * np.sin(2 * np.pi * 5 * binary["t"]), atol=1e-3)
    text = read(reference_file("uff/time-history-not-all-columns-filled.uff"), OSCILLATOR)
    assert (len(text), text["quantity"][0], text["value"][-1]) == (13, "acceleration", -5.84096)
    for name, held in (("non_ascii_header", "frequency response"), ("TestLab_161_164_18_15_82", "trace lines")):
        with pytest.raises(InputError, match=held):
            read(reference_file(f"uff/{name}.uff"), OSCILLATOR)


def test_an_axial_strain_keeps_its_sign_against_the_axis(tmp_path):
    path = write(tmp_path / "a.uff", MILLIMETRES, nodes(), record(1, -2, 3))
    assert list(read(path, BAR, along="y", direction="y")["value"]) == [1, 2, 3]


@pytest.mark.parametrize(
    "spoil", [lambda text: text.rstrip() + "\x1a", lambda text: text.replace("\n", " " * 7 + "\n")]
)
def test_padding_loses_no_mode(tmp_path, spoil):
    path = write(tmp_path / "a.uff", mode(1, 6), mode(2, 41), mode(3, 116))
    path.write_text(spoil(path.read_text()))
    assert list(read(path)["value"]) == [6, 41, 116]


def test_a_closing_line_that_is_lost_between_modes_is_noticed(tmp_path):
    path = write(tmp_path / "a.uff", mode(1, 6), mode(2, 41), mode(3, 116))
    path.write_text(path.read_text().replace("    -1\n    -1\n", "    -1\n", 1))
    with pytest.raises(InputError, match="closing line -1 is missing"):
        read(path)


def test_padding_loses_no_binary_record(tmp_path):
    path = write(tmp_path / "a.uff", nodes())
    with path.open("ab") as file:
        for node in (1, 2, 3):
            head = f"    -1\n{58:6d}b{1:6d}{2:6d}{11:12d}{12:12d}{0:6d}{0:6d}{0:12d}{0:12d}"
            file.write("\n".join([head, *record(node, 2)[1:-1], ""]).encode())
            file.write(np.full(3, node, "<f4").tobytes() + b"    -1  \n")
    assert list(read(path, BAR, along="y")["value"][::3]) == [1, 2, 3]


def test_a_bar_that_runs_against_its_axis_moves_against_it_in_windows_micrometres(tmp_path):
    path = write(tmp_path / "a.uff", MILLIMETRES, nodes(), record(1, 2, unit="UM"))
    path.write_bytes(path.read_bytes().replace(b"UM", "µm".encode("cp1252")))
    table = read(path, BAR, along="-y", origin=(0, 1, 0))
    np.testing.assert_allclose([table["x"][0], *table["value"]], [0.65, -1e-6, -2e-6, -3e-6])


def test_what_had_to_be_assumed_of_systems_and_units_is_remarked(tmp_path):
    geometry = write(tmp_path / "nodes.uff", MILLIMETRES, SYSTEM, nodes((1, 1, 1)))
    units, system = read([geometry, write(tmp_path / "a.uff", record(1, 2))], BAR, along="y").remarks
    assert "a.uff states no units" in units
    assert "taken for the global one" in system


def test_a_body_gets_a_row_for_each_node_and_measured_direction(tmp_path):
    path = write(tmp_path / "a.uff", MILLIMETRES, nodes(), mode(1, 0), mode(7, 6), mode(8, 9, 0))
    table = read_observations(path, BODY)
    assert table.frame.query("quantity == 'frequency'")[["mode", "value"]].values.tolist() == [[1, 6], [2, 9]]
    second = table.frame.query("quantity == 'mode_shape' and mode == 2")
    assert (list(second["direction"]), list(second["value"])) == (["x", "z"] * 3, [0.1, 0, 0.4, 0, 1, 0])
    assert (list(second["y"][::2]), set(second["z"])) == ([0.35, 0.6, 0.85], {0})
    assert "rigid-body" in table.remarks[0]


def values(table, quantity="frequency"):
    return table["value"][table["quantity"] == quantity]


@pytest.mark.parametrize("name", ["c2414", "d2414", "zero55", "c55six"])
def test_complex_storage_d_exponents_and_missing_numbers_give_the_same_modes(name):
    table = read(FILES / f"{name}.uff")
    np.testing.assert_allclose(values(table), [16.3075, 102.198, 286.158], rtol=1e-4)
    assert list(table["mode"][:3]) == [1, 2, 3]
    shapes = np.abs(values(table, "mode_shape").reshape(3, 5))
    np.testing.assert_allclose(shapes[:, 0] / shapes[:, -1], [0.063871, 0.301055, 0.604502], rtol=1e-4)


@pytest.mark.parametrize("name", ["exp3_15", "exp3_2414", "with_tensor"])
def test_numbers_that_touch_and_a_needless_dataset_leave_the_mode_whole(name):
    table = read(FILES / f"{name}.uff")
    assert (len(table), table["value"][0], table["value"][-1], table["x"][-1]) == (7, 6.6, -0.576081, 0.759)
    assert any("no use for" in remark for remark in table.remarks) == (name == "with_tensor")


@pytest.mark.parametrize("name", ["both55_2414", "disp_acc"])
def test_a_mode_that_is_stored_twice_counts_once(name):
    table = read(FILES / f"{name}.uff")
    assert (list(values(table)), len(table)) == ([6.6, 41.45], 14)
    assert "counts once" in table.remarks[0]


@pytest.mark.parametrize(
    ("datasets", "numbers", "frequencies"),
    [
        ([mode(0, 41), mode(0, 6)], [1, 2], [6, 41]),
        ([mode(1, 6), mode(1, 41)], [1, 2], [6, 41]),
        ([mode(0, 6), mode(2, 116)], [1, 3], [6, 116]),
        ([mode(1, 6), mode(2, 6), mode(3, 41), mode(4, 41)], [1, 2], [6, 41]),
        ([mode(1, 6), mode(3, 116), mode(4, 6), mode(5, 116)], [1, 3], [6, 116]),
        ([mode(0, 6), mode(0, 6, 0)], [1, 2], [6, 6]),
        ([mode(1, 6), mode(1, 6.01)], [1, 1], [6, 6.01]),
    ],
)
def test_modes_get_their_numbers_however_the_file_counts(tmp_path, datasets, numbers, frequencies):
    table = read(write(tmp_path / "a.uff", *datasets))
    assert (list(table["mode"]), list(table["value"])) == (numbers, frequencies)


def test_two_load_cases_are_not_mixed(tmp_path):
    with pytest.raises(InputError, match=r"mode 1 is at 9 Hz, and in a\.uff at 6 Hz"):
        read(write(tmp_path / "a.uff", mode(1, 6), mode(2, 41), mode(1, 9), mode(2, 50)))


@pytest.mark.parametrize("text", [" 1.00000-100 2.0D0", "1.0000000E-992.0000000E+00", " 1,0E-100  2,0"])
def test_fortrans_forms_of_numbers_are_read(tmp_path, text):
    path = write(tmp_path / "a.uff", (*record(1, 3, stated=2)[:-1], text))
    np.testing.assert_allclose(read(path, OSCILLATOR)["value"], [0, 2], atol=1e-98)


@pytest.mark.parametrize("name", ["tap_uff.txt", "tap.bunv"])
def test_a_universal_file_is_known_by_its_content(name):
    table = read(FILES / name, OSCILLATOR)
    assert (len(table), set(table["quantity"]), table["t"][-1]) == (20, {"acceleration"}, 0.019)
    assert table["value"][1] == pytest.approx(0.94821, rel=1e-5)


def test_two_sensors_are_not_merged_into_one(tmp_path):
    with pytest.raises(InputError, match=r"'node 1' and 'node 2' both.*Which one.*columns\.node 2=ignore"):
        read(FILES / "two_sensors.uff", OSCILLATOR)
    for columns in ({"node 2": "ignore"}, {"node 1": "acceleration", "*": "ignore"}):
        table = read(FILES / "two_sensors.uff", OSCILLATOR, columns=columns)
        assert (len(table), table["value"][0], table.remarks) == (150, 2.00691, ())
    with pytest.raises(InputError, match="'record 1' and 'record 2' both"):
        read(write(tmp_path / "a.uff", record(1, 3), record(1, 3)), OSCILLATOR)


def test_records_that_are_left_out_are_counted(tmp_path):
    table = read(write(tmp_path / "a.uff", record(1, 3), record(1, 4), mode(1, 6)), OSCILLATOR)
    assert len(table) == 3
    assert ("1 records of rotations" in table.remarks[0], "dataset 55 (mode)" in table.remarks[1]) == (True, True)


def turned(kind, angle):
    """System 1 is turned about y, so that at 90° its z is the global x."""
    c, s = np.cos(angle), np.sin(angle)
    if kind == 18:
        return (18, integers(1, 0, 0, 8, 1), "turned", reals(1, 0, 0, 1 + c, 0, -s), reals(1 + s, 0, c))
    rows = [reals(c, 0, -s), reals(0, 1, 0), reals(s, 0, c), reals(1, 0, 0)]
    return (2420, integers(1), "part", integers(1, 0, 8), "turned", *rows)


@pytest.mark.parametrize("kind", [18, 2420])
def test_motion_in_a_nodes_own_axes_is_turned_to_the_global_ones(tmp_path, kind):
    path = write(tmp_path / "a.uff", turned(kind, np.pi / 2), nodes((0, 1, 0)), mode(1, 6))
    table = read_observations(path, BODY)
    assert list(table["direction"][1:]) == ["z", "x", "z"]
    np.testing.assert_allclose(table["value"][1:], SHAPE, rtol=1e-5)
    write(path, turned(kind, 0.5), nodes((0, 1, 0)), mode(1, 6))
    table = read_observations(path, BODY)
    assert len(table) == 3
    assert any("oblique" in remark for remark in table.remarks)
    write(path, turned(kind, 0.5), nodes((0, 1, 0)), mode(1, 6), mode(2, 9, 0))
    second = read_observations(path, BODY).frame.query("mode == 1 and y == 600")
    np.testing.assert_allclose(second["value"], [0.4 * np.sin(0.5), 0.4 * np.cos(0.5)], rtol=1e-4)
    write(path, turned(kind, np.pi), nodes((0, 1, 0)), record(2, 3))
    assert list(read(path, OSCILLATOR)["value"]) == [-1, -2, -3]


def test_vendors_numbers_equal_those_that_pyuff_reads():
    path = reference_file("uff/2411_and_2414.uff")
    sets = pyuff.UFF(str(path)).read_sets()
    modes, table = [one for one in sets if one["type"] == 2414], read_observations(path, BODY)
    assert list(values(table)) == [one["record12_field2"] for one in modes]
    theirs = np.array([np.array(one["data_at_node"])[:, 2] for one in modes])
    np.testing.assert_array_equal(table["value"][table["direction"] == "z"], theirs[:, theirs.any(0)].ravel())
    path = reference_file("uff/binary8byte.uff")
    np.testing.assert_allclose(read(path, OSCILLATOR)["value"], 9.80665 * pyuff.UFF(str(path)).read_sets(0)["data"])
