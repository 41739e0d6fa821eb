import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread
from scipy.stats import lognorm, multivariate_normal

import zoo
from helpers import CPU, SMALL, build, check, double
from zoo_models.spruce import board, growth
from zoo_models.spruce.cards import RULES, SPRUCE, SpruceSettings
from zoo_models.spruce.material import projected
from zoo_models.spruce.morphology import Log, latewood
from zoo_models.spruce.textures import export_textures
from zoo_models.spruce.vibration import free_modes

LOG = dict(SPRUCE.example_settings)
SETTINGS = SpruceSettings(**LOG)
QUICK = LOG | {name: value for name, value in SMALL["spruce-log"].items() if name != "simulate"}
X = double(np.linspace(0, 1.04, 1041))
STRAIGHT = Log(X, double([0, 0, 1, 1, 0])[:, None] + 0 * X)


@pytest.fixture(autouse=True)
def seed():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def test_a_fibre_is_the_path_of_one_point_of_the_section_and_stays_in_its_ring():
    log = Log(X, torch.stack([0.05 * (3 * X).sin(), 0.02 * X, 1.1 - 0.1 * X, 1 + 0.05 * X**2, 0.4 * X + 0.1]))
    pith, stretch, angle = log.shapes[:2], log.shapes[2:4], log.shapes[4] + 0.9
    path = torch.cat([X[None], pith + stretch * 0.1 * torch.stack([angle.cos(), angle.sin()])]).T
    grain, tangent = log.grain(path[1:-1]), path[2:] - path[:-2]
    np.testing.assert_allclose(grain.radius, 0.1)
    np.testing.assert_allclose(grain.fibre, tangent / tangent.norm(dim=1, keepdim=True), atol=1e-6)
    np.testing.assert_allclose((grain.fibre * grain.gradient).sum(1), 0, atol=1e-12)


def test_latewood_is_where_the_papers_sine_exceeds_its_threshold_and_no_cell_misses_it():
    y = np.linspace(0.05, 0.05 + 4 * 4.56e-3, 4000, endpoint=False)
    grain = STRAIGHT.grain(double(np.column_stack([0 * y + 0.5, y, 0 * y])))
    papers = (np.sin(2 * np.pi * y / 4.56e-3) + 1) / 2 > 0.967
    assert np.mean((latewood(SETTINGS, grain, double([0, 0, 0])).numpy() > 0.5) != papers) < 2e-3
    np.testing.assert_allclose(latewood(SETTINGS, grain, double([0, 4.56e-3, 0])), 0.53 / 4.56)


def test_the_projection_keeps_straight_wood_and_the_norm_of_its_moduli():
    moduli, points = double([10.8, 0.68, 0.43]), double([[0.5, 0.1, 0], [0.5, 0, 0.1]])
    np.testing.assert_allclose(projected(moduli, STRAIGHT.grain(points)), [moduli, moduli[[0, 2, 1]]], atol=1e-9)
    leaning = projected(moduli, Log(X, STRAIGHT.shapes + double([0.2, 0, 0, 0, 0])[:, None] * (X - 0.5)).grain(points))
    np.testing.assert_allclose(leaning.norm(dim=1), moduli.norm())
    assert (leaning[:, 0] < 10.8).all()


@pytest.mark.parametrize("rule", RULES)
def test_a_straight_board_has_the_modulus_of_the_rule_of_mixtures(rule):
    settings = SpruceSettings(**LOG, rule=rule, grip="sliding", board=(0.12, 4 * 4.56e-3, 0.002))
    assert float(board.moduli(settings, [STRAIGHT], (2, 2, 1))) == pytest.approx(9.02e9, rel=2e-3)


def test_the_usual_mesh_agrees_with_a_finer_one_of_the_other_order():
    statistics = growth.species(SETTINGS, 1, CPU)
    logs = growth.draw_logs(partial(growth.new_shapes, SETTINGS), statistics, *board.extent(SETTINGS))
    coarse = board.moduli(SETTINGS, logs, board.divisions(SETTINGS, growth.shortest_length(statistics)))
    np.testing.assert_allclose(coarse, board.moduli(SpruceSettings(**LOG, order=1), logs, (96, 16, 16)), rtol=0.01)


def test_a_slender_uniform_log_has_a_beams_frequencies_and_a_crack_softens_its_torsion():
    wood = {"earlywood_modulus": 10.8e9, "latewood_modulus": 10.8e9, "shear_ratios": (0.06,) * 3, "rule": "rotation"}
    slender = {"length": 1.04, "diameter": 0.02, "board": (0.1, 0.002, 0.002), **wood}
    modes = free_modes(SpruceSettings(**slender), STRAIGHT, (12, 1, 6), modes=14, bending=2)
    speed = math.sqrt(10.8e9 / 440)
    np.testing.assert_allclose(modes.bending[:2], 4.73004**2 / (2 * math.pi * 1.04**2) * speed * 0.005, rtol=0.015)
    torsion = modes.frequencies[modes.kinds == "torsion"][0]
    assert torsion == pytest.approx(0.06**0.5 * speed / 2.08, rel=0.005)
    # Saint-Venant: a circle that is slit to its centre keeps 0.878 of its torsion constant of π/2.
    cracked = free_modes(SpruceSettings(**slender, crack_depth=0.01), STRAIGHT, (8, 4, 6), modes=12, bending=0)
    ratio = cracked.frequencies[cracked.kinds == "torsion"][0] / torsion
    assert ratio == pytest.approx((0.878 / (math.pi / 2)) ** 0.5, rel=0.1)


def test_fields_have_their_kernel_and_branches_arrive_at_their_rate_from_the_start():
    count, x = 20_000, double([0, 0.02, 0.05, 0.3])
    fields = growth.gaussian_fields(torch.ones(count).double(), torch.full((count,), 0.03).double(), x)
    np.testing.assert_allclose(
        fields.T.cov(), (-(((x - x[:, None]) / 0.03) ** 2) / 2).exp(), atol=5 * (2 / count) ** 0.5
    )
    positions, weights = growth.arrivals(growth.species(SETTINGS, count, CPU), 0, 1)
    for end in (0.05, 1):
        assert float(((positions > 0) & (positions < end)).sum() / count) == pytest.approx(
            end / 0.208, abs=3 / count**0.5
        )
    assert float(weights.mean()) == pytest.approx(3.83e-3, abs=5 * 6.39e-3 / weights.numel() ** 0.5)


def test_the_tabulated_bow_height_is_that_of_drawn_logs():
    statistics = growth.species(SETTINGS, 10_000, CPU)
    heights = growth.bow_heights(
        growth.gaussian_fields(statistics["pith_sd"], statistics["pith_length"], X[::10]), 1.04
    )
    np.testing.assert_allclose(growth.bow_moments(statistics, 1.04)[0], [heights.mean(), heights.std()], atol=8e-4)


def test_the_likelihood_is_a_dense_gaussian_times_the_renewal_density():
    data = zoo.simulate("spruce-log", settings={"simulate": {"slices": 9, "typical": True}}).data
    data = data.drop(index=[3, 50])
    model = build("spruce-log", data, **QUICK)
    with CPU:
        draw = model.prior()
    expected, first = 0.0, np.cumsum([0, *map(len, model.scans.branches)])
    for one in model.scans.series:
        field, rows = ("pith", "stretch", "rotation")[one.field], data.iloc[one.rows]
        slope = [0, -draw["tapers"][one.log] / 0.295, 2 * draw["spiral_grains"][one.log].tan() / 0.295][one.field]
        mean = rows["value"].mean() + float(slope) * (one.x - one.x.mean())
        if one.is_stretch:
            shapes = growth.swelling(
                double(one.x[:, None] - model.scans.branches[one.log]), draw["branch_width"], 0.824
            )
            mean += (shapes @ draw["weights"][first[one.log] : first[one.log + 1]]).numpy()
        parts, lags = model.scans.unknown_parts(one, one.x), (one.x - one.x[:, None]) / float(draw[f"{field}_length"])
        covariance = float(draw[f"{field}_sd"]) ** 2 * np.exp(-(lags**2) / 2) + parts @ parts.T
        expected += multivariate_normal(mean, covariance + np.diag(rows["sigma"] ** 2)).logpdf(rows["value"])
    assert float(model.likelihood.of_shapes(draw)) == pytest.approx(expected, rel=1e-4)
    centre, spread = map(float, growth.log_moments(draw["branch_spacing"], draw["branch_spacing_sd"]))
    gap = lognorm(spread, scale=math.exp(centre))
    expected = sum(
        gap.logpdf(np.diff(positions)).sum()
        + gap.logsf([positions[0] - start, end - positions[-1]]).sum()
        - np.log(gap.mean())
        for positions, (start, end) in zip(model.scans.branches, model.scans.windows, strict=True)
    )
    assert float(model.likelihood.of_positions(draw)) == pytest.approx(expected)


@pytest.fixture(scope="module")
def fitted():
    other = {"stretch_sd": 0.002, "rotation_length": 0.04, "branch_weight": 0.01, "branch_weight_sd": 0.002}
    truth = zoo.simulate(
        "spruce-log", settings=other | {"simulate": {"typical": True, "branches": False, "slices": 30}}
    )
    settings = QUICK | {"logs": 1, "log_elements": (4, 1, 4), "laplace.draws": 300}
    return truth, zoo.run("spruce-log", truth.data, inference="laplace", settings=settings)


def test_it_learns_another_species_and_picks_branches_that_are_not_listed(fitted):
    truth, run = fitted
    for name in ("stretch_sd", "rotation_length", "taper[log1]", "spiral_grain[log2]", "branch_spacing"):
        assert abs(run.parameters["mean"][name] - truth.parameters[name]) < 4 * run.parameters["sd"][name]
    assert run.parameters["sd"]["rotation_length"] < 0.006
    assert check(run, "Branches")["status"] == "caution"


def test_it_predicts_measured_sections_and_boards(fitted):
    truth, run = fitted
    rows = truth.data[::17]
    assert (np.abs(zoo.predict(run, rows)["mean"].to_numpy() - rows["value"]) < 4 * rows["sigma"]).all()
    (modulus,) = zoo.predict(run, pd.DataFrame({"quantity": ["board_modulus"], "specimen": "new"}))["mean"]
    assert 6e9 < modulus < 10e9


@pytest.mark.slow
def test_each_scanned_log_is_predicted_to_bend_as_a_beam_of_its_own_section(brief):
    """Two slender, straight logs of uniform wood and elliptical section. An Euler-Bernoulli beam has the frequencies
    4.73² √(E/ρ) a / (4π L²) for its semi-axes a; shear and rotary inertia take less than 0.5% off them."""
    stretches = {"thin": (0.85, 0.95), "thick": (1.15, 1.05)}
    data = pd.DataFrame(
        {"specimen": specimen, "quantity": quantity, "x": x, "value": value, "sigma": 1e-4}
        for specimen, (y, z) in stretches.items()
        for quantity, value in {"pith_y": 0, "pith_z": 0, "rotation": 0, "stretch_y": y, "stretch_z": z}.items()
        for x in np.linspace(0, 1.04, 14)
    )
    wood = {"earlywood_modulus": 10.8e9, "latewood_modulus": 10.8e9, "shear_ratios": (0.06,) * 3, "rule": "rotation"}
    slender = {"length": 1.04, "diameter": 0.02, "board": (0.1, 0.002, 0.002), "log_elements": (12, 1, 6)}
    run = zoo.run("spruce-log", data, inference="map", settings=wood | slender | {"boards": 0, "logs": 0})
    asked = pd.DataFrame(
        {"quantity": "bending_frequency", "specimen": specimen, "mode": mode}
        for specimen in stretches
        for mode in (1, 2)
    )
    semi_axes = 0.01 * np.sort(list(stretches.values())).ravel()
    beam = 4.73004**2 * math.sqrt(10.8e9 / 440) * semi_axes / (4 * math.pi * 1.04**2)
    np.testing.assert_allclose(zoo.predict(run, asked, draws=1)["value"], beam, rtol=0.01)


def test_textures_show_the_latewoods_share_and_overwrite_nothing(fitted, tmp_path):
    files = export_textures(tmp_path, fitted[1], count=1, pixel=2e-4)
    end = imread(tmp_path / "board-1-butt.png")
    assert (len(files), end.shape[:2]) == (6, (100, 100))
    assert (236 - 255 * end[..., 0].mean()) / (236 - 166) == pytest.approx(0.53 / 4.56, abs=0.025)
    with pytest.raises(zoo.InputError, match="exists already"):
        export_textures(tmp_path, **LOG)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"x": [0, 1, 2]}, {}, "row 3: x = 2 lies outside"),
        ({"quantity": "stretch_y", "value": [295, 300, 310]}, {}, "a stretch is a width over"),
        ({"value": [0, 3, 9]}, {}, "For degrees"),
        ({"specimen": "new"}, {}, "stands for an unmeasured log"),
        ({}, {"board_centre": ["520 mm", "145 mm", 0]}, "sticks out of the diameter"),
        ({}, {"poisson": [0.245, 0.47, 0.37]}, "not ν_LT"),
        ({}, {"elements": [1000, 100, 100]}, "unknowns. The most is"),
    ],
)
def test_bad_input_is_refused(columns, settings, message):
    data = pd.DataFrame({"quantity": "rotation", "x": [0, 0.1, 0.2], "value": [0, 0.01, 0.03]} | columns)
    with pytest.raises(zoo.InputError, match=message):
        build("spruce-log", data, **QUICK | settings)
