import meshio
import numpy as np
import pytest

from zoo import InputError
from zoo.fem.formats import read_deck

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1], [0, 0, 2.0]])
CELLS = [("wedge", [[0, 1, 2, 3, 4, 5]]), ("tetra", [[3, 4, 5, 6]]), ("triangle", [[0, 1, 2]])]
DATA = {"cell_data": {"part": [[1], [2], [5]], "error": [[0.5]] * 3}, "point_data": {"tip": 1 * (POINTS[:, 2] > 1)}}


@pytest.mark.parametrize(
    ("form", "options"),
    [(form, {"binary": binary}) for form in ("vtk", "vtk42", "vtu") for binary in (False, True)]
    + [("vtu", {"compression": None}), ("vtu", {"compression": "lzma", "header_type": "UInt64"})],
)
def test_integer_arrays_become_sets_in_every_encoding(tmp_path, form, options):
    meshio.Mesh(POINTS, CELLS, **DATA).write(tmp_path / "part", form, **options)
    mesh = read_deck(tmp_path / "part").mesh
    np.testing.assert_array_equal(mesh.points, POINTS)
    assert [(kind, nodes.tolist()) for kind, nodes in mesh.cells.items()] == CELLS[:2]
    assert {name: rows.tolist() for name, rows in mesh.regions.items()} == {"1": [0], "2": [1]}
    assert {name: rows.tolist() for name, rows in mesh.boundaries.items()} == {"5": [0, 1, 2], "tip": [6]}


def test_raw_appended_arrays_and_several_integer_ones_are_read(read):
    arrays = {"points": POINTS[:4], "connectivity": np.arange(4), "offsets": [4], "types": [10], "a": [1], "b": [2]}
    tags, data = [], b""
    for name, values in arrays.items():
        kind = "Float32" if name == "points" else "Int32"
        tags.append(f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{len(data)}"/>')
        content = np.asarray(values, np.dtype(kind.lower()).newbyteorder(">")).tobytes()
        data += len(content).to_bytes(4) + content
    head = (
        '<VTKFile type="UnstructuredGrid" byte_order="BigEndian"><UnstructuredGrid><Piece><Points>{}</Points><Cells>'
        '{}{}{}</Cells><CellData>{}{}</CellData></Piece></UnstructuredGrid><AppendedData encoding="raw">\n _'
    ).format(*tags)
    mesh = read(head.encode() + data + b"\n</AppendedData></VTKFile>").mesh
    assert (mesh.points.tolist(), list(mesh.regions)) == (POINTS[:4].tolist(), ["a:1", "b:2"])
    with pytest.raises(InputError, match="cut short"):
        read(head.encode() + data[:-3])


def test_pyramids_and_other_datasets_are_refused(tmp_path, read):
    meshio.Mesh(POINTS, [("pyramid", [[0, 1, 4, 3, 2]])]).write(tmp_path / "part.vtu")
    with pytest.raises(InputError, match="a pyramid"):
        read_deck(tmp_path / "part.vtu")
    with pytest.raises(InputError, match="POLYDATA"):
        read("# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n")
