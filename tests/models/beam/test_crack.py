"""`beam-crack` against a transfer-matrix beam, a dense Gaussian and a sawn solid."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import multivariate_normal

import zoo
from helpers import build, check
from zoo.errors import InputError
from zoo_models.beam.crack import solid
from zoo_models.beam.crack.cards import CrackSettings
from zoo_models.beam.crack.spring import SpringModel, compliance

STRIP = {"length": 1.0, "width": 0.02, "height": 0.01, "density": 7850.0, "modulus": 2e11, "supports": "clamped-free"}
# Which of deflection, slope, moment and shear force are zero at such an end.
ZERO = {"clamped": [0, 1], "pinned": [0, 2], "free": [2, 3]}
DRAWS = {"scores": torch.from_numpy(np.random.default_rng(5).standard_normal((1000, 5))), "level": torch.zeros(1000)}


def hertz(supports, cracks=(), count=5, height=0.01):
    """An Euler-Bernoulli beam of 1 m whose slope jumps by h c M / EI at each (position, depth over the height)."""
    start, end = (ZERO[name] for name in supports.split("-"))

    def determinant(wavenumber):
        step, matrix, x = wavenumber * np.roll(np.eye(4), 1, 1), np.eye(4), 0.0
        for position, depth in sorted(cracks):
            matrix, x = expm(step * (position - x)) @ matrix, position
            matrix[1] += wavenumber * height * compliance(depth) * matrix[2]
        return np.linalg.det((expm(step * (1 - x)) @ matrix)[np.ix_(end, [at for at in range(4) if at not in start])])

    grid = np.arange(1, math.pi * (count + 1), 0.5)
    signs = np.sign([determinant(one) for one in grid])
    roots = np.array([brentq(determinant, *grid[at : at + 2]) for at in np.flatnonzero(np.diff(signs))[:count]])
    return roots**2 * math.sqrt(2e11 * height**2 / 12 / 7850) / (2 * math.pi)


def table(before, after, noise=0.0005, baseline="intact"):
    states = {name: one for name, one in ((baseline, before), ("damaged", after)) if one is not None}
    rows = [(name, mode, value) for name, one in states.items() for mode, value in enumerate(one, 1)]
    return pd.DataFrame(rows, columns=["specimen", "mode", "frequency"]).assign(sigma=lambda t: noise * t["frequency"])


def fitted(data, **settings):
    """The results' means, and the findings that did not pass."""
    model = build("beam-crack", data, **STRIP | settings)
    findings = {one.check: one.status for one in model.check(DRAWS) if one.status != "passed"}
    return {name: float(one.mean()) for name, one in model.parameters(DRAWS).items()}, findings


@pytest.mark.parametrize("supports", ["clamped-free", "free-free", "pinned-pinned", "clamped-clamped"])
def test_the_springs_change_the_frequencies_as_transfer_matrices_do(supports):
    """On so slender a beam, shear makes up 0.2% of a change."""
    cracks, height = [(0.23, 0.7), (0.61, 0.5)], 0.002
    spring = SpringModel(CrackSettings(**STRIP | {"supports": supports, "height": height}), 2e11, 5)
    expected = np.log(hertz(supports, cracks, height=height) / hertz(supports, height=height))
    assert spring.cracked(*np.transpose(cracks))[0] == pytest.approx(expected, rel=0.01, abs=1e-5)


def test_a_shallow_cracks_compliance_is_that_of_a_notch_in_a_half_plane():
    """K = 1.122 σ √(π a) gives c EI / h = 3π (1.122 α)²."""
    assert compliance(0.005) == pytest.approx(3 * math.pi * (1.122 * 0.005) ** 2, rel=0.02)


def test_the_likelihood_is_the_dense_gaussians():
    likelihood = build("beam-crack", table(hertz("clamped-free"), hertz("clamped-free")[:4]), **STRIP).likelihood
    changes, level = likelihood.changes(np.array([[0.3]]), np.array([[0.4]])), 6
    columns = [
        likelihood.shared * likelihood.sds[level],
        changes[0, -1] * likelihood._own,
        likelihood.scatter[level] * likelihood._scattered,
    ]
    covariance = sum(one @ one.T for one in columns) + np.diag(likelihood.sigma[level] ** 2)
    mean = changes[0, likelihood.entry] * likelihood.damaged
    expected = multivariate_normal(mean, covariance).logpdf(likelihood.residual) - np.log(likelihood.size).sum()
    assert likelihood(changes, np.array([level]))[0] == pytest.approx(expected, abs=1e-6)


def test_errors_that_both_states_share_and_a_uniform_shift_do_not_move_the_crack():
    shared = np.array([1.03, 0.98, 1.01, 0.97, 1.0])
    before, after = hertz("clamped-free") * shared, hertz("clamped-free", [(0.3, 0.4)]) * shared * 0.98
    found, findings = fitted(table(before, after, baseline="Sound"))
    assert found["crack_probability"] > 0.99
    assert (found["position"], found["frequency_shift"]) == pytest.approx((0.3, -0.02), abs=0.003)
    assert found["depth"] == pytest.approx(0.004, rel=0.1)
    assert not findings


def test_a_uniform_shift_is_no_crack():
    found, findings = fitted(table(hertz("clamped-free"), 0.97 * hertz("clamped-free")))
    assert found["crack_probability"] < 0.2
    assert findings == {"Crack": "caution"}


def test_a_symmetric_beam_reports_the_position_nearer_its_start():
    found, findings = fitted(table(hertz("free-free"), hertz("free-free", [(0.8, 0.4)])), supports="free-free")
    assert found["position"] == pytest.approx(0.2, abs=0.005)
    assert "Mirror image" in findings


def test_without_a_baseline_a_deep_crack_is_found_and_the_run_says_what_is_lost():
    found, findings = fitted(table(None, hertz("clamped-free", [(0.3, 0.65)], count=6)))
    assert found["position"] == pytest.approx(0.3, abs=0.02)
    assert findings["Baseline"] == "caution"


def test_states_that_are_swapped_fail():
    _, findings = fitted(table(hertz("clamped-free", [(0.41, 0.6)], count=6), hertz("clamped-free", count=6)))
    assert findings["Noise"] == "failed"


@pytest.mark.parametrize(
    ("data", "message"),
    [(table([8, 51], None), "Add those of the state in question"), (table([8], [8], baseline="before"), "baseline")],
)
def test_states_that_are_not_named_as_such_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        build("beam-crack", data, **STRIP)


@pytest.mark.slow
def test_a_second_crack_is_found():
    before, after = (hertz("clamped-free", cracks, count=7) for cracks in ((), [(0.17, 0.45), (0.63, 0.35)]))
    found, _ = fitted(table(before, after, 0.0002), cracks=2)
    assert found["second_crack_probability"] > 0.9
    assert (found["position"], found["second_position"]) == pytest.approx((0.17, 0.63), abs=0.02)


@pytest.mark.slow
def test_the_sawn_solid_agrees_with_the_spring():
    settings, x = CrackSettings(**STRIP), np.array([1.0])
    for position in (0.3, 0.62):
        cuts = [solid.Cut(position, 0.004, 0.0002)]
        before, after = (solid.solid_modes(settings, cuts, 4, x, sawn=sawn)[0] for sawn in (False, True))
        assert before == pytest.approx(hertz("clamped-free", count=4), rel=0.015)  # long elements are a little stiff
        expected = np.log(hertz("clamped-free", [(position, 0.4)], 4) / hertz("clamped-free", count=4))
        assert np.log(after / before) == pytest.approx(expected, rel=0.15, abs=1e-4)  # the sd that the model allows


@pytest.mark.slow
def test_shapes_tell_the_two_ends_apart():
    settings = STRIP | {"supports": "free-free", "height": 0.03}
    asked = {"position": 0.7, "depth": 0.015, "shapes": 3, "sensors": 15}
    truth = zoo.simulate("beam-crack", settings=settings | {"simulate": asked})
    assert fitted(truth.data, **settings)[0]["position"] == pytest.approx(0.7, abs=0.01)


@pytest.mark.slow
def test_the_measured_cantilever_predicts_its_sixth_cracked_frequency(tmp_path):
    example = zoo.build("beam-crack").model
    data = example.example().query("not (mode == 6 and specimen == 'damaged')")
    run = zoo.run("beam-crack", data, inference="laplace", settings=example.settings.plain(), out=tmp_path / "run")
    assert check(run, "Crack")["status"] == "passed"
    assert run.parameters["mean"]["position"] == pytest.approx(0.205, abs=0.005)
    (row,) = zoo.predict(run.path, pd.DataFrame({"quantity": ["frequency"], "mode": [6]})).itertuples()
    assert row.q025 < 1591.36 < row.q975 < 1.04 * row.q025
    assert {"crack.png", "changes.png"} <= {one.name for one in run.path.iterdir()}
