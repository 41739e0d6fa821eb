"""What spoils real measurements, what may vary, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation
from specimens import FORCE, LENGTH, MODULUS, POISSON, STRESS, THICKNESS, WIDTH, Fit, stretched, strip

import zoo
from helpers import SMALL, build, check, double, reference_file
from zoo.errors import InputError
from zoo_experiments.studies import static as plates
from zoo_models.structure.static.allowance import _responses
from zoo_models.structure.static.cards import StaticSettings
from zoo_models.structure.static.simulation import errors

MOTIONS = ["displacement_x", "displacement_y"]


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    return strip(tmp_path_factory.mktemp("strip"))


@pytest.fixture(scope="module")
def clean(settings):
    return Fit(stretched(), settings)


def agrees(fit, clean, sds):
    return all(abs(fit[name] - clean[name]) < sds * clean.sd(name) for name in ("mean_modulus", "poisson"))


def turned(vectors, degrees):
    return np.asarray(vectors) @ Rotation.from_euler("z", degrees, degrees=True).as_matrix()[:2, :2].T


def test_balanced_loads_need_no_support(clean):
    assert clean.holds("mean_modulus", MODULUS)
    assert clean.holds("poisson", POISSON)
    assert clean.sd("mean_modulus") < 0.002 * MODULUS
    assert clean["noise_displacement"] == pytest.approx(2e-7, rel=0.12)
    assert not clean.warnings()


def test_a_finite_rigid_motion_changes_nothing(settings, clean):
    """Two degrees would otherwise pass for a strain of −600 µm/m, beside the true 1,430."""
    data = stretched()
    where = data[["x", "y"]].to_numpy()
    data[MOTIONS] = turned(where + data[MOTIONS], 2) - where + [1e-3, -2e-3]
    assert agrees(Fit(data, settings), clean, 0.5)


def test_outliers_do_not_pull(settings, clean):
    data = stretched()
    data.loc[data["x"].nlargest(60).index[::4], "displacement_x"] += np.geomspace(3e-6, 1e-2, 15)
    fit = Fit(data, settings)
    assert agrees(fit, clean, 1)
    assert (~fit.model._prepared.screened.kept).sum() == 30


def test_the_data_are_turned_and_shifted_onto_the_mesh(settings, clean):
    data = stretched()
    data[["x", "y"]], data[MOTIONS] = turned(data[["x", "y"]] - [0.05, 0.02], -30), turned(data[MOTIONS], -30)
    with pytest.raises(InputError, match=r"of the 400 points lie off the mesh.*units and the origin"):
        Fit(data, settings)
    assert agrees(Fit(data, settings | {"rotation": 30, "shift": ["50 mm", "20 mm"]}), clean, 1)


@pytest.mark.parametrize(("count", "status"), [(12, "passed"), (60, "caution")])
def test_points_off_the_mesh_are_counted(count, status, settings):
    data = stretched()
    data.loc[: count - 1, "y"] = WIDTH + 5e-4
    (finding,) = build("structure-static", data, **settings)._remarks
    assert (finding.status, finding.text.startswith(f"{count} of the 400 points")) == (status, True)


def test_correlated_errors_widen_the_interval_and_fail_a_fit_that_denies_them(settings):
    data, rng = stretched(1500, noise=0), np.random.default_rng(1)
    for name in MOTIONS:
        data[name] += 1e-6 * errors(np.pad(data[["x", "y"]], ((0, 0), (0, 1))), 0.012, rng)
    fit, denied = Fit(data, settings), Fit(data, settings | {"noise_model": "independent"})
    assert fit.holds("mean_modulus", MODULUS)
    if_independent = 1e-6 / (1500**0.5 * data["x"].std() * STRESS / MODULUS)
    assert fit.sd("mean_modulus") > 4 * if_independent * MODULUS
    assert denied.warnings()["Fit to the data"].status == "failed"


def test_an_error_as_long_as_the_specimen_is_in_the_interval(settings):
    data = stretched()
    data["displacement_x"] += 4e-6 * np.sin(data["x"] / 0.03)
    fit = Fit(data, settings)
    assert len(fit.model._allowance.root)
    assert fit.holds("mean_modulus", MODULUS)


def two_halves():
    """The far half has 70% of the near one's modulus. Without contraction that has a closed form."""
    data = stretched()
    data["displacement_x"] += STRESS / MODULUS * (1 / 0.7 - 1) * (data["x"] - LENGTH / 2).clip(0)
    data["displacement_y"] += STRESS / MODULUS * POISSON * data["y"]
    return data


def test_regions_get_their_factors_and_one_material_is_doubted(settings):
    fit = Fit(two_halves(), settings | {"vary": "regions", "poisson": 0.05})
    assert fit["stiffness_factor[far]"] / fit["stiffness_factor[near]"] == pytest.approx(0.7, abs=0.005)
    assert "Fit to the data" not in fit.warnings()
    assert "one material does not explain" in Fit(two_halves(), settings).warnings()["Fit to the data"].text


def test_the_slopes_by_a_fields_detail_are_those_of_finite_differences(settings):
    model = Fit(stretched(), settings | {"vary": "field", "terms": 4}).model
    structure, theta = model.structure, double(model._prepared.unknowns[:-1])
    pattern, record = np.sin(60 * structure.body.quadrature[0][:, 0]), model.likelihood.terms[0].averaged.records[0]
    body, factor = structure.body_at(theta), structure.variation.exact(structure.split(theta)["xi"])

    def read(amount):
        solved = body.factorised(body.stiffness(factor=factor * np.exp(amount * pattern)))
        return record.matrix @ model._meshes.interpolation @ solved.solve(model._meshes.forces)

    expected = (read(1e-4) - read(-1e-4)) / 2e-4
    assert _responses(model.likelihood, theta, double([pattern]))[0][0] == pytest.approx(expected, abs=1e-10)


def test_the_gradient_is_that_of_finite_differences(clean):
    at = double(clean.model._prepared.unknowns).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: clean.model.likelihood(x[:-1], x[-1]), at, eps=1e-7, atol=0.02)


def gauges(**columns):
    x = np.linspace(0.02, 0.08, 6)
    strains = {"strain_xx": STRESS / MODULUS, "strain_yy": -POISSON * STRESS / MODULUS}
    return pd.DataFrame({"x": x, "y": 0.02} | strains | {"sigma": 5e-6} | columns)


def test_a_gauge_with_the_wrong_sign_is_named(settings):
    data = gauges()
    data.loc[2, "strain_xx"] *= -1
    fit = Fit(data, settings)
    assert fit["mean_modulus"] == pytest.approx(MODULUS, rel=0.001)
    assert "1 of the 12 strains" in fit.warnings()["Outliers"].text


def test_gauges_along_the_load_leave_poissons_ratio_open(settings):
    assert "poisson" in Fit(gauges().drop(columns="strain_yy"), settings).warnings()["Identified"].text


def test_strains_beside_their_displacements_get_a_caution(settings):
    remarks = build("structure-static", stretched(40).assign(exx=STRESS / MODULUS), **settings)._remarks
    assert "count twice" in remarks[-1].text


def test_displacements_in_the_wrong_unit_fail(settings):
    data = stretched()
    data[MOTIONS] *= 1000
    assert Fit(data, settings).warnings()["Small strain"].status == "failed"


def test_the_maps_show_the_measurement_the_fit_and_the_rest(clean):
    along, _ = clean.model.charts(clean.draws)
    measured, fitted, rest = (np.array(one.values) for one in along.panels)
    assert np.nanmax(np.abs(measured - fitted - rest)) < 2e-8
    assert np.nanmax(fitted) - np.nanmin(fitted) == pytest.approx(LENGTH * STRESS / MODULUS, rel=0.03)
    assert np.nanstd(rest) == pytest.approx(2e-7, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loads": {}}, "set loads"),
        ({"loads": {"x1": [FORCE, 0]}}, r"do not balance.*\(8000, 0, 0\) N"),
        ({"loads": {"x0": [0, -5], "x1": [0, 5]}}, r"do not balance.*\(0, 0, 0.5\) N m"),
        ({"loads": {"x0": [FORCE, 0], "x1": [-FORCE, 0]}}, "move against the loads"),
        ({"loads": {"right": [FORCE, 0]}}, "right"),
        ({"loads": {"x0": [FORCE, 0]}, "fixed": ["x0"]}, "act only where the body is fixed"),
        ({"loads": {"a": {"x1": [1, 0]}, "b": {"x1": [0, 1]}}, "fixed": ["x0"]}, "the case is missing"),
        ({"vary": "damage"}, "set vary = field"),
    ],
)
def test_bad_settings_are_refused(changes, message, settings):
    with pytest.raises(InputError, match=message):
        build("structure-static", stretched(40), **settings | changes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(x=data["x"] * 1000, y=data["y"] * 1000), "off the mesh.*units"),
        (lambda data: data.assign(x=data["x"] / 1000, y=data["y"] / 1000), "one tiny part.*units"),
        (lambda data: data.assign(displacement_x=1e-3, displacement_y=0.0), "no deformation"),
        (lambda data: data.assign(case=["a", "b"] * 20), "the settings have one"),
    ],
)
def test_bad_data_are_refused(change, message, settings):
    with pytest.raises(InputError, match=message):
        build("structure-static", change(stretched(40)), **settings)


def test_one_tolerance_moves_all_loads(settings):
    loads = {"pull": {"x0": ["-8 kN ± 1%", 0], "x1": ["8 kN ± 2%", 0]}}
    parsed = StaticSettings.parse(settings | {"loads": loads})
    (tolerance,) = parsed.input_tolerances
    assert tolerance.sd == 160
    assert parsed.varied_at(tolerance.place, 8160).loads == {"pull.x0": (-8160, 0), "pull.x1": (8160, 0)}
    assert StaticSettings.parse(parsed.with_tolerances()).input_tolerances == (tolerance,)


def test_a_field_follows_its_face_but_is_not_stretched_by_a_tolerance(clean):
    model, rows = clean.model, clean.model.data.assign(z=np.full(800, 0.002))
    assert (model.stretched(rows, "length", 1.01)["x"] == rows["x"]).all()
    assert model.stretched(rows, "height", 1.01)["z"] == pytest.approx(0.00202)


@pytest.mark.slow
def test_a_run_carries_its_tolerances_predicts_and_takes_more_points(settings, tmp_path):
    stated = {"thickness": f"{THICKNESS} ± 1%", "loads": {"x0": [-FORCE, 0], "x1": [f"{FORCE} ± 1%", 0]}}
    run = zoo.run("structure-static", stretched(), inference="laplace", settings=settings | stated, out=tmp_path / "a")
    assert run.diagnostics["ok"]
    assert run.summary["parameters"]["mean_modulus"]["sd"] == pytest.approx(0.01 * 2**0.5 * MODULUS, rel=0.05)
    found = zoo.predict(tmp_path / "a", pd.DataFrame({"quantity": ["strain_xx"], "x": 0.05, "y": 0.02})).iloc[0]
    assert abs(found["mean"] - STRESS / MODULUS) < 3.5 * found["sd"] < 0.005 * STRESS / MODULUS
    more = zoo.finetune(tmp_path / "a", stretched(3000, seed=1))
    assert more.summary["parameters"]["poisson"]["sd"] < 0.6 * run.summary["parameters"]["poisson"]["sd"]


@pytest.mark.slow
def test_a_soft_disc_is_found_and_the_band_allows_for_its_edge(tmp_path):
    rng = np.random.default_rng(1)
    modulus = plates.inclusion("sharp", rng)
    data = plates.measurements(modulus, 3200, 3e-7, 0.004, rng)
    fit = Fit(data, plates.plate_settings(tmp_path) | {"vary": "field"})

    def coverage(field):
        true, (low, high) = modulus(field.x, field.y), np.quantile(field.values, [0.025, 0.975], axis=0)
        assert true[field.values.mean(0).argmin()] == true.min()
        return np.mean((low < true) & (true < high))

    assert (
        coverage(fit.model.fields(fit.draws)["modulus"]) > 0.9 > coverage(fit.model.prior_fields(fit.draws)["modulus"])
    )
    assert list(fit.warnings()) == ["Fine detail"]


@pytest.mark.slow
def test_a_simulated_solid_gives_back_its_truth():
    """Points all over its surface and a few gauges, under two loads."""
    settings = {name: one for name, one in SMALL["structure-static"].items() if name != "simulate"}
    options = {"points": 1500, "gauges": 6, "outliers": 0.03}
    truth = zoo.simulate("structure-static", settings=settings | {"simulate": options}, seed=2)
    fit = Fit(truth.data, settings)
    assert all(fit.holds(name, true) for name, true in truth.parameters.items())
    assert fit.sd("mean_modulus") < 0.01 * fit["mean_modulus"]
    assert all(one.status != "failed" for one in fit.warnings().values())


@pytest.mark.slow
def test_the_measured_steel_bar_and_its_halves():
    path = reference_file("dic-steel/20231116_displacements_raw.csv")
    settings = {"mesh": str(path.with_name("specimen.msh")), "mesh_unit": "mm", "thickness": "3.05 mm"}
    settings["loads"] = {"left": [-6498.2, 0], "right": [6498.2, 0]}
    run = zoo.run("structure-static", path, inference="laplace", settings=settings)
    assert 200e9 < run.summary["parameters"]["mean_modulus"]["mean"] < 235e9
    assert 0.27 < run.summary["parameters"]["poisson"]["mean"] < 0.33
    assert run.diagnostics["ok"]
    assert "one material does not explain" in check(run, "Fit to the data")["text"]
    data = pd.read_csv(path)
    left, right = (Fit(half, settings) for _, half in data.groupby(data.iloc[:, 0] >= 40))
    assert right["mean_modulus"] - left["mean_modulus"] < 1.96 * (left.sd("mean_modulus") + right.sd("mean_modulus"))
