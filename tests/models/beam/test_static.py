import numpy as np
import pandas as pd
import pytest

import zoo
from helpers import PAPER_BEAM, check

X = np.array([1.0, 2.0, 3.0, 4.0])
BENDING, SHEAR = 1.5e11 * 0.1**4 / 12, 5 / 6 * 1.5e11 / 2.6 * 0.01


def cantilever(x, at=5.0):
    near, far = np.minimum(x, at), np.maximum(x, at)
    return near**2 * (3 * far - near) / (6 * BENDING) + near / SHEAR


@pytest.mark.parametrize(
    ("settings", "closed_form"),
    [
        ({"force": 3300}, lambda x: 3300 * cantilever(x)),
        (
            {"force": 900, "force_position": 2.52, "point_loads": [[4.1, -200]]},
            lambda x: 900 * cantilever(x, 2.52) - 200 * cantilever(x, 4.1),
        ),
        (
            {"supports": "pinned-pinned", "distributed_load": "2 kN/m"},
            lambda x: 2e3 * x * (5 - x) * ((25 + 5 * x - x**2) / (24 * BENDING) + 0.5 / SHEAR),
        ),
        (
            {"supports": "clamped-clamped", "distributed_load": 2e3},
            lambda x: 2e3 * x * (5 - x) * (x * (5 - x) / (24 * BENDING) + 0.5 / SHEAR),
        ),
    ],
)
def test_closed_form_deflections_give_back_their_modulus_and_the_deflection_between_them(settings, closed_form):
    data = pd.DataFrame({"quantity": "deflection", "x": X, "value": 1e3 * closed_form(X), "sigma": 1e-4, "unit": "mm"})
    run = zoo.run("beam-static", data, inference="map", settings=PAPER_BEAM | settings | {"variation": 0.001})
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(1.5e11, rel=1e-4)
    predicted = zoo.predict(run, pd.DataFrame({"quantity": "deflection", "x": [2.7, 2.7], "unit": ["mm", ""]}))
    np.testing.assert_allclose(predicted["mean"], closed_form(2.7) * np.array([1e3, 1]), rtol=1e-4)


def test_a_mid_span_deflection_cannot_tell_left_from_right():
    data = pd.DataFrame({"quantity": "deflection", "x": [2.5], "value": 0.005})
    run = zoo.run(
        "beam-static", data, inference="map", settings=PAPER_BEAM | {"supports": "pinned-pinned", "force": 3300}
    )
    assert check(run, "Mirror image")["status"] == "caution"


def test_a_rough_field_says_that_its_expansion_is_cut_short():
    run = zoo.run("beam-static", inference="exact", settings={"kernel": "exponential", "correlation_length": 0.2})
    assert "raise terms" in check(run, "Expansion")["text"]


@pytest.mark.parametrize(
    ("settings", "value", "message"),
    [
        ({}, 0.01, "no load"),
        ({"force": 10, "supports": "free-free"}, 0.01, "cannot carry"),
        ({"force": 10, "force_position": 7}, 0.01, "not on the beam"),
        ({"force": 10}, -0.01, "positive along the force"),
    ],
)
def test_a_test_that_makes_no_sense_is_refused(settings, value, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run(
            "beam-static",
            pd.DataFrame({"quantity": "deflection", "x": X, "value": value}),
            settings=PAPER_BEAM | settings,
        )
