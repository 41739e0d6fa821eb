"""The filters on a short bar, against Algorithm 1 written out step by step with its own matrices."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal

from helpers import build, double
from zoo.data.table import Table

N, LENGTH, STEP, SIGMA_F = 8, 40.0, 0.02, 100.0
BAR = {"elements": N, "time_step": STEP, "damping_ratio": 0.02}
H, CENTRE, HYPER = LENGTH / N, 5e5 * np.exp(-0.005), {"sigma_f": double(SIGMA_F)}
MASS = 1200 * H * np.array([1] * (N - 1) + [0.5])
SLOPE = (np.eye(N) - np.eye(N, k=-1)) / H
FIRST = np.pi / 2 * np.sqrt(5e5 / 1200) / LENGTH
SIZES = {"displacement": 0.01, "velocity": 0.03, "acceleration": 0.1, "strain": 5e-4}


def matrices(kappa):
    stiffness = SLOPE.T @ np.diag(H * CENTRE * np.exp((kappa[1:] + kappa[:-1]) / 2)) @ SLOPE / MASS[:, None]
    return stiffness, 0.02 * (1.5 * FIRST * np.eye(N) + stiffness / (2 * FIRST))


def tip(time):
    return np.eye(N)[-1] * 2000 * np.sin(np.pi / 2 * time) / MASS


def verlet(x, time, h):
    """Equation (27)."""
    (k, d), eye = matrices(x[2 * N :]), np.eye(N)
    a = np.block([[eye - h**2 / 2 * k, h * (eye - h / 2 * d - h**2 / 4 * k)], [-h * k, eye - h * d - h**2 / 2 * k]])
    return np.concatenate([a @ x[: 2 * N] + h * np.kron([h / 2, 1], tip(time + h / 2)), x[2 * N :]])


def reading(x, row):
    k, d = matrices(x[2 * N :])
    u, v = x[:N], x[N : 2 * N]
    if row.quantity == "strain":
        return (SLOPE @ u)[int(row.x / H)]
    nodal = {"displacement": u, "velocity": v, "acceleration": tip(row.t) - k @ u - d @ v}[row.quantity]
    return np.maximum(0, 1 - np.abs(row.x / H - np.arange(1, N + 1))) @ nodal


def jacobian(function, x):
    """By complex steps, which are exact to rounding."""
    return np.array([np.imag(function(x + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(x))]).T


def plain_filter(data, prior, asked=None):
    """Each asked reading joins the state as a further constant, which makes the filter a smoother for it."""
    size = 3 * N + 1
    x, covariance, now, log_likelihood = np.zeros(size), np.zeros((size, size)), 0.0, 0.0
    covariance[2 * N :, 2 * N :] = prior
    for time, rows in pd.concat([data, asked]).groupby("t"):
        count = int(np.ceil((time - now) / STEP - 1e-6))
        h = (time - now) / count
        for start in now + h * np.arange(count):
            move, push = np.eye(len(x)), np.zeros(len(x))
            move[:size, :size] = jacobian(lambda one, start=start, h=h: verlet(one, start, h), x[:size])
            push[[N - 1, 2 * N - 1]] = np.array([h / 2, 1]) * SIGMA_F * np.sqrt(h) / MASS[-1]
            x[:size], covariance = verlet(x[:size], start, h), move @ covariance @ move.T + np.outer(push, push)
        now = time

        def read(one, rows=rows):
            return np.array([reading(one[:size], row) for row in rows.itertuples()])

        slope = jacobian(read, x)
        if rows["value"].isna().all():
            widen = np.vstack([np.eye(len(x)), slope])
            x, covariance = np.concatenate([x, read(x)]), widen @ covariance @ widen.T
            continue
        spread, error = slope @ covariance @ slope.T + np.diag(rows["sigma"] ** 2), rows["value"].to_numpy() - read(x)
        gain = np.linalg.solve(spread, slope @ covariance).T
        log_likelihood += multivariate_normal(cov=spread).logpdf(error)
        x, covariance = x + gain @ error, covariance - gain @ spread @ gain.T
    return x, covariance, log_likelihood


@pytest.fixture(scope="module")
def data():
    """Every quantity, off the nodes, at irregular times with a long gap and missing readings, in no order."""
    rng = np.random.default_rng(0)
    sensors = pd.DataFrame({"quantity": list(SIZES), "x": [40.0, 22.0, 37.0, 8.0], "sigma": list(SIZES.values())})
    rows = (
        pd.DataFrame({"t": [0.71, 1.0, 1.013, 1.9, 7.5, 7.9]})
        .merge(sensors, how="cross")
        .sample(frac=0.85, random_state=0)
    )
    x, now, values = np.concatenate([np.zeros(2 * N), np.linspace(-0.1, 0.05, N + 1)]), 0.0, {}
    for time, part in rows.groupby("t"):
        for start in np.linspace(now, time, 400, endpoint=False):
            x = verlet(x, start, (time - now) / 400)
        now, values = time, values | {row.Index: rng.normal(reading(x, row), row.sigma) for row in part.itertuples()}
    return rows.assign(value=pd.Series(values))


ASKED = pd.DataFrame(
    {"quantity": ["velocity", "acceleration", "displacement"], "x": [13.0, 31.0, 40.0], "t": [0.5, 4.0, 9.0]}
)


def run(data, members=0, asked=None, hyper=HYPER, lag=100, **settings):
    filter = build("statfem-bar", data, **BAR | settings).filter
    filter.use_ensemble(members)
    rows = None if asked is None else filter.bank.rows(Table.filled(asked, ("",) * len(asked)))
    return filter, *filter.run(hyper, filter.origin, rows, lag=lag)


def assert_close(ours, reference, tolerance):
    np.testing.assert_allclose(ours, reference, rtol=0, atol=tolerance * np.abs(reference).max())


@pytest.mark.parametrize("settings", [{}, {"rank": 2 * N}])
def test_filter_and_smoother_equal_a_plain_dense_kalman_filter(data, settings):
    filter, belief, sweep = run(data, asked=ASKED, **settings)
    x, covariance, log_likelihood = plain_filter(data, filter.prior_root @ filter.prior_root.T, ASKED)
    mean, root = belief.material()
    material = slice(2 * N, 3 * N + 1)
    assert float(sweep.log_likelihood) == pytest.approx(log_likelihood, rel=1e-8)
    assert_close(mean, x[material], 1e-8)
    assert_close(root @ root.T, covariance[material, material], 1e-8)
    np.testing.assert_allclose(sweep.asked, [x[-3:], covariance.diagonal()[-3:]], rtol=1e-8)
    if not settings:
        assert_close(belief.mean[:, 0], x[:-3], 1e-8)
        assert_close(belief.covariance, covariance[:-3, :-3], 1e-8)


def test_with_the_material_fixed_it_is_the_linear_kalman_filter(data):
    _, belief, sweep = run(data, update_material=False)
    assert float(sweep.log_likelihood) == pytest.approx(plain_filter(data, 0.0)[2], rel=1e-8)
    assert not belief.material()[0].any()


def test_without_a_lag_later_observations_are_not_used(data):
    early = ASKED[1:2]
    np.testing.assert_allclose(run(data, asked=early, lag=0)[2].asked, run(data[data["t"] < 4], asked=early)[2].asked)


def test_the_ensemble_filter_equals_it_within_sampling_error_when_the_material_is_nearly_known(data):
    members, settings = 4000, {"variation": 0.002, "asked": ASKED}
    data = data.assign(sigma=3 * data["sigma"])
    (_, exact, exact_sweep), (_, sampled, sweep) = run(data, **settings), run(data, members, **settings)
    # A gain's sampling error moves the mean by about one standard error for each observation.
    allowed = 4 * np.sqrt((1 + float(exact_sweep.observed[1].square().sum())) / members)
    assert ((sweep.asked[0] - exact_sweep.asked[0]).abs() < allowed * exact_sweep.asked[1].sqrt()).all()
    np.testing.assert_allclose(sweep.asked[1], exact_sweep.asked[1], rtol=4 * np.sqrt(2 / members))
    np.testing.assert_allclose(
        sampled.material()[1].norm(dim=1), exact.material()[1].norm(dim=1), rtol=4 / np.sqrt(members)
    )


def test_the_likelihoods_gradient_equals_finite_differences(data):
    filter = build("statfem-bar", data.assign(sigma=data["sigma"].where(data["quantity"] != "velocity")), **BAR).filter

    def log_likelihood(logs):
        return filter.run(dict(zip(["sigma_f", "noise_velocity"], logs.exp().unbind(-1), strict=True)), filter.origin)[
            1
        ].log_likelihood

    points = double([[100.0, 0.03], [30.0, 0.1]]).log().requires_grad_()
    assert torch.autograd.gradcheck(log_likelihood, points, eps=1e-5)
    torch.testing.assert_close(log_likelihood(points), torch.stack([log_likelihood(one) for one in points]))


def test_verlet_converges_to_the_moment_equations_at_second_order_without_damping(data):
    early = data[data["t"] < 2]
    exact = run(early, integrator="ode", damping_ratio=0)[1]
    errors = []
    for step in (0.004, 0.002, 0.001):
        belief = run(early, time_step=step, damping_ratio=0)[1]
        errors.append([float((belief.mean - exact.mean).norm()), float((belief.covariance - exact.covariance).norm())])
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.1)


@pytest.mark.parametrize(("members", "settings"), [(0, {}), (0, {"rank": 20}), (50, {})])
def test_an_unstable_step_is_subdivided(data, members, settings):
    """The stable step is about 0.2 s without damping, and far less with this much."""
    coarse, fine = (
        run(data, members, ASKED, time_step=step, damping_ratio=0.5, **settings)[2].asked for step in (5.0, 0.01)
    )
    assert ((coarse[0] - fine[0]).abs() < 3 * fine[1].sqrt()).all()


def test_the_covariance_stays_symmetric_and_positive_over_100_000_steps():
    times = 100 * STEP * np.arange(1, 1001)
    record = pd.DataFrame(
        {"quantity": "displacement", "x": 40.0, "t": times, "value": 0.1 * np.sin(np.pi / 2 * times), "sigma": 1e-7}
    )
    covariance = run(record, variation=0.01, hyper={"sigma_f": double(3000.0)})[1].covariance
    assert torch.equal(covariance, covariance.T)
    scale = covariance.diagonal().sqrt()
    assert torch.linalg.eigvalsh(covariance / scale / scale[:, None]).min() > 0
