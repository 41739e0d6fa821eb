import numpy as np
import pandas as pd
import pytest
import torch

import zoo
from helpers import build, check, double
from zoo.data.reader import read_observations
from zoo_models.gp.cards import PLATE, PLATE_QUANTITIES, PlateSettings, PlateSimulation
from zoo_models.gp.ritz import Ritz

NO_MAPS = {"map_points": 0, "laplace.draws": 400}
SIDES, RIGIDITY, POISSON = (3.0, 2.0), 2.3e7, 0.2


def navier(quantity, x, y, loads):
    """A simply supported plate under Σ q_mn sin(mπx/a) sin(nπy/b) (Timoshenko and Woinowsky-Krieger, section 28)."""
    total = 0
    for (m, n), load in loads.items():
        a, b = m * np.pi / SIDES[0], n * np.pi / SIDES[1]
        sx, cx, sy, cy, k = np.sin(a * x), np.cos(a * x), np.sin(b * y), np.cos(b * y), a**2 + b**2
        motions = [sx * sy, a * cx * sy, b * sx * cy, a**2 * sx * sy, b**2 * sx * sy, -2 * a * b * cx * cy]
        moments = [
            (a**2 + POISSON * b**2) * sx * sy,
            (b**2 + POISSON * a**2) * sx * sy,
            (POISSON - 1) * a * b * cx * cy,
        ]
        shapes = [*np.divide(motions, RIGIDITY), *moments, k * a * cx * sy, k * b * sx * cy, k**2 * sx * sy]
        total += load / k**2 * shapes[list(PLATE_QUANTITIES).index(quantity)]
    return total


def rows(quantities, count, rng, noise=0.0):
    parts = []
    for name in quantities:
        x, y = (rng.random((count, 2)) * SIDES).T
        exact = navier(name, x, y, {(1, 1): 5e4, (2, 1): 2e4, (1, 2): -1e4})
        parts.append(pd.DataFrame({"quantity": name, "x": x, "y": y, "value": rng.normal(exact, noise * exact.std())}))
    return pd.concat(parts, ignore_index=True)


def test_a_concrete_slab_in_si_units_is_predicted_as_the_navier_series_says():
    rng = np.random.default_rng(0)
    slab = {"length": SIDES[0], "width": SIDES[1], "poisson": POISSON, "supports": "simply supported", **NO_MAPS}
    data = rows(["deflection", "load"], 30, rng, 0.01)
    run = zoo.run("plate-gp", data, inference="laplace", settings=slab | {"boundary_points": 5})
    found = run.parameters.loc["rigidity"]
    assert abs(found["mean"] - RIGIDITY) < 4 * found["sd"] < 0.02 * RIGIDITY
    assert check(run, "Identifiability")["status"] == "passed"
    exact = rows(PLATE_QUANTITIES, 20, rng)
    predicted = zoo.predict(run, exact.drop(columns="value"))
    error = predicted["mean"] - exact["value"]
    assert (error.groupby(exact["quantity"]).std() < 0.05 * exact.groupby("quantity")["value"].std()).all()
    assert (error.abs() < 4.5 * predicted["sd"]).all()


def test_the_ritz_truth_meets_navier_and_timoshenko():
    settings = PlateSettings(length=SIDES[0], width=SIDES[1], poisson=POISSON, supports="pinned")
    plate = Ritz(settings, PlateSimulation(load="uniform", pressure=1, rigidity=RIGIDITY))
    loads = {(m, n): 16 / (np.pi**2 * m * n) for m in range(1, 60, 2) for n in range(1, 60, 2)}
    for name in list(PLATE_QUANTITIES)[:9]:
        assert plate.at(name, np.array([[1.0, 0.6]]))[0] == pytest.approx(navier(name, 1.0, 0.6, loads), rel=2e-3)
    unit = PlateSimulation(load="uniform", pressure=1, rigidity=1)
    clamped = Ritz(PlateSettings(length=1, width=1, supports="clamped"), unit)
    assert clamped.at("deflection", np.array([[0.5, 0.5]]))[0] == pytest.approx(0.00126532, rel=1e-5)
    cantilever = Ritz(PlateSettings(length=1, width=1, poisson=0, supports="clamped-free-free-free"), unit)
    assert cantilever.at("deflection", np.array([[1, 0.3]]))[0] == pytest.approx(1 / 8)


def sites(model):
    centres = model.state()
    return {f"log_{name}": centres[name][None] for name in ("rigidity", "amplitude", "lengths")}


def test_800_and_801_rows_give_the_same_answer():
    """GPyTorch would change to a stochastic solver here. The last row is so noisy that it tells nothing."""
    rng = np.random.default_rng(1)
    data = rows(["deflection", "moment_xx", "load"], 267, rng, 0.02)
    data["sigma"] = 0.02 * data.groupby("quantity")["value"].transform("std") * np.where(data.index < 800, 1, 1e9)
    models = [build("plate-gp", data.head(count), poisson=POISSON) for count in (800, 801)]
    at = models[0].points(read_observations(rows(PLATE_QUANTITIES, 1, rng), PLATE.schema))
    fewer, more = (model.conditioned(sites(models[0]))(at) for model in models)
    torch.testing.assert_close(fewer, more, rtol=1e-6, atol=0)


def test_other_units_of_force_and_deflection_only_scale_the_rigidity():
    data = rows(["curvature_xx", "moment_xx"], 12, np.random.default_rng(2), 0.02)
    scaled = data.assign(value=data["value"] * np.where(data["quantity"] == "moment_xx", 1e-9, 1e3))
    first, second = (zoo.run("plate-gp", one, inference="map", settings=NO_MAPS).parameters for one in (data, scaled))
    assert second.loc["rigidity", "mean"] == pytest.approx(1e-12 * first.loc["rigidity", "mean"], rel=1e-4, abs=0)


def test_the_supports_hold_in_the_prediction():
    data = rows(["load"], 5, np.random.default_rng(3)).assign(sigma=100.0)
    model = build("plate-gp", data, length=SIDES[0], width=SIDES[1], supports="pinned-clamped-free-free")
    constrained = [("deflection", 0, 0.7), ("moment_xx", 0, 0.7), ("rotation_x", 3, 0.7), ("moment_yy", 1.1, 2)]
    for name, x, y in constrained:
        at = double([[x, y, list(PLATE_QUANTITIES).index(name)], [1.5, 1, list(PLATE_QUANTITIES).index(name)]])
        mean, variance = model.conditioned(sites(model))(at)
        edge, middle = (mean.square() + variance)[0].sqrt()
        assert edge < 0.02 * middle


def test_deflections_alone_are_said_not_to_identify_the_rigidity():
    run = zoo.run(
        "plate-gp", rows(["deflection"], 15, np.random.default_rng(4), 0.01), inference="map", settings=NO_MAPS
    )
    assert check(run, "Identifiability")["status"] == "caution"
    assert "cannot identify the rigidity" in str(run)


def precise_fit(noise, slip=0.0, supports="pinned"):
    """A simply supported unit plate of rigidity 6410 N m under a sine load. `slip` moves one deflection."""
    x, y = (np.tile(one.ravel(), 2) for one in np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2))
    peak = np.repeat([1000 / (4 * np.pi**4 * 6410), 1000], 25)
    values = np.random.default_rng(0).normal(peak * np.sin(np.pi * x) * np.sin(np.pi * y), noise * peak)
    values[7] += slip * peak[7]
    columns = {
        "quantity": np.repeat(["deflection", "load"], 25),
        "x": x,
        "y": y,
        "value": values,
        "sigma": noise * peak,
    }
    settings = {"length": 1, "width": 1, "supports": supports, **NO_MAPS}
    return zoo.run("plate-gp", pd.DataFrame(columns), inference="laplace", settings=settings)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [2e-6, 1e-10])
def test_data_more_precise_than_the_arithmetic_pass_and_are_told_so(noise):
    run = precise_fit(noise)
    found = run.parameters.loc["rigidity"]
    assert abs(found["mean"] - 6410) < 4 * found["sd"] < 1
    assert run.diagnostics["ok"]
    assert "limit of this model's arithmetic" in check(run, "Precision")["text"]


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "cause"), [({"slip": 0.01}, "row 8"), ({"supports": "clamped"}, "cannot explain")])
def test_the_jitter_excuses_no_real_misfit(fault, cause):
    run = precise_fit(1e-6, **fault)
    assert check(run, "Fit to the data")["status"] == "failed"
    assert cause in check(run, "Fit to the data")["text"]
    assert "wrong row, wrong supports" in check(run, "Precision")["text"]


def test_a_uniform_load_without_its_supports_is_not_trusted():
    plate = {"length": 1, "width": 1, "map_points": 0}
    simulate = {"load": "uniform", "snr": 10, "quantities": ["deflection", "load"]}
    data = zoo.simulate("plate-gp", settings=plate | {"supports": "clamped", "simulate": simulate}, seed=1).data
    run = zoo.run("plate-gp", data, inference="map", settings=plate)
    assert run.parameters.loc["rigidity", "mean"] > 5 * 19.2308
    assert check(run, "Signal")["status"] == "failed"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"supports": "clamped"}, "length"),
        ({"supports": "clamped-free", "length": 3, "width": 2}, "2 edges"),
        ({"supports": "welded", "length": 3, "width": 2}, "welded"),
        ({"length": 1, "width": 2}, "lies off the plate"),
    ],
)
def test_a_plate_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(zoo.InputError, match=message):
        build("plate-gp", rows(["deflection"], 9, np.random.default_rng(0)), **settings)
