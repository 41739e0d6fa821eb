import numpy as np
import pytest

from helpers import reference_file
from zoo import InputError
from zoo.fem.formats import read_deck
from zoo.fem.triangles import read_triangles


def dataset(number, *records):
    rows = (one if isinstance(one, str) else "".join(f"{value:10}" for value in one) for one in records)
    return "\n".join(["    -1", f"{number:6}", *rows, "    -1\n"])


NODES = dataset(2411, [1, 1, 1, 11], "0 0 0", [2, 1, 1, 11], "2.0D+03 0 0", [3, 1, 1, 11], "0 1.0D+03 0")
TRIANGLE = NODES + dataset(2412, [5, 91, 1, 1, 7, 3], [1, 2, 3])
MILLIMETRES = dataset(164, "         5mm (milli newton)            2", "1.0D+03 1.0D+03 1.0D+00", "2.7315D+02")


def test_groups_and_the_unit_are_read(read, tmp_path):
    groups = dataset(2467, [1, 0, 0, 0, 0, 0, 0, 3], "left side", [7, 1, 0, 0, 7, 3, 0, 0], [8, 5, 0, 0])
    deck = read(MILLIMETRES + TRIANGLE + groups + dataset(2430, [4, 0, 0, 0, 0, 0, 0, 1], "", [7, 2]))
    assert (deck.unit, deck.mesh.points[1, 0], deck.mesh.regions["left side"].tolist()) == (1e-3, 2000, [0])
    assert {name: rows.tolist() for name, rows in deck.mesh.boundaries.items()} == {"left side": [0, 2], "4": [1]}
    assert read_triangles(tmp_path / "part").p.max(1).tolist() == [2, 1]


def test_a_solvers_file_with_results_gives_its_plate():
    mesh = read_deck(reference_file("uff/2411_and_2414.uff")).mesh
    assert (mesh.cells["quad"].shape, np.ptp(mesh.points, axis=0).tolist()) == ((400, 4), [1, 1, 0])


@pytest.mark.parametrize("name", ["TestLab_161_164_18_15_82", "binary8byte", "non_ascii_header", "uff55_translation"])
def test_measurements_are_no_mesh(name):
    with pytest.raises(InputError, match="has no elements"):
        read_deck(reference_file(f"uff/{name}.uff"))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (dataset(791), r"line 16: dataset 791 \(restraints\) is not supported"),
        (dataset(2412, [6, 161, 1, 1, 7, 1], [1]), r"a point mass \(element 6"),
        (dataset(2412, [6, 21, 1, 1, 7, 2], [0, 1, 1], [1, 2]) + dataset(2470), r"a beam or truss \(element 6"),
        (dataset(2412, [6, 91, 1, 1, 7, 3]), "ends in the middle of a record"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused_by_name(read, more, message):
    with pytest.raises(InputError, match=message):
        read(TRIANGLE + more)
