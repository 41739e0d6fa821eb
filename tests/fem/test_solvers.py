"""The factorisation, the two solvers, their adjoints and the reduction, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.sparse import csr_array, diags_array

from bodies import body_of, box_mesh
from helpers import CPU, double
from zoo.fem import solvers
from zoo.fem.affine import AffineSystem, StoredParts
from zoo.fem.body import Attachment
from zoo.fem.convergence import Finer
from zoo.fem.factorisation import Factorisation, SingularError
from zoo.fem.lanczos import lowest_modes
from zoo.fem.parts import BodyStiffness
from zoo.fem.reduction import ModalBasis, ReducedModes
from zoo.fem.refinement import halved

RNG = np.random.default_rng
CLAMPED = {"x0": [0, 1, 2]}


def bar(counts=(3, 1, 1), **fixed):
    return body_of(box_mesh("tetra10", counts, (3, 1.1, 0.7)), "solid", **fixed)


def system_of(body, terms=3, mass_parts=False):
    """The modulus is a sum of hat functions along x. A mass part is lumped on either half."""
    x = body.quadrature[0][:, 0]
    weights = np.column_stack([np.interp(x, np.linspace(0, 3, terms), one) for one in np.eye(terms)])
    stiffness = BodyStiffness(body, body.constitutive(double(body.elasticity))[None], double(weights))
    left = (body.mesh.points[:, 0] < 1.4).repeat(3)
    masses = StoredParts([diags_array(0.01 * side).tocsr() for side in (left, ~left)], 3) if mass_parts else None
    return AffineSystem(stiffness, body.mass, body.free, body.motions, body.ordering, masses)


def dense_modes(system, parameters, count):
    free, mass = np.ix_(system.free, system.free), system.mass.toarray()
    if system.mass_parts:
        mass = mass + system.mass_parts(parameters[system.parts :]).toarray()
    values = scipy.linalg.eigvalsh(system.stiffness(parameters[: system.parts]).toarray()[free], mass[free])
    return values[system.motions.shape[1] :][:count]


def assert_gradient(function, point):
    point = double(point).requires_grad_()
    gradient = torch.autograd.grad(function(point), point)[0]
    with torch.no_grad():
        steps = 1e-5 * torch.eye(len(point), dtype=torch.float64)
        differences = torch.stack([function(point + step) - function(point - step) for step in steps]) / 2e-5
    assert gradient.abs().min() > 0
    assert (gradient - differences).norm() < 1e-5 * differences.norm()


def test_the_factorisation_gives_the_dense_solution_over_many_fronts():
    body = bar((7, 3, 2), x0=[0, 1, 2], z1=[2])
    stiffness, loads = body.stiffness(), RNG(0).standard_normal((len(body.free), 3))
    found = Factorisation(stiffness, body.ordering, body.free, np.zeros(0, int)).solve(loads)
    assert len(body.ordering.fronts) > 5
    assert not found[~body.free].any()
    dense = scipy.linalg.solve(stiffness.toarray()[np.ix_(body.free, body.free)], loads[body.free], assume_a="pos")
    assert found[body.free] == pytest.approx(dense, rel=1e-7, abs=1e-7)


def test_a_singular_stiffness_is_refused():
    body = bar()
    with pytest.raises(SingularError):
        Factorisation(body.stiffness(), body.ordering, body.free, np.zeros(0, int))


def test_a_free_body_gives_the_pseudo_inverse_under_a_balanced_load():
    body = bar()
    stiffness, loads = body.stiffness(), RNG(0).standard_normal((len(body.free), 2))
    loads -= body.motions @ np.linalg.lstsq(body.motions, loads)[0]
    found = body.factorised(stiffness).solve(loads)
    assert stiffness @ found == pytest.approx(loads, abs=1e-9)
    assert body.motions.T @ (body.mass @ found) == pytest.approx(0, abs=1e-9)


def test_lanczos_finds_every_copy_of_a_cubes_repeated_modes_and_no_rigid_one():
    body = body_of(box_mesh("hexahedron27", (2, 2, 2)), "solid")
    values, shapes = lowest_modes(body.factorised(body.stiffness()).solve, body.mass, 20)
    dense = scipy.linalg.eigvalsh(body.stiffness().toarray(), body.mass.toarray())[6:26]
    assert (np.diff(dense) < 1e-9).sum() > 10
    assert values == pytest.approx(dense, rel=1e-9)
    assert shapes.T @ (body.mass @ shapes) == pytest.approx(np.eye(20), abs=1e-9)


@pytest.mark.parametrize("terms", [3, 14], ids=["few parts", "many"])
def test_parts_that_are_never_stored_act_as_the_stored_ones(terms, monkeypatch):
    monkeypatch.setattr("zoo.fem.body._SLICE", 1000)  # a slice for each element, so that several threads share them
    body = bar()
    body = replace(body, springs=(Attachment(np.array([[2.2, 0.3, 0.7]]), np.array([[1.0, 2, 3, 0, 0, 0]])),))
    own, rng = system_of(body, terms).stiffness, RNG(0)
    matrices = [csr_array(own(one)) for one in np.eye(own.parts)]
    left, right = rng.standard_normal((2, len(body.free), 4))
    amounts = rng.uniform(0.5, 2, (4, own.parts))
    whole = [sum(amount * part for amount, part in zip(row, matrices, strict=True)) for row in amounts]
    for affine in (own, StoredParts(matrices, 3)):
        assert affine(amounts[0]).toarray() == pytest.approx(whole[0].toarray(), abs=1e-12)
        assert pytest.approx(np.array([*map(csr_array.dot, whole, right.T)])) == affine.apply(amounts, right).T
        assert affine.bilinear(left, right) == pytest.approx([np.vdot(left, one @ right) for one in matrices])
        assert affine.project(left) == pytest.approx(np.array([left.T @ one @ left for one in matrices]))
        assert affine.project(left, amounts, 2) == pytest.approx(
            np.array([left.T @ one @ left[:, :2] for one in whole])
        )


@pytest.mark.parametrize("fixed", [CLAMPED, {}], ids=["clamped", "free"])
def test_the_static_adjoint_is_that_of_finite_differences(fixed):
    system = system_of(bar((2, 1, 1), **fixed), mass_parts=not fixed)
    loads, weights = double(RNG(0).standard_normal((2, len(system.free), 2)))
    point = [1.0, 1.4, 0.8, 0.7, 1.5][: 3 if fixed else 5]
    assert_gradient(lambda theta: (weights * solvers.solve(system, theta, loads * theta[0])).sum(), point)


@pytest.mark.parametrize("fixed", [CLAMPED, {}], ids=["clamped", "free"])
def test_the_modes_and_their_adjoint_are_those_of_dense_algebra_and_finite_differences(fixed):
    system, point = system_of(bar((2, 1, 1), **fixed), mass_parts=True), np.array([1.0, 1.4, 0.8, 0.7, 1.5])
    assert solvers.modes(system, double(point), 4)[0].numpy() == pytest.approx(dense_modes(system, point, 4), rel=1e-8)
    weights = double(RNG(0).standard_normal((len(system.free), 4)))

    def function(theta):
        values, shapes = solvers.modes(system, theta, 4)
        return values.log().sum() + (weights * shapes).sum(0).square().sum()

    assert_gradient(function, point)


@pytest.mark.parametrize(("mass_parts", "static"), [(False, False), (False, True), (True, False)])
def test_the_reduced_modes_approach_the_full_ones_as_the_basis_grows(mass_parts, static):
    system, rng, size = system_of(bar(), 4, mass_parts), RNG(0), 6 if mass_parts else 4
    solved = system.at(np.ones(size))
    values, shapes = lowest_modes(solved.solve, solved.mass, 6)
    basis = ModalBasis.of(system, solved, values, shapes, 4, rng.lognormal(0, 0.2, (30, size)))
    point, fewest = rng.lognormal(0, 0.2, size), basis.rigid + 6
    exact = dense_modes(system, point, 4)

    def reduced(size, static):
        return ReducedModes.of(system, basis, size, 4, CPU, static=static)

    def error(model):
        return np.abs(model(double(point))[0].numpy() / exact - 1).max()

    best = reduced(fewest if static else len(basis.mass), static)
    assert error(reduced(fewest, False)) > 2e-3
    assert error(best) < error(reduced(fewest, False)) / (2 if static else 20)
    assert_gradient(lambda theta: best(theta)[0].log().sum() + best(theta)[1][-1].square().sum(), point)


@pytest.mark.parametrize("direct", [True, False], ids=["factorised", "two grids"])
def test_the_estimate_of_a_finer_meshs_frequencies_is_near_their_solution(direct, monkeypatch):
    monkeypatch.setattr("zoo.fem.convergence._MOST_DIRECT", 10**6 * direct)
    body = bar((4, 2, 1), **CLAMPED)
    solved, values, shapes = body.modes(5)
    true = body.on(halved(body.mesh)).frequencies(5) / body.frequencies(5) - 1
    assert true.max() < -0.002
    assert Finer(body, solved).frequency_changes(values, shapes) == pytest.approx(true, rel=0.12)


@pytest.mark.parametrize("name", ["tetra10", "hexahedron20", "wedge15"])
def test_a_probe_reads_a_linear_motion_exactly_and_measures_its_distance(name):
    body, rng = body_of(box_mesh(name, (3, 2, 2), distortion=0.2), "solid"), RNG(0)
    gradient, directions = rng.standard_normal((3, 3)), rng.standard_normal((21, 3))
    points = np.vstack([rng.random((20, 3)), [0.3, 0.4, 1.05]])
    probes, distances = body.probes(points, directions, 0.1)
    expected = (points.clip(max=1) @ gradient * directions).sum(1)
    assert probes @ (body.mesh.points @ gradient).ravel() == pytest.approx(expected, abs=1e-5)
    assert distances == pytest.approx([0] * 20 + [0.05], abs=1e-6)


def test_halving_merges_no_nodes_whose_hashes_differ_only_in_their_highest_bits(monkeypatch):
    class Salt:
        def integers(self, low, high, count, dtype):
            salt = RNG(1).integers(low, high, count, dtype=dtype)
            salt[7] = salt[0] ^ 2**50
            return salt

    mesh = box_mesh("tetra10", (1, 1, 1))
    monkeypatch.setattr(np.random, "default_rng", lambda seed: Salt())
    assert len(halved(mesh).mesh.points) == 5**3
