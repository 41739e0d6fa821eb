import warnings

import numpy as np
import pyro
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import zoo
from helpers import BRIEF, CPU, build
from zoo.devices import choose_device, computing
from zoo.posterior.density import Density
from zoo.posterior.particles import Path, Student, move, resample
from zoo.posterior.variational import Trainer, starting_transport


@pytest.mark.parametrize(("name", "message"), [("gpu", "unknown device"), ("mps", "float64"), ("cuda:999", "cuda:999")])
def test_a_device_that_cannot_serve_is_refused(name, message):
    with pytest.raises(zoo.InputError, match=message):
        zoo.run("beam-static", device=name)


def test_a_gpu_that_fails_in_float64_is_refused(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("no double precision")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", refuse)
    with pytest.raises(zoo.InputError, match="cannot compute in float64"):
        choose_device("cuda:0")
    with pytest.raises(zoo.InputError, match="the last is cuda:0"):
        choose_device("cuda:1")


def test_auto_takes_a_gpu_if_there_is_one():
    assert choose_device("auto").type == ("cuda" if torch.cuda.is_available() else "cpu")


class Transfers(TorchDispatchMode):
    """Records each operation that reads a value back to Python, or makes a tensor from host data."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func._opname in ("_local_scalar_dense", "lift_fresh", "nonzero", "equal", "is_nonzero"):
            self.seen.append(func._opname)
        return func(*args, **(kwargs or {}))


def test_transfers_are_noticed():
    with Transfers() as transfers:
        torch.tensor([1.0]).item()
    assert transfers.seen == ["lift_fresh", "_local_scalar_dense"]


@pytest.mark.parametrize("model", ["beam-modal", "beam-static"])
def test_a_step_of_svi_or_smc_makes_no_round_trip_to_the_host(model, monkeypatch):
    monkeypatch.setattr("zoo.posterior.tracing._NATIVE_DEVICES", ())  # the way that a GPU takes
    with computing(0, CPU):
        density = Density(build(model))
        trainer = Trainer(density, starting_transport(density, "flow")[0], "flow", 8)
        trainer.train(2, 0.01)
        path, z = Path(density), density.typical.view(4, 50, -1)
        with Transfers() as transfers:
            trainer.train(2, 0.01)
            pieces = path.pieces(z)
            resample(pieces[..., 0], 50)
            move(path, 1.5, Student.around(z), z, pieces, z.new_ones(()))
    assert transfers.seen == []


def test_a_run_changes_no_global_state():
    def state():
        random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        checks = pyro.poutine.is_validation_enabled(), torch.distributions.Distribution._validate_args
        return (
            random,
            checks,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            list(pyro.get_param_store()),
            warnings.filters[:],
        )

    zoo.run("beam-static", inference="map")
    before = state()
    zoo.run("beam-static", settings=BRIEF)
    assert state() == before


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_closed_form_of_the_cpu(exact_run):
    on_gpu = zoo.run("beam-static", inference="exact", device="cuda")
    assert on_gpu.diagnostics["log_evidence"] == pytest.approx(exact_run.diagnostics["log_evidence"], abs=1e-6)
