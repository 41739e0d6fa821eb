"""Every format and cell type, in files of an independent writer."""

import contextlib

import numpy as np
import pytest

from zoo import InputError
from zoo.fem.cells import CELLS
from zoo.fem.formats import read_deck

# The dimension, whether the base has quadrilaterals, the order, and whether faces go without a node.
KINDS = {
    "triangle": (2, False, 1, 0),
    "triangle6": (2, False, 2, 0),
    "quad": (2, True, 1, 0),
    "quad8": (2, True, 2, 1),
    "quad9": (2, True, 2, 0),
    "tetra": (3, None, 1, 0),
    "tetra10": (3, None, 2, 0),
    "wedge": (3, False, 1, 0),
    "wedge15": (3, False, 2, 1),
    "wedge18": (3, False, 2, 0),
    "hexahedron": (3, True, 1, 0),
    "hexahedron20": (3, True, 2, 1),
    "hexahedron27": (3, True, 2, 0),
}
FORMS = {
    "2.2.msh": {"MshFileVersion": 2.2},
    "2.2-binary.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "2.2-parametric.msh": {"MshFileVersion": 2.2, "SaveParametric": 1},
    "2.2-parametric-binary.msh": {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1},
    "4.0.msh": {"MshFileVersion": 4.0},
    "4.1.msh": {},
    "4.1-binary.msh": {"Binary": 1},
    "4.1-all-parametric.msh": {"SaveAll": 1, "SaveParametric": 1},
    "4.1-all-parametric-binary.msh": {"SaveAll": 1, "SaveParametric": 1, "Binary": 1},
    "deck.inp": {},
    "groups-of-nodes.inp": {"SaveGroupsOfNodes": 1},
    "free.bdf": {"BdfFieldFormat": 0, "SaveElementTagType": 2},
    "small.bdf": {"BdfFieldFormat": 1, "SaveElementTagType": 2},
    "large.bdf": {"BdfFieldFormat": 2, "SaveElementTagType": 2},
    "universal.unv": {},
    "text.vtk": {},
    "binary.vtk": {"Binary": 1},
}


def block(gmsh, kind):
    """2 × 1 (× 3), with the groups 7, "body", and 8, "wall", at x = 0."""
    dimension, quadrilaterals, order, incomplete = KINDS[kind]
    occ, mesh = gmsh.model.occ, gmsh.model.mesh
    base = occ.addRectangle(0, 0, 0, 2, 1)
    if dimension == 3:
        occ.extrude([(2, base)], 0, 0, 3, [2], recombine=quadrilaterals is not None)
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        mesh.setTransfiniteCurve(curve, 3)
    mesh.setTransfiniteSurface(base)
    if quadrilaterals:
        mesh.setRecombine(2, base)
    [(_, wall)] = gmsh.model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 9, 9, dimension - 1)
    gmsh.model.addPhysicalGroup(dimension, [1], 7, "body")
    gmsh.model.addPhysicalGroup(dimension - 1, [wall], 8, "wall")
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    mesh.generate(dimension)
    mesh.setOrder(order)


def written(gmsh, path):
    options = FORMS.get(path.name, {})
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    for name, value in before.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_every_node_lies_where_its_cell_expects_it_and_groups_survive(gmsh, tmp_path, kind):
    block(gmsh, kind)
    cell = CELLS[kind.replace("18", "15")]
    for form in FORMS:
        if kind == "wedge18" and form.endswith("inp"):  # Abaqus has no such type, and Gmsh calls it C3D6
            with pytest.raises(InputError, match="does not have the 6 nodes"):
                read_deck(written(gmsh, tmp_path / form))
            continue
        mesh = read_deck(written(gmsh, tmp_path / form)).mesh
        assert list(mesh.cells) == [cell.name], form
        nodes = mesh.points[mesh.cells[cell.name]]
        corners = nodes[:, : len(cell.linear.nodes)]
        np.testing.assert_allclose(nodes, cell.linear.values(cell.nodes) @ corners, atol=1e-5, err_msg=form)
        local, weights = cell.rule(2)
        jacobians = np.linalg.det(np.einsum("enx,pnl->epxl", nodes[..., : cell.dimensions], cell.slopes(local)))
        assert jacobians.min() > 0, form
        assert (jacobians @ weights).sum() == pytest.approx(2 if cell.dimensions == 2 else 6, rel=1e-5), form
        assert np.unique(mesh.cells[cell.name]).tolist() == list(range(len(mesh.points))), form

        body, wall = ("7", "8") if form.endswith(("bdf", "vtk")) else ("body", "wall")
        assert mesh.regions[body].tolist() == list(range(mesh.elements)), form
        on_wall = mesh.points[:, 0] < 1e-9
        if form.endswith("bdf") and cell.dimensions == 2:  # a CBAR has no middle node
            on_wall &= np.isin(np.arange(len(on_wall)), mesh.cells[cell.name][:, : len(cell.linear.nodes)])
        assert mesh.boundaries[wall].tolist() == np.flatnonzero(on_wall).tolist(), form


@pytest.mark.parametrize("form", ["2.2.msh", "2.2-binary.msh", "4.1.msh"])
def test_an_element_in_two_groups_counts_once_and_numbers_count_apart_in_each_dimension(gmsh, tmp_path, form):
    block(gmsh, "hexahedron")
    gmsh.model.addPhysicalGroup(3, [1], 1)
    gmsh.model.addPhysicalGroup(2, [1], 1)
    gmsh.model.addPhysicalGroup(1, [-1], 1)
    mesh = read_deck(written(gmsh, tmp_path / form)).mesh
    assert mesh.elements == len(mesh.regions["1"]) == len(mesh.regions["body"]) == 8
    assert {name: len(nodes) for name, nodes in mesh.boundaries.items()} == {"wall": 9, "1": 9, "1 (curves)": 3}


def test_a_partitioned_mesh_keeps_its_groups(gmsh, tmp_path):
    block(gmsh, "tetra")
    gmsh.model.mesh.partition(2)
    mesh = read_deck(written(gmsh, tmp_path / "4.1.msh")).mesh
    assert (len(mesh.regions["body"]), len(mesh.boundaries["wall"]), len(mesh.boundaries)) == (48, 9, 1)


@pytest.mark.parametrize("kind", ["triangle6", "quad9"])
def test_a_surface_that_was_drawn_clockwise_faces_up(gmsh, tmp_path, kind):
    block(gmsh, kind)
    gmsh.model.mesh.reverse()
    mesh, cell = read_deck(written(gmsh, tmp_path / "4.1.msh")).mesh, CELLS[kind]
    nodes = mesh.points[mesh.cells[kind], :2]
    assert np.linalg.det(nodes[:, 1:3] - nodes[:, :1]).min() > 0
    np.testing.assert_allclose(nodes, cell.linear.values(cell.nodes) @ nodes[:, : len(cell.linear.nodes)], atol=1e-9)


@pytest.mark.parametrize("form", ["4.1.msh", "deck.inp", "small.bdf", "universal.unv", "text.vtk"])
def test_a_fin_on_a_solid_is_refused(gmsh, tmp_path, form):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.addRectangle(1, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
    gmsh.model.mesh.generate(3)
    with pytest.raises(InputError, match="a mix of solids with shells"):
        read_deck(written(gmsh, tmp_path / form))


def test_cubic_elements_are_refused(gmsh, tmp_path):
    block(gmsh, "triangle")
    gmsh.model.mesh.setOrder(3)
    with pytest.raises(InputError, match="third or higher order"):
        read_deck(written(gmsh, tmp_path / "4.1.msh"))


@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_raises_nothing_but_an_input_error(gmsh, tmp_path, read, form):
    block(gmsh, "wedge15")
    content, rng = written(gmsh, tmp_path / form).read_bytes(), np.random.default_rng(0)
    for place in rng.integers(len(content), size=15):
        changed = content[:place] + rng.choice([b"9", b"-", b"x", b"\n", b"\xff", b""]) + content[place + 1 :]
        for damaged in (content[:place], changed):
            with contextlib.suppress(InputError):
                assert read(damaged).mesh.elements
    if form.endswith(("msh", "vtk", "unv")):  # the others have no mark at their end
        with pytest.raises(InputError, match="cut short"):
            read(content[: len(content) // 2])
