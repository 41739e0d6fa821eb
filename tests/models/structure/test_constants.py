import numpy as np
import pytest

from helpers import CPU, double
from zoo.errors import InputError
from zoo_models.structure.constants import MATERIALS, centred, symmetry_of

CENTRES = {
    "isotropic": {"modulus": 70e9, "poisson": -0.2},
    "cubic": {"c11": 168e9, "c12": 121e9, "c44": 75e9},
    "hexagonal": {"c11": 138e9, "c12": 42e9, "c13": 14e9, "c33": 194e9, "c44": 45e9},
    "orthotropic": {
        **{"modulus_x": 11e9, "modulus_y": 0.9e9, "modulus_z": 0.5e9, "shear_xy": 0.7e9, "shear_xz": 0.6e9},
        **{"shear_yz": 0.04e9, "poisson_xy": 0.37, "poisson_xz": 0.47, "poisson_yz": 0.43},
    },
}


@pytest.mark.parametrize("name", MATERIALS)
def test_the_prior_is_centred_on_the_settings_and_every_draw_is_stable(name):
    elasticity = centred(name, CENTRES[name], None, 1.0)
    assert symmetry_of(elasticity) == name
    constants = MATERIALS[name](elasticity[None], CPU, known=False)
    found = constants.named(constants.elasticity(double(np.zeros(constants.size))))
    found["modulus"] = found.get("mean_modulus")
    assert {key: float(found[key]) for key in CENTRES[name]} == pytest.approx(CENTRES[name])
    draws = constants.elasticity(double(2 * np.random.default_rng(0).standard_normal((500, constants.size))))
    assert np.linalg.eigvalsh(draws.numpy()).min() > 0


def test_a_stress_along_x_gives_the_orthotropic_constants_their_usual_meaning():
    strain = np.linalg.solve(centred("orthotropic", CENTRES["orthotropic"], None, 1.0), [1, 0, 0, 0, 0, 1])
    assert strain == pytest.approx([1 / 11e9, -0.37 / 11e9, -0.47 / 11e9, 0, 0, 1 / 0.7e9], rel=1e-9, abs=1e-22)


def test_centres_of_no_stable_material_are_refused():
    with pytest.raises(InputError, match="no stable material has the constants c11, c12"):
        centred("cubic", {"c11": 1e11, "c12": 2e11}, None, 1.0)
