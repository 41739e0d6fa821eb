import numpy as np
import pytest

from zoo import InputError
from zoo.fem.formats import self_contained

GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,1.\n"
STEEL = "MAT1,3,2.+5,,.25,8.-9\n"
SOLID = GRIDS + "CTETRA,10,2,1,2,3,4\nPSOLID,2,3\n" + STEEL
PLATE = GRIDS + "CTRIA3,10,2,1,2,3\nPSHELL,2,3,.1,3,,3\n" + STEEL


def deck(bulk, control=""):
    return f"SOL 103\nCEND\nTITLE = MODES,\n{control}\nBEGIN BULK\n{bulk}ENDDATA\nanything\n"


def supports(found):
    return {(int(found.mesh.node_labels[node]), int(direction) + 1) for node, direction in found.supports}


def fixed(width, *fields):
    return fields[0].ljust(8) + "".join(field.rjust(width) for field in fields[1:]) + "\n"


@pytest.mark.parametrize(
    "material",
    [
        STEEL,
        fixed(8, "MAT1", "3", "200000.0", "80000.00", "", "8.0000-9", "", "", "", "+M") + fixed(8, "+M", "250."),
        fixed(16, "MAT1*", "3", "", "8.0D+04", "0.25") + "$ a comment\n" + fixed(16, "*", "8.0E-9"),
        "mat1*,3,2.e5,8.e4,.25,+\n*,8.e-9 $ steel\n",
        "MAT1\t3\t2.+5\t\t.25\t8.-9\r\n",
    ],
)
def test_small_large_and_free_fields_give_the_same_material(read, material):
    [section] = read(deck(SOLID.replace(STEEL, material))).sections
    np.testing.assert_allclose(section.elasticity[[0, 0, 3], [0, 1, 3]], [2.4e5, 8e4, 8e4])
    assert (section.name, section.density) == ("2", 8e-9)


SETS = "SPC1,1,12,1,THRU,2\nSPC,2,3,3,0.,4,1\nSPC1,3,3,\n,4\nSPCADD,9,1,3\n"


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        ("", set()),
        ("SPC = 2\nSUBCASE 1\nMETHOD = 1\nDISP(PLOT) = ALL", {(3, 3), (4, 1)}),
        (
            "SPC=2\nSET 5 = 1,\n2\nSUBCASE 1\nSPC=3\nLOAD=1\nSUBCASE 2\nMETH=1\nSPC=9",
            {(1, 1), (1, 2), (2, 1), (2, 2), (4, 3)},
        ),
    ],
)
def test_the_case_control_selects_the_supports(read, control, expected):
    found = read(deck(SOLID + SETS, control))
    assert supports(found) == expected
    assert found.mesh.boundaries["SPC 1"].tolist() == [0, 1]
    assert bool(found.remarks) == (not expected)


def test_permanent_constraints_hold_without_a_case_control(read):
    found = read(PLATE.replace("1.,0.,0.", "1.,0.,0.,,15") + "GRDSET,,,,,,,6\n")
    assert (found.theory, found.sections[0].thickness) == ("shell", 0.1)
    assert supports(found) == {(1, 6), (2, 1), (2, 5), (3, 6)}


def test_coordinate_systems_rest_on_one_another_and_on_grid_points(read):
    systems = "CORD2C,2,1,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nCORD2R,1,,5.,0.,0.,5.,0.,1.\n,5.,1.,0.\nCORD1S,3,1,5,6\n"
    grids = "GRID,1\nGRID,2,1,1.,2.,3.\nGRID,3,2,2.,90.,1.\nGRID,4,3,2.,90.,90.\nGRID,5,,1.\nGRID,6,,0.,1.\n"
    points = read(grids + systems + "CTETRA,1,1,1,2,3,4\n").mesh.points
    np.testing.assert_allclose(points, [[0, 0, 0], [3, 1, 3], [3, 0, 1], [0, 0, 2]], atol=1e-12)


def test_masses_and_springs_are_read_and_wtmass_scales_all_mass(read):
    springs = "CELAS2,21,100.,1,3\nCELAS1,22,5,9,1,1,3\nPELAS,5,20.\nGRID,9,,7.,7.,7.,,123456\n"
    bush = "CBUSH,23,6,2,,,,,0\nPBUSH,6,K,1.,,3.,4.\n,,B,1.\n"
    found = read(deck(SOLID + springs + bush + "CONM2,20,4,,2.\n", "PARAM,WTMASS,.5"))
    assert (found.masses, found.sections[0].density) == ({3: 1.0}, 4e-9)
    assert found.springs == {(0, 2): 120.0, (1, 0): 1.0, (1, 2): 3.0}


@pytest.mark.parametrize(
    "material",
    ["MAT9,3,10.,,,,,,2.\n,,,,,1.,,,\n,.7,,,.5,,.6,8.\n", "MAT11,3,10.,2.,1.,0.,0.,0.,.7\n,.6,.5,8.\n"],
)
def test_an_anisotropic_solid_takes_the_axes_of_its_property(read, material):
    turned = "PSOLID,2,3,1\nCORD2R,1,,0.,0.,0.,0.,0.,1.\n,0.,1.,0.\n"
    [section] = read(SOLID.replace(STEEL, material).replace("PSOLID,2,3\n", turned)).sections
    np.testing.assert_allclose(section.elasticity, np.diag([2, 10, 1, 0.6, 0.5, 0.7]), atol=1e-12)
    assert section.density == 8


@pytest.mark.parametrize(
    ("element", "moduli"), [("1,2,3", [9, 2]), ("3,1,2", [2, 9]), ("1,2,3,90.", [2, 9]), ("3,1,2,0", [9, 2])]
)
def test_an_orthotropic_shell_follows_its_first_side_an_angle_or_a_system(read, element, moduli):
    [section] = read(PLATE.replace(STEEL, "MAT8,3,9.,2.,0.,.7,.6,.5\n").replace("2,1,2,3", f"2,{element}")).sections
    np.testing.assert_allclose(np.diag(section.elasticity)[:2], moduli)


def test_an_include_may_span_lines_and_a_copy_holds_it(read, tmp_path):
    (tmp_path / "Bulk data.dat").write_text(SOLID + SETS)
    assert read(deck("include 'Bulk d\n   ata.dat'\n", "SPC=2")).mesh.element_labels.tolist() == [10]
    content = self_contained(tmp_path / "part")
    (tmp_path / "Bulk data.dat").unlink()
    assert supports(read(content)) == {(3, 3), (4, 1)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOLID + "RBE2,5,1,123,2\n", r"line 8: a rigid or interpolating element \(RBE2\) is not supported"),
        (SOLID + "CBAR,5,7,1,2,0.,0.,1.\nPBAR,7,3,1.\n", r"a beam or rod \(PBAR\)"),
        (SOLID + "CBAR,5,7,1,2,0.,0.,1.\n", "the property 7 of CBAR is not defined"),
        (SOLID + "CTRIA3,5,7,1,2,3\nPSHELL,7,3,.1,3\n", "a mix of solids with shells"),
        (SOLID + "CMASS2,5,1.,1,1\n", "the card CMASS2"),
        (SOLID + "PARAM,CK1,2.\n", "PARAM CK1"),
        (SOLID + "CONM2,5,1,,1.,.1\n", "offset or rotary inertia"),
        (SOLID + "CELAS2,5,1.,1,1,2,1\n", "two nodes that both move"),
        (SOLID + "=,*1,=\n", "replicated"),
        (SOLID.replace("2.+5,,", "2.+5,7.+4,"), "disagree by more than 1%"),
        (SOLID.replace("2.+5,,.25", "2.+5,,"), "two of E, G and NU"),
        (SOLID.replace("3,4\n", "3,4,1\n"), "some of its mid-side nodes"),
        (SOLID.replace("GRID,4,,", "GRID,4,8,"), "coordinate system 8 is not defined"),
        (SOLID.replace("0.,1.,0.", "0.,1.,0.,1,2") + "CORD2C,1,,,,,,,1.\n,1.\n", "transformed axes of node 3"),
        (SOLID.replace("8.-9", "8.-9,,,,+A\n+B,1."), "does not follow its card"),
        (PLATE.replace("1,2,3", "1,2,3,,.05"), r"a shell with an offset \(CTRIA3 10\)"),
        (PLATE.replace("1,2,3", "1,2,3\n,,,.1,.2,.1"), "varying thickness"),
        (PLATE.replace(".1,3,,3", ".1,3,,3,,.2"), "non-structural mass"),
        (PLATE.replace(".1,3,,3", ".1"), "one material for stretching, bending and shear"),
        (deck(SOLID, "STATSUB(PRELOAD) = 1"), "line 4: a preload"),
        (deck(SOLID, "K2GG = KAAX"), "the command K2GG"),
        (deck(SOLID, "SPC = 4"), "set of supports 4 is not defined"),
        (deck(SOLID).partition("PSOLID")[0], "cut short"),
    ],
    ids=lambda value: value[-30:],
)
def test_what_cannot_be_read_rightly_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
