from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import skfem

import zoo
from helpers import reference_file
from zoo import InputError
from zoo.fem.elements.scalar import LinearElements
from zoo.fem.triangles import plate_with_hole, read_triangles
from zoo_models.statfem.cards import AntiplaneSettings


def test_a_membranes_frequency_converges_at_second_order():
    errors = []
    for level in (2, 3, 4):
        elements = LinearElements(skfem.MeshTri.init_symmetric().refined(level))
        free = elements.nodes[:, 0] > 0
        gradient = elements.gradient.toarray()[:, free]
        errors.append(
            abs(scipy.linalg.eigvalsh(gradient.T @ gradient, np.diag(elements.lumped[free]))[0] - np.pi**2 / 4)
        )
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)


@pytest.mark.parametrize(("width", "height", "radius", "size"), [(2, 2, 0.2, 0.133), (3, 1, 0.3, 0.05), (1, 2, 0, 0.4)])
def test_the_plate_has_its_area_and_boundaries_and_probes_a_plane_exactly(width, height, radius, size):
    mesh = plate_with_hole(width, height, radius, size)
    elements = LinearElements(mesh)
    assert width * height - elements.lumped.sum() == pytest.approx(np.pi * radius**2, rel=0.05, abs=1e-12)
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.boundary_facets())
    np.testing.assert_allclose(elements.probe(np.array([0.1, 0.3])) @ (elements.nodes @ [2, -5]), [-1.3, 2, -5])
    assert elements.probe(np.array([width, height]) / 2 if radius else np.array([-0.01, 1])) is None


@pytest.mark.parametrize(
    ("name", "boundaries"),
    [
        ("square", {"left", "right", "top"}),
        ("annulus", {"inter", "exter"}),
        ("insulated-2.2", {"convection"}),
        ("insulated-4.1", {"convection"}),
        ("mixedtriquad", {"boundary"}),
        ("quadratic_tri", set()),
    ],
)
def test_other_peoples_gmsh_files_give_their_named_boundaries(name, boundaries):
    mesh = read_triangles(reference_file(f"meshes/{name}.msh"))
    assert set(mesh.boundaries) == boundaries
    assert all(set(facets) <= set(mesh.boundary_facets()) for facets in mesh.boundaries.values())
    assert LinearElements(mesh).lumped.min() > 0


@pytest.mark.parametrize("content", ["", "solid cube\n", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n1 0 0"])
def test_a_file_that_is_no_mesh_is_refused(tmp_path, content):
    (tmp_path / "plate.msh").write_text(content)
    with pytest.raises(InputError, match=r"plate\.msh"):
        read_triangles(tmp_path / "plate.msh")


def test_a_reversed_curve_stays_in_its_boundary(tmp_path):
    """One triangle in version 4.1, as Gmsh writes Physical Curve("wall") = {1, -2}."""
    sections = {
        "MeshFormat": "4.1 0 8",
        "PhysicalNames": '2|1 2 "wall"|2 1 "plate"',
        "Entities": "0 2 1 0|1 0 0 0 1 0 0 1 2 0|2 0 0 0 0 1 0 1 -2 0|1 0 0 0 1 1 0 1 1 0",
        "Nodes": "1 3 1 3|2 1 0 3|1|2|3|0 0 0|1 0 0|0 1 0",
        "Elements": "3 3 1 3|1 1 1 1|1 1 2|1 2 1 1|2 1 3|2 1 2 1|3 1 2 3",
    }
    text = "".join(f"${name}|{lines}|$End{name}|" for name, lines in sections.items())
    (tmp_path / "a.msh").write_text(text.replace("|", "\n"))
    mesh = read_triangles(tmp_path / "a.msh")
    assert mesh.facets.T[mesh.boundaries["wall"]].tolist() == [[0, 1], [0, 2]]


FILES = Path(__file__).with_name("files")


def lengths(mesh):
    edges = np.linalg.norm(np.diff(mesh.p[:, mesh.facets], axis=1), axis=0)[0]
    return {name: pytest.approx(edges[facets].sum()) for name, facets in mesh.boundaries.items()}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("reversed.msh", {"left": 4, "right": 2, "outer": 4}),
        ("unnamed.msh", {"1": 2, "2": 2}),
        ("saveall41.msh", {"left": 2, "right": 2}),
        ("saveall22.msh", {}),
        ("plate.inp", {"left": 2, "right": 2, "Line2": 2, "Line4": 2}),
    ],
)
def test_a_square_keeps_its_boundaries_however_it_was_saved(name, expected):
    mesh = read_triangles(FILES / name)
    assert (mesh.nvertices, mesh.nelements) == (30, 42)
    assert lengths(mesh) == expected


def test_statfem_takes_numbered_groups_and_says_where_groups_were_lost():
    rows = pd.DataFrame({"quantity": "displacement", "t": [0.004, 0.006], "x": 1, "y": 1, "value": 1e-4, "sigma": 1e-5})

    def field(name, **settings):
        settings |= {"mesh": str(FILES / name), "sigma_f": 1000, "time_step": 1e-3}
        return zoo.run("statfem-antiplane", rows, inference="filter", settings=settings).field

    pd.testing.assert_frame_equal(field("unnamed.msh", fixed=1, loaded=2), field("plate.inp"), rtol=1e-6)
    with pytest.raises(InputError, match=r"Mesh\.SaveAll"):
        field("saveall22.msh")


SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n"


def test_lines_give_their_own_edges_and_a_node_set_all_outer_ones_between_its_nodes(tmp_path):
    sets = "*ELEMENT,TYPE=T3D2,ELSET=sides\n2,1,4\n3,2,3\n*NSET,NSET=corner\n1,2,3\n"
    (tmp_path / "a.inp").write_text(SQUARE + sets)
    assert lengths(read_triangles(tmp_path / "a.inp")) == {"sides": 2, "corner": 2}


def test_a_run_keeps_the_files_that_its_mesh_includes(tmp_path):
    (tmp_path / "main.inp").write_text("*INCLUDE, INPUT=plate.inp\n")
    (tmp_path / "plate.inp").write_bytes((FILES / "plate.inp").read_bytes())
    (tmp_path / "copy.inp").write_bytes(AntiplaneSettings(mesh=str(tmp_path / "main.inp")).file_content("mesh"))
    (tmp_path / "plate.inp").unlink()
    assert read_triangles(tmp_path / "copy.inp").nelements == 42


@pytest.mark.parametrize(
    "name", ["square", "annulus", "insulated-2.2", "insulated-4.1", "mixedtriquad", "quadratic_tri"]
)
def test_nodes_keep_the_order_of_the_file_on_which_stored_runs_rely(name):
    path = reference_file(f"meshes/{name}.msh")
    source = meshio.gmsh.read(path)
    corners = [one.data[:, : 4 if "quad" in one.type else 3].ravel() for one in source.cells if one.dim == 2]
    np.testing.assert_array_equal(read_triangles(path).p.T, source.points[np.unique(np.concatenate(corners)), :2])
