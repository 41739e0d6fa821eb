"""The columns z, direction and dof, and frequencies without mode numbers."""

import numpy as np
import pandas as pd
import pytest

from helpers import reference_file
from zoo import InputError
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.data.schema import Quantity, Schema
from zoo.data.text import read_csv, write_csv
from zoo_models.beam.cards import MODAL
from zoo_models.copula.cards import COPULA
from zoo_models.gp.cards import EMULATOR

BODY = Schema(
    (
        Quantity("frequency", "Hz", (), "", positive=True, optional=("mode",)),
        Quantity("mode_shape", None, ("mode", "x", "y", "z", "direction"), "", optional=("dof",)),
    )
)


def read(tmp_path, content, schema=BODY, **layout):
    (path := tmp_path / "data.txt").write_text(content, encoding="utf-8")
    return read_observations(path, schema, Layout(**layout))


def test_a_shape_in_space_has_lengths_and_plain_directions_and_survives_a_run_folder(tmp_path):
    lines = [f"1,50,0,0,{z},{direction},1" for z, direction in enumerate(["+Y", "-z", "X-", "− x"])]
    table = read(tmp_path, "\n".join(["mode,frequency,x,y,Z (mm),Direction,mode shape", *lines]))
    assert table["direction"].tolist() == ["", "y", "-z", "-x", "-x"]
    np.testing.assert_array_equal(table["z"], [np.nan, 0, 0.001, 0.002, 0.003])
    assert table.label(2) == "mode_shape, mode 1, x = 0, y = 0, z = 0.001, along -z"
    write_csv(table.compact(), tmp_path / "data.csv")
    pd.testing.assert_frame_equal(read_observations(read_csv(tmp_path / "data.csv"), BODY).frame, table.frame)


@pytest.mark.parametrize(("cells", "message"), [("up,1", "'up' is not one of"), (",1", "an axis"), ("x,0", "dof 0")])
def test_a_bad_direction_or_degree_of_freedom_is_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=f"row 2: .*{message}"):
        read(tmp_path, f"x,y,z,direction,dof,mode 1\n0,0,0,{cells},1\n")


def test_other_models_keep_z_and_direction_as_names_of_their_users(tmp_path):
    assert read(tmp_path, "x,z,direction\n0,1,2\n", COPULA.schema)["quantity"].tolist() == ["z", "direction"]
    runs = read(tmp_path, "z,direction,dof,value\n1,30,0.5,3\n", EMULATOR.schema).compact()
    write_csv(runs, tmp_path / "data.csv")
    assert read_csv(tmp_path / "data.csv").loc[0, ["z", "direction", "dof"]].tolist() == [1, 30, 0.5]


def test_a_list_of_frequencies_is_read_where_they_need_no_numbers(tmp_path):
    table = read(tmp_path, "# block 3\n109.076\n136.503\n", unit="kHz")
    assert (table["value"].tolist(), np.isnan(table["mode"]).all()) == ([109076, 136503], True)
    with pytest.raises(InputError, match="needs a number in the column 'mode'"):
        read(tmp_path, "109.076\n136.503\n", MODAL.schema)


def test_a_weight_of_zero_leaves_its_row_out_and_says_so(tmp_path):
    table = read(tmp_path, "f (kHz) weight\n1 1\n2 0\n3 1\n")
    assert (table["value"].tolist(), "weight 0" in table.remarks[0]) == ([1000, 3000], True)
    with pytest.raises(InputError, match="Give a sigma"):
        read(tmp_path, "f (kHz) weight\n1 1\n2 0.5\n")


def test_the_public_lists_of_resonances_load_unedited():
    block = read_observations(reference_file("resonance/Mn3Ge_2001B_in.txt"), BODY)["value"]
    piece = read_observations(reference_file("resonance/RT_exp_data_for_fit.dat"), BODY)["value"]
    assert (len(block), block[0], len(piece), piece[0]) == (84, 863290.26, 40, 753200)
