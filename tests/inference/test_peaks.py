"""nuts and smc on posteriors whose peaks have known weights. Tolerances are four Monte Carlo errors."""

import math
import re
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from helpers import CPU, build, check, double
from zoo.devices import computing
from zoo.posterior import mixing
from zoo.posterior.density import Density
from zoo.posterior.fit import Fit
from zoo.posterior.overlay import Overlaid, Overlay
from zoo.posterior.peaks import find_peaks, leads_astray, peak_at
from zoo.posterior.transport import Transport

PRIOR = dist.Normal(double(0), double(6))


def mixture(dim, *parts):
    """The posterior is exactly Σ weight × density, for these (weight, log density), and its evidence is 1."""

    def model():
        x = pyro.sample("x", PRIOR.expand([dim]).to_event(1))
        terms = torch.stack([math.log(weight) + log_density(x) for weight, log_density in parts])
        pyro.factor("mixture", terms.logsumexp(0) - PRIOR.log_prob(x).sum())

    return model


def normal(centre, sd):
    return lambda x: dist.Normal(double(centre), double(sd)).log_prob(x).sum()


def banana(x):
    """A curved ridge about x₀ = 4."""
    return normal([4, 0], [0.3, 1])(x[:2]) + dist.Normal(0.5 * x[1] ** 2, 0.3).log_prob(x[2:]).sum()


def horseshoe(x):
    """A ridge that narrows along one arm, so that its peak lies on that arm. No flow of ours follows the other."""
    spread = 0.2 * (0.3 * x[1]).exp()
    return normal([4, 0], [0.3, 1])(x[:2]) + dist.Normal(x[1] ** 2, spread).log_prob(x[2:]).sum()


def skewed(x):
    return dist.Gumbel(double(-4.0), double(0.3)).log_prob(-x[0] - 8) + normal([1], [0.5])(x[1:])


LINE = mixture(1, (0.3, normal([3], [0.1])), (0.7, normal([-3], [0.3])))
CURVED = mixture(5, (0.29, banana), (0.71, skewed))
THREE = mixture(3, (0.1, normal([4, 4, 0], [0.6])), (0.5, normal([-4, 2, 1], [0.3])), (0.4, normal([-3, -4, 0], [0.4])))
TOUCHING = mixture(2, (0.35, normal([2, 0], [0.5, 1])), (0.65, normal([-2, 0], [0.5, 0.3])))


def assert_share(inside, expected):
    """`inside` (chains, draws) says which draws lie in a region."""
    ess = min(mixing.bulk_ess(inside[None].astype(float))[0], inside.size)
    assert ess > 400
    assert inside.mean() == pytest.approx(expected, abs=4 * math.sqrt(expected * (1 - expected) / ess))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("inference", ["nuts", "smc"])
@pytest.mark.parametrize(
    ("model", "share"),
    [(LINE, 0.3), slow(CURVED, 0.29), slow(THREE, 0.1), slow(TOUCHING, 0.35)],
    ids=["line", "curved", "three", "touching"],
)
def test_default_settings_weigh_the_peaks(model, share, inference):
    run = zoo.run(model, inference=inference)
    x = run.posterior["posterior"]["x"].values
    assert run.diagnostics["ok"], run.diagnostics["warnings"]
    assert check(run, "Jumps")["status"] == "passed"
    assert_share(x[..., 0] > 0, share)
    assert f"{(x[..., 0] > 0).mean():.0%}" in check(run, "Modes")["text"] or model is TOUCHING
    if model is CURVED:
        assert_share((x[..., 0] > 0) & (abs(x[..., 1]) > 1.96), 0.05 * share)
    if inference == "smc":  # four islands estimate their error with three degrees of freedom
        assert abs(run.diagnostics["log_evidence"]) < 8 * run.diagnostics["log_evidence_error"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "smc"])
def test_where_no_flow_fits_a_caution_covers_the_error(inference):
    run = zoo.run(mixture(5, (0.29, horseshoe), (0.71, skewed)), inference=inference)
    assert check(run, "Jumps")["status"] == "caution"
    stated = int(re.search(r"(\d+)% of them", check(run, "Jumps")["text"])[1]) / 100
    error = math.sqrt(0.29 * 0.71 / run.diagnostics["ess_bulk_min"])
    assert float((run.posterior["posterior"]["x"][..., 0] > 0).mean()) == pytest.approx(0.29, abs=stated + 2 * error)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["nuts", "smc"])
def test_a_saved_run_carries_on_with_its_peaks(inference, tmp_path):
    zoo.run(TOUCHING, inference=inference, out=tmp_path / "run")
    run = zoo.finetune(tmp_path / "run", program=TOUCHING)
    assert run.diagnostics["ok"]
    assert_share(run.posterior["posterior"]["x"].values[..., 0] > 0, 0.35)


@pytest.mark.parametrize("inference", ["nuts", "smc"])
def test_neither_advises_the_other_or_makes_a_tensor_off_its_device(inference, brief, monkeypatch):
    monkeypatch.setattr("zoo.posterior.peaks._STARTS", 12)
    with torch.device("meta"):
        warnings = " ".join(zoo.run(TOUCHING, inference=inference, settings=brief).diagnostics["warnings"])
    assert "tell the peaks apart" in warnings
    assert "--inference" not in warnings


@pytest.mark.slow
def test_particles_add_a_peak_that_the_search_missed(monkeypatch):
    monkeypatch.setattr("zoo.posterior.peaks._search", lambda density: [peak_at(density, density.at, np.array([-3.0]))])
    run = zoo.run(LINE, inference="smc")
    assert run.diagnostics["ok"]
    assert_share(run.posterior["posterior"]["x"].values[..., 0] > 0, 0.3)


def on_a_grid(density, overlay):
    """u from the overlay's density on the line, by quadrature within the reach of a chain, and its integral."""
    grid = torch.linspace(-7, 7, 1401, dtype=torch.float64)
    weights = Overlaid(density, overlay).terms(grid[:, None])[:, 0].exp()
    fit = Fit(grid[torch.multinomial(weights, 4000, replacement=True)].view(4, -1, 1), "chains")
    return overlay.jump(density, fit), float(weights.sum() / 100)


def test_a_peak_counts_with_its_mirror_image_unless_it_is_its_own(monkeypatch):
    with computing(0, CPU):
        model = build(mixture(1, (0.4, normal([0], [0.3])), *[(0.3, normal([at], [0.3])) for at in (-4, 4)]))
        monkeypatch.setattr(model, "mirror", lambda draws: {"x": -draws["x"]})
        density = Density(model)
        peaks = find_peaks(density)
        assert [round(abs(float(peak.point))) for peak in peaks] == [4, 0]
        fit, evidence = on_a_grid(density, Overlay.of(density, peaks))
    assert evidence == pytest.approx(1, abs=1e-4)
    assert_share(fit.draws[..., 0].abs().numpy() < 2, 0.4)


def test_a_share_that_its_peak_never_reaches_fails_the_check():
    """With a weight that is far too large, one peak claims a part of the other, where its own draws never come."""
    with computing(0, CPU):
        density = Density(build(mixture(1, (0.5, normal([-4], [0.5])), (0.5, normal([4], [0.5])))))
        good = Overlay.of(density, find_peaks(density))
        bad = replace(good, log_weights=double([0, 110]))
        for overlay, status in ((good, "passed"), (bad, "failed")):
            fit, evidence = on_a_grid(density, overlay)
            assert (evidence > 0.999) == (status == "passed")
            assert overlay.check(fit).status == status


@pytest.mark.parametrize("dim", [2, 8, 11])
def test_the_bounded_inverse_inverts_a_flow_and_stays_finite_far_out(dim):
    torch.manual_seed(0)
    start = Transport.gaussian(torch.randn(dim).double(), torch.randn(dim, dim).double())
    flow, u = start.with_weights(0.1 * torch.randn_like(start.weights("flow")), "flow"), torch.randn(5, dim).double()
    z, volume = flow(u)
    torch.testing.assert_close(flow.bounded_inverse(z), (u, volume))
    far = flow.bounded_inverse(1e6 * z)[0].norm(dim=-1)
    assert ((far > 10) & far.isfinite()).all()


def test_a_start_on_the_slope_of_a_peak_without_weight_is_known():
    with computing(0, CPU):
        density = Density(build(mixture(1, (0.001, normal([3], [0.5])), (0.999, normal([-3], [0.5])))))
        assert len(find_peaks(density)) == 1
        assert [leads_astray(density, double([x])) for x in (-6, -1, 2, 6)] == [False, False, True, True]
