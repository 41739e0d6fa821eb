import numpy as np
import pytest
import scipy.linalg
import torch

from helpers import double
from zoo.fem.eigenpairs import largest_eigenpairs
from zoo.fem.elements.beam import Section
from zoo_models.beam.fem import dense, solvers
from zoo_models.beam.fem.beam import Beam, vertices
from zoo_models.beam.fem.reduced import reduce_modes, reduce_statics

SECTION = Section.rectangle(width=0.1, height=0.1, modulus=2e11, poisson=0.3, density=7850)
SUPPORTS = ["clamped-free", "free-free", "pinned-pinned", "clamped-clamped"]


def case(ends, elements=6, draws=2):
    beam = Beam(vertices(2.0, elements), SECTION, ends.split("-"))
    weights = np.random.default_rng(1).normal(0, 0.15, (draws, 4))
    return beam, double(np.exp(weights @ np.cos(np.arange(4)[:, None] * 1.7 * beam.positions)))


@pytest.mark.parametrize("ends", SUPPORTS)
def test_a_batch_of_eigenvalues_equals_lapack_on_assembled_matrices(ends):
    beam, flexibility = case(ends)
    structure, strain = beam.structure, beam.structure.strain.toarray()
    for one, values in zip(flexibility.numpy(), solvers.modes(structure, flexibility, 4)[0], strict=True):
        every = scipy.linalg.eigvalsh(strain.T @ (strain / one[structure.point, None]), structure.mass.toarray())
        np.testing.assert_allclose(values, every[structure.rigid.shape[1] :][:4], rtol=1e-8)


@pytest.mark.parametrize("ends", SUPPORTS)
def test_the_torch_route_equals_the_scipy_route_and_makes_no_tensor_off_its_device(ends):
    beam, flexibility = case(ends, 20)
    loads = double(beam.probes(np.array([0.7, 1.3])))

    def results(route):
        given = flexibility.clone().requires_grad_()
        values, shapes = route.modes(beam.structure, given, 4)
        outputs = [values, shapes**2, route.solve(beam.structure, given, loads)]
        return outputs + [torch.autograd.grad(one.sum(), given, retain_graph=True)[0] for one in outputs]

    with torch.device("meta"):
        pairs = zip(results(dense), results(solvers), strict=True)
    for ours, reference in pairs:
        torch.testing.assert_close(ours, reference, rtol=0, atol=1e-7 * float(reference.detach().abs().max()))


@pytest.mark.parametrize("route", [solvers, dense])
@pytest.mark.parametrize("ends", ["free-free", "clamped-clamped"])
def test_gradients_equal_finite_differences(route, ends):
    beam, flexibility = case(ends, 4, 1)
    probes = double(beam.probes(np.array([0.3, 1.1])))

    def outputs(given):
        values, shapes = route.modes(beam.structure, given, 3)
        return values.log(), 100 * (probes.T @ shapes) ** 2, 1e8 * probes.T @ route.solve(beam.structure, given, probes)

    assert torch.autograd.gradcheck(outputs, flexibility.requires_grad_(), eps=1e-5, atol=1e-5, rtol=1e-4)


def test_gradients_are_right_at_a_repeated_eigenvalue():
    def projector(change):
        vectors = largest_eigenpairs(double([3.0, 3.0, 1.0]).diag() + change + change.T, 2)[1]
        return vectors @ vectors.T

    assert torch.autograd.gradcheck(projector, double(np.zeros((3, 3))).requires_grad_())


@pytest.mark.parametrize("ends", SUPPORTS)
def test_a_reduced_basis_meets_its_tolerance_on_draws_it_has_not_seen(ends):
    beam, flexibility = case(ends, 40, 40)
    probes = beam.probes(np.linspace(0.2, 1.8, 5))
    values, shapes = solvers.modes(beam.structure, flexibility[30:], 4)
    sizes = []
    for tolerance in (1e-3, 1e-6):
        limits = {"frequency_tolerance": np.full(4, tolerance), "shape_tolerance": np.full(4, 30 * tolerance)}
        basis = reduce_modes(beam.structure, flexibility[:30], probes, **limits)
        reduced_values, reduced_shapes = basis(flexibility[30:])
        torch.testing.assert_close(reduced_values.sqrt(), values.sqrt(), rtol=5 * tolerance, atol=0)
        torch.testing.assert_close(reduced_shapes.abs(), (double(probes).T @ shapes).abs(), rtol=0, atol=15 * tolerance)
        sizes.append(basis.size)
    assert sizes[0] < sizes[1] < beam.structure.dofs / 5


@pytest.mark.parametrize(("ends", "size"), [("clamped-free", 0), ("clamped-clamped", 2)])
def test_reduced_statics_need_one_vector_for_each_redundant_force(ends, size):
    beam, flexibility = case(ends, 40, 40)
    probes, load = beam.probes(np.array([0.5, 1.5])), beam.uniform_load()[:, None]
    basis = reduce_statics(beam.structure, flexibility[:30], probes, load, tolerance=1e-9)
    full = double(probes).T @ solvers.solve(beam.structure, flexibility[30:], double(load))
    assert basis.size == size
    torch.testing.assert_close(basis(flexibility[30:]), full, rtol=1e-9, atol=0)
