"""Every element that `THEORIES` lists."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from bodies import body_of, box_mesh, mapped
from helpers import double
from zoo.fem.body import Body
from zoo.fem.cells import CELLS
from zoo.fem.elements import THEORIES
from zoo.fem.materials import VOIGT, isotropic
from zoo.fem.mesh import Deck, Section
from zoo.fem.rigid import rigid_motions

ELEMENTS = [(theory, name) for theory, kind in THEORIES.items() for name in kind.cell_names]
SHELLS = THEORIES["shell"].cell_names
STEEL = {"modulus": 200e9, "poisson": 0.3, "density": 8000.0}


def from_deck(mesh, theory, thickness=None, **fixed):
    """As a user's mesh is taken, with its order raised."""
    section = Section("", np.arange(mesh.elements), isotropic(double(200e9), 0.3).numpy(), 8000.0, thickness)
    supports = [
        (node, one) for name, directions in fixed.items() for node in mesh.boundaries[name] for one in directions
    ]
    return Body.from_deck(Deck(mesh, theory, sections=(section,), supports=np.array(supports, int).reshape(-1, 2)))


@pytest.mark.parametrize("name", CELLS)
def test_a_rule_integrates_the_mass_matrix_exactly(name):
    cell = CELLS[name]
    points, weights = cell.rule(2 * cell.order)
    for powers in np.unique((cell.exponents[:, None] + cell.exponents).reshape(-1, cell.dimensions), axis=0):
        exact = 1.0
        for part in np.split(powers, np.cumsum(cell.simplices)[:-1]):
            line = (1 + (-1) ** part[0]) / (part[0] + 1)
            exact *= (
                line if len(part) == 1 else math.prod(map(math.factorial, part)) / math.factorial(sum(part) + len(part))
            )
        assert weights @ (points**powers).prod(1) == pytest.approx(exact, abs=1e-12)
    assert (weights > 0).all()


@pytest.mark.parametrize(("theory", "name"), ELEMENTS)
def test_distorted_elements_pass_the_patch_test(theory, name):
    """A uniform strain leaves no force on an inner node and stores its exact energy. So does a shell's curvature."""
    dimensions = CELLS[name].dimensions
    mesh = box_mesh(name, (2,) * dimensions, (1, 2, 3), 0.25)
    body, gradient = body_of(mesh, theory, modulus=7.0, thickness=0.1), np.zeros((3, 3))
    gradient[:dimensions, :dimensions] = np.random.default_rng(0).normal(size=(dimensions,) * 2)
    x, y, _ = mesh.points.T
    motion = np.zeros((len(x), 6))
    motion[:, :3], motion[:, 5] = mesh.points @ gradient.T, (gradient[1, 0] - gradient[0, 1]) / 2
    strain = np.array([gradient[i, j] + gradient[j, i] * (i != j) for i, j in VOIGT])
    compliance = np.linalg.inv(body.elasticity[0])
    kept = [0, 1, 5] if theory in ("shell", "plane-stress") else range(6)
    elasticity, volume = np.linalg.inv(compliance[np.ix_(kept, kept)]), 6 if theory == "solid" else 0.2
    energy = volume * strain[kept] @ elasticity @ strain[kept]
    if theory == "shell":  # w = 10 (x² + 3 x y − 2 y²) / 2
        motion[:, 2:5] = 10 * np.column_stack([(x**2 + 3 * x * y - 2 * y**2) / 2, 1.5 * x - 2 * y, -x - 1.5 * y])
        energy += volume * 0.1**2 / 12 * 100 * np.array([1, -2, 3]) @ elasticity @ [1, -2, 3]
    moved = motion[:, body.directions].ravel()
    forces = (body.stiffness() @ moved).reshape(len(x), -1)
    inner = np.setdiff1d(np.arange(len(x)), np.concatenate([*mesh.boundaries.values()]))
    assert np.abs(forces[inner]).max() < 1e-11 * np.abs(forces).max()
    assert forces.ravel() @ moved == pytest.approx(energy, rel=1e-11)
    assert body.mass[:: len(body.directions)].sum() == pytest.approx(volume)


@pytest.mark.parametrize(("theory", "name"), ELEMENTS)
def test_only_rigid_motions_are_free_of_strain(theory, name):
    mesh = box_mesh(name, (1,) * CELLS[name].dimensions)
    if theory == "shell":
        mesh = mapped(mesh, lambda x, y, _: (x, y, 0.3 * x * y + 0.2 * x**2))
    body = body_of(mesh, theory, thickness=0.05)
    stiffness = body.stiffness().toarray()
    assert (scipy.linalg.eigvalsh(stiffness) < 1e-11).sum() == body.motions.shape[1] == (3 if "plane" in theory else 6)
    assert np.abs(stiffness @ body.motions).max() < 1e-12


def mindlin_square(thickness):
    """λ of the first mode of a simply supported unit square with E = ρ = 1, in closed form (Mindlin 1951)."""
    bending, shear, k = thickness**3 / 12 / 0.91, 5 / 6 * thickness / 2.6, math.sqrt(2) * math.pi
    stiffness = [[shear * k**2, shear * k], [shear * k, shear + bending * k**2]]
    return scipy.linalg.eigvalsh(stiffness, np.diag([thickness, thickness**3 / 12]))[0]


def eigenvalue_error(theory, name, count, thickness=0.01, distortion=0.0):
    """A unit box between smooth walls has a shear wave with λ = 2 π² G / ρ. A shell is simply supported."""
    mesh = box_mesh(name, (count,) * CELLS[name].dimensions, distortion=distortion)
    if theory == "shell":
        fixed = {f"{axis}{end}": [0, 1, 2, turn] for axis, turn in (("x", 3), ("y", 4)) for end in (0, 1)}
        return body_of(mesh, theory, thickness=thickness, **fixed).modes(1)[1][0] / mindlin_square(thickness) - 1
    walls = {face: ["xyz".index(face[0])] for face in mesh.boundaries}
    return body_of(mesh, theory, poisson=0.3, **walls).modes(1)[1][0] / (2 * math.pi**2 / 2.6) - 1


@pytest.mark.parametrize(("theory", "name"), ELEMENTS)
def test_an_eigenvalue_converges_at_twice_the_order(theory, name):
    cell = CELLS[name]
    counts = {1: (6, 9), 2: (3, 5), 3: (2, 3)}[cell.order] if cell.dimensions == 3 else (6, 12)
    errors = np.abs([eigenvalue_error(theory, name, count) for count in counts])
    order = math.log(errors[0] / errors[1]) / math.log(counts[1] / counts[0])
    assert 2 * cell.order - 0.45 < order < 2 * cell.order + 1.5


@pytest.mark.parametrize("name", SHELLS)
@pytest.mark.parametrize("thickness", [0.1, 1e-2, 1e-4])
def test_a_shell_does_not_lock_in_shear_however_thin_and_distorted(name, thickness):
    assert abs(eigenvalue_error("shell", name, 8, thickness, 0.25)) / 2 < 0.01


@pytest.mark.parametrize(("name", "count"), [("quad9", 12), ("triangle6", 24), ("quad", 48), ("triangle", 48)])
def test_a_curved_shell_does_not_lock_in_its_membrane(name, count):
    """A thin ring's first mode has ω² = 36/5 EI/(ρ A R⁴). Its edges are held in plane strain."""
    mesh = mapped(
        box_mesh(name, (count // 4, 1)), lambda s, y, _: (np.cos(np.pi / 2 * s), 0.15 * y, np.sin(np.pi / 2 * s))
    )
    body = from_deck(mesh, "shell", 0.005, x0=[2, 3, 4], x1=[0, 4, 5], y0=[1, 3, 5], y1=[1, 3, 5])
    exact = math.sqrt(36 / 5 * 200e9 / 0.91 * 0.005**2 / 12 / 8000) / (2 * math.pi)
    assert body.frequencies(1)[0] == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize(("theory", "name"), [*ELEMENTS, *product(["shell"], ["triangle", "quad", "quad8"])])
def test_no_mesh_of_a_user_locks_in_bending(theory, name):
    """A free bar one element thick, against Timoshenko's beam: 0.99 of Euler and Bernoulli's at this slenderness."""
    counts = (16, 1, 1)[: CELLS[name].dimensions]
    body = from_deck(box_mesh(name, counts, (1, 0.05, 0.1)), theory, None if theory == "solid" else 0.1)
    modulus = 200e9 / (0.91 if theory == "plane-strain" else 1)
    exact = 0.9912 * 22.3733 / (2 * math.pi) * math.sqrt(modulus / 8000 * 0.05**2 / 12)
    assert body.frequencies(1)[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("name", SHELLS)
def test_a_folded_shell_is_the_same_however_it_lies_and_agrees_with_a_solid(name):
    """An angle section, clamped at one end. The solid's legs are mitred along the shell's mid-surface."""

    def fold(x, y, z):
        side = np.sign(np.round(y - 0.5, 9))
        return (
            x,
            0.2 * (y - 0.5) * (side < 0) + z * (side >= 0) + z * (side < 0) * 2 * y,
            0.2 * (y - 0.5) * (side > 0) - z * (side <= 0) - z * (side > 0) * 2 * (1 - y),
        )

    mesh = mapped(box_mesh(name, (16, 6)), fold)
    found = body_of(mesh, "shell", **STEEL, thickness=0.004, x0=range(6)).frequencies(4)
    turned = replace(mesh, points=Rotation.from_rotvec([0.3, -0.9, 0.5]).apply(mesh.points))
    assert_allclose(body_of(turned, "shell", **STEEL, thickness=0.004, x0=range(6)).frequencies(4), found, rtol=1e-7)
    solid = mapped(box_mesh("hexahedron64", (10, 4, 1)), lambda x, y, z: fold(x, y, 0.004 * (0.5 - z)))
    assert_allclose(found, body_of(solid, "solid", **STEEL, x0=range(3)).frequencies(4), rtol=0.02)


@pytest.mark.parametrize("name", ["triangle", "quad"])
def test_nafems_fv12_a_free_thin_plate(name):
    """The published last three lie up to 2% from what converged models give."""
    found = from_deck(box_mesh(name, (16, 16), (10, 10)), "shell", 0.05).frequencies(6)
    assert_allclose(found[:3], [1.622, 2.360, 2.922], rtol=0.005)
    assert_allclose(found[3:], [4.233, 4.233, 7.416], rtol=0.02)


@pytest.mark.parametrize("name", THEORIES["plane-stress"].cell_names)
def test_nafems_fv32_a_tapered_membrane(name):
    mesh = mapped(box_mesh(name, (16, 8)), lambda x, y, z: (10 * x, (y - 0.5) * (5 - 4 * x), z))
    found = from_deck(mesh, "plane-stress", 0.05, x0=[0, 1]).frequencies(6)
    assert_allclose(found, [44.623, 130.03, 162.70, 246.05, 379.90, 391.44], rtol=0.002)


@pytest.mark.parametrize("name", ["hexahedron", "hexahedron20", "hexahedron27"])
def test_nafems_fv52_a_thick_solid_plate(name):
    """On the test's own mesh, as its supports are lines and finer meshes only grow softer. The figures are those of
    20-node bricks on that mesh. Three rigid modes are left."""
    mesh = box_mesh(name, (4, 4, 1), (10, 10, 1))
    sides = np.concatenate([mesh.boundaries[face] for face in ("x0", "x1", "y0", "y1")])
    mesh.boundaries["edges"] = np.intersect1d(sides, mesh.boundaries["z0"])
    found = from_deck(mesh, "solid", edges=[2]).frequencies(7)
    assert_allclose(found, [44.762, 110.52, 110.52, 169.08, 193.93, 206.64, 206.64], rtol=0.02)


def test_rigid_motions_are_small_rotations():
    points = np.random.default_rng(0).normal(size=(5, 3))
    motion = rigid_motions(points) @ [0, 0, 0, 1e-7, 2e-7, -1e-7]
    arms = points - points.mean(0)
    assert_allclose(Rotation.from_rotvec(motion[0, 3:]).apply(arms) - arms, motion[:, :3], atol=1e-13)


def test_curved_triangles_and_flat_facets_give_a_thin_panel_the_same_modes():
    """Too few strains in a curved element would add modes of its own."""
    found = []
    for name, count in (("triangle6", 12), ("quad9", 6), ("quad", 12)):
        mesh = box_mesh(name, (count, count), distortion=0.2)
        mesh = mapped(mesh, lambda s, y, _: (np.cos(np.pi / 2 * s), 2 * y, np.sin(np.pi / 2 * s)))
        found.append(from_deck(mesh, "shell", 0.005, y0=range(6)).frequencies(4))
    assert_allclose(found[:2], [found[2]] * 2, rtol=0.015)
