"""The exports of programs for digital image correlation."""

import numpy as np
import pandas as pd
import pytest

from helpers import reference_file
from zoo.data.layout import Layout
from zoo.data.reader import read_observations
from zoo.errors import InputError
from zoo_models.structure.static.cards import STATIC

VIC = ' "X",  "Y",  "Z",  "U",  "V",  "W",  "exx",  "sigma",  "x",  "y",  "u",  "v"'
EXPORTS = {
    "VIC-3D": f"{VIC}\n7,8,9,5,5,5,0,-1,62,289,0,0\n1.5,2,3,0.1,-0.2,0.3,1e-4,0.01,69,289,4,5\n",
    "VIC-3D, saved by a spreadsheet": ",".join('" ""' + name + '"""' for name in [*"XYZUVW", "sigma"])
    + "\n1.5,2,3,0.1,-0.2,0.3,0.01\n",
    "MatchID": (
        "Coordinates.Image X [Pixel],coor.X [mm],coor.Y [mm],coor.Z [mm],disp.Horizontal Displacement U [mm],"
        "disp.Vertical Displacement V [mm],disp.Out-Of-Plane: W [mm],strain.Strain-global frame: Exx [ ]\n"
        "1196,1.5E+000,2,3,1.0E-001,-0.2,0.3,1E-004\n1211,4,5,6,NaN,NaN,NaN,NaN\n"
    ),
    "DaVis": (
        "x [mm];y [mm];z [mm];X-displacement [mm];Y-displacement [mm];Z-displacement [mm];Exx [S];Angle [°]\n"
        "4;5;6;0;0;0;0;0\n1,5;2;3;0,1;-0,2;0,3;0,001;45\n"
    ),
}
EXPORTS["MatchID, with tabs"] = EXPORTS["MatchID"].replace(",", "\t")


def read(path, text=None, **layout):
    if text:
        path.write_text(text, encoding="cp1252")
    return read_observations(path, STATIC.schema, Layout(**layout))


@pytest.mark.parametrize("program", EXPORTS)
def test_only_the_displacements_of_good_points_are_read(program, tmp_path):
    table = read(tmp_path / "export.csv", EXPORTS[program])
    assert list(table["quantity"]) == ["displacement_x", "displacement_y", "displacement_z"]
    assert table["value"] == pytest.approx([1e-4, -2e-4, 3e-4])
    assert [table[axis][0] for axis in "xyz"] == pytest.approx([0.0015, 0.002, 0.003])
    assert np.isnan(table["sigma"]).all()


def test_vics_unit_can_be_set(tmp_path):
    table = read(tmp_path / "export.csv", EXPORTS["VIC-3D"], unit="in")
    assert (table["x"][0], table["value"][0]) == pytest.approx((1.5 * 0.0254, 0.1 * 0.0254))


def test_an_export_without_a_good_point_is_refused(tmp_path):
    with pytest.raises(InputError, match="every point of this VIC-3D export has failed"):
        read(tmp_path / "export.csv", f"{VIC}\n0,0,0,0,0,0,0,-1,62,289,0,0\n")


def test_a_users_own_table_keeps_its_sigma_and_its_points_at_rest(tmp_path):
    text = "x (mm),y (mm),x-displacement (mm),y-displacement (mm),sigma (mm)\n0,0,0,0,0.01\n1,0,0.5,0,0.01\n"
    assert read(tmp_path / "own.csv", text)["sigma"] == pytest.approx([1e-5] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("dic-exports/def_final_vic3d.csv", [0, 1, 3, 4]),
        ("dic-exports/matchid2024_Image_0007_0.tiff.csv", [2, 3, 5, 6]),
        ("dic-exports/davis_B0010.csv", [0, 1, 3, 4]),
        ("dic-steel/20231116_displacements_raw.csv", [0, 1, 2, 3]),
    ],
)
def test_real_files_are_read_as_pandas_reads_them(name, columns):
    frame = pd.read_csv(path := reference_file(name), sep=";" if "davis" in name else ",", encoding="latin-1")
    expected = (frame[frame.iloc[:, 19] >= 0] if "vic3d" in name else frame).iloc[:, columns].dropna().to_numpy() / 1000
    table = read(path)
    along, across = (table.take(table["quantity"] == f"displacement_{axis}") for axis in "xy")
    assert np.allclose(np.column_stack([along["x"], along["y"], along["value"], across["value"]]), expected, atol=1e-15)
