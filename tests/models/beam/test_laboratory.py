"""Sections, masses and bending tests against the textbook's formulas."""

import math

import numpy as np
import pandas as pd
import pytest

import zoo
from helpers import CPU, build
from zoo.devices import computing
from zoo.errors import InputError
from zoo.posterior.density import Density

STRIP = {"length": 0.5, "width": 0.03, "height": 0.005, "supports": "pinned-pinned"}
ROD = {"length": 0.2, "supports": "clamped-free"}
ONE_FREQUENCY = pd.DataFrame({"mode": [1], "frequency": [2.55]})
STEPS = "x (mm),Load (N),Deflection (mm)\n250,10,0.417\n250,20,0.833\n250,30,1.250\n250,40,1.667\n"


@pytest.mark.parametrize(
    ("section", "area", "moment"),
    [
        ({"diameter": 0.002}, math.pi * 1e-6, math.pi / 4 * 1e-12),
        ({"diameter": 0.002, "wall_thickness": 0.0005}, math.pi * 0.75e-6, math.pi / 4 * 15 / 16 * 1e-12),
        ({"width": 0.003, "height": 0.002, "wall_thickness": 0.0005}, 4e-6, 22 / 12 * 1e-12),
        ({"area": "5 mm^2", "second_moment": "2 mm^4", "shear_factor": 0.4}, 5e-6, 2e-12),
    ],
)
def test_any_section_gives_the_slender_cantilevers_modulus_from_its_density_or_its_mass(section, area, moment):
    expected = (2 * math.pi * 2.55 / 1.8751**2) ** 2 * 1500 * area * 0.2**4 / moment
    for inertia in ({"density": 1500}, {"mass": 1500 * area * 0.2}):
        model = build("beam-modal", ONE_FREQUENCY, **ROD, **section, **inertia)
        assert model.settings.modulus == pytest.approx(expected, rel=0.006)


def test_a_round_rod_with_one_frequency():
    run = zoo.run("beam-modal", ONE_FREQUENCY, inference="map", settings=ROD | {"diameter": 0.002, "density": 1500})
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(0.20e9, rel=0.02)


def test_three_point_bending_with_a_row_for_each_load(tmp_path):
    (tmp_path / "steps.csv").write_text(STEPS)
    run = zoo.run("beam-static", tmp_path / "steps.csv", inference="map", settings=STRIP)
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(200e9, rel=0.01)
    predicted = zoo.predict(run, pd.DataFrame({"x": [0.25], "force (kN)": [0.1]}))
    assert predicted["mean"][0] == pytest.approx(4.167e-3, rel=0.002)
    with pytest.raises(InputError, match="the load is missing"):
        zoo.predict(run, pd.DataFrame({"x": [0.25]}))


def test_a_load_column_leaves_the_levels_prior_as_it_is_and_gives_the_data_one_site():
    data = pd.DataFrame({"x": [0.25], "load": [10.0], "deflection": [0.417e-3]})
    density = Density(build("beam-static", data, **STRIP))
    with computing(0, CPU):
        draws = density.values(density.program.sample_prior(2000))
    assert (float(draws["level"].mean()), float(draws["level"].std())) == pytest.approx((0, 1), abs=0.07)
    unexplained = density.model.predictive(draws).mean[:, 0].log() + 0.5 * draws["mean_level"]
    assert float(unexplained.std()) < 1e-4


def test_four_point_bending_under_its_own_weight():
    """At mid-span w = F a (3L² − 4a²) / 48 EI + 5 q L⁴ / 384 EI, with each half of F at a from its support."""
    loads, a = np.array([0.0, 10, 30]), 0.15
    deflection = (loads * a * (3 * 0.5**2 - 4 * a**2) / 48 + 5 * 12 * 0.5**4 / 384) / (70e9 * 0.03 * 0.005**3 / 12)
    data = pd.DataFrame({"x": 0.25, "load": loads, "deflection": deflection})
    model = build("beam-static", data, **STRIP, load_span=0.2, distributed_load=12)
    assert model.settings.modulus == pytest.approx(70e9, rel=0.002)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"density": 1}, "the section needs"),
        ({"density": 1, "diameter": 0.002, "width": 0.002}, "not diameter and width"),
        ({"density": 1, "diameter": 0.002, "wall_thickness": 0.0011}, "more than half"),
        ({"diameter": 0.002}, "density .* or its mass"),
        ({"diameter": 0.002, "density": 1, "mass": 1}, "both set"),
    ],
)
def test_a_specimen_that_is_not_whole_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build("beam-modal", ONE_FREQUENCY, **ROD, **settings)
