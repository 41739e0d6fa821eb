import gzip

import numpy as np
import pytest

from zoo import InputError
from zoo.fem.cells import CELLS
from zoo.fem.formats import self_contained

CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
NODES = "*NODE, NSET=all\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CORNERS, 1))
CUBE = NODES + "*ELEMENT, TYPE=C3D8, ELSET=cube\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n*NSET, NSET=base, GENERATE\n1, 4\n"
STEEL = "*MATERIAL, NAME=steel\n*ELASTIC\n2.D5, .25\n*DENSITY\n8.-9\n"
SECTION = "*SOLID SECTION, ELSET=cube, MATERIAL=steel\n"
SOLID = CUBE + STEEL + SECTION
PLATE = NODES + "*ELEMENT, TYPE=S4R, ELSET=plate\n1, 1, 2, 3, 4\n" + STEEL
SHELL = "*SHELL SECTION, ELSET=plate, MATERIAL=steel"


def step(*lines, procedure="*FREQUENCY\n5", parameters=""):
    return "\n".join([f"*STEP{parameters}", procedure, *lines, "*END STEP\n"])


def supports(deck):
    return {(int(deck.mesh.node_labels[node]), int(direction) + 1) for node, direction in deck.supports}


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.lower().replace("\n", "\r\n").replace(", ", " ,\t").encode("utf-8-sig"),
        lambda text: ("** Stahl, 20 °C\n" + text.replace("ELSET=cube, MAT", "ELSET=CUBE,\n MAT")).encode("cp1252"),
        lambda text: text.replace("\n", "\n\n**\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_deck_gives_its_material_and_supports_however_it_is_written(read, saved):
    deck = read(saved(SOLID + "*BOUNDARY\nBASE, 3\n" + step("*BOUNDARY", "1, XSYMM", "2, 1, 2, 0.")))
    [section] = deck.sections
    assert (deck.theory, section.density, section.elements.tolist()) == ("solid", 8e-9, [0])
    np.testing.assert_allclose(section.elasticity[[0, 0, 3], [0, 1, 3]], [2.4e5, 8e4, 8e4])
    assert supports(deck) == {(1, 3), (2, 3), (3, 3), (4, 3), (1, 1), (2, 1), (2, 2)}


ASSEMBLY = f"""*Part, name=Brick
{CUBE}{SECTION},
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Brick
*End Instance
*Instance, name="B 2", part=Brick
 2., 0., 0.
 1., 0., 0., 1., 0., 1., 90.
*End Instance
*Nset, nset=tips, instance="B 2"
 7, 8
*Nset, nset=both
 tips, A.base, A.5
*Elset, elset=_top_S2, internal, instance=A
 1,
*Surface, type=ELEMENT, name=top
_top_S2, S2
*End Assembly
{STEEL}*Boundary
"B 2".1, PINNED
"""


def test_instances_are_moved_then_turned_and_keep_their_sets(read):
    deck = read(ASSEMBLY)
    mesh = deck.mesh
    np.testing.assert_allclose(mesh.points[8:], [(1 - y, x + 1, z) for x, y, z in CORNERS], atol=1e-12)
    assert {name: rows.tolist() for name, rows in mesh.regions.items()} == {"A.cube": [0], "B 2.cube": [1]}
    assert mesh.boundaries["both"].tolist() == [0, 1, 2, 3, 4, 14, 15]
    assert mesh.boundaries["top"].tolist() == [4, 5, 6, 7]
    assert (mesh.element_labels.tolist(), deck.supports.tolist()) == (["A.1", "B 2.1"], [[8, 0], [8, 1], [8, 2]])


def test_an_orientation_turns_with_its_instance(read):
    section = "*Orientation, name=grain\n1, 0, 0, 0, 1, 0\n" + SECTION.replace("\n", ", orientation=grain\n")
    wood = "*Elastic, type=ENGINEERING CONSTANTS\n10, 2, 1, 0, 0, 0, 0.7, 0.6\n0.5"
    first, second = read(ASSEMBLY.replace(SECTION, section).replace("*ELASTIC\n2.D5, .25", wood)).sections
    np.testing.assert_allclose(first.elasticity, np.diag([10, 2, 1, 0.5, 0.6, 0.7]), atol=1e-12)
    np.testing.assert_allclose(second.elasticity, np.diag([2, 10, 1, 0.6, 0.5, 0.7]), atol=1e-12)


def test_a_lamina_lies_in_its_shell(read):
    lamina = PLATE.replace("1, 1, 2, 3, 4", "1, 1, 2, 6, 5").replace(
        "\n2.D5, .25", ", TYPE=LAMINA\n9, 2, 0, .7, .6, .5"
    )
    [section] = read(lamina + SHELL + "\n0.1, 5\n").sections
    np.testing.assert_allclose(section.elasticity, np.diag([9, 2, 2, 0.5, 0.7, 0.6]), atol=1e-12)
    assert section.thickness == 0.1


@pytest.mark.parametrize(
    ("kind", "section", "theory", "thickness"),
    [
        ("CPS4", "", None, []),
        ("S4", "", "shell", []),
        ("CPS4R", "*SOLID SECTION, ELSET=plate, MATERIAL=steel\n0.2\n", "plane-stress", [0.2]),
        ("CPE4", "*SOLID SECTION, ELSET=plate, MATERIAL=steel\n,\n", "plane-strain", [1]),
    ],
)
def test_surface_elements_say_their_theory(read, kind, section, theory, thickness):
    deck = read(PLATE.replace("S4R", kind) + section)
    assert (deck.theory, [one.thickness for one in deck.sections], len(deck.mesh.points)) == (theory, thickness, 4)


def test_surfaces_and_sets_of_elements_give_their_nodes(read):
    faces = "".join(f"*SURFACE, NAME=S{k}\ncube, S{k}\n" for k in range(1, 7))
    mesh = read(CUBE + faces + "*SURFACE, NAME=skin\ncube\n*NSET, NSET=inside, ELSET=cube\n").mesh
    centres = [mesh.points[mesh.boundaries[f"S{k}"]].mean(0).tolist() for k in range(1, 7)]
    assert centres == [[0.5, 0.5, 0], [0.5, 0.5, 1], [0.5, 0, 0.5], [1, 0.5, 0.5], [0.5, 1, 0.5], [0, 0.5, 0.5]]
    assert len(mesh.boundaries["skin"]) == len(mesh.boundaries["inside"]) == 8


def test_nodes_may_be_given_in_other_axes(read):
    text = "*SYSTEM\n1, 0, 0, 1, 1, 0\n*NODE, SYSTEM=C\n1, 2, 90\n2, 1, 0\n*SYSTEM\n*NODE\n3, 5, 5, 5\n"
    points = read(text + "*ELEMENT, TYPE=S3\n1, 1, 2, 3").mesh.points
    np.testing.assert_allclose(points, [[-1, 0, 0], [1, 1, 0], [5, 5, 5]], atol=1e-12)


def test_includes_nest_and_a_copy_holds_them(read, tmp_path):
    (tmp_path / "My parts").mkdir()
    (tmp_path / "My parts/nodes.txt").write_text(NODES.partition("\n")[2])
    (tmp_path / "My parts/cube.inp").write_text(SOLID.replace(NODES, "*NODE, INPUT=nodes.txt\n"))
    deck = read('*Include, input="My parts\\cube.inp"\n*BOUNDARY\n1, 1\n')
    content = self_contained(tmp_path / "part")
    (tmp_path / "My parts").rename(tmp_path / "gone")
    copy = read(content)
    assert copy.mesh.points.tolist() == deck.mesh.points.tolist() == list(map(list, CORNERS))
    assert (supports(copy), copy.sections[0].density) == ({(1, 1)}, 8e-9)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        (step("*BOUNDARY", "2, 2", procedure="*STATIC") + step("*BOUNDARY", "3, 3"), {(1, 1), (2, 2), (3, 3)}),
        (step("*BOUNDARY, OP=NEW", "2, 2", "*BOUNDARY, OP=NEW", "3, 3"), {(2, 2), (3, 3)}),
        (step() + step("*BOUNDARY", "2, 2", "*MODEL CHANGE", procedure="*STATIC"), {(1, 1)}),
        (step("*BOUNDARY", "2, 2", "*CLOAD", "7, 1, 5.", procedure="*STATIC"), {(1, 1), (2, 2)}),
        (step("*CLOAD", "7, 1, 5.", procedure="*STATIC") + step("*BOUNDARY", "2, 11"), {(1, 1)}),
        ("*TRANSFORM, NSET=7, TYPE=C\n0,0,0,0,0,1\n*BOUNDARY\n7, 1, 3\n", {(1, 1), (7, 1), (7, 2), (7, 3)}),
    ],
)
def test_the_supports_are_those_in_force_in_the_frequency_step(read, steps, expected):
    assert supports(read(SOLID + "*BOUNDARY\n1, 1\n" + steps)) == expected


MASS = "*ELEMENT, TYPE=MASS, ELSET=m\n11, 7\n12, 7\n*MASS, ELSET=m\n0.5\n"
SPRING = "*NODE\n9, 0, -3, 0\n*ELEMENT, TYPE=SPRINGA, ELSET=a\n14, 9, 1\n*SPRING, ELSET=a\n\n30.\n"


def test_point_masses_and_springs_to_the_ground_add_up(read):
    grounded = "*ELEMENT, TYPE=SPRING1, ELSET=k\n13, 1\n15, 2\n*SPRING, ELSET=k\n2\n100.\n"
    deck = read(SOLID + MASS + grounded + SPRING + "*BOUNDARY\n9, 1, 3\n")
    assert (deck.masses, deck.springs) == ({6: 1.0}, {(0, 1): 130.0, (1, 1): 100.0})


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    ("name", "corners", "kind"),
    [
        ("C3D", "01223455", "wedge"),
        ("C3D", "00123345", "wedge"),
        ("C3D", "03412552", "wedge"),
        ("C3D", "01223333", "tetra"),
        ("CPS", "0112", "triangle"),
    ],
)
def test_collapsed_elements_become_what_they_are(read, name, corners, kind, quadratic):
    target, source = CELLS[kind], CELLS["hexahedron" if name == "C3D" else "quad"]
    if quadratic:
        target, source = (
            next(one for one in CELLS.values() if one.linear is c and one.order == 2) for c in (target, source)
        )
    places = source.linear.values(source.nodes) @ target.linear.nodes[list(map(int, corners))]
    points, nodes = np.unique(places.round(9) + 0, axis=0, return_inverse=True)
    text = "*NODE\n" + "".join(f"{k}, {', '.join(map(str, point))}\n" for k, point in enumerate(points, 1))
    mesh = read(text + f"*ELEMENT, TYPE={name}{len(nodes)}\n5, {', '.join(map(str, nodes + 1))}").mesh
    [found] = mesh.points[mesh.cells[target.name], : target.dimensions]
    np.testing.assert_allclose(found, target.linear.values(target.nodes) @ found[: len(target.linear.nodes)], atol=1e-9)
    assert np.linalg.det(found.T @ target.slopes(target.nodes[:1])[0]) > 0


def test_an_inverted_element_stays_as_it_is(read):
    assert read(CUBE.replace("1, 2, 3, 4,\n5, 6, 7, 8", "5, 6, 7, 8, 1, 2, 3, 4")).mesh.cells["hexahedron"][0, 0] == 4
    plane = read(NODES + "*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n2, 1, 4, 3\n").mesh
    assert plane.cells["triangle"].tolist() == [[0, 1, 2], [0, 3, 2]]


PULL = step("*CLOAD", "7, 1, 5.", procedure="*STATIC")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SOLID + "*Contact Pair\n", r"line 21: contact \(\*CONTACT PAIR\) is not supported"),
        (SOLID + "*EQUATION\n", "line 21: a constraint between nodes"),
        (SOLID + "*Nonstructural Mass, elset=cube\n", "non-structural mass"),
        (SOLID + "*Hyperelastic\n", r"line 21: the keyword \*HYPERELASTIC"),
        (SOLID + step("*MODEL CHANGE"), "MODEL CHANGE"),
        (SOLID + "*INITIAL CONDITIONS, TYPE=STRESS\n", "TYPE=STRESS"),
        (SOLID + PULL + step(parameters=", PERTURBATION"), r"line 23: a preload before the frequency step \(\*CLOAD"),
        (SOLID + PULL.replace("*STEP", "*STEP, NLGEOM") + step(), "a preload"),
        (SOLID + step("*BOUNDARY", "7, 1, 1, 0.1", procedure="*STATIC"), "a prescribed motion"),
        (SOLID + step("*BOUNDARY", "7, 1", procedure="*BUCKLE") + step(), "a support in a perturbation step"),
        (
            SOLID + "*TRANSFORM, NSET=base\n1, 1, 0, -1, 1, 0\n*BOUNDARY\n2, 1\n",
            "line 21: a support in the transformed",
        ),
        (SOLID + SPRING, "a spring between two nodes that both move"),
        (SOLID + SPRING.replace("9, 0,", "9, 1,"), "does not lie along x, y or z"),
        (SOLID + "*NODE\n9, 5, 5, 5\n" + MASS.replace("12, 7", "12, 9"), r"a point mass off the body \(node 9\)"),
        (SOLID + MASS.partition("*MASS")[0], "MASS element 11 is given no value"),
        (SOLID.replace(".25\n", ".25, 20\n1.9e5, .25, 100\n"), "line 16: a property that depends on the temperature"),
        (SOLID.replace(".25", ".5"), "not those of a stable material"),
        (SOLID + "*ELEMENT, TYPE=B31\n2, 1, 7\n", r"a beam \(element type B31\)"),
        (SOLID + "*ELEMENT, TYPE=CAX4\n", "axisymmetric"),
        (SOLID + "*ELEMENT, TYPE=T3D2, ELSET=cube\n2, 1, 7\n", r"a truss \(element 2\)"),
        (SOLID + "*ELEMENT, TYPE=S4, ELSET=plate\n2, 1, 2, 3, 4\n" + SHELL + "\n1.\n", "a mix of solids with shells"),
        (CUBE.replace("5, 6, 7, 8", "5, 5, 5, 5"), "element 1 is collapsed to a pyramid"),
        (PLATE + SHELL + ", OFFSET=SPOS\n1.\n", "OFFSET"),
        (PLATE + SHELL + ", COMPOSITE\n", r"the parameter COMPOSITE of \*SHELL SECTION"),
        (PLATE + SHELL + "\n0.\n", "thickness needs to be positive"),
        (SOLID + "*BOUNDARY\nbases, 1\n", "line 22: unknown node set 'bases'. Did you mean 'base'"),
        (SOLID + "*BOUNDARY\n99, 1\n", "node 99 is not defined"),
        (CUBE + SECTION, "unknown material 'steel'"),
        (CUBE.replace("7, 8", "7, 80"), "element 1 uses node 80, which is not defined"),
        (CUBE.replace("7, 8", "7"), "line 12: element 1 does not have the 8 nodes"),
        (CUBE.replace("2, 1, 0, 0", "2, 1, O, 0"), "line 3: 'O' is not a number"),
        (CUBE + "*NODE\n1, 9, 9, 9\n", "node 1 is defined twice"),
        (CUBE + CUBE, "element 1 is defined twice"),
        (SOLID + "*STEP\n*FREQUENCY\n", "cut short"),
        (ASSEMBLY.partition("*End Assembly")[0], "cut short"),
        (gzip.compress(SOLID.encode())[:60], "gzip file that is damaged"),
        ("*INCLUDE, INPUT=part\n", "includes itself"),
        ("*INCLUDE, INPUT=mesh.inp\n", "'mesh.inp' does not exist"),
        (NODES, "holds no elements"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_rightly_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
