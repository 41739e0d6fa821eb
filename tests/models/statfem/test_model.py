import meshio
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp

import zoo
from helpers import build, check, double, reference_file
from zoo.fem.triangles import plate_with_hole
from zoo.statespace.kalman import Gaussian

BAR = {"elements": 16, "time_step": 0.02, "length": 40.0, "area": 1.0, "density": 1200.0, "force": 2000.0}
PLATE = {"element_size": 0.4, "simulate": {"times": 8, "sensors": 5}}
OSCILLATOR = {"mass": 1.0, "damping_ratio": 0.05, "force": 1.0}


@pytest.fixture(scope="module")
def bar():
    return zoo.simulate("statfem-bar", settings=BAR, seed=1)


def test_the_first_order_sd_matches_monte_carlo_and_drifts_from_it_as_the_variance_grows():
    rows, errors = (
        pd.DataFrame({"quantity": "displacement", "t": np.linspace(0.2, 4, 20), "value": 0.0, "sigma": 1.0}),
        [],
    )
    for variation in (0.02, 0.1, 0.3):
        filter, sds = build("statfem-oscillator", rows, variation=variation, time_step=0.01).filter, []
        for members in (0, 20_000):
            filter.use_ensemble(members)
            sds.append(filter.run({"sigma_f": double(0.05)}, filter.origin, filter.rows, upto=-1)[1].asked[1].sqrt())
        errors.append(float((sds[0] - sds[1]).norm() / sds[1].norm()))
    assert errors[0] < 3 / np.sqrt(2 * 20_000)
    assert 4 * errors[0] < 2 * errors[1] < errors[2]


def test_white_noise_gives_the_stationary_variance_of_the_closed_form():
    rows = pd.DataFrame({"quantity": ["displacement"], "t": 0.01, "value": 0.0, "sigma": 1e3})
    run = zoo.run(
        "statfem-oscillator", rows, inference="filter", settings={"sigma_f": 0.05, "variation": 1e-6, "force": 1e-9}
    )
    found = zoo.predict(run, pd.DataFrame({"quantity": ["displacement", "velocity"], "t": 30.0}))
    np.testing.assert_allclose(found["sd"] ** 2, [0.05**2 / (2 * 100), 0.05**2 / 2], rtol=2e-3)


def test_a_measured_force_and_irregular_accelerations_give_the_stiffness_and_a_forecast():
    rng, knots = np.random.default_rng(0), np.linspace(0, 8, 81)
    force = rng.normal(0, 5, len(knots))

    def rate(time, state):
        return state[1], (np.interp(time, knots, force) - 2 * state[1] - 210 * state[0]) / 2

    motion = solve_ivp(rate, (0, 8), [0, 0], max_step=0.005, dense_output=True).sol
    t = np.sort(rng.uniform(0, 6, 80))
    measured = pd.DataFrame(
        {"quantity": "acceleration", "t": t, "value": rng.normal(rate(t, motion(t))[1], 0.05), "sigma": 0.05}
    )
    loads = pd.DataFrame({"quantity": "force", "t": knots, "value": force})
    settings = {"mass": 2.0, "stiffness": 200.0, "damping_ratio": 0.05, "time_step": 2e-4}
    run = zoo.run("statfem-oscillator", [measured, loads[:61]], inference="filter", settings=settings)
    found = run.parameters.loc["stiffness"]
    assert run.diagnostics["warnings"] == []
    assert abs(found["mean"] - 210) < 4 * found["sd"] < 4
    forecast = zoo.predict(run, pd.concat([loads[61:], pd.DataFrame({"quantity": ["displacement"], "t": 7.5})])).iloc[
        -1
    ]
    assert abs(forecast["mean"] - motion(7.5)[0]) < 4 * forecast["sd"] < 0.2 * np.abs(motion(t)[0]).max()


@pytest.mark.slow
def test_the_hammer_tests_free_decay_gives_its_first_frequency_from_3_percent_away():
    data = reference_file("hammer-test/acceleration.lvm")
    reading = {
        "columns": {"Acceleration (Trigger)": "acceleration", "Force (Trigger)": "ignore"},
        "data": {"band": [400, 1100], "span": [0.012, 0.062], "every": 10},
    }
    for start in (0.97, 1.03):
        settings = {"frequency": start * 695.7, "force": 0, "damping_ratio": 0.005} | reading
        run = zoo.run("statfem-oscillator", data, inference="filter", settings=settings)
        assert run.parameters["mean"]["frequency"] == pytest.approx(695.7, rel=0.005)


def test_filter_calibrates_where_the_direct_likelihood_is_highest_and_finds_the_field(bar):
    run = zoo.run("statfem-bar", bar.data, inference="filter", settings=BAR)
    sigma_f = run.parameters["mean"]["sigma_f"]
    log_likelihoods = build("statfem-bar", bar.data, **BAR).hyperparameters.direct(
        {"sigma_f": sigma_f * double([0.95, 1, 1.05])}
    )
    assert (run.summary["algorithm"], int(log_likelihoods.argmax())) == ("kalman", 1)
    errors = (run.field["mean"] - bar.field["value"]).abs()
    assert (errors < 4 * run.field["sd"]).all()
    assert run.field["sd"].mean() < 0.6 * 0.1 * 5e5
    assert check(run, "Innovations")["status"] == "passed"


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "svi"])
def test_the_hyperparameters_posterior_equals_quadrature_of_the_direct_likelihood(inference):
    data = zoo.simulate("statfem-oscillator", settings={"simulate.noise": 0.001, "simulate.times": 60}).data.drop(
        columns="sigma"
    )
    run = zoo.run("statfem-oscillator", data, inference=inference, settings=OSCILLATOR | {"nuts.draws": 500})
    hyperparameters = build("statfem-oscillator", data).hyperparameters
    axes = np.geomspace(0.02, 0.12, 20), np.geomspace(1e-7, 0.004, 50)
    grid = dict(
        zip(["sigma_f", "noise_displacement"], (double(one.ravel()) for one in np.meshgrid(*axes)), strict=True)
    )
    weights = (hyperparameters.direct(grid) - hyperparameters.standard(grid).square().sum(-1) / 2).softmax(0)
    for name, values in grid.items():
        found = run.parameters.loc[name]
        # SVI's error is that of its approximation, for which a fifth of an sd is allowed.
        allowed = 4 / np.sqrt(run.diagnostics["ess_bulk_min"]) if inference == "nuts" else 0.2
        assert found["mean"] == pytest.approx(float(weights @ values), abs=allowed * found["sd"])
    assert check(run, "Tabulated likelihood")["status"] == "passed"


def test_the_direct_likelihood_gives_the_same_best_fit():
    data = zoo.simulate(
        "statfem-oscillator", settings={"simulate.noise": 0.001, "simulate.times": 4, "simulate.last": 1}
    ).data
    tabulated, direct = (
        zoo.run("statfem-oscillator", data, inference="map", settings={"likelihood": one})
        for one in ("tabulated", "direct")
    )
    np.testing.assert_allclose(tabulated.parameters["mean"], direct.parameters["mean"], rtol=0.02)


@pytest.mark.slow
def test_the_tractions_correlation_length_is_inferred():
    settings = {"element_size": 0.4, "simulate": {"times": 16, "sensors": 6}}
    data = zoo.simulate("statfem-antiplane", settings=settings).data
    run = zoo.run(
        "statfem-antiplane", data, inference="laplace", settings=settings | {"force_correlation_length": "infer"}
    )
    length = run.posterior["posterior"]["force_correlation_length"].to_numpy()
    assert abs(np.log(length).mean() - np.log(0.5)) < 4 * np.log(length).std() < 4 * 0.7


def test_the_ensemble_filter_recovers_a_stiffness_too_far_off_for_first_order():
    settings = OSCILLATOR | {"variation": 0.6, "sigma_f": 0.05, "time_step": 0.01}
    truth = zoo.simulate("statfem-oscillator", settings=settings | {"simulate": {"stiffness": 200.0, "noise": 0.001}})
    first_order, ensemble = (
        zoo.run("statfem-oscillator", truth.data, inference=one, settings=settings) for one in ("kalman", "enkf")
    )
    found = ensemble.parameters.loc["stiffness"]
    assert abs(found["mean"] - 200) < 4 * found["sd"] < 40
    assert "enkf" in check(first_order, "First order")["text"]


@pytest.mark.parametrize(
    ("inference", "more"), [("filter", {}), ("kalman", {"rank": 10}), ("enkf", {"enkf.members": 60})]
)
def test_later_records_at_fixed_hyperparameters_equal_one_pass(bar, inference, more, tmp_path):
    settings, early = BAR | more | {"sigma_f": 100.0}, bar.data["t"] < 8
    zoo.run("statfem-bar", bar.data[early], inference=inference, settings=settings, out=tmp_path / "early")
    both, once = (
        zoo.finetune(tmp_path / "early", bar.data[~early]),
        zoo.run("statfem-bar", bar.data, inference=inference, settings=settings),
    )
    pd.testing.assert_frame_equal(both.field, once.field, rtol=1e-8)
    assert check(both, "Innovations") == check(once, "Innovations")
    assert check(both, "Carried on")["status"] == "passed"
    rows = pd.DataFrame({"quantity": "velocity", "x": 17.0, "t": [18.0, 20.0]})
    pd.testing.assert_frame_equal(zoo.predict(both, rows), zoo.predict(once, rows), rtol=1e-8)


def test_earlier_records_are_not_replayed_unless_the_new_ones_lie_among_them(bar, monkeypatch):
    early = bar.data["t"] < 8
    first, times, update = (
        zoo.run("statfem-bar", bar.data[early], inference="filter", settings=BAR),
        [],
        Gaussian.update,
    )
    monkeypatch.setattr(
        Gaussian, "update", lambda self, sensors, time, *rest: times.append(time) or update(self, sensors, time, *rest)
    )
    later = zoo.finetune(first, bar.data[~early])
    assert min(times) >= 8
    assert later.parameters["mean"]["sigma_f"] == first.parameters["mean"]["sigma_f"]
    zoo.finetune(later, bar.data[:1].assign(x=3.0, value=0.0))
    assert min(times) < 8


@pytest.mark.parametrize(
    ("sigma", "sigma_f", "status"), [(0.003, 100, "failed"), (0.05, 100, "caution"), (0.01, 1e4, "caution")]
)
def test_wrong_noise_shows_in_the_innovations(bar, sigma, sigma_f, status):
    run = zoo.run("statfem-bar", bar.data.assign(sigma=sigma), inference="filter", settings=BAR | {"sigma_f": sigma_f})
    assert check(run, "Innovations")["status"] == status


def test_the_papers_specimen_is_used_with_a_warning(bar):
    run = zoo.run("statfem-bar", bar.data, inference="filter", settings={"elements": 16, "sigma_f": 100, "length": 40})
    assert "area = 1, density = 1200, force = 2000" in check(run, "Specimen")["text"]


@pytest.mark.parametrize(
    ("model", "row", "message"),
    [
        (
            "statfem-bar",
            {"x": 41.0, "note": "S7"},
            r"row 1 \('S7'\): the displacement sensor at x = 41 m lies outside the mesh",
        ),
        ("statfem-antiplane", {"x": 1.0, "y": 1.05}, "sensor at x = 1 m, y = 1.05 m lies outside"),
        ("statfem-bar", {"t": -1.0}, "before t = 0"),
        ("statfem-bar", {"t": 1.7e9}, "Is t in seconds"),
        ("statfem-bar", {"quantity": "force"}, "only forces"),
        ("statfem-antiplane", {}, "needs a number in the column 'y'"),
    ],
)
def test_rows_that_make_no_sense_are_refused(model, row, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run(model, pd.DataFrame([{"quantity": "displacement", "x": 1.0, "t": 0.001, "value": 1e-3} | row]))


@pytest.mark.slow
def test_a_users_gmsh_mesh_equals_the_built_in_one_and_travels_with_its_run(cli, tmp_path):
    mesh = plate_with_hole(2, 2, 0.2, 0.4)
    lines = [mesh.facets.T[mesh.boundaries[name]] for name in ("left", "right")]
    tags = [np.repeat([1, 2], list(map(len, lines))), np.full(mesh.nelements, 3)]
    names = {"wall": np.array([1, 1]), "ram": np.array([2, 1])}
    cells = [("line", np.vstack(lines)), ("triangle", mesh.t.T)]
    source = meshio.Mesh(
        np.pad(mesh.p.T, [(0, 0), (0, 1)]),
        cells,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names,
    )
    source.write(tmp_path / "part.msh", "gmsh22")
    data = zoo.simulate("statfem-antiplane", settings=PLATE).data
    data.to_csv(tmp_path / "data.csv", index=False)
    common = [
        "run",
        "statfem-antiplane",
        "--data=data.csv",
        "--inference=filter",
        "--set=sigma_f=1250",
        "--set=mesh=part.msh",
        "--set=fixed=wall",
    ]
    assert "unknown boundary 'rams'. Did you mean 'ram'?" in cli(*common, "--set=loaded=rams").stderr
    assert cli(*common, "--set=loaded=ram", "--out=run").exit_code == 0

    (tmp_path / "part.msh").unlink()
    moved = zoo.load((tmp_path / "run").rename(tmp_path / "moved"))
    built_in = zoo.run("statfem-antiplane", data, inference="filter", settings=PLATE | {"sigma_f": 1250})
    pd.testing.assert_frame_equal(moved.field, built_in.field, rtol=1e-6)
    pd.testing.assert_frame_equal(zoo.predict(moved, data[:2]), zoo.predict(built_in, data[:2]), rtol=1e-6)
    assert zoo.run("statfem-antiplane", config=moved.path / "config.toml").field.equals(moved.field)
    assert (zoo.finetune(moved, out=tmp_path / "next").path / "mesh.msh").exists()
    np.testing.assert_allclose(meshio.read(moved.path / "modulus.vtu").point_data["sd"], moved.field["sd"])
    assert {"field.png", "histories.png", "innovations.png"} <= {path.name for path in moved.path.iterdir()}


@pytest.mark.parametrize("settings", [{"rank": 12}, {"integrator": "ode"}])
def test_the_other_filters_make_no_tensor_off_their_device(settings):
    data = zoo.simulate(
        "statfem-bar", settings={"elements": 4, "time_step": 0.1, "simulate": {"times": 3, "last": 3}}
    ).data
    with torch.device("meta"):
        run = zoo.run(
            "statfem-bar",
            data,
            inference="filter",
            settings=settings | {"elements": 4, "time_step": 0.1, "sigma_f": 100},
        )
    assert np.isfinite(run.field["sd"]).all()


def test_a_blow_shorter_than_a_step_keeps_its_impulse():
    blow = pd.DataFrame({"quantity": "force", "t": [0, 1e-4, 2e-4], "value": [0, 1e4, 0]})
    idle = pd.DataFrame({"quantity": ["displacement"], "t": 0.1, "value": 0.0, "sigma": 1e3})
    settings = {"sigma_f": 1e-9, "variation": 1e-6, "damping_ratio": 0}
    run = zoo.run("statfem-oscillator", [blow, idle], inference="filter", settings=settings)
    # The impulse of 1 N s is felt in the middle of the first step, 1 ms late.
    assert zoo.predict(run, idle)["mean"][0] == pytest.approx(np.sin(10 * 0.1) / 10, rel=0.01)
    early = [blow.assign(t=blow["t"] - 1.5e-4), idle]
    run = zoo.run("statfem-oscillator", early, inference="filter", settings=settings)
    assert zoo.predict(run, idle)["mean"][0] == pytest.approx(np.sin(10 * 0.1) / 10, rel=0.01)
    with pytest.raises(zoo.InputError, match="before t = 0"):
        zoo.run("statfem-oscillator", early, settings={"start_time": 0})


def test_a_future_load_leaves_the_past_as_it_was(bar):
    run = zoo.run(
        "statfem-bar", bar.data, inference="filter", settings={"elements": 16, "time_step": 0.02, "sigma_f": 100}
    )
    rows = pd.DataFrame({"quantity": "displacement", "x": 40.0, "t": [17.0, 19.0]})
    loads = pd.DataFrame({"quantity": "force", "t": [17.0, 19.0], "value": [0.0, 5000.0]})
    plain, loaded = (zoo.predict(run, one)["mean"] for one in (rows, pd.concat([rows, loads])))
    assert loaded[0] == pytest.approx(plain[0])
    assert loaded[1] > plain[1] + 0.05
    with pytest.raises(zoo.InputError, match="would change its past"):
        zoo.finetune(run, loads)
    assert check(zoo.finetune(run), "Specimen") == check(run, "Specimen")


def test_a_rank_too_low_for_a_short_correlation_length_fails(bar):
    run = zoo.run(
        "statfem-bar", bar.data, inference="filter", settings=BAR | {"sigma_f": 100, "rank": 4, "correlation_length": 2}
    )
    assert check(run, "Low rank")["status"] == "failed"


def test_a_mesh_whose_pieces_were_never_joined_is_refused(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    cells, tags = [("line", [[0, 2], [3, 4]]), ("triangle", [[0, 1, 2], [3, 4, 5]])], [[1, 2], [3, 3]]
    names = {"left": np.array([1, 1]), "right": np.array([2, 1])}
    mesh = meshio.Mesh(points, cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}, field_data=names)
    mesh.write(tmp_path / "part.msh", "gmsh22")
    with pytest.raises(zoo.InputError, match="2 pieces"):
        zoo.simulate("statfem-antiplane", settings={"mesh": str(tmp_path / "part.msh")})
