import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from helpers import double
from zoo.fem.elements.beam import Section
from zoo_models.beam.fem import solvers
from zoo_models.beam.fem.beam import Beam, vertices

LENGTH = 5.0
STOCKY = Section.rectangle(width=0.1, height=0.1, modulus=2e11, poisson=0.3, density=7850)
# Without shear or rotary inertia to speak of, Euler-Bernoulli's closed forms hold.
SLENDER = Section.rectangle(width=0.1, height=0.001, modulus=2e11, poisson=0.3, density=7850)


def beam(ends, elements=100, section=STOCKY, through=(), **more):
    return Beam(vertices(LENGTH, elements, through), section, ends.split("-"), **more)


def hertz(one, count, flexibility=None):
    flexibility = double(np.ones(one.structure.points) if flexibility is None else flexibility)
    return solvers.modes(one.structure, flexibility, count)[0].sqrt().numpy() / (2 * np.pi)


def slender_hertz(roots):
    return np.square(roots) / LENGTH**2 * np.sqrt(SLENDER.bending / SLENDER.mass) / (2 * np.pi)


def deflection(one, load, x):
    moved = solvers.solve(one.structure, double(np.ones(one.structure.points)), double(load[:, None]))
    return float(one.probes(np.array([x]))[:, 0] @ moved.numpy()[:, 0])


def test_the_uniform_cantilever_has_the_reference_frequencies():
    reference = [3.2605, 20.394, 56.930, 111.07, 182.57, 270.86, 375.29, 495.15, 629.64, 777.95]
    np.testing.assert_allclose(hertz(beam("clamped-free"), 10), reference, rtol=1e-4)


@pytest.mark.parametrize(
    ("ends", "roots"),
    [
        ("clamped-free", [1.8751041, 4.6940911, 7.8547574]),
        ("free-free", [4.7300407, 7.8532046, 10.9956078]),
        ("clamped-clamped", [4.7300407, 7.8532046, 10.9956078]),
        ("pinned-pinned", np.pi * np.arange(1, 4)),
    ],
)
def test_a_slender_beam_has_euler_bernoulli_frequencies(ends, roots):
    np.testing.assert_allclose(hertz(beam(ends, section=SLENDER), 3), slender_hertz(roots), rtol=1e-5)


def test_frequencies_converge_to_timoshenko_theory_at_fourth_order():
    k, s = 3 * np.pi / LENGTH, STOCKY
    stiffness = np.array([[s.shear * k**2, -s.shear * k], [-s.shear * k, s.bending * k**2 + s.shear]])
    exact = np.sqrt(np.linalg.eigvals(stiffness / [[s.mass], [s.rotary]]).min()) / (2 * np.pi)
    errors = np.array([abs(hertz(beam("pinned-pinned", count), 3)[2] - exact) for count in (12, 24, 48)])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.15)


def test_a_varying_flexibility_converges_at_fourth_order_too():
    beams = [beam("clamped-free", count) for count in (12, 24, 48)]
    coarse, middle, fine = (hertz(one, 2, 1 + 0.5 * np.sin(2 * one.positions))[1] for one in beams)
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(4, abs=0.2)


def test_a_tip_mass_lowers_the_frequency_as_the_closed_form_says():
    ratio = 0.4
    root = brentq(
        lambda b: 1 + np.cos(b) * np.cosh(b) + ratio * b * (np.cos(b) * np.sinh(b) - np.sin(b) * np.cosh(b)), 1, 2
    )
    loaded = beam("clamped-free", section=SLENDER, masses=[(LENGTH, ratio * SLENDER.mass * LENGTH)])
    assert hertz(loaded, 1)[0] == pytest.approx(slender_hertz(root), rel=1e-5)


@pytest.mark.parametrize(
    ("ends", "x", "point", "uniform"),
    [
        ("clamped-free", LENGTH, (1 / 3, 1), (1 / 8, 1 / 2)),
        ("pinned-pinned", LENGTH / 2, (1 / 48, 1 / 4), (5 / 384, 1 / 8)),
        ("clamped-clamped", LENGTH / 2, (1 / 192, 1 / 4), (1 / 384, 1 / 8)),
    ],
)
def test_deflections_equal_the_closed_forms_with_shear(ends, x, point, uniform):
    one = beam(ends, 20)
    parts = np.array([LENGTH**3 / STOCKY.bending, LENGTH / STOCKY.shear])
    assert deflection(one, one.probes(np.array([x]))[:, 0], x) == pytest.approx(parts @ point, rel=1e-9)
    assert deflection(one, one.uniform_load(), x) == pytest.approx(LENGTH * parts @ uniform, rel=1e-9)


def test_a_soft_clamp_adds_its_rotation():
    rigid, soft = beam("clamped-free", 10), beam("clamped-free", 10, clamp=1e6)
    tips = [deflection(one, one.probes(np.array([LENGTH]))[:, 0], LENGTH) for one in (rigid, soft)]
    assert tips[1] - tips[0] == pytest.approx(LENGTH**2 / 1e6, rel=1e-9)


def test_rigid_body_modes_store_no_energy_and_are_orthogonal_to_the_elastic_ones():
    structure = beam("free-free", 10).structure
    shapes = solvers.modes(structure, torch.ones(structure.points, dtype=torch.float64), 3)[1].numpy()
    every = np.hstack([structure.rigid, shapes])
    assert np.abs(structure.strain @ structure.rigid).max() < 1e-9
    np.testing.assert_allclose(every.T @ structure.mass @ every, np.eye(5), atol=1e-10)
