import numpy as np
import pytest
import torch
from scipy import stats

from helpers import CPU, double
from zoo.errors import InputError
from zoo.fields.correlations import UniformCorrelation, named_pairs, random_correlation
from zoo.fields.joint import JointExpansion, JointKernel
from zoo.fields.kernels import gram
from zoo_models.correlated.samplers import block_root, complex_root, complex_sample


def two_fields(name="exponential", lengths=(0.3, 0.3), correlation=0.7):
    return JointKernel(name, lengths, double([[1, correlation], [correlation, 1]]))


def test_the_joint_eigenvalues_are_one_fields_times_one_plus_and_minus_the_correlation():
    alone = JointExpansion(JointKernel("exponential", [0.3], double([[1]])), 1.0, 30).values
    expected = torch.cat([1.7 * alone, 0.3 * alone]).sort(descending=True).values
    np.testing.assert_allclose(JointExpansion(two_fields(), 1.0, 30).values, expected, rtol=1e-6)


def test_the_expansion_has_the_auto_and_cross_covariance_between_its_nodes():
    covariance, x = two_fields("squared-exponential"), np.array([0.013, 0.31, 0.77])
    expansion = JointExpansion(covariance, 1.0, 40, 1e-9)
    basis = expansion.basis(covariance.inputs(x)).T
    expected = np.kron([[1, 0.7], [0.7, 1]], np.exp(-(((x[:, None] - x) / 0.3) ** 2)))
    np.testing.assert_allclose(basis @ basis.T, expected, atol=1e-7)
    assert len(expansion.values) < 40


@pytest.mark.parametrize("root", [block_root, complex_root])
def test_both_samplers_have_the_block_covariance_of_unequal_kernels(root):
    covariance, x = two_fields(lengths=(0.2, 0.5)), np.linspace(0, 1, 12)
    first, second = (np.exp(-np.abs(x[:, None] - x) / length) for length in (0.2, 0.5))
    cross = 0.7 * np.sqrt(first * second)
    matrix = root(gram(covariance, covariance.inputs(x), covariance.inputs(x)))
    np.testing.assert_allclose(matrix @ matrix.T, np.block([[first, cross], [cross, second]]), atol=1e-7)


def test_a_complex_sample_of_correlated_fields_is_improper():
    torch.manual_seed(0)
    count, covariance = 20_000, two_fields()
    inputs = covariance.inputs(np.linspace(0, 1, 5))
    z = complex_sample(gram(covariance, inputs, inputs), torch.complex(*torch.randn(2, 5, count, dtype=torch.float64)))
    np.testing.assert_allclose(z.square().mean(1), 2j * 0.7, atol=4 * np.sqrt(10 / count))


def test_unequal_kernels_that_make_no_covariance_are_refused():
    with pytest.raises(InputError, match="negative eigenvalue"):
        JointExpansion(two_fields("squared-exponential", (0.1, 0.5), 0.9), 1.0, 30)


def test_both_routes_give_uniform_correlation_matrices():
    """Each entry of a uniform 4 × 4 correlation matrix has a beta(2, 2) distribution on (−1, 1)."""
    torch.manual_seed(0)
    uniform, rng = UniformCorrelation(4, CPU), np.random.default_rng(0)
    root = uniform.root(uniform.prior.sample((3000,))).numpy()
    for matrices in (root @ root.mT, np.array([random_correlation(4, rng) for _ in range(3000)])):
        np.testing.assert_allclose(matrices.diagonal(axis1=1, axis2=2), 1)
        for entry in named_pairs(matrices, "abcd").values():
            assert stats.kstest(entry, stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-4


def test_pairs_are_named_in_alphabetical_order_whatever_the_case():
    pairs = named_pairs(np.arange(9).reshape(3, 3), ["Zn", "cd", "Ni"])
    assert pairs == {"correlation[cd,Ni]": 5, "correlation[cd,Zn]": 3, "correlation[Ni,Zn]": 6}
