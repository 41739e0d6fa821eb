"""Data from closed forms give back their constants, through files, loads, supports and the mesh's correction."""

import numpy as np
import pandas as pd
import pytest
from specimens import MODULUS, POISSON, STRESS, Fit, holed_plate, kirsch, lame, tube


def test_a_hole_in_a_plate(tmp_path):
    """The plate is 60 radii wide from its centre, which leaves it about 0.1% from Kirsch's infinite one."""
    rng, radius = np.random.default_rng(0), 0.005
    r, angle = rng.uniform([[radius], [0]], [[3 * radius], [np.pi / 2]], (2, 100))
    u, v = kirsch(r, angle, radius) + rng.normal(0, 5e-9, (2, 100))
    data = pd.DataFrame({"x": r * np.cos(angle), "y": r * np.sin(angle), "displacement_x": u, "displacement_y": v})
    fit = Fit(data, holed_plate(tmp_path, radius, 60 * radius) | {"patches": 40})
    assert fit["mean_modulus"] == pytest.approx(MODULUS, rel=0.002)
    assert fit["poisson"] == pytest.approx(POISSON, abs=0.002)
    rim = pd.DataFrame({"quantity": ["strain_xx", "strain_yy"], "x": [0, radius], "y": [radius, 0]})
    assert fit.predict(rim) * MODULUS / STRESS == pytest.approx([3, -1], abs=0.04)
    assert not fit.warnings()


def radial(count, z):
    r, angle = np.linspace(0.02, 0.05, count), np.linspace(1.5, 0.1, count)
    u, where = lame(r, 0.02, 0.05), {"x": r * np.cos(angle), "y": r * np.sin(angle), "z": z}
    return pd.DataFrame(
        where | {"displacement_x": u * np.cos(angle), "displacement_y": u * np.sin(angle), "sigma": 1e-8}
    )


@pytest.mark.parametrize("counts", [(6, 8), (4, 6, 1)], ids=["plane", "solid"])
def test_a_thick_cylinder(counts, tmp_path):
    fit = Fit(radial(6, 0.01 * (len(counts) - 2)), tube(tmp_path, 0.02, 0.05, counts))
    assert fit["mean_modulus"] == pytest.approx(MODULUS, rel=0.001)
    assert fit["poisson"] == pytest.approx(POISSON, abs=0.001)


def test_a_coarse_meshs_error_is_taken_off(tmp_path):
    data = radial(6, 0)
    fit = Fit(data, tube(tmp_path, 0.02, 0.05, (1, 8)))
    model = fit.model
    coordinates = model._centre(fit.draws)
    corrected = model._fitted.without_rigid_motion(coordinates)[1]
    coordinates[:, -1] = 0
    assert np.abs(model._fitted.without_rigid_motion(coordinates)[1]).max() > 3 * np.abs(corrected).max()
    assert fit["mean_modulus"] == pytest.approx(MODULUS, rel=0.005)


def test_gauges_on_a_solid_under_two_loads_predict_a_third():
    """A cantilever is pulled and bent. Away from its ends it has the strains of beam theory."""
    length, width, height, pull, bend = 0.2, 0.02, 0.01, 1e4, 50.0
    loads = {"pull": {"x1": [pull, 0, 0]}, "bend": {"x1": [0, 0, bend]}, "side": {"x1": [0, bend, 0]}}
    settings = {"shape": "block", "length": length, "width": width, "height": height, "mesh_size": 0.05}
    axial, bent = pull / (width * height * MODULUS), -6 * bend * (length - 0.1) / (width * height**2 * MODULUS)
    data = pd.DataFrame(
        {"case": ["pull", "bend"], "x": 0.1, "y": width / 2, "z": height, "strain_xx": [axial, bent], "sigma": 1e-6}
    )
    fit = Fit(data.assign(strain_yy=-POISSON * data["strain_xx"]), settings | {"fixed": ["x0"], "loads": loads})
    assert fit["mean_modulus"] == pytest.approx(MODULUS, rel=0.003)
    assert fit["poisson"] == pytest.approx(POISSON, abs=0.003)
    side = pd.DataFrame({"quantity": ["strain_xx"], "case": "side", "x": 0.1, "y": width, "z": height / 2})
    assert fit.predict(side) == pytest.approx([bent * height / width], rel=0.005)
