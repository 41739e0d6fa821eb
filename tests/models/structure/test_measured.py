"""Real specimens, against the figures of the people who measured them."""

import numpy as np
import pandas as pd
import pytest

import zoo
from helpers import check, reference_file
from zoo.registry import find_card

pytestmark = pytest.mark.slow
CARD = find_card("structure-modal")
BRIDGE = {
    "sensor_dofs": "measDOFs",
    "variation": {"Frame": 0.05, "Truss": 0.05, "Conc*": 0.2, "y*": 1, "z*": 1},
    "data.eigenvalues": ["lambdaExp", "std_lambdaExp"],
    "data.shapes": ["psiExp_m", "std_psiExp"],
}


def fit(data, **settings):
    return zoo.run("structure-modal", data, inference="laplace", settings=settings | {"laplace.draws": 500})


@pytest.mark.parametrize("numbered", [True, False])
def test_the_titanium_block(numbered):
    data = CARD.load().example()
    run = fit(data if numbered else data.drop(index=[4, 17], columns="mode"), **CARD.example_settings)
    assert run.parameters["mean"]["mean_modulus"] == pytest.approx(118.7e9, rel=0.01)
    assert run.parameters["mean"]["poisson"] == pytest.approx(0.321, abs=0.01)
    assert numbered or "The data lack mode 5, 18." in check(run, "Pairing")["text"]


def test_the_hexagonal_crystal():
    peaks = np.loadtxt(reference_file("resonance/Mn3Ge_2001B_in.txt"))[:30]
    block = {"shape": "block", "length": "0.911 mm", "width": "1.020 mm", "height": "1.305 mm", "mass": "8.9 mg"}
    found = fit(pd.DataFrame({"frequency": peaks}), **block, material="hexagonal").parameters["mean"]
    assert list(found[["c11", "c33", "c44"]]) == pytest.approx([138.36e9, 194.33e9, 45.06e9], rel=0.02)


def test_the_spruce_plate_gives_three_constants_and_says_which_it_does_not():
    peaks = pd.DataFrame({"frequency": [51.5, 76, 127.5, 163, 190.5, 208.5, 255.5, 277.5]})
    plate = {"shape": "block", "length": "580 mm", "width": "217.2 mm", "height": "4.9 mm", "mass": "256 g"}
    run = fit(peaks, **plate, material="orthotropic")
    found = run.parameters["mean"][["modulus_x", "modulus_y", "shear_xy"]]
    assert list(found) == pytest.approx([10.7e9, 0.976e9, 0.682e9], rel=0.05)
    assert "modulus_z" in check(run, "Identified")["text"]
    assert not any(name in check(run, "Identified")["text"] for name in found.index)


def test_the_footbridge_from_its_two_files(tmp_path):
    matrices = str(reference_file("footbridge/SteelPedestrianBridgeExp.mat"))
    run = fit(reference_file("footbridge/ExpModeInfo_FEM.mat"), matrices=matrices, **BRIDGE)
    predicted = zoo.predict(run, pd.DataFrame({"quantity": "frequency", "mode": range(1, 6)}))["q500"]
    assert list(predicted) == pytest.approx([4.063, 4.550, 6.823, 8.653, 11.498], rel=0.03)
    assert predicted.is_monotonic_increasing
    assert run.diagnostics["mac_min"] > 0.85
    assert "stiffness_factor[Conc5]" in check(run, "Identified")["text"]
