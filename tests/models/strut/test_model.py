"""`strut-fields` as its users meet it, and the measures of its study."""

import numpy as np
import pandas as pd
import pytest
import torch

import zoo
from helpers import CPU, SMALL, build, check, double
from zoo.errors import InputError
from zoo_experiments.studies import strut_metrics, strut_solids
from zoo_models.strut import struts
from zoo_models.strut.beam import nominal_fields, solve_beam
from zoo_models.strut.cards import FIELDS, STRUT, StrutSettings
from zoo_models.strut.model import StrutFields
from zoo_models.strut.rows import tabulate
from zoo_models.strut.scatter import check_scatter
from zoo_models.strut.shape import Mesh

VALUES = dict(STRUT.example_settings) | {"elements": 10, "points": 10, "tolerance": 1e-3, "new_struts": 200}
SETTINGS = StrutSettings(**VALUES)
X = np.linspace(0, SETTINGS.length, 11)


def white_fields(count, variation, seed):
    return nominal_fields(SETTINGS, CPU) * double(np.random.default_rng(seed).lognormal(0, variation, (count, 5, 10)))


@pytest.fixture(scope="module")
def data():
    simulation = {"simulate": {"struts": 4, "mesh": [100, 6, 1], "sensors": 11}}
    return zoo.simulate("strut-fields", settings=VALUES | simulation).data


@pytest.fixture(scope="module")
def run():
    """On 30 beams of a known population. Its radii have no length in common, which rules the ICM out."""
    data = tabulate(solve_beam(white_fields(30, 0.02, 0), SETTINGS, X), X)
    return zoo.run("strut-fields", data, inference="map", settings=VALUES | {"structure": "independent"})


def model_checks(data, **changes):
    return {one.check: one.status for one in build("strut-fields", data, **VALUES | changes).struts.check()}


@pytest.mark.slow
def test_a_measured_specimen_is_predicted_by_its_own_beam(run):
    data = run.data
    found = zoo.predict(run, data.drop(columns="value"))
    tolerance = 1e-3 * data.groupby(["quantity", "mode"])["value"].transform("max")
    assert ((found["mean"] - data["value"]) / tolerance).pow(2).mean() < 1
    assert (found["sd"] == 0).all()
    assert check(run, "Fit to the data")["status"] == check(run, "Sections")["status"] == "passed"


def test_a_joint_draw_gives_each_new_strut_its_own_fields_and_the_reaction_that_goes_with_them(run):
    x = (np.arange(10) + 0.5) * SETTINGS.length / 10
    one = [{"quantity": name, "x": point} for name in FIELDS for point in x] + [{"quantity": "force_x", "mode": 1}]
    rows = pd.concat([pd.DataFrame(one).assign(specimen=name) for name in ("left", "right")])
    values = zoo.predict(run, rows, draws=20)["value"].to_numpy().reshape(40, 51)
    a, b, c, outer, poisson = values[:, :50].reshape(40, 5, 10).swapaxes(0, 1)
    area = np.pi * outer**2 - np.sqrt(2) * b * (a + c)
    np.testing.assert_allclose(values[:, 50], 200e9 * 1e-4 / (0.01 / area).sum(1), rtol=1e-9)
    assert len(np.unique(values[:, 50])) == 40
    assert (values[:, :40] > 0).all()
    assert ((poisson > -1) & (poisson < 0.5)).all()


def test_new_struts_have_the_level_and_spread_of_the_population_that_was_measured(run):
    forces = zoo.predict(run, pd.DataFrame({"quantity": ["force_x"], "mode": 1}), draws=1000)["value"]
    true = solve_beam(white_fields(4000, 0.02, 1), SETTINGS, X).reactions[:, 0, 0].numpy()
    assert abs(forces.mean() - true.mean()) < 4 * true.std() / np.sqrt(30)
    assert abs(np.log(forces.std() / true.std())) < 4 / np.sqrt(2 * 30)


def test_only_a_strut_with_new_rows_is_fitted_again(data, monkeypatch):
    old = build("strut-fields", data[(data["specimen"] != "4") & (data.index != 1)], **VALUES)
    whole, fitted, fit = build("strut-fields", data, **VALUES), [], struts.fit_fields
    monkeypatch.setattr(struts, "fit_fields", lambda *given: fitted.append(1) or fit(*given))
    again = StrutFields(whole.settings, whole.data, CPU, old.state())
    assert len(fitted) == 2
    torch.testing.assert_close(again.struts.fields, whole.struts.fields)


@pytest.mark.parametrize(("variation", "words"), [(0.02, "which chance explains"), (0.06, "wide"), (0.007, "narrow")])
def test_new_struts_that_scatter_unlike_the_measured_ones_get_a_caution(variation, words):
    finding = check_scatter(SETTINGS, white_fields(10, 0.02, 0), white_fields(500, variation, 1))
    assert words in finding.text
    assert (finding.status == "passed") == (variation == 0.02)


def test_it_says_when_reactions_are_missing_or_sensors_too_few(data):
    assert set(model_checks(data).values()) == {"passed"}
    assert model_checks(data.dropna(subset="x"))["Reactions"] == "caution"
    assert model_checks(data, elements=30, points=30)["Resolution"] == "caution"


def test_noise_that_is_not_stated_fails_the_run_and_noise_that_is_does_not():
    small = SMALL["strut-fields"]["simulate"] | {"struts": 2, "sensors": 21, "noise": 0.01}
    noisy = zoo.simulate("strut-fields", settings=VALUES | {"simulate": small}).data
    assert "failed" not in model_checks(noisy, elements=20).values()
    assert "failed" in model_checks(noisy.drop(columns="sigma"), elements=20).values()


def changed(data, row, **cells):
    data = data.copy()
    for name, value in cells.items():
        data.loc[row, name] = value
    return data


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: changed(data, 2, mode=6), "row 3: mode 6 is none of the deformation modes"),
        (lambda data: changed(data, 2, mode=2), "row 3: a straight beam has no displacement_x in mode 2"),
        (lambda data: changed(data, 2, x=20.0), "row 3: x = 20 m is not on the strut"),
        (lambda data: changed(data, 2, specimen=""), "row 3: the specimen is missing"),
        (lambda data: changed(data, 2, quantity="r_o"), "row 3: r_o can only be predicted"),
        (lambda data: changed(data, 11, value=-1900.0), "row 12: force_x is -1900, where the nominal strut has 1884"),
        (lambda data: data[data["mode"] != 2], "needs rotation_x in mode 2 at 3 or more points"),
        (lambda data: data[data["x"].isna()], "needs displacement_x in mode 1"),
    ],
)
def test_bad_rows_are_refused_by_name(data, spoil, words):
    with pytest.raises(InputError, match=words):
        build("strut-fields", spoil(data), **VALUES)


def test_struts_that_do_not_vary_are_refused():
    with pytest.raises(InputError, match="uniform"):
        build("strut-fields", tabulate(solve_beam(white_fields(2, 0, 0), SETTINGS, X), X), **VALUES)


def test_cells_that_the_fit_does_not_use_are_pointed_out():
    data = tabulate(solve_beam(white_fields(1, 0.02, 0), SETTINGS, X), X)
    assert "Unused cells" not in model_checks(data.fillna({"x": SETTINGS.length}))
    for changed in (data.assign(t=1.0), data.fillna({"x": 0.0})):
        assert model_checks(changed)["Unused cells"] == "caution"


def test_more_fitting_than_a_few_minutes_is_refused_before_the_first_fit(monkeypatch):
    monkeypatch.setattr(struts, "fit_fields", None)
    data = tabulate(solve_beam(white_fields(30, 0.02, 0), SETTINGS, X), X)
    with pytest.raises(InputError, match="the limit is 200"):
        build("strut-fields", data, **VALUES | {"elements": 1000})


def test_own_data_need_the_struts_dimensions_and_its_load(data):
    with pytest.raises(InputError, match=r"no default: length .*modulus .*end_displacement .*end_rotation"):
        zoo.run("strut-fields", data)
    with pytest.raises(InputError, match="inner_radius must be at most"):
        zoo.run("strut-fields", data, settings=VALUES | {"inner_radius": 0.003})


def test_the_studys_measures_match_closed_forms():
    solids = np.random.default_rng(0).standard_normal((40_000, 2))
    assert strut_metrics.coverage(strut_metrics.band(solids / 1.96), solids) == pytest.approx(68.27, abs=1)
    assert strut_metrics.width(2 * solids, solids) == pytest.approx(2)
    assert strut_metrics.interval_score(2 * solids, solids) == pytest.approx(4 * 1.96 / 4.676, rel=0.02)
    assert strut_metrics.distance(solids[:, 0] + 0.5, solids[:, 0]) == pytest.approx(0.5, rel=0.02)
    first, second = (one - one.mean() for one in solids[:30].T)
    expected = np.correlate(second, first, "full") / np.linalg.norm(first) / np.linalg.norm(second)
    found = strut_metrics.correlation(first[None] + 1, second[None], np.arange(-29, 30))
    np.testing.assert_allclose(found[0], expected, atol=1e-12)


def test_the_study_keeps_its_solids_in_a_folder_if_asked(tmp_path, monkeypatch):
    monkeypatch.setenv("ZOO_STRUT_CACHE", str(tmp_path / "solids"))
    asked = (SETTINGS, Mesh(50, 3, 1), np.linspace(0, SETTINGS.length, 5), 7, 2)
    first = strut_solids.solids(*asked)
    assert not torch.equal(*first.line)
    strut_solids._solved.cache_clear()
    monkeypatch.setattr(strut_solids, "respond", None)
    assert torch.equal(strut_solids.solids(*asked).line, first.line)
