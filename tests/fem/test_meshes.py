import numpy as np
import pytest
import scipy.linalg
import skfem

from helpers import reference_file
from zoo import InputError
from zoo.fem.elements.scalar import LinearElements
from zoo.fem.meshes import plate_with_hole, read_gmsh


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
    mesh = read_gmsh(reference_file(f"meshes/{name}.msh"))
    assert set(mesh.boundaries) == boundaries
    assert all(set(facets) <= set(mesh.boundary_facets()) for facets in mesh.boundaries.values())
    assert LinearElements(mesh).lumped.min() > 0


@pytest.mark.parametrize("content", ["", "solid cube\n", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n1 0 0"])
def test_a_file_that_is_no_mesh_is_refused(tmp_path, content):
    (tmp_path / "plate.msh").write_text(content)
    with pytest.raises(InputError, match=r"plate\.msh"):
        read_gmsh(tmp_path / "plate.msh")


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
    mesh = read_gmsh(tmp_path / "a.msh")
    assert mesh.facets.T[mesh.boundaries["wall"]].tolist() == [[0, 1], [0, 2]]
