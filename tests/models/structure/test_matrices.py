"""`structure-modal` on matrices from other programs."""

import re
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
from scipy.sparse import coo_array, csc_array, csr_array, save_npz

import zoo
from bodies import box_mesh, chain, write_deck
from helpers import CPU, check, double
from zoo.data.reader import read_observations
from zoo.errors import InputError
from zoo_models.structure.matrices.assembled import AssembledStructure
from zoo_models.structure.modal.cards import MODAL, ModalSettings
from zoo_models.structure.modal.reference import full_modes

# Free at both ends, and with one point that has no mass.
MASS, SPRINGS = chain([2.0, 1.0, 0.0, 3.0, 1.5, 2.5], [4e4, 5e4, 3e4, 6e4, 2e4])
MATRICES = {"M": MASS, "K_left": sum(SPRINGS[:2]), "K_right": sum(SPRINGS[2:4]), "K": SPRINGS[4]}


def exact(stiffness, mass=MASS):
    inverses, shapes = scipy.linalg.eigh(mass, stiffness + mass)
    return (1 / inverses[:0:-1] - 1)[1:], shapes[:, :0:-1][:, 1:]


def entries(matrix):
    upper = coo_array(np.triu(matrix))
    return zip(upper.row + 1, upper.col + 1, upper.data, strict=True)


def write_mat73(path, matrices):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, sparse in zip(matrices, map(csc_array, matrices.values()), strict=True):
            file.create_group(name).update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
            file[name].attrs["MATLAB_sparse"] = sparse.shape[0]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def each(suffix, write):
    def folder(path, matrices):
        path.mkdir()
        for name, matrix in matrices.items():
            write(path / f"{name}{suffix}", matrix)

    return folder


def as_text(line):
    return lambda path, matrix: path.write_text("".join(line.format(*entry) for entry in entries(matrix)))


WRITERS = {
    "dense.npz": lambda path, matrices: np.savez(path, **matrices),
    "triangles.npz": lambda path, matrices: np.savez(path, **{k: np.tril(one) for k, one in matrices.items()}),
    "sparse.mat": lambda path, matrices: scipy.io.savemat(path, {k: csc_array(one) for k, one in matrices.items()}),
    "version73.mat": write_mat73,
    "market": each(".mtx", lambda path, matrix: scipy.io.mmwrite(path, coo_array(matrix))),
    "scipy": each(".npz", lambda path, matrix: save_npz(path, csr_array(matrix))),
    "abaqus": each(".mtx", as_text("{0}0,1, {1}0,1, {2:.15e}\r\n")),
    "abaqus coordinates": each(".mtx", as_text("{0} {1} {2:.15e}\n")),
}


def structure(path, **settings):
    return AssembledStructure(ModalSettings.parse({"matrices": str(path), **settings}), CPU)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_modes_of_a_free_chain_with_a_singular_mass(name, tmp_path):
    WRITERS[name](tmp_path / name, MATRICES)
    found = structure(tmp_path / name, variation=1.0)
    values, _ = full_modes(found.solved(double(np.log([2, 0.5]))), 10, 1e-9)
    assert found.system.motions.shape[1] == 1
    assert values == pytest.approx(exact(2 * MATRICES["K_left"] + 0.5 * MATRICES["K_right"] + MATRICES["K"])[0])


def _changed(name, row, column, value):
    matrix = MATRICES[name].copy()
    matrix[row, column] = value
    return {name: matrix}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": np.eye(5)}, "M has 5 rows, but K_left has 6"),
        (_changed("K_left", 0, 1, -3e4), "K_left is not symmetric: entry (1, 2) is -30000"),
        (_changed("K_left", 0, 0, 1e4), "the stiffness is indefinite"),
        (_changed("K_left", 0, 0, -1e4), "K_left is indefinite"),
        (_changed("M", 0, 0, np.nan), "M has entries that are complex, infinite or no numbers"),
        ({"M": None}, "there is no mass M"),
    ],
)
def test_matrices_that_no_structure_has_are_refused(changes, message, tmp_path):
    np.savez(tmp_path / "model.npz", **{name: one for name, one in (MATRICES | changes).items() if one is not None})
    with pytest.raises(InputError, match=re.escape(message)):
        structure(tmp_path / "model.npz")


@pytest.mark.slow
def test_parts_of_the_stiffness_and_of_the_mass_are_found_from_a_matrix_of_shapes(tmp_path):
    extra, sensors, rng = np.diag([0, 0, 0, 0, 0, 1.0]), [0, 1, 3, 5], np.random.default_rng(0)
    np.savez(tmp_path / "model.npz", **MATRICES, M_tip=extra, channels=np.add(sensors, 1))
    values, shapes = exact(1.2 * MATRICES["K_left"] + 0.8 * MATRICES["K_right"] + MATRICES["K"], MASS + 1.3 * extra)
    shapes = shapes[sensors] / np.abs(shapes[sensors]).max(0) + 0.005 * rng.standard_normal((4, 4))
    frequencies = np.sqrt(values) / (2 * np.pi) * (1 + 0.001 * rng.standard_normal(4))
    scipy.io.savemat(
        tmp_path / "test.mat", {"f": frequencies[::-1], "sd": 0.001 * frequencies[::-1], "phi": shapes[:, ::-1]}
    )
    settings = {"matrices": str(tmp_path / "model.npz"), "sensor_dofs": "channels", "noise": 0.001}
    settings |= {"data.frequencies": ["f", "sd"], "data.shapes": "phi"}
    run = zoo.run(
        "structure-modal", tmp_path / "test.mat", inference="laplace", settings=settings, out=tmp_path / "run"
    )
    found = run.parameters.loc[["stiffness_factor[left]", "stiffness_factor[right]", "mass_factor[tip]"]]
    assert (np.abs(found["mean"] - [1.2, 0.8, 1.3]) < 3 * found["sd"]).all()
    assert found["sd"].max() < 0.06
    assert "1 rigid-body mode" in check(run, "Matrices")["text"]
    (tmp_path / "model.npz").unlink()
    predicted = zoo.predict(tmp_path / "run", pd.DataFrame({"quantity": ["frequency"], "mode": [4]}))
    assert predicted["mean"][0] == pytest.approx(frequencies[0], rel=0.005)


DECK = """*MATERIAL, NAME=ROOT
*ELASTIC
{root}, 0.3
*DENSITY
7.85e-9
*MATERIAL, NAME=REST
*ELASTIC
210000, 0.3
*DENSITY
7.85e-9
*SOLID SECTION, ELSET=ROOT, MATERIAL=ROOT
*SOLID SECTION, ELSET=REST, MATERIAL=REST
{supports}*STEP
*FREQUENCY{storage}
11
*END STEP
"""


@pytest.mark.slow
@pytest.mark.parametrize("supports", ["*BOUNDARY\nx0, 1, 3\n", ""], ids=["clamped", "free"])
def test_the_manuals_two_exports_of_calculix_give_a_regions_part(ccx, supports, tmp_path):
    mesh = box_mesh("hexahedron", (8, 2, 2), (0.16, 0.03, 0.01))
    mesh = replace(mesh, regions={"ROOT": np.arange(12), "REST": np.arange(12, 32)})
    (exports := tmp_path / "exports").mkdir()
    for path, factor, storage in (
        (exports / "nominal", 1, ", SOLVER=MATRIXSTORAGE"),
        (exports / "root", 2, ", SOLVER=MATRIXSTORAGE"),
        (tmp_path / "truth", 0.7, ""),
    ):
        write_deck(
            path.with_suffix(".inp"), mesh, DECK.format(root=210000 * factor, supports=supports, storage=storage)
        )
        subprocess.run([ccx, path.name], cwd=path.parent, check=False, capture_output=True)
    rows = re.findall(r"^ +\d+((?: +\S+E\S+){4})$", (tmp_path / "truth.dat").read_text(), re.MULTILINE)
    frequencies = [float(row.split()[2]) for row in rows][0 if supports else 6 :][:5]
    settings = {"matrices": str(exports), "whole_stiffness": "nominal.sti", "noise": 0.0005}
    settings["stiffness_parts"] = {"root": "root.sti - nominal.sti"}
    data = pd.DataFrame({"mode": range(1, 6), "frequency": frequencies})
    run = zoo.run("structure-modal", data, inference="laplace", settings=settings)
    assert run.parameters["mean"]["stiffness_factor[root]"] == pytest.approx(0.7, rel=0.002)

    found, tip = structure(exports, **{k: one for k, one in settings.items() if k != "matrices"}), len(mesh.points)
    shape = pd.DataFrame({"mode": 1, "dof": tip, "direction": ["x", "y", "-z"], "mode_shape": [0.1, 0.2, 1]})
    probes, sensor = found.sensors(read_observations(shape, MODAL.schema))
    assert probes[sensor].toarray()[:, -3:] == pytest.approx(np.diag([1, 1, -1]))
