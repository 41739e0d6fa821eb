"""`structure-modal` on closed forms, on untidy lists and on faulty input."""

import re
import shutil
from dataclasses import replace
from functools import cache

import meshio
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import zoo
from bodies import body_of, box_mesh, write_deck
from helpers import SMALL, build, check, reference_file
from zoo.errors import InputError
from zoo.fem import primitives
from zoo.fem.refinement import halved
from zoo_models.structure.modal.checks import check_basis
from zoo_models.structure.modal.forward import COMMON_SD, ERROR_FACTOR, OWN_SD

BLOCK = {name: one for name, one in SMALL["structure-modal"].items() if name not in ("simulate", "modulus")}
SIDES, ALUMINIUM = (0.03, 0.017, 0.01), {"modulus": 70e9, "poisson": 0.33, "density": 2700.0}
slow = pytest.mark.slow


def fit(data, out=None, **settings):
    return zoo.run("structure-modal", data, inference="laplace", settings=settings | {"laplace.draws": 400}, out=out)


def numbered(frequencies, sigma=0.001):
    return pd.DataFrame(
        {"mode": np.arange(len(frequencies)) + 1, "frequency": frequencies, "sigma": sigma * np.array(frequencies)}
    )


def holds(run, name, true, width):
    """Whether the truth is within 3 sd, and that sd below `width` of it."""
    row = run.parameters.loc[name]
    return abs(row["mean"] - true) < 3 * row["sd"] < 3 * width * true


@cache
def block_frequencies():
    return body_of(primitives.block(SIDES, (5, 3, 2), 3), "solid", **ALUMINIUM).frequencies(14)


@slow
def test_the_mesh_error_that_is_allowed_for_is_the_true_one_within_its_sd():
    """The truth is extrapolated from two further halvings. A clamp's corners converge slowly, a free body fast."""
    for fixed in ({}, {"x0": [0, 1]}):
        bodies = [body_of(box_mesh("triangle6", (8, 2), (4, 1)), "plane-stress", **fixed)]
        for _ in range(3):
            bodies.append(bodies[-1].on(halved(bodies[-1].mesh)))
        coarse, half, fine, finest = (one.frequencies(5) for one in bodies)
        limit = finest - (finest - fine) ** 2 / (finest - 2 * fine + half)
        factors = (limit - coarse) / (half - coarse)
        assert (factors > 1).all()
        assert np.abs(factors - ERROR_FACTOR).max() < 2 * np.hypot(COMMON_SD, OWN_SD)


@slow
def test_an_untidy_list_without_numbers_gives_the_constants_and_names_what_is_amiss():
    peaks = np.append(np.delete(block_frequencies(), [2, 8]), block_frequencies()[:2].mean())
    run = fit(pd.DataFrame({"frequency": peaks}), **BLOCK | {"mesh_size": 0.01})
    assert holds(run, "mean_modulus", 70e9, 0.005)
    assert holds(run, "poisson", 0.33, 0.03)
    assert "The data lack mode 3, 9." in check(run, "Pairing")["text"]
    assert f"1 of the 13 frequencies: {peaks[-1]:.6g} Hz" in check(run, "Outliers")["text"]


@slow
def test_one_bad_row_does_not_pull_and_numbers_that_are_all_wrong_fail():
    frequencies = block_frequencies()[:8] * np.where(np.arange(8) == 3, 1.1, 1)
    run = fit(numbered(frequencies), **BLOCK)
    assert holds(run, "mean_modulus", 70e9, 0.01)
    assert check(run, "Outliers")["status"] == "caution"
    wrong = fit(numbered(block_frequencies()[1:9]), **BLOCK)
    assert "failed" in {
        one["status"] for one in wrong.diagnostics["checks"] if one["check"] in ("Outliers", "Discrepancy")
    }


@slow
def test_peaks_at_random_fail_the_run():
    peaks = np.sort(np.random.default_rng(0).uniform(5e4, 2e5, 12))
    checks = fit(pd.DataFrame({"frequency": peaks}), **BLOCK).diagnostics["checks"]
    assert "failed" in {one["status"] for one in checks if one["check"] in ("Pairing", "Outliers", "Discrepancy")}


@slow
def test_a_rods_repeated_bending_modes_give_the_slender_beams_modulus():
    """Euler and Bernoulli's, with Pickett's correction of 1 + 4.94 (d/L)² for the first mode."""
    first = 4.730041**2 / (2 * np.pi * 0.4**2) * 0.01 / 4 * np.sqrt(200e9 / 7850 / (1 + 4.94 / 40**2))
    run = fit(numbered([first, first], 0.0005), shape="cylinder", length=0.4, diameter=0.01, density=7850)
    assert holds(run, "mean_modulus", 200e9, 0.005)
    assert "poisson" in check(run, "Identified")["text"]


@slow
@pytest.mark.parametrize("inferred", [False, True])
def test_a_bar_on_a_spring_with_a_tip_mass_has_the_closed_form(inferred):
    """With constrained sides it is a rod: u = cos βx + (k / E A β) sin βx, and E A u′ = m ω² u at its tip."""
    axial, speed, spring, tip = 70e9 * 1e-4, np.sqrt(70e9 / 2700), 2e7, 0.05

    def residual(beta):
        ratio = spring / (axial * beta)
        u, slope = np.cos(beta) + ratio * np.sin(beta), ratio * np.cos(beta) - np.sin(beta)
        return axial * beta * slope - tip * (beta * speed) ** 2 * u

    grid = np.linspace(0.1, 13, 200)
    roots = [brentq(residual, *grid[at : at + 2]) for at in np.flatnonzero(np.diff(np.sign(residual(grid))))][:4]
    run = fit(
        numbered(np.array(roots) * speed / (2 * np.pi), 0.0005),
        **{"shape": "block", "length": 1, "width": 0.01, "height": 0.01, "density": 2700, "mesh_size": 0.2},
        fixed={"y0": "y", "y1": "y", "z0": "z", "z1": "z"},
        springs={"x0": ["infer" if inferred else spring, 0, 0]},
        point_masses={"x1": tip},
        poisson=0,
    )
    # Constrained sides make it the modulus of a confined rod, whatever ν.
    modulus, poisson = (run.posterior["posterior"][name].values for name in ("mean_modulus", "poisson"))
    assert np.median(modulus * (1 - poisson) / (1 + poisson) / (1 - 2 * poisson)) == pytest.approx(70e9, rel=0.02)
    assert not inferred or holds(run, "spring_stiffness[x0]", spring, 0.1)


@slow
def test_a_shell_mesh_gives_the_modulus_of_nafems_free_plate(tmp_path):
    mesh = box_mesh("quad", (6, 6), (10, 10))
    meshio.write_points_cells(tmp_path / "plate.vtu", mesh.points, mesh.cells)
    settings = {"mesh": str(tmp_path / "plate.vtu"), "mesh_unit": "m", "thickness": 0.05, "density": 8000}
    run = fit(numbered([1.622, 2.360, 2.922]), **settings)
    assert holds(run, "mean_modulus", 200e9, 0.01)
    assert holds(run, "poisson", 0.3, 0.05)
    assert "order of its quad elements was raised" in check(run, "Mesh")["text"]


@slow
def test_a_decks_own_material_and_supports_are_used():
    frequencies = [13096.03, 19319.52, 76839.71]
    run = fit(numbered(frequencies), mesh=str(reference_file("decks/beamf.inp")), mesh_unit="mm")
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(210e9, rel=0.015)


@slow
def test_regions_are_told_apart_by_shapes_and_the_folder_needs_no_other_file(tmp_path):
    mesh = box_mesh("hexahedron", (6, 2, 1), (0.12, 0.03, 0.01))
    mesh = replace(mesh, regions={"<root>": np.arange(4), "tip/end": np.arange(8, 12)})
    (tmp_path / "given").mkdir()
    settings = write_deck(tmp_path / "given/bar.inp", mesh) | ALUMINIUM | {"fixed": "x0", "vary": "regions"}
    truth = zoo.simulate("structure-modal", settings=settings | {"simulate": {"modes": 7, "shapes": 4, "sensors": 20}})
    held_out = (truth.data["mode"] == 7).to_numpy()
    run = fit(truth.data[~held_out], tmp_path / "run", **settings)
    for name in ("<root>", "tip/end", "rest"):
        assert holds(run, f"stiffness_factor[{name}]", truth.parameters[f"stiffness_factor[{name}]"], 0.08)
    assert "&lt;root&gt;" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert meshio.read(tmp_path / "run/shapes.vtu").point_data["mode_1"].shape[1] == 3

    shutil.rmtree(tmp_path / "given")
    predicted = zoo.predict(tmp_path / "run", truth.data.drop(columns=["value", "sigma"]))
    scores = (predicted["mean"] - truth.data["value"]) / np.hypot(predicted["sd"], truth.data["sigma"])
    assert np.abs(scores[held_out]).max() < 4
    assert np.sqrt(np.mean(scores**2)) < 1.5
    tuned = zoo.finetune(tmp_path / "run", truth.data[held_out])
    assert holds(tuned, "stiffness_factor[rest]", truth.parameters["stiffness_factor[rest]"], 0.08)


@slow
def test_a_field_is_closer_to_the_truth_than_its_prior_and_is_written_in_space(tmp_path):
    settings = BLOCK | {"length": 0.1, "width": 0.04, "height": 0.006, "mesh_size": 0.025, "vary": "field", "terms": 16}
    truth = zoo.simulate("structure-modal", settings=settings | {"simulate": {"modes": 6, "shapes": 6}}, seed=3)
    run, true = fit(truth.data, tmp_path / "run", **settings), truth.field["value"]
    assert run.field[["x", "y", "z"]].to_numpy() == pytest.approx(truth.field[["x", "y", "z"]].to_numpy())
    assert (run.field["mean"] - true).std() < 0.7 * true.std()
    assert true.between(run.field["q025"], run.field["q975"]).mean() > 0.8
    assert len(meshio.read(tmp_path / "run/modulus.vtu").points) == len(true)
    assert check(run, "Reduced basis")["status"] == "passed"


@slow
def test_the_reduced_basis_fails_its_check_far_from_where_it_was_made():
    model = build("structure-modal", numbered(block_frequencies()[:5]), **BLOCK, vary="field", terms=8)
    near = {name: one[:1] for name, one in model.starts().items()}
    assert check_basis(model.likelihood, near).status == "passed"
    assert check_basis(model.likelihood, near | {"xi": near["xi"] + 12}).status == "failed"


def _inverted(mesh):
    cells = mesh.cells["hexahedron"].copy()
    cells[1] = np.roll(cells[1], 4)
    return replace(mesh, cells={"hexahedron": cells})


def _loose(mesh):
    cells = mesh.cells["hexahedron"]
    points = np.vstack([mesh.points, mesh.points[cells[0]] + 1])
    return replace(mesh, points=points, cells={"hexahedron": np.vstack([cells, len(mesh.points) + np.arange(8)])})


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        (None, {"mesh_unit": None}, "states no unit of length. It measures 30 × 17 × 10: set mesh_unit"),
        (_inverted, {}, "element 2 is inverted"),
        (_loose, {}, "element 4"),
        (None, {"fixed": "xo"}, "setting fixed: unknown boundary 'xo'"),
        (None, {"vary": "regions", "regions": "web"}, "setting regions: unknown region 'web'"),
        (None, {"density": None}, "no density. Set density or mass"),
        (None, {"point_masses": [[0.5, 0, 0, 0.01]]}, "(0.5, 0, 0) m is not on the body"),
        (None, {"thickness": 0.01}, "thickness is set, but"),
    ],
)
def test_a_faulty_mesh_or_setting_is_named(edit, changes, message, tmp_path):
    mesh = box_mesh("hexahedron", (3, 1, 1), SIDES)
    settings = write_deck(tmp_path / "part.inp", edit(mesh) if edit else mesh) | {"density": 2700} | changes
    with pytest.raises(InputError, match=re.escape(message)):
        build("structure-modal", numbered([5e4]), **{name: one for name, one in settings.items() if one is not None})


def test_a_sensor_off_the_body_is_named():
    shape = pd.DataFrame({"mode": 1, "x": [0, 0.01, 0.05], "y": 0, "z": 0, "direction": "z", "mode_shape": [1, 0, -1]})
    with pytest.raises(
        InputError, match=r"row 3.*the sensor at \(0.05, 0, 0\) m is off the body, which spans x = 0 to 0.03"
    ):
        build("structure-modal", shape, **BLOCK)


def test_a_mesh_that_is_too_large_is_refused_before_it_is_made():
    with pytest.raises(InputError, match="the limit is 500,000"):
        build("structure-modal", numbered([5e4]), **BLOCK | {"mesh_size": 1e-5})
