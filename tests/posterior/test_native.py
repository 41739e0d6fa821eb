"""Machine code against torch: each operation with its gradient, and the ways in which it falls back."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import linalg
from torch.nn import functional

import zoo
from zoo.posterior.density import with_gradient
from zoo.posterior.native.operations import OPERATIONS
from zoo.posterior.native.recorder import Native, record
from zoo.posterior.tracing import reproduces, trace


def draws(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


ROWS, EDGES = torch.tensor([2, 0, -1, 2]), torch.linspace(-2, 2, 11, dtype=torch.float64)
WIDE = draws(30, 45)


def definite(x):
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


def cell(x):
    """Indices from 0 to 4 that depend on x."""
    return (2 * x.detach().abs()).long().clamp(max=4)


def written_into(x):
    out = torch.zeros(5, 9, dtype=x.dtype)
    before = x + out
    out[1:3] = x[:2]
    out[:, 0] += x[:, 1].exp()
    out[ROWS[:2], 3] = x[0, :2]
    out.T[4].mul_(2)
    return out + before


def with_complex(x):
    z = torch.complex(x, x.flip(0))
    parts = z / (1j + z * z) - 2j * x, (z @ z.mH)[:, :1] * z.conj(), torch.cat([z[ROWS], z.sum(0)[None]]), 1 / z
    return torch.stack([one.real * one.imag for one in parts]) + (z @ z[0]).real[:, None]


def each(*names, inside=lambda x: x):
    return lambda x: torch.stack([getattr(torch, name)(inside(x)) for name in names])


# Each takes a (5, 9) matrix.
CASES = {
    "arithmetic": lambda x: (
        (2 - x) / (x[0] + 9) * x[:, :1] - torch.add(x, x.flip(1), alpha=3) + x.addcmul(x, x, value=2)
    ),
    "powers": lambda x: sum(x.abs() ** power for power in (0, 1, 2, 3, -1, -3, 0.5, -0.5, 1.7, x)) + 2**x,
    "functions": each("exp", "sin", "cos", "tan", "tanh", "atan", "erf", "erfc", "expm1", "sigmoid", "relu", "sign"),
    "of positive numbers": each("log", "log1p", "sqrt", "rsqrt", "lgamma", "reciprocal", inside=torch.abs),
    "rounding": lambda x: each("floor", "ceil", "round", "trunc")(3 * x) * x + x % 0.7 + x % -0.7 + x.long() + x.bool(),
    "special": lambda x: torch.special.ndtri(x.sigmoid()) + torch.special.log_ndtr(x) + torch.special.erfcx(x),
    "two arguments": lambda x: x.logaddexp(x[0]) + x.xlogy(x[0].abs()) + x.atan2(x[1]) + x.maximum(x[2]).minimum(x[3]),
    "limits": lambda x: x.clamp(-0.5, 1) + functional.softplus(9 * x, 2) + x.log().nan_to_num(1).detach(),
    "conditions": lambda x: torch.where((x > 0) & ~(x >= 1) | (x < x[0]), x, 2.0).masked_fill(x <= -1, 3),
    "sums": lambda x: x.sum(0) * x.mean(1, keepdim=True) + x.sum() + x.amax(0) + x.min() + x.norm(dim=0) + x.trace(),
    "truths": lambda x: x * (x > 1).any(0) + (x > -1).all(1, keepdim=True) + (x > 0).sum() + x.detach().prod(0),
    "softmax": lambda x: x.softmax(0) + x.log_softmax(1) + x.logsumexp(0) + x.logsumexp((0, 1)),
    "scans": lambda x: x.cumsum(0) + x.cumsum(1) + x.detach().cumprod(1),
    "order": lambda x: x.sort(1).values * x.argmax(0) + x.max(0).values + x.topk(2, 0).values[1] + x.argmin(),
    "ties": lambda x: x + x.round().sort(dim=1, stable=True, descending=True).indices + x.round().min(0).indices,
    "searching": lambda x: x * torch.searchsorted(EDGES, x) + torch.bucketize(x.round(), EDGES.round(), right=True),
    "joining": lambda x: torch.cat([x[1::2], torch.stack([x[0], x[-1]]), x[:0]]).repeat(2, 1, 3).roll(2, -1),
    "splitting": lambda x: torch.cat(x.split([0, 2, 3])[::-1]),
    "triangles": lambda x: x.tril(1) + x.T.triu(-1).T + x[0].diag()[:5] + x.diagonal(2)[:, None],
    "padding": lambda x: functional.pad(x, (2, -1, 0, 1), value=3.0).unfold(1, 3, 2),
    "fixed indices": lambda x: x[ROWS] * x[:, ROWS][ROWS, :1] + x[ROWS, ROWS][:, None] + x[:, EDGES[:9] > 0].sum(),
    "indices apart": lambda x: x.view(5, 3, 3)[ROWS[:, None], :, ROWS[:2]],
    "varying indices": lambda x: x.gather(0, cell(x)) + x.index_select(1, cell(x[0])) + x[cell(x[:, 0]) - 3],
    "scattering": lambda x: x.scatter_add(1, cell(x[:3]), x[:3]).index_add(0, cell(x[:, 0]), x, alpha=2),
    "writing": written_into,
    "complex": with_complex,
    "products": lambda x: (x @ x.T @ x).T @ x[:, 0] + x[0] @ x[1] + x[:, ::2].T[0] @ x + (x[:2, :2] @ x[:2])[1],
    "long products": lambda x: WIDE @ x.flatten() + x.flatten() @ WIDE.T.contiguous() + WIDE @ x.sum().expand(45),
    "added products": lambda x: torch.addmm(x[:, 0], x, x.T, beta=2, alpha=3) + torch.addmv(x[:, 1], x, x[0]),
    "cholesky": lambda x: (
        linalg.cholesky(definite(x)) + linalg.cholesky(definite(x), upper=True).cholesky_inverse(True)
    ),
    "cholesky solve": lambda x: x.cholesky_solve(linalg.cholesky(definite(x))),
    "triangular": lambda x: (
        linalg.solve_triangular(definite(x), x, upper=True)
        + linalg.solve_triangular(definite(x).T, x.T, upper=False, left=False, unitriangular=True).T / 100
    ),
    "eigenvalues": lambda x: linalg.eigvalsh(definite(x)) + linalg.eigh(definite(x), "U").eigenvectors ** 2,
    "qr": lambda x: linalg.qr(x.T).Q @ linalg.qr(x.T).R.square(),
    "solve": lambda x: linalg.solve(x[:, :5], x) + linalg.solve(x[:, 4:], x[:, 0])[:, None] + x[:, 2:7].inverse().sum(),
    "solve from the right": lambda x: linalg.solve(x[:, :5], x.T, left=False),
}
IN_A_BATCH = [name for name in CASES if name not in ("writing", "searching")]


def weighed(function):
    def scalar(x):
        value = function(x)
        return (value * torch.arange(1, value.numel() + 1, dtype=x.dtype).sin().view(value.shape)).sum()

    return with_gradient(scalar)


def assert_native(function, *shape):
    native = record(function, draws(*shape))
    assert native.in_torch == []
    for seed in (1, 2):
        point = draws(*shape, seed=seed)
        for found, expected in zip(native(point), function(point), strict=True):
            torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-11 * float(expected.abs().max()))


@pytest.mark.parametrize("name", CASES)
def test_an_operation_and_its_gradient_equal_torchs(name):
    assert_native(weighed(CASES[name]), 5, 9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", IN_A_BATCH)
def test_so_they_do_in_a_batch(name):
    assert_native(weighed(torch.vmap(CASES[name], in_dims=1)), 5, 11, 9)


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "sigmoid"])
def test_the_vector_functions_are_right_to_the_last_digits_and_at_the_ends(name):
    sizes = np.concatenate([np.geomspace(5e-324, 1e308, 4001), np.linspace(0, 750, 4001), [0, 1, math.inf, math.nan]])
    x, function = torch.from_numpy(np.concatenate([sizes, -sizes, 1 + sizes, np.ones(4)])), getattr(torch, name)
    (found,) = record(lambda x: (function(x),), x)(x)
    torch.testing.assert_close(found, function(x), rtol=1e-15, atol=1e-308, equal_nan=True)


@pytest.mark.parametrize("factorise", [linalg.cholesky, linalg.inv, linalg.eigvalsh])
def test_a_factorisation_that_fails_gives_nan_and_leaves_no_trace(factorise, capfd):
    identity = torch.eye(30, dtype=torch.float64)
    native = record(lambda x: (factorise(x * identity).sum(),), identity[0, 0], checked=True)
    for bad in (math.nan, *([] if factorise is linalg.eigvalsh else [0.0])):
        assert native(identity[0, 0] * bad)[0].isnan()
        assert float(native(identity[0, 0])[0]) == pytest.approx(30)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("index", [11.0, -12.0, 1e18, math.nan])
def test_an_index_out_of_range_raises_as_in_torch(index):
    native = record(lambda x: (EDGES[x.long()],), draws(1))
    with pytest.raises(IndexError):
        native.arrays(np.array([index]))
    assert native.arrays(np.array([-1.0]))[0] == 2


def test_threads_share_a_routine():
    function = weighed(lambda x: linalg.eigvalsh(definite(x)))
    native, points = record(function, draws(20, 20)), draws(200, 20, 20).numpy()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(*([one[1] for one in way(native.arrays, points)] for way in (map, pool.map)))


@pytest.mark.parametrize(
    ("function", "kind", "note"),
    [
        (lambda x: torch.special.i0(x.exp()).sum() * x, Native, r"no machine code (i0, special_i1)"),
        (lambda x: linalg.svdvals(x.view(2, 3)) * x[0], Native, "no machine code (linalg_svd)"),
        (lambda x: x[x > 0].sum() + x, object, "(it indexes with a mask that depends on a latent value), so torch ran"),
    ],
)
def test_what_is_not_covered_is_left_to_torch_and_said(function, kind, note):
    notes, function = [], weighed(function)
    fast = trace(function, [draws(6).abs()], notes.append)
    assert isinstance(fast, Native) == (kind is Native)
    torch.testing.assert_close(fast(draws(6, seed=1).abs()), function(draws(6, seed=1).abs()))
    assert len(notes) == 1
    assert note in notes[0]


def test_a_fault_in_the_machine_code_is_caught_by_the_comparison(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "sin", lambda tape, out, x: tape.map("cos", out, x))
    notes, function = [], weighed(torch.sin)
    torch.testing.assert_close(trace(function, [draws(3)], notes.append)(draws(3)), function(draws(3)))
    assert "that gave other values" in notes[0]


def test_the_comparison_allows_for_a_programs_own_rounding_and_no_more():
    def coarse(x):
        return ((x * 1e14).sin() * 1e-4 + x,)

    point = draws(20)
    assert reproduces(lambda x: (x,), coarse, point)
    assert not reproduces(lambda x: (x + 1e-2,), coarse, point)
    assert not reproduces(lambda x: (x + 1e-5,), lambda x: (x,), point)


def test_a_program_in_single_precision_is_native_and_passes_the_comparison_on_a_narrow_posterior(brief):
    """Data in torch's usual type make all that a scalar site touches single."""
    x = torch.linspace(0, 1, 200)
    y = 50 + (0.7 * x).exp() + 0.002 * draws(200).float()

    def model():
        rate = pyro.sample("rate", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(50 + (rate * x).exp(), 0.002).to_event(1), obs=y)

    diagnostics = zoo.run(model, inference="laplace", settings=brief).diagnostics
    assert diagnostics["notes"] == []
    assert "Tracing" not in [one["check"] for one in diagnostics["checks"]]


def test_the_summary_names_the_operation(brief):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(torch.special.i0(x), 1.0), obs=torch.tensor(0.5))

    assert "no machine code (i0" in zoo.run(model, inference="map", settings=brief).diagnostics["notes"][0]


def test_a_tape_of_thousands_of_rows_runs():
    """NumPy works in place on large temporaries, which can change how their result is laid out."""

    def function(x):
        return ((x @ x).sin() @ x,)

    assert record(function, draws(3000, 5, 5))(x := draws(3000, 5, 5, seed=1))[0] == pytest.approx(function(x)[0])
