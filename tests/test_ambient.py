"""zoo leaves the caller's process as it found it, and needs little of the machine."""

import os
import subprocess
import sys

import pyro
import pytest
import torch

import zoo

SCRIPT = """
import os, random, sys, numpy, torch
torch.distributions.Distribution.set_default_validate_args(False)
torch.set_num_threads(3)
def state():
    generators = random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    switches = torch.distributions.Distribution._validate_args, torch.get_default_dtype(), torch.is_grad_enabled()
    return *generators, *switches, torch.get_num_threads()
before = state()
import zoo
assert zoo.run("beam-static", settings={"nuts": {"draws": 20, "warmup": 20}}, out="run").summary["draws"] == 20
assert not {"arviz", "arviz_stats", "scipy.stats", "torch._dynamo"} & set(sys.modules)
zoo.run("seeded.py:model", inference="map")
assert [one == other for one, other in zip(before, state())] == [True] * 7
"""
SEEDED = """
import pyro, torch
pyro.set_rng_seed(1)
pyro.enable_validation(True)
torch.set_default_dtype(torch.float64)
def model(): pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
"""


@pytest.mark.slow
def test_a_first_run_changes_no_global_state_and_needs_no_cache_folder(tmp_path):
    (tmp_path / "seeded.py").write_text(SEEDED)
    nowhere = str(tmp_path / "seeded.py/home")  # no folder can be made in a file, whoever asks
    names = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    environment = {key: one for key, one in os.environ.items() if key != "MPLCONFIGDIR"} | dict.fromkeys(names, nowhere)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "run/report.html").exists()


@pytest.mark.slow
def test_nutpie_still_gives_others_an_arviz_trace():
    script = """
import numpy as np, zoo.posterior.samplers, nutpie
normal, keep = lambda: lambda u: (-u @ u / 2, -u), lambda *_: lambda u: {"u": np.array(u)}
model = nutpie.compiled_pyfunc.from_pyfunc(1, normal, keep, [np.dtype(float)], [(1,)], ["u"])
trace = nutpie.sample(model, draws=10, tune=20, chains=1, progress_bar=False)
import arviz
assert arviz.__file__ and trace.posterior["u"].shape == (1, 10, 1)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("asked", "used"), [(None, 1), ("2", 2)])
def test_a_run_computes_in_one_thread_unless_more_are_asked_for(monkeypatch, request, brief, asked, used):
    def model():
        seen.add(torch.get_num_threads())
        pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))

    seen, before = set(), torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    monkeypatch.setenv("OMP_NUM_THREADS", asked) if asked else monkeypatch.delenv("OMP_NUM_THREADS")
    zoo.run(model, inference="map")
    assert seen == {used}
    assert torch.get_num_threads() == 2
