"""Pyro's own inference on `zoo.build`'s programs."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import zoo
from helpers import SMALL

MODELS = [
    pytest.param(name, marks=() if name in ("beam-modal", "beam-static") else pytest.mark.slow)
    for name in (model["name"] for model in zoo.list())
]


@pytest.fixture(autouse=True)
def _private_store():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("model", MODELS)
def test_svi_mcmc_and_predictive_work_with_pyros_checks_on(model):
    truth = zoo.simulate(model, settings=SMALL[model]) if model in SMALL else None
    program = zoo.build(model, truth and truth.data, settings=truth and truth.settings)
    guide = autoguide.AutoNormal(program)
    svi = SVI(program, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    assert np.isfinite(svi.step())
    before = guide.median()
    assert np.isfinite(svi.step())
    assert all(not torch.equal(before[name], after) for name, after in guide.median().items())

    sampler = MCMC(NUTS(program, max_tree_depth=2), num_samples=3, warmup_steps=3, disable_progbar=True)
    sampler.run()
    chain = sampler.get_samples()
    assert chain.keys() == before.keys()
    assert Predictive(program, chain)().keys().isdisjoint(chain)
    draws = Predictive(program, guide=guide, num_samples=3)()
    for values in program.model.parameters(draws).values():
        assert len(values) == 3
        assert values.isfinite().all()


def test_the_programs_density_has_the_closed_forms_posterior(exact_run):
    program = zoo.build("beam-static")
    latent = {name: torch.tensor(exact_run.posterior["posterior"][name].values[0, :2]) for name in ("level", "xi")}
    drawn = [{name: values[index] for name, values in latent.items()} for index in (0, 1)]
    first, second = (poutine.trace(poutine.condition(program, one)).get_trace().log_prob_sum() for one in drawn)
    z = np.column_stack([exact_run.posterior["posterior"][name].values[0] for name in latent])
    distances = np.diag((z[:2] - z.mean(0)) @ np.linalg.solve(np.cov(z.T), (z[:2] - z.mean(0)).T))
    assert float(first - second) == pytest.approx((distances[1] - distances[0]) / 2, abs=1e-4)
    repeats = Predictive(poutine.uncondition(program), latent)()["value"]
    assert repeats.shape == (2, len(exact_run.data))
    assert not torch.equal(*repeats)
