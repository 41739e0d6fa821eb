"""The frequencies of input decks, against those of their own solvers."""

import gzip
import re
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from helpers import reference_file
from zoo import InputError
from zoo.fem.body import Body
from zoo.fem.cells import CELLS
from zoo.fem.formats import read_deck

pytestmark = pytest.mark.slow

EXAMPLES = Path("/usr/share/doc/calculix-ccx-test/examples/test")
# Decks with CalculiX's reduced 20-node bricks, which are a little softer than our fully integrated ones.
REDUCED = ["beamf", *(f"beamdy{number}" for number in range(1, 20))]
# Decks with eight-node bricks, which are stiffer than the 20-node ones that we make of them.
LINEAR = ["beam8f", "dloadlinIf"]


def example(pattern):
    if not EXAMPLES.is_dir():
        pytest.skip("Debian's calculix-ccx-test is not installed")
    return sorted(EXAMPLES.glob(pattern))


def text(path):
    return (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode("latin-1")


def frequencies(output):
    table = output.partition("E I G E N V A L U E   O U T P U T")[2].partition("P A R T I C I P A T I O N")[0]
    found = np.array(
        [row[3] for row in map(str.split, table.splitlines()) if len(row) == 5 and row[0].isdigit()], float
    )
    assert len(found)
    return found


def reference(name):
    return frequencies(text(example(f"{name}.dat.ref*")[0]))


def ours(path, count=10):
    return Body.from_deck(read_deck(path)).frequencies(count)


@pytest.fixture
def calculix(tmp_path):
    if not shutil.which("ccx"):
        pytest.skip("CalculiX is not installed")

    def solve(deck):
        (tmp_path / "job.inp").write_text(deck)
        subprocess.run(["ccx", "job"], cwd=tmp_path, check=True, capture_output=True)
        return frequencies((tmp_path / "job.dat").read_text())

    return solve


def mesh_text(points, cells, kind):
    lines = ["*NODE, NSET=all", *(f"{k}, {x:.10g}, {y:.10g}, {z:.10g}" for k, (x, y, z) in enumerate(points, 1))]
    lines.append(f"*ELEMENT, TYPE={kind}, ELSET=body")
    for number, nodes in enumerate(cells + 1, 1):
        lines.append(",\n".join(", ".join(map(str, part)) for part in np.array_split([number, *nodes], 2)))
    return "\n".join([*lines, ""])


def test_an_abaqus_deck_gives_abaqus_frequencies():
    expected = [2546.81, 2546.81, 2560.69, 4100, 4693.55, 4693.55, 5121.57, 6841.2, 6841.2, 6914.2, 6914.2]
    np.testing.assert_allclose(ours(reference_file("decks/alum_cyl.inp"), 11), expected, rtol=5e-3)


@pytest.mark.parametrize("name", ["beamf", "beam8f"])
def test_both_meshes_of_a_cantilever_give_the_frequencies_of_the_one_that_does_not_lock(name):
    np.testing.assert_allclose(ours(reference_file(f"decks/{name}.inp"), 3), [13096.03, 19319.52, 76839.71], rtol=5e-3)


@pytest.mark.parametrize("name", [*REDUCED, "spring4"])
def test_calculixs_examples_give_their_reference_results(name):
    expected = reference(name)
    difference = np.abs(ours(example(f"{name}.inp*")[0], len(expected)) / expected - 1)
    assert difference[:3].max() < 5e-3
    assert difference.max() < 6e-3  # the next test shows where this comes from


def test_with_full_integration_calculix_gives_our_frequencies(calculix):
    [path] = example("beamf.inp*")
    np.testing.assert_allclose(ours(path), calculix(text(path).replace("C3D20R", "C3D20")), rtol=1e-5)


@pytest.mark.parametrize("name", LINEAR)
def test_with_20_nodes_a_brick_calculix_gives_our_frequencies(calculix, name):
    [path] = example(f"{name}.inp*")
    body = Body.from_deck(read_deck(path))
    material = re.search(r"(?is)\*elastic.*?\*density[^*]*", text(path))[0]
    fixed = "".join(f"{node + 1}, {direction + 1}\n" for node, direction in np.argwhere(body.fixed))
    deck = mesh_text(body.mesh.points, body.mesh.cells["hexahedron20"], "C3D20")
    deck += f"*MATERIAL, NAME=m\n{material}*SOLID SECTION, ELSET=body, MATERIAL=m\n*BOUNDARY\n{fixed}"
    np.testing.assert_allclose(body.frequencies(10), calculix(deck + "*STEP\n*FREQUENCY\n10\n*END STEP\n"), rtol=1e-4)


def test_every_other_frequency_deck_of_calculix_is_refused_by_its_cause():
    accepted, refused = [], Counter()
    for path in example("*.inp*"):
        if re.search(r"(?im)^\*frequency", text(path)):
            try:
                read_deck(path)
                accepted.append(path.name.partition(".")[0])
            except InputError as error:
                refused[re.search(r"line \d+: (.*) \(", str(error))[1]] += 1
    assert sorted(accepted) == sorted([*REDUCED, *LINEAR, "spring4"])
    assert refused == {
        "cyclic symmetry": 12,
        "contact": 6,
        "a constraint between nodes": 6,
        "a beam": 5,
        "a preload before the frequency step": 4,
        "a property that depends on the temperature or the frequency": 2,
        "a shell of varying thickness": 2,
        "a mix of solids with shells or plane elements": 1,
        "a rigid body": 1,
    }


def bar():
    """Four bricks of 20 nodes along x, with the sets `root` and `tip`."""
    places = (CELLS["hexahedron20"].nodes + 1 + np.arange(4)[:, None, None] * [2, 0, 0]) * [1, 0.7, 0.4]
    points, cells = np.unique(places.reshape(-1, 3), axis=0, return_inverse=True)
    sets = f"*NSET, NSET=root, GENERATE\n1, 8\n*NSET, NSET=tip\n{len(points)}\n"
    return mesh_text(points, cells.reshape(4, 20), "C3D20") + sets


ISOTROPIC = "*ELASTIC\n100., 0.3\n"
MATERIALS = {
    "engineering": "*ELASTIC, TYPE=ENGINEERING CONSTANTS\n100., 40., 20., .3, .2, .4, 15., 9.\n5.\n",
    "orthotropic": "*ELASTIC, TYPE=ORTHO\n100., 20., 60., 10., 15., 40., 15., 9.\n5.\n",
    "anisotropic": "*ELASTIC, TYPE=ANISO\n100., 20., 60., 10., 15., 40., 6., -4.\n"
    "3., 25., -5., 2., 4., 1., 19., 7.\n-3., 1.5, 2.5, -2., 15.\n",
}
FEATURES = {
    "masses": ("*ELEMENT, TYPE=MASS, ELSET=m\n11, 40\n12, 55\n*MASS, ELSET=m\n3.\n", ""),
    "springs": ("*ELEMENT, TYPE=SPRING1, ELSET=k\n11, 40\n12, 55\n*SPRING, ELSET=k\n3\n0.5\n", ""),
    "more supports": ("", "*BOUNDARY\ntip, 2\n"),
    "new supports": ("", "*BOUNDARY, OP=NEW\nroot, 1, 2\ntip, 3\n"),
}


@pytest.mark.parametrize("name", [*MATERIALS, *FEATURES])
def test_materials_masses_springs_and_supports_mean_what_they_do_to_calculix(calculix, tmp_path, name):
    model, step = FEATURES.get(name, ("", ""))
    deck = (
        f"{bar()}{model}*MATERIAL, NAME=m\n{MATERIALS.get(name, ISOTROPIC)}*DENSITY\n2.\n"
        "*ORIENTATION, NAME=grain\n1., .4, .3, -.2, 1., .6\n3, 25.\n"
        "*SOLID SECTION, ELSET=body, MATERIAL=m, ORIENTATION=grain\n"
        f"*BOUNDARY\nroot, 1, 3\n*STEP\n*FREQUENCY\n8\n{step}*END STEP\n"
    )
    expected = calculix(deck)
    np.testing.assert_allclose(ours(tmp_path / "job.inp", len(expected)), expected, rtol=1e-5)
