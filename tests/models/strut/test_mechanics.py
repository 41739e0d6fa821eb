"""The random shapes, the solid and the beam, each against something independent."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from helpers import CPU, double
from zoo.data.table import Table
from zoo.fem.materials import isotropic
from zoo_models.strut.beam import departures, nominal_fields, rigidities, solve_beam, with_wall
from zoo_models.strut.cards import Specimen
from zoo_models.strut.fit import fit_fields
from zoo_models.strut.modes import compared, end_motions, stack
from zoo_models.strut.rows import Probes, tabulate
from zoo_models.strut.shape import Mesh, Shape
from zoo_models.strut.solid import layers
from zoo_models.strut.truth import random_shape, respond

PAPER = Specimen(length=100, outer_radius=2, inner_radius=1, modulus=3, end_displacement=0.1, end_rotation=0.01)
X = np.linspace(0, 100, 41)
TUBE = Shape(np.array([0.0, 100]), np.full(2, 2.0), np.full(2, 1.0), np.zeros((2, 2)))


def random_fields(elements, *batch):
    scatter = np.random.default_rng(1).uniform(0.9, 1.1, (*batch, 5, elements))
    return nominal_fields(PAPER, CPU) * double(scatter)


def test_random_shapes_keep_the_papers_ranges_and_every_station_is_a_plane_of_the_mesh():
    rng = np.random.default_rng(0)
    shapes = [random_shape(PAPER, rng) for _ in range(200)]
    assert {len(one.x) for one in shapes} == set(range(30, 51))
    outer, inner, centre = (
        np.concatenate([getattr(one, name) for one in shapes]) for name in ("outer", "inner", "centre")
    )
    np.testing.assert_allclose([outer.min(), outer.max(), inner.min(), inner.max()], [1.9, 2.1, 0.9, 1.1], atol=1e-3)
    assert abs(np.corrcoef(outer, inner)[0, 1]) < 4 / np.sqrt(len(outer))
    assert 0.049 < np.linalg.norm(centre, axis=1).max() <= 0.05
    for shape in shapes[:10]:
        planes = shape.planes(400)
        assert np.isin(shape.x, planes).all()
        assert 0.15 < np.diff(planes).min() < np.diff(planes).max() < 0.4
    assert shapes[0].nodes(Mesh(400, 52, 4)).size == 3 * 104_260


def test_the_distorted_mesh_passes_the_patch_test():
    """Under a uniform strain the inner nodes carry no force, and the energy is that of the strut's exact volume."""
    rng = np.random.default_rng(0)
    shape = random_shape(PAPER, rng)
    nodes, gradient = double(shape.nodes(Mesh(60, 7, 3))), rng.standard_normal((3, 3))
    displacements, forces = nodes @ double(gradient).T, torch.zeros_like(nodes)
    for index, layer in enumerate(layers(nodes, isotropic(double(1.0), 0.3))):
        forces[index : index + 2] += (layer @ displacements[index : index + 2].flatten()).view(2, 7, 4, 3)
    assert forces[1:-1, :, 1:-1].abs().max() < 1e-12 * forces.abs().max()

    strain = (gradient + gradient.T) / 2
    density = np.sum(strain**2) / 1.3 + 0.3 / (1.3 * 0.4) * np.trace(strain) ** 2
    outer, inner = (np.diff(shape.x) @ (r[1:] ** 2 + r[1:] * r[:-1] + r[:-1] ** 2) for r in (shape.outer, shape.inner))
    assert float((forces * displacements).sum()) == pytest.approx(density * np.pi / 3 * (outer - inner), rel=1e-10)


def test_a_uniform_tube_converges_to_timoshenkos_at_second_order():
    """With ν = 0 the clamps add no stiffness. Cowper's shear coefficient is that of a tube of radius ratio 1/2."""
    tube, area, inertia = PAPER.model_copy(update={"poisson": 0.0}), 3 * np.pi, 15 * np.pi / 4
    coarse, fine = (respond(TUBE, tube, Mesh(along, 16, 1), X) for along in (100, 200))
    cowper = 6 * 1.25**2 / (7 * 1.25**2 + 20 * 0.25)
    sheared = 12 * inertia / (cowper * area / 2 * 100**2)
    force = 0.1 * 12 * 3 * inertia / 100**3 / (1 + sheared)
    assert float(fine.reactions[0, 0]) == pytest.approx(0.1 * 3 * area / 100, rel=1e-9)
    assert float(fine.reactions[1, 3]) == pytest.approx(0.01 * 1.5 * 2 * inertia / 100, rel=3e-4)
    errors = [float(one.reactions[2, 1]) / force - 1 for one in (coarse, fine)]
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.4)
    assert abs(4 * errors[1] - errors[0]) / 3 < 1e-3

    s = X / 100
    np.testing.assert_allclose(fine.line[0, 0], 0.1 * s, atol=1e-10)
    np.testing.assert_allclose(fine.line[1, 3], 0.01 * s, atol=1e-10)
    np.testing.assert_allclose(fine.line[2, 1], 0.1 * (3 * s**2 - 2 * s**3 + sheared * s) / (1 + sheared), atol=1e-5)


def test_the_solid_and_the_beam_agree_on_every_sign_and_component():
    solid, beam = respond(TUBE, PAPER, Mesh(200, 8, 1), X), solve_beam(nominal_fields(PAPER, CPU), PAPER, X)
    np.testing.assert_allclose(solid.reactions, beam.reactions, rtol=0.04, atol=1e-10)
    sizes = beam.line.abs().amax(-1, keepdim=True)
    assert ((solid.line - beam.line).abs() <= 0.01 * sizes + 1e-9).all()


def test_the_sections_constants_equal_the_papers_integrals():
    a, b, c, outer, poisson = 0.8, 1.1, 1.3, 2.1, 0.25

    def half_width(z):  # equation (11)
        return b * (a - z) / (np.sqrt(2) * a - b) if z > b / np.sqrt(2) else (b - np.sqrt(2) * c) / b * z + c

    def over_section(strip):
        disc = quad(lambda z: strip(np.sqrt(outer**2 - z**2), z), 0, outer)[0]
        return 4 * (disc - quad(lambda z: strip(half_width(z), z), 0, a, points=[b / np.sqrt(2)])[0])

    area, yy, zz = map(over_section, (lambda y, z: y, lambda y, z: y**3 / 3, lambda y, z: y * z**2))
    found = rigidities(double([[a], [b], [c], [outer], [poisson]]), 3.0)[:, 0]
    np.testing.assert_allclose(found, 3 * np.array([area, yy, zz, (yy + zz) / 2.5]), rtol=1e-8)


def test_a_bore_wider_than_its_strut_is_narrowed_until_every_rigidity_is_positive():
    fields = double([[3, 1], [2.5, 1], [4, 1], [2, 2], [0.3, 0.3]])
    assert (rigidities(fields, 1.0)[:, 0] < 0).all()
    assert (rigidities(with_wall(fields), 1.0) > 0).all()
    assert torch.equal(with_wall(fields)[:, 1], fields[:, 1])


def assembled(fields):
    """K of equation (14), from linear and Hermite elements, with six unknowns a node."""
    elements = fields.shape[-1]
    h, stiffness = 100 / elements, fields.new_zeros(6 * elements + 6, 6 * elements + 6)
    bar = double([[1, -1], [-1, 1]]) / h
    hermite = double([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    along_y, along_z = (hermite * torch.outer(*[double([1, slope, 1, slope])] * 2) for slope in (h, -h))
    parts = (([0, 6], bar), ([1, 5, 7, 11], along_y), ([2, 4, 8, 10], along_z), ([3, 9], bar))
    for element, values in enumerate(rigidities(fields, 3.0).T):
        for (dofs, matrix), value in zip(parts, values, strict=True):
            index = 6 * element + torch.tensor(dofs)
            stiffness[index[:, None], index] += value * matrix
    return stiffness


def displaced(stiffness):
    """u (unknowns, modes)."""
    end = double(end_motions(0.1, 0.01).T)
    return torch.cat([0 * end, torch.linalg.solve(stiffness[6:-6, 6:-6], -stiffness[6:-6, -6:] @ end), end])


def test_a_batch_of_beams_equals_the_assembled_hermite_elements_at_and_between_their_nodes():
    fields = random_fields(20, 2)
    found = solve_beam(fields, PAPER, X)
    for index, one in enumerate(fields):
        stiffness = assembled(one.repeat_interleave(2, -1))
        u = displaced(stiffness)
        np.testing.assert_allclose(found.line[index], u.view(41, 6, 5).permute(2, 1, 0), atol=1e-10)
        np.testing.assert_allclose(found.reactions[index], (stiffness @ u)[-6:].T, rtol=1e-7, atol=1e-14)


def test_the_gradient_equals_the_papers_adjoint_formula():
    """Equation (21): ∂J/∂z = −λᵀ (∂K/∂z) u, with K λ = ∂J/∂u."""
    fields, target = random_fields(40).requires_grad_(), solve_beam(nominal_fields(PAPER, CPU), PAPER, X).line
    (found,) = torch.autograd.grad((solve_beam(fields, PAPER, X).line - target).square().sum(), fields)
    stiffness = assembled(fields)
    u = displaced(stiffness.detach())
    adjoint = torch.linalg.solve(stiffness.detach()[6:-6, 6:-6], 2 * (u - target.permute(2, 1, 0).flatten(0, 1))[6:-6])
    (expected,) = torch.autograd.grad(-(adjoint * (stiffness @ u)[6:-6]).sum(), fields)
    np.testing.assert_allclose(found, expected, atol=1e-6 * float(expected.abs().max()))


def fit(solid, specimen, reactions):
    data = tabulate(stack([solid]), X)
    rows = Table.filled(data, ("",) * len(data)).take(data["x"].notna().to_numpy() | reactions)
    probes = Probes.of(rows, specimen)
    fields, settled = fit_fields(probes, double(rows["value"]), double(1e-4 * probes.scales()), 40)
    assert settled
    return fields


def test_the_fit_follows_a_random_solid_and_finds_its_outer_radius():
    shape = random_shape(PAPER, np.random.default_rng(0))
    solid = respond(shape, PAPER, Mesh(200, 8, 1), X)
    fields = fit(solid, PAPER, reactions=True)
    beam = solve_beam(fields, PAPER, X)
    wanted = departures(solid, PAPER, X)
    assert ((departures(beam, PAPER, X) - wanted).norm(dim=1) < 0.1 * wanted.norm(dim=1)).all()
    np.testing.assert_allclose(compared(beam).reactions, compared(solid).reactions, rtol=2e-3)
    true = np.interp(np.arange(0.05, 100, 0.1), shape.x, shape.outer).reshape(40, -1).mean(1)
    assert np.corrcoef(fields[3], true)[0, 1] > 0.9


def test_only_reactions_fix_the_level_of_stiffness():
    thicker = solve_beam(1.02 * nominal_fields(PAPER, CPU), PAPER, X)
    forces = [solve_beam(fit(thicker, PAPER, used), PAPER, X).reactions[0, 0] for used in (True, False)]
    np.testing.assert_allclose(double(forces) / thicker.reactions[0, 0], [1, 1.02**-2], rtol=1e-3)
