import math
import pickle
import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pyro import poutine

import zoo
from helpers import CPU, build, check, double
from zoo.data.reader import read_requests
from zoo.devices import computing
from zoo.errors import InputError
from zoo.posterior.density import Density, Pointwise, with_gradient
from zoo.posterior.peaks import local_maximum, peak_at
from zoo_models.graded import checks
from zoo_models.graded.block import Block
from zoo_models.graded.cards import GRADED, GradedSettings
from zoo_models.graded.model import GradedBeam
from zoo_models.graded.quarter import Quarter, hertz

BEAM = dict(GRADED.example_settings)
SMALL = BEAM | {"terms": 3, "elements": [12, 1, 1], "modes": 2}
MEASURED = {"configuration": 1, "points": [12, 3], "shape_snr": 50, "snr": 45}


def quarter(elements, **changes):
    return Quarter(GradedSettings(**BEAM | changes), elements)


def counting():
    return patch.object(Block, "modes", autospec=True, side_effect=Block.modes)


def gaussian(model):
    """The posterior's peak, without the time that tracing takes."""
    density = Density(model)
    function = Pointwise(with_gradient(density.program.log_density), False, CPU)
    return density, peak_at(density, function, local_maximum(density, function, 0 * density.centre)[0])


def at(xi, level=0.0):
    return {"level": double([level]), "xi": double([xi])}


@pytest.fixture(scope="module")
def truth():
    return zoo.simulate("graded-beam", settings=SMALL | {"simulate": MEASURED})


@pytest.fixture(scope="module")
def first(truth, tmp_path_factory):
    """A saved run, and the solves that it made."""
    with counting() as solves:
        out = tmp_path_factory.mktemp("graded") / "first"
        run = zoo.run("graded-beam", truth.data, inference="laplace", settings=SMALL, out=out)
    return run, solves.call_count


@pytest.fixture
def recycle(first, truth):
    def model(data=truth.data, **changes):
        return build("graded-beam", data, **BEAM | {"surrogate": str(first[0].path)} | changes)

    return model


@pytest.mark.parametrize(
    ("supports", "roots"),
    [
        ("free-free", (4.730041, 7.853205)),
        ("clamped-free", (1.875104, 4.694091)),
        ("pinned-pinned", (math.pi, 2 * math.pi)),
        ("clamped-clamped", (4.730041, 7.853205)),
    ],
)
def test_a_slender_solid_has_euler_and_bernoullis_frequencies(supports, roots):
    solid = quarter((60, 1, 1), supports=supports, height=0.002, width=0.004, poisson=0)
    values = solid.modes(double(np.full(180, 3e9)), 2)[0]
    expected = np.square(roots) / (2 * math.pi * 0.45**2) * math.sqrt(3e9 * 0.002**2 / 12 / 1190)
    assert_allclose(hertz(values.log(), 1190), expected, rtol=1e-3)


def test_the_quarter_gives_the_whole_solids_bending_modes_at_any_point():
    part, whole = quarter((6, 1, 1)), Block((0.45, 0.06, 0.009), (6, 2, 2), 0.3, lambda points: points < -1)
    modulus = double(1 + 2 * whole.stations)
    values, vectors = whole.modes(modulus, 2)  # twisting and sideways bending come later
    positions = np.random.default_rng(0).uniform(size=(10, 3)) * [0.45, 0.06, 0] + [0, 0, 0.009]
    positions[0, 1] = 0.03
    expected = whole.probes(positions) @ vectors.numpy()[2::3, 1]
    rows = pd.DataFrame({"quantity": "mode_shape", "mode": 2, "x": positions[:, 0], "y": [np.nan, *positions[1:, 1]]})
    rows.loc[10] = ["frequency", 2, np.nan, np.nan]
    found = part.reader(read_requests(rows, GRADED.schema)[0], CPU)(part.outputs(modulus, 2)).numpy()
    assert found[-1] == pytest.approx(float(values[1].log()), abs=1e-7)
    assert_allclose(found[:-1] / found[0], expected / expected[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("supports", "load", "moment"),
    [
        ("clamped-free", "tip_force", lambda x: 0.45 - x),
        ("clamped-free", "line_load", lambda x: (0.45 - x) ** 2 / 2),
        ("pinned-pinned", "line_load", lambda x: x * (0.45 - x) / 2),
    ],
)
def test_the_stresses_of_a_graded_beam_follow_its_bending_moment(supports, load, moment):
    solid = quarter((60, 1, 1), supports=supports, poisson=0)
    x = solid.block.stations
    expected = 2 * moment(x) / (0.06 * 0.009**2 / 6)
    found = solid.von_mises(3e9 * (1 + x), **{load: 2.0})
    assert_allclose(found[15:-15], expected[15:-15], atol=0.01 * expected.max())


def test_a_mode_that_bends_across_the_width_is_refused():
    with pytest.raises(InputError, match="mode 5 of this specimen bends across its width"):
        quarter((10, 3, 1), width=0.15).modes(double(np.ones(30)), 6)


def test_a_run_finds_the_grading_from_twice_as_many_solves_as_terms(first, truth):
    run, solves = first
    assert solves == run.diagnostics["surrogate_solves"] == 20
    assert run.diagnostics["ok"]
    assert (np.abs(run.field["mean"] - truth.field["value"]) < 4 * run.field["sd"]).all()
    assert run.field["sd"][50] < 0.02 * 3e9


def test_predictions_come_in_the_scale_of_the_measurement(first, truth):
    flipped = truth.data.assign(value=truth.data["value"] * np.where(truth.data["x"].isna(), 1, -5))
    flipped["sigma"] *= np.where(truth.data["x"].isna(), 1, 5)
    with counting() as solves:
        predicted = zoo.predict(first[0], truth.data.drop(columns="value"))
        model = build("graded-beam", flipped, **BEAM, surrogate=str(first[0].path))
    assert not solves.called
    assert (np.abs(predicted["mean"] - truth.data["value"]) < 4.5 * truth.data["sigma"]).all()
    draw = at([0.3, 1, 0])
    assert_allclose(model.predict(draw, model.data), model.predictive(draw).mean)
    with pytest.raises(InputError, match="mode 3 is above the 2 that the surrogate holds"):
        zoo.predict(first[0], pd.DataFrame({"quantity": ["frequency"], "mode": [3]}))


@pytest.mark.parametrize(
    ("changes", "sds"), [({"variation": 0.1, "density": 1000.0}, 0.1), ({"correlation_length": 0.9}, 2)]
)
def test_a_recycled_surrogate_takes_no_solves_and_agrees_with_a_new_one(recycle, truth, changes, sds):
    """Three terms of another correlation length span slightly other fields; of another variation, the same."""
    with counting() as solves:
        recycled = recycle(**changes)
        finding = checks.check(recycled.forward, at([0, 1, 0]))[0]
    assert not solves.called
    assert finding.figures["surrogate_solves"] == 0
    bands = []
    for model in (recycled, build("graded-beam", truth.data, **SMALL | changes)):
        density, mode = gaussian(model)
        moduli = model.fields(density.values(torch.cat([mode.point[None], mode.point + mode.axes.T])))["modulus"].values
        bands.append((moduli[0], (moduli[1:] - moduli[0]).norm(dim=0)))
    assert ((bands[0][0] - bands[1][0]).abs() < sds * bands[1][1]).all()
    assert_allclose(bands[0][1], bands[1][1], rtol=0.15)


@pytest.mark.parametrize(
    "change",
    [
        {"length": 0.46},
        {"width": 0.07},
        {"height": 0.01},
        {"poisson": 0.35},
        {"supports": "clamped-free"},
        {"prior": "gaussian"},
        {"order": 3},
        {"elements": [10, 1, 1]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_reuse_for_another_specimen_or_method_is_refused(recycle, change):
    with pytest.raises(InputError, match=f"the surrogate was trained with {next(iter(change))} = "):
        recycle(**change)


def test_a_file_without_a_valid_surrogate_is_refused(recycle, first, tmp_path):
    state = dict(np.load(first[0].path / "state.npz"))
    values = "model/surrogate/values"
    np.savez(tmp_path / "other.npz", **{"draws/level": state["draws/level"]})
    np.savez(tmp_path / "cut.npz", **state | {values: state[values][:, 1:]})
    np.savez(tmp_path / "flat.npz", **state | {"model/surrogate/points": np.zeros((20, 3))})
    np.savez(tmp_path / "zero.npz", **state | {"model/surrogate/basis": np.zeros((3, 401))})
    np.savez(tmp_path / "huge.npz", **state | {f"model/surrogate/{name}": 10**9 for name in ("terms", "order")})
    (tmp_path / "text.npz").write_text("quantity,value")
    damaged = dict.fromkeys(["cut.npz", "flat.npz", "zero.npz", "huge.npz", "text.npz"], "damaged")
    for name, cause in (damaged | {"": "there is no", "other.npz": "holds no surrogate"}).items():
        with pytest.raises(InputError, match=cause):
            recycle(surrogate=str(tmp_path / name))


def test_a_pickle_in_someone_elses_run_is_never_executed(recycle, first, truth, tmp_path):
    marker = tmp_path / "executed"

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    pickle.loads(pickle.dumps(Touch()))
    marker.unlink()  # so it does show when it runs
    theirs = shutil.copytree(first[0].path, tmp_path / "theirs")
    state = dict(np.load(theirs / "state.npz"))
    np.savez(theirs / "state.npz", **state | {"model/surrogate/values": np.array([Touch()])})
    (tmp_path / "bare.npz").write_bytes(pickle.dumps(Touch()))
    for opening in (
        lambda: recycle(surrogate=str(theirs)),
        lambda: recycle(surrogate=str(tmp_path / "bare.npz")),
        lambda: zoo.predict(theirs, truth.data),
        lambda: zoo.finetune(theirs),
    ):
        with pytest.raises(InputError, match="damaged"):
            opening()
    assert not marker.exists()


def test_a_clamps_mesh_error_is_estimated_in_training_and_recycled():
    settings = SMALL | {"supports": "clamped-free", "terms": 1, "modes": 1}
    data = zoo.simulate("graded-beam", settings=settings | {"simulate": MEASURED}).data
    with counting() as solves:
        model = build("graded-beam", data, **settings)
        again = GradedBeam(model.settings, model.data, CPU, model.state())
        surrogate, mesh = checks.check(again.forward, at([0]))[:2]
    assert solves.call_count == model.surrogate.solves == 6 + 2
    assert surrogate.figures["surrogate_solves"] == 0
    assert mesh.status == "caution"
    coarse, fine = (
        model.forward.observe(
            at([0]), one.reader(model.data, CPU)(one.outputs(double(np.ones(3 * one.elements[0])), 1))[None]
        )
        for one in (model.surrogate.quarter, quarter((200, 1, 1), supports="clamped-free"))
    )
    assert mesh.figures["mesh_error"] == pytest.approx(float(((fine[0] - coarse[0]) / coarse[1]).norm()), rel=0.3)


def test_the_estimate_of_the_error_follows_the_solid_and_warns_outside_the_design(recycle):
    model = recycle()
    near, far = at([0.5, 1, -1]), at([0, -9, 9])
    for draws in (near, far):
        assert (
            0.25
            < math.prod(checks.estimated_error(model.forward, draws)) / checks.measured_error(model.forward, draws)
            < 4
        )
    assert checks.check(model.forward, near)[0].status == "passed"
    for warning in (checks.check(model.forward, far)[0], checks.check(recycle(verify=1).forward, far)[0]):
        assert warning.status == "failed"
        assert "has left the region where the surrogate is accurate" in warning.text
    assert warning.figures["surrogate_error"] == pytest.approx(checks.measured_error(model.forward, far))
    assert "Mesh" in [one.check for one in checks.check(recycle(verify=1).forward, near)]


def test_a_shape_leaves_the_level_open_and_one_frequency_fixes_it(recycle, truth, first):
    offsets = []
    for data in (truth.data[1:], truth.data):
        model = recycle(data, modulus=4e9)
        density, mode = gaussian(model)
        best = density.values(mode.point[None])
        offsets.append(float(model.parameters(best)["mean_modulus"]) / 3e9 - 1)
        assert ("Level" in [one.check for one in model.check(best)]) == (len(data) < len(truth.data))
    assert offsets[0] > 0.2
    assert abs(offsets[1]) < 4 * first[0].parameters["sd"]["mean_modulus"] / 3e9
    assert recycle(modulus=None).settings.modulus == pytest.approx(3e9, rel=0.03)


def test_too_few_terms_for_precise_data_get_a_caution(recycle, truth, first):
    precise = recycle(truth.data.assign(sigma=truth.data["sigma"] / 10))
    assert "terms left out" in checks.check(precise.forward, at([0, 1, 0]))[1].text
    assert len(checks.check(recycle(truth.data.assign(sigma=truth.data["sigma"] * 10)).forward, at([0, 1, 0]))) == 1
    assert check(first[0], "Surrogate")["status"] == "passed"


def test_an_inferred_correlation_length_keeps_the_prior_of_each_fixed_one(recycle):
    """Whatever the whitening, given l the field must have the covariance of a run with that l."""
    model = recycle(correlation_length="infer")
    for length in (0.2, 0.9):
        given = {"log_correlation_length": double(math.log(length))}
        spread = poutine.trace(poutine.condition(model, given)).get_trace().nodes["whitened"]["fn"].scale_tril
        sites = [poutine.trace(poutine.condition(model, given | {"whitened": v})).get_trace().nodes for v in spread.T]
        draws = {name: torch.stack([one[name]["value"] for one in sites]) for name in ("level", "xi")}
        fixed = recycle(correlation_length=length)
        eye = double(np.eye(4))
        roots = [
            (one.fields(some)["modulus"].values / 3e9).log()
            for one, some in ((model, draws), (fixed, {"level": eye[:, 0], "xi": eye[:, 1:]}))
        ]
        assert_allclose(roots[0].T @ roots[0], roots[1].T @ roots[1], atol=0.02 * 0.2**2)


def test_an_inferred_correlation_length_is_traced_and_restored(recycle):
    model = recycle(correlation_length="infer")
    again = GradedBeam(model.settings, model.data + model.data, CPU, model.state())
    z = double([0.5, 3, -2, 1, 0.5])
    with computing(0, CPU):
        density = Density(model)
        assert density.batchable
        assert density.at.traced
    assert_allclose(Density(again).program.values(z)["xi"], density.program.values(z)["xi"])


def test_repeats_of_a_shape_on_a_surface_each_get_their_own_amplitude(recycle, truth):
    shape = truth.data[1:]
    model = recycle(pd.concat([shape, shape.assign(value=-2 * shape["value"])]))
    assert model.shapes.count == 2
    mean = model.predictive(at([0, 1, 0])).mean[0]
    assert_allclose(mean[len(shape) :], -2 * mean[: len(shape)])


@pytest.mark.parametrize(
    ("edit", "settings", "cause"),
    [
        (lambda data: data[:1], {}, "needs a mode shape"),
        (lambda data: data.assign(y=data["y"] - 0.03), {}, r"row 2: y = -0.03 m is not on the beam"),
        (lambda data: data.assign(x=1000 * data["x"]), {}, "is not on the beam"),
        (lambda data: data.assign(mode=11), {}, "mode 11 is above 10"),
        (lambda data: data, {"terms": 20, "order": 4}, "need 21252 solves"),
        (lambda data: data, {"elements": [900, 20, 5]}, "too large"),
        (lambda data: data, {"terms": 10, "order": 4, "modes": 10, "elements": [500, 1, 1]}, "over 50,000,000"),
        (lambda data: data, {"terms": 15, "kernel": "squared-exponential"}, "lost in rounding"),
        (lambda data: data, {"prior": "gaussian", "variation": 0.5}, "to stay positive"),
        (lambda data: data, {"height": 9.0}, "1/5 of the length"),
    ],
)
def test_bad_input_is_refused_before_any_solve(truth, edit, settings, cause):
    with counting() as solves, pytest.raises(InputError, match=cause):
        build("graded-beam", edit(truth.data), **SMALL | settings)
    assert not solves.called
