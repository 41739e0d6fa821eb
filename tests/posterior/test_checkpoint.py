"""A stopped run carries on. Here it keeps its checkpoint from the start, not after a minute."""

import contextlib
import os
import pkgutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import pytest
import torch

import zoo
from zoo.posterior import checkpoint, peaks
from zoo.reports import report


def normal(y=1.0):
    x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(x.sum(), 0.01), obs=torch.tensor(y))


def draws(run):
    return run.posterior["posterior"]["x"].to_numpy()


@pytest.fixture
def stop_at(monkeypatch, brief):
    """Ctrl-C, once the condition holds for the name and the content of a slot that was just kept."""
    monkeypatch.setattr(checkpoint, "_QUIET", 0.0)
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "_MOST_SHARE", 1e9)
    monkeypatch.setattr(report, "write_report", lambda run, folder: None)

    def stopped(condition, **arguments):
        kept = {}

        def put(self, name, arrays, original=checkpoint.Checkpoint.put):
            original(self, name, arrays)
            if kept or condition(name, arrays):
                kept.update(kept or arrays)
                raise KeyboardInterrupt

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(checkpoint.Checkpoint, "put", put)
            with pytest.raises(KeyboardInterrupt, match="The same command carries on from"):
                zoo.run(normal, **arguments)
        return kept

    return stopped


@pytest.mark.parametrize(
    ("inference", "settings", "slot", "counter", "step"),
    [
        ("smc", {"particles": 200}, "particles-1", "stages", "zoo.posterior.tempering._refresh"),
        ("svi", {"max_steps": 300}, "guide-1", "steps", "zoo.posterior.variational.GuideTrainer.train"),
        pytest.param(
            *("svi", {"max_steps": 300, "engine": "pyro"}, "guide-1", "steps", "zoo.inference.svi.Autoguide.train"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_particles_and_guides_end_exactly_as_without_the_stop(
    stop_at, tmp_path, monkeypatch, inference, settings, slot, counter, step
):
    arguments = {"inference": inference, "settings": {inference: settings}}
    whole, each = zoo.run(normal, **arguments), 100 if counter == "steps" else 1
    stop_at(lambda name, arrays: name == slot and arrays[counter] == 2 * each, out=tmp_path / "run", **arguments)
    calls, original = [], pkgutil.resolve_name(step)
    monkeypatch.setattr(step, lambda *given: calls.append(1) or original(*given))
    if inference == "svi":  # which searched for peaks before the stop
        monkeypatch.setattr(peaks, "local_maximum", None)
    resumed = zoo.run(normal, out=tmp_path / "run", **arguments)
    np.testing.assert_array_equal(draws(resumed), draws(whole))
    assert len(calls) == whole.diagnostics[counter] / each - 2
    assert "carried on from its checkpoint" in repr(resumed)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.parametrize(
    ("inference", "settings"),
    [
        ("metropolis", {"draws": 300, "warmup": 40}),
        ("slice", {"draws": 100, "warmup": 10}),
        pytest.param("nuts", {"draws": 6000, "warmup": 50, "target_accept": 0.9}, marks=pytest.mark.slow),
        pytest.param(
            "nuts", {"draws": 100, "warmup": 20, "engine": "pyro", "target_accept": 0.9}, marks=pytest.mark.slow
        ),
    ],
)
def test_chains_keep_their_draws_and_add_the_rest(stop_at, tmp_path, inference, settings):
    arguments = {"inference": inference, "settings": {inference: settings | {"chains": 2, "cores": 1}}}
    whole = draws(zoo.run(normal, **arguments))
    kept = stop_at(
        lambda name, rows: name == "chain-2" and len(rows.get("u", ())) >= 30, out=tmp_path / "a", **arguments
    )
    resumed, done = zoo.run(normal, out=tmp_path / "a", **arguments), len(kept["u"])
    assert done < settings["draws"]
    assert "carried on" in repr(resumed)
    np.testing.assert_array_equal(draws(resumed)[0], whole[0])
    np.testing.assert_array_equal(draws(resumed)[1, :done], whole[1, :done])
    assert not np.allclose(draws(resumed)[1, done:], whole[1, done:])
    found, error = resumed.parameters.loc["x[0]"], 0.5**0.5 / resumed.diagnostics["ess_bulk_min"] ** 0.5
    assert found["mean"] == pytest.approx(0.5, abs=4 * error)


def test_another_run_does_not_take_the_checkpoint_and_a_damaged_one_costs_only_time(stop_at, tmp_path):
    def fit(program=normal, out="run", seed=None, **settings):
        return zoo.run(program, inference="laplace", out=tmp_path / out, seed=seed, settings=settings)

    stop_at(lambda name, _: name == "maxima-1", inference="laplace", out=tmp_path / "run")

    def edited():
        normal(2.0)

    edited.__name__ = "normal"
    for other in (fit(out="a", seed=1), fit(out="b", y=2.0), fit(edited, "c"), fit(out="d", laplace={"draws": 200})):
        assert other.diagnostics["notes"] == []
    (file,) = tmp_path.glob("checkpoint-normal-*/maxima-1.npz")
    file.write_bytes(file.read_bytes()[:100])
    np.testing.assert_array_equal(draws(fit()), draws(zoo.run(normal, inference="laplace")))


# The branch stops tracing, so the chains go to processes.
SCRIPT = """
from zoo.__main__ import main
from zoo.posterior import chains, checkpoint
checkpoint._QUIET, checkpoint._INTERVAL, checkpoint._MOST_SHARE, chains._PROCESS_SECONDS = 0.0, 0.1, 1.0, 0.0
main()
"""
PROGRAM = """
import os, pyro, time
def traced():
    pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
def untraced():
    x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
    pyro.deterministic("size", x if x > 0 else -x)
    if os.path.exists("slowly"):
        time.sleep(0.01)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("program", "count", "name"), [("traced", 10_000, "SIGTERM"), ("untraced", 300, "SIGKILL")], ids=str
)
def test_the_same_command_carries_on_after_a_signal_and_no_worker_is_left(tmp_path, program, count, name):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "slowly").touch()
    options = [
        f"--set=nuts.{pair}" for pair in (f"draws={count}", "chains=2", "cores=2", "warmup=50", "target_accept=0.9")
    ]
    command = [sys.executable, "-c", SCRIPT, "run", f"program.py:{program}", "--quiet", *options]

    def kept():
        files = list(tmp_path.glob("runs/checkpoint-*/chain-1.npz"))
        with np.load(files[0]) if files else contextlib.nullcontext({}) as arrays:
            return arrays.get("u", [])

    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not len(kept()):
            time.sleep(0.05)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, name))
        said = process.communicate(timeout=120)[1]  # a worker that lived on would hold the pipe open
    if name == "SIGTERM":
        assert process.returncode == 1
        assert said.startswith("zoo: interrupted. The same command carries on from")
        assert said.count("\n") == 1
    else:
        assert len(workers) >= 2
    before = kept()[:, 0]
    assert 1 < len(before) < count
    (tmp_path / "slowly").unlink()
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (folder,) = (tmp_path / "runs").iterdir()
    assert draws(zoo.load(folder)).shape == (2, count)
    assert "carried on" in repr(zoo.load(folder))
    assert abs(np.corrcoef(draws(zoo.load(folder))[0, : len(before)], before)[0, 1]) == pytest.approx(1)
