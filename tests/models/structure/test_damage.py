"""`structure-modal` with vary = damage."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy.stats import multivariate_normal

import zoo
from bodies import body_of, box_mesh, chain, write_deck
from helpers import build, check
from zoo.errors import InputError
from zoo_models.structure.damage.candidates import Softening, weighted_stiffness
from zoo_models.structure.damage.changes import SCORES
from zoo_models.structure.modal.reference import Reference

# Figueiredo and others (2009): three frequencies in Hz, by the damaged storey and its loss.
INTACT = (30.7, 54.2, 70.7)
FRAME = {
    (1, 0.22): (30.9, 51.2, 69.2),
    (1, 0.44): (30.3, 47.0, 67.8),
    (2, 0.22): (29.7, 53.9, 65.8),
    (2, 0.44): (28.6, 54.2, 62.2),
    (3, 0.22): (30.2, 51.1, 69.3),
    (3, 0.44): (28.9, 47.4, 68.0),
}
MASS, STOREYS = chain(np.linspace(3, 2, 9), np.linspace(9e4, 4e4, 8))


def states(before, after, name="intact"):
    parts = [pd.DataFrame({"mode": np.arange(len(one)) + 1, "frequency": one}) for one in (before, after)]
    return pd.concat([parts[0].assign(specimen=name), parts[1].assign(specimen="damaged")], ignore_index=True)


def saved(folder, mass, springs):
    np.savez(folder / "model.npz", M=mass, **{f"K_{number}": one for number, one in enumerate(springs, 1)})
    return {"matrices": str(folder / "model.npz"), "vary": "damage"}


def fit(data, **settings):
    return zoo.run("structure-modal", data, inference="laplace", settings=settings | {"laplace.draws": 400})


def tower(losses, modes=5):
    """The frequencies and shapes of a chain whose springs are up to 10% off the model's."""
    factors = np.random.default_rng(0).uniform(0.9, 1.1, 8) * [1 - losses.get(number, 0) for number in range(1, 9)]
    values, shapes = scipy.linalg.eigh(np.tensordot(factors, STOREYS, 1), MASS)
    return np.sqrt(values[1 : modes + 1]) / (2 * np.pi), shapes[:, 1 : modes + 1]


@pytest.mark.parametrize(("storey", "loss"), FRAME)
def test_the_los_alamos_frame(storey, loss, tmp_path):
    """Its two outer storeys are nearly mirror images of each other."""
    settings = saved(tmp_path, *chain([6.422, 6.565, 6.565, 6.675], [4e5] * 3))
    shares = build("structure-modal", states(INTACT, FRAME[storey, loss]), **settings).places.posterior.of_places()
    assert shares.argmax() + 1 == storey if storey < 3 else shares[2] > 0.3
    assert shares[1 if storey != 2 else 0] < 0.5


def test_the_likelihood_is_the_normal_density_with_the_shift_integrated_out(tmp_path):
    changes = build(
        "structure-modal", states(tower({})[0], tower({3: 0.2})[0]), **saved(tmp_path, MASS, STOREYS)
    ).changes
    computed, prior = -0.02 * np.random.default_rng(0).random((1, 5)), np.exp(-(SCORES**2) / 2)
    variances = changes.stated + changes.noises[2] ** 2 + changes.model_errors[4] ** 2 * np.mean(computed**2)
    normals = [multivariate_normal(computed[0], np.diag(variances) + shift**2) for shift in (0.02, 0.16)]
    dense = np.log(np.dot([0.97, 0.03], [one.pdf(changes.measured) for one in normals]))
    assert changes.log_joint(computed, 0)[0, 4, 2] == pytest.approx(
        dense + np.log(prior[4] * prior[2] / prior.sum() ** 2)
    )


def test_a_softened_region_gives_the_full_models_frequencies_where_the_modes_alone_do_not():
    body = body_of(box_mesh("quad9", (12, 2), (6, 1)), "plane-stress", x0=[0, 1])
    (solved, values, shapes), (x, y, _) = body.modes(8), body.quadrature[0].T
    inside = 1.0 * ((np.abs(x - 2) < 0.5) & (y > 0.5))
    softening = Softening.of_parts(*weighted_stiffness(body, inside[:, None]), Reference(None, solved, values, shapes))
    free = np.ix_(body.free, body.free)
    exact = scipy.linalg.eigvalsh(body.stiffness(factor=1 - 0.6 * inside).toarray()[free], body.mass.toarray()[free])

    def changes(softening):
        matrix = (np.eye(8) - softening(np.array([[0]]), np.array([[0.6]]))[0]) * np.sqrt(np.outer(values, values))
        return (np.linalg.eigvalsh(matrix)[:4] - values[:4]) / (exact[:4] - values[:4])

    assert changes(softening) == pytest.approx(1, abs=0.03)
    assert changes(replace(softening, yielding=0 * softening.yielding)).min() < 0.75


@pytest.mark.slow
def test_two_damaged_regions_are_found_by_their_shapes_and_the_run_predicts_another_mode(tmp_path):
    rng, parts = np.random.default_rng(1), []
    for name, (frequencies, shapes) in (("Sound", tower({})), ("after", tower({2: 0.3, 6: 0.4}))):
        frequencies = frequencies * (1 + 0.001 * rng.standard_normal(5))
        shapes = shapes / np.sqrt(np.mean(shapes**2, 0)) * rng.choice([-1, 1], 5) + 0.01 * rng.standard_normal((9, 5))
        numbers = rng.permutation(5) + 1
        rows = {"quantity": "frequency", "mode": numbers, "value": frequencies, "sigma": 0.001 * frequencies}
        parts.append(pd.DataFrame(rows).assign(specimen=name))
        rows = {"mode": numbers.repeat(9), "dof": np.tile(range(1, 10), 5), "value": shapes.T.ravel(), "sigma": 0.01}
        parts.append(pd.DataFrame(rows).assign(specimen=name, quantity="mode_shape"))
    run = fit(pd.concat(parts), **saved(tmp_path, MASS, STOREYS))
    found = run.parameters
    assert [number for number in range(1, 9) if found["mean"][f"damage_probability[{number}]"] > 0.5] == [2, 6]
    for name, true in (("stiffness_loss[2]", 0.3), ("stiffness_loss[6]", 0.4)):
        assert abs(found["mean"][name] - true) < 3 * found["sd"][name] < 0.25
    rows = pd.DataFrame({"quantity": "frequency", "mode": 6, "specimen": ["intact", "after"]})
    before, after = zoo.predict(run, rows)["mean"]
    assert after / before == pytest.approx(tower({2: 0.3, 6: 0.4}, 6)[0][5] / tower({}, 6)[0][5], abs=0.015)


@pytest.mark.parametrize(
    ("factors", "damaged", "status"),
    [
        ([0.985] * 5, False, "passed"),
        ([0.88] * 5, False, "failed"),
        ([1.06, 0.95, 1.08, 1.0, 0.93], None, "failed"),
    ],
    ids=["warmer", "far heavier", "anything but a loss"],
)
def test_what_is_no_loss_of_stiffness_is_not_passed_as_one(factors, damaged, status, tmp_path):
    before = tower({})[0]
    model = build("structure-modal", states(before, before * factors), **saved(tmp_path, MASS, STOREYS))
    findings = model.check({"scores": model.tensor(np.random.default_rng(0).standard_normal((50, 8)))})
    assert status in {one.status for one in findings if one.check == "Changes"}
    assert damaged is None or model.places.posterior.probability < 0.5


def test_lists_without_numbers_are_paired_across_a_missed_mode(tmp_path):
    data = states(tower({}, 6)[0], tower({4: 0.25}, 6)[0]).drop(index=8, columns="mode")
    model = build("structure-modal", data, **saved(tmp_path, MASS, STOREYS))
    assert list(model.changes.modes) == [0, 1, 3, 4, 5]
    assert model.places.posterior.of_places().argmax() == 3


def test_one_state_and_two_each_ask_for_their_setting(tmp_path):
    data, settings = states(tower({})[0], tower({1: 0.1})[0]), saved(tmp_path, MASS, STOREYS)
    with pytest.raises(InputError, match='needs rows of the specimen "intact"'):
        build("structure-modal", data[5:], **settings)
    with pytest.raises(InputError, match="set vary = damage"):
        build("structure-modal", data, matrices=settings["matrices"])


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "svi", "filter"])
def test_every_algorithm_gives_the_summed_posterior(inference, tmp_path):
    data, settings = states(tower({})[0], tower({3: 0.3})[0]), saved(tmp_path, MASS, STOREYS)
    run = zoo.run("structure-modal", data, inference=inference, settings=settings, out=tmp_path / "run")
    drawn = build("structure-modal", data, **settings).places.parameters(
        np.random.default_rng(0).normal(size=(9999, 8))
    )
    found, summed = run.parameters.loc["stiffness_loss[3]"], drawn["stiffness_loss[3]"]
    assert found["mean"] == pytest.approx(summed.mean(), abs=0.2 * summed.std())
    assert found["q025"] < 0.3 < found["q975"]
    assert not [one for one in run.diagnostics["checks"] if one["status"] == "failed"]


@pytest.mark.slow
def test_a_spot_in_a_plate_is_found_and_whole_regions_say_that_it_is_one(tmp_path):
    mesh = box_mesh("hexahedron", (8, 4, 1), (0.16, 0.07, 0.01))
    mesh = replace(mesh, regions={"left": np.arange(16), "right": np.arange(16, 32)})
    settings = write_deck(tmp_path / "plate.inp", mesh) | {"density": 2700, "modulus": 7e10, "vary": "damage"}
    options = {"modes": 8, "shapes": 8, "sensors": 30, "noise": 0.0005, "shape_noise": 0.005}
    truth = zoo.simulate("structure-modal", settings=settings | {"regions": [], "simulate": options}, seed=2)
    run = fit(truth.data, **settings, regions=[])
    assert run.parameters["mean"]["damage_probability"] > 0.99
    for name in ("damage_x", "damage_y"):
        assert run.parameters["mean"][name] == pytest.approx(truth.parameters[name], abs=0.01)
    assert np.corrcoef(run.field["mean"], truth.field["value"])[0, 1] > 0.6
    assert "regions = []" in check(fit(truth.data, **settings), "Spot")["text"]
