import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from helpers import CPU, double
from zoo_experiments.studies.defect import group_velocities
from zoo_models.defect import arrivals
from zoo_models.defect.physics import lamb
from zoo_models.defect.physics.plate import Burst, Defect, Plate
from zoo_models.defect.physics.plate_modes import PlateModes, intact_modes
from zoo_models.defect.physics.plate_waves import PlateWaves
from zoo_models.defect.truth import solid_frequencies, solid_waves

ALUMINIUM = Plate(0.4, 0.4, 0.01, 67.9e9, 2675.0, 0.277)
BURST = Burst((0.2, 0.1), (3.2, 1.0, 0.0), 70e3, 4)
DEFECT = Defect(0.1049, 0.1186, 0.045, 0.0045)


@pytest.fixture(scope="module")
def modes():
    return PlateModes(ALUMINIUM, 6, (0.01, 0.09), (0.001, 0.009), CPU)


def test_lamb_waves_have_the_independently_computed_velocities_and_their_limits():
    shear, pressure = 3155**2, 5682**2  # the paper's rounded speeds, which those velocities were computed from
    poisson = (pressure - 2 * shear) / (2 * pressure - 2 * shear)
    tabulated = replace(ALUMINIUM, modulus=2 * 2675 * shear * (1 + poisson), poisson=poisson)
    assert lamb.group_velocity(tabulated, "A0", 70e3) == pytest.approx(3047.4, abs=0.1)
    assert lamb.group_velocity(tabulated, "S0", 70e3) == pytest.approx(5171.7, abs=0.1)
    membrane, bending = ALUMINIUM.plane_modulus / 2675, ALUMINIUM.rigidity / 26.75 * (2 * math.pi * 20) ** 2
    assert lamb.phase_velocity(ALUMINIUM, "S0", 200) == pytest.approx(membrane**0.5, rel=1e-5)
    assert lamb.phase_velocity(ALUMINIUM, "A0", 20) == pytest.approx(bending**0.25, rel=1e-3)
    cut_off = ALUMINIUM.shear_speed / 0.02
    assert [math.isnan(lamb.wavenumber(ALUMINIUM, "A1", share * cut_off)) for share in (0.98, 1.02)] == [True, False]


def test_the_free_plate_meets_nafems_fv12_and_the_measured_209_hz(modes):
    found = np.sqrt(intact_modes(Plate(10, 10, 0.05, 200e9, 8000, 0.3), 6)[0][:6]) / (2 * np.pi)
    np.testing.assert_allclose(found[:3], [1.622, 2.360, 2.922], rtol=2e-3)
    np.testing.assert_allclose(found[3:], [4.233, 4.233, 7.416], rtol=0.02)
    assert float(modes.intact[0]) == pytest.approx(209, rel=0.03)


def test_frequencies_and_their_changes_are_those_of_the_3d_solid(modes):
    intact, damaged = solid_frequencies(ALUMINIUM, DEFECT, 6, 4)
    np.testing.assert_allclose(modes.intact, intact, rtol=1e-3)
    change = (modes(double(DEFECT)) - modes.intact).numpy()
    assert np.linalg.norm(change - (damaged - intact)) < 0.08 * np.linalg.norm(damaged - intact)


@pytest.mark.parametrize("centre", [DEFECT[:2], (0.2, 0.2)])
def test_gradients_equal_finite_differences_also_where_a_frequency_repeats(modes, centre):
    defect = double([*centre, *DEFECT[2:]])
    assert bool(torch.isclose(*modes(defect)[3:5], rtol=1e-9)) == (centre == (0.2, 0.2))
    steps = 1e-4 * defect.diag()
    differences = (modes(defect + steps) - modes(defect - steps)).T / 2e-4
    np.testing.assert_allclose(torch.func.jacrev(modes)(defect) * defect, differences, atol=1e-4)


def test_mirror_images_ring_the_same_and_tracking_only_reorders_modes(modes):
    x, y, *size = DEFECT
    images = modes(double([[x, y, *size], [0.4 - x, y, *size], [y, x, *size]]))
    np.testing.assert_allclose(images, images[:1].expand(3, -1), rtol=1e-8)
    # At this width the second and third modes are close, and a defect in the middle lowers one much more.
    close = PlateModes(replace(ALUMINIUM, length=0.62), 2, (0.08, 0.09), (0.001, 0.009), CPU)
    defects = double([[0.31, 0.2, 0.09, depth] for depth in np.linspace(0.001, 0.009, 9)])
    tracked, similarity = close.tracked(defects)
    np.testing.assert_allclose(tracked.sort().values, close(defects))
    assert similarity.min() > 0.99
    assert tracked.diff(n=2, dim=0).abs().max() < 0.5 * tracked.diff(dim=0).abs().max()


def test_a_picked_arrival_is_the_delay_of_a_burst():
    delays = np.array([43.21e-6, 101.7e-6])
    times = arrivals.times(BURST, delays)
    picked = arrivals.pick(BURST(times - delays[:, None]), delays + 6e-6, BURST)
    np.testing.assert_allclose(picked, delays, atol=2e-8)


@pytest.mark.slow
def test_the_solid_carries_a0_and_s0_at_their_group_velocities():
    plate = replace(ALUMINIUM, length=0.75, width=0.6)
    for mode, velocity in group_velocities(plate, Burst((0.2, 0.3), (1, 0, 0), 70e3, 4), 5).items():
        assert velocity == pytest.approx(lamb.group_velocity(plate, mode, 70e3), rel=0.03)


def test_the_fast_waves_are_those_of_the_solid_to_within_their_stated_error():
    plate, burst = replace(ALUMINIUM, length=0.2, width=0.16), replace(BURST, source=(0.1, 0.04))
    defect, receivers = Defect(0.07, 0.09, 0.04, 0.004), np.array([[0.03, 0.13], [0.16, 0.12], [0.04, 0.05]])
    times = np.arange(90) / 840e3
    intact, damaged = solid_waves(plate, burst, defect, receivers, times, 5)
    fast = PlateWaves(plate, burst, receivers, times[-1], CPU)
    pairs = (fast.intact, intact, 0.2), (fast.scattered(double([defect]))[0], damaged - intact, 0.3)
    for spectra, solid, error in pairs:
        assert np.linalg.norm(fast.signals(spectra, times).numpy() - solid) < error * np.linalg.norm(solid)
