import numpy as np
import pytest

from helpers import reference_file
from zoo import InputError
from zoo.fem.cells import CELLS
from zoo.fem.formats import cad, read_deck

TETRA = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])[[[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]]


def text(facets):
    loops = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in corners) for corners in facets)
    return (
        "solid part\n"
        + "".join(f"facet normal 0 0 0\nouter loop\n{one}endloop\nendfacet\n" for one in loops)
        + "endsolid\n"
    )


def binary(facets):
    records = b"".join(bytes(12) + corners.astype("<f4").tobytes() + bytes(2) for corners in facets)
    return b"solid, as some programs begin it".ljust(80) + len(facets).to_bytes(4, "little") + records


def volume(mesh):
    """Fails on an inverted element."""
    cell = CELLS["tetra10"]
    local, weights = cell.rule(4)
    slopes = cell.slopes(np.vstack([local, cell.nodes]))
    jacobians = np.linalg.det(np.einsum("enx,pnl->epxl", mesh.points[mesh.cells["tetra10"]], slopes))
    assert jacobians.min() > 0
    return (jacobians[:, : len(weights)] @ weights).sum()


@pytest.mark.parametrize("saved", [text, binary])
def test_a_cavity_and_facets_that_face_inwards_or_nearly_meet_are_meshed(gmsh, read, saved):
    facets = np.concatenate([TETRA, 0.1 + 0.3 * TETRA])
    facets[1], facets[2, 0, 0] = facets[1, ::-1].copy(), 1 + 2e-7
    deck = read(saved(facets), size=0.2)
    assert (deck.unit, volume(deck.mesh)) == (None, pytest.approx((1 - 0.3**3) / 6, rel=1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["part.stl", "part.step"])
def test_a_drawn_part_keeps_its_volume_and_meshes_alike_twice(gmsh, tmp_path, name):
    occ = gmsh.model.occ
    occ.cut([(3, occ.addBox(0, 0, 0, 40, 20, 8))], [(3, occ.addCylinder(12, 10, -1, 0, 0, 10, 5))])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.StlLinearDeflection", 0.01)  # with its default, Gmsh leaves gaps between faces
    gmsh.write(str(tmp_path / name))
    first, second = (read_deck(tmp_path / name, size=4).mesh for _ in range(2))
    assert volume(first) == pytest.approx(8 * (800 - 25 * np.pi), rel=1e-3)
    assert np.median(
        np.linalg.norm(np.diff(first.points[first.cells["tetra10"][:, :2]], axis=1), axis=2)
    ) == pytest.approx(4, rel=0.3)
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(first.cells["tetra10"], second.cells["tetra10"])


@pytest.mark.parametrize(("prefix", "unit"), [(".MILLI.", 1e-3), ("$", 1.0)])
def test_step_states_its_unit_and_its_solids_are_bonded(gmsh, tmp_path, read, prefix, unit):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.addBox(1, 0, 0, 1, 1, 2)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "part.step"))
    deck = read((tmp_path / "part.step").read_text().replace(".MILLI.", prefix), size=0.5)
    assert (deck.unit, volume(deck.mesh)) == (unit, pytest.approx(3))
    first, second = (deck.mesh.cells["tetra10"][deck.mesh.regions[name]] for name in "12")
    assert np.intersect1d(first, second).tolist() in [nodes.tolist() for nodes in deck.mesh.boundaries.values()]


def test_step_without_a_solid_is_refused(gmsh, tmp_path):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "part.step"))
    with pytest.raises(InputError, match="holds no solid"):
        read_deck(tmp_path / "part.step")


@pytest.mark.slow
def test_a_scan_keeps_its_volume_in_a_mesh_of_the_default_size(gmsh):
    path = reference_file("resonance/Mn3Ge_2104C_no_inclusions.stl")
    facets = np.frombuffer(path.read_bytes(), [("values", "<f4", (4, 3)), ("", "<u2")], offset=84)["values"][:, 1:]
    mesh = read_deck(path).mesh
    assert 20_000 <= 3 * len(mesh.points) <= 40_000
    assert volume(mesh) == pytest.approx(np.linalg.det(facets.astype(float)).sum() / 6, rel=2e-3)


@pytest.mark.parametrize(
    ("content", "size", "message"),
    [
        (text(TETRA[:3]), None, "the surface is not closed: 3 edges border a hole"),
        (text([*TETRA, *(TETRA * [1, -1, -1])]), None, "branches"),
        (text([*TETRA, *(TETRA / 2 + 2)]), None, "several separate bodies"),
        (text(TETRA)[:200], None, "cut short"),
        (text(TETRA), 0, "needs to be positive"),
        (text(TETRA), 1e-3, "Choose larger ones"),
        ("ISO-10303-21;\nHEADER;\n", None, "cut short"),
        ("ISO-10303-21;\nHEADER;\nEND-ISO-10303-21;\n", None, "Gmsh cannot mesh it"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_faulty_geometry_is_refused(gmsh, read, content, size, message):
    with pytest.raises(InputError, match=message):
        read(content, size=size)


def test_without_gmsh_the_message_says_how_to_get_it(read, monkeypatch):
    monkeypatch.setattr(cad, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install gmsh"):
        read(text(TETRA))
