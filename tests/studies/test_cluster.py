"""Studies on a real Dask scheduler and real workers, all on this machine's loopback address."""

import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import dask.config
import pytest
from distributed import LocalCluster

import zoo
from zoo.studies import cluster as module
from zoo.studies.case import Case

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
LOOPBACK = "127.0.0.1"
STUDY = """
model = "beam-static"
inference = "exact"
repeats = 3
metrics = ["field_error"]
settings = { exact.draws = 200, elements = 10 }
"""
# More than one worker gets through before a test is over.
CASES = [Case("beam-static", "exact", {}, "simulate", None, [], 0, repeat) for repeat in range(300)]
PATIENCE = "distributed.scheduler.no-workers-timeout"
# A worker that cannot import zoo, after a further fault.
LATE = f"""
import asyncio, logging, sys
from importlib import metadata
from distributed import Worker

async def work():
    async with Worker(sys.argv[1], nthreads=1, host="{LOOPBACK}", dashboard_address="{LOOPBACK}:0") as worker:
        await worker.finished()

logging.disable()
sys.modules["zoo"] = None
{{}}
asyncio.run(work())
"""


def start_cluster():
    """No workers yet. Those that `scale` adds live in this process."""
    return LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=None,
        worker_dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        silence_logs=100,
    )


@pytest.fixture
def cluster():
    with start_cluster() as started:
        yield started


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return lambda cluster, **more: zoo.experiment(
        tmp_path / "study.toml", scheduler=cluster.scheduler_address, out=tmp_path / "out", **more
    )


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def nap(case, device):
    time.sleep(0.2)
    return {"process": os.getpid()}


def test_without_a_worker_a_study_says_that_it_waits_and_then_stops(cluster, study, capsys, monkeypatch):
    monkeypatch.setattr(module, "_WORKER_SECONDS", 0.3)
    with pytest.raises(zoo.InputError, match=r"has had no worker for 0\.3 s\. Start one with `dask worker tcp://"):
        study(cluster, progress=True)
    shown = capsys.readouterr().err
    assert "Waiting for a worker" in shown
    assert "Running" not in shown


def test_a_worker_that_comes_for_waiting_cases_runs_them_and_a_finished_study_needs_none(cluster, study):
    adding = threading.Thread(target=lambda: (until(lambda: cluster.scheduler.tasks), cluster.scale(1)))
    adding.start()
    result = study(cluster)
    adding.join()
    assert list(result.results["error"]) == [""] * len(result.results)
    assert set(result.results["repeat"]) == {0, 1, 2}
    with start_cluster() as empty:
        assert study(empty).computed == 0


def test_a_study_stops_when_its_last_worker_has_left(cluster, monkeypatch):
    monkeypatch.setattr(module, "run_case", nap)
    cluster.scale(1)
    with module.on_cluster(CASES, "cpu", cluster.scheduler_address) as results:
        next(results)
        cluster.scale(0)
        with dask.config.set({PATIENCE: "200ms"}), pytest.raises(zoo.InputError, match=r"no worker for 0\.2 s"):
            list(results)


def test_a_study_stops_when_the_scheduler_is_lost(cluster, monkeypatch):
    monkeypatch.setattr(module, "run_case", nap)
    monkeypatch.setattr(module, "_CONNECT_SECONDS", 2)
    cluster.scale(1)
    with module.on_cluster(CASES, "cpu", cluster.scheduler_address) as results:
        next(results)
        cluster.close()
        with pytest.raises(OSError, match="the scheduler was lost"):
            list(results)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("metadata.version = lambda name: '0.0.0'", "has version 0.0.0 of zoo"),
        ("metadata.version = lambda name: metadata.distribution('no-such-package')", "has no installation of zoo"),
        ("", "cannot import zoo"),
    ],
    ids=["another version", "no installation", "a broken installation"],
)
def test_an_unfit_worker_that_joins_late_is_named_and_runs_no_case(cluster, monkeypatch, fault, message):
    monkeypatch.setattr(module, "run_case", nap)
    cluster.scale(1)
    with ExitStack() as stack:
        results = stack.enter_context(module.on_cluster(CASES, "cpu", cluster.scheduler_address))
        next(results)
        (first,) = cluster.scheduler.workers
        late = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", LATE.format(fault), cluster.scheduler_address])
        )
        stack.callback(late.kill)
        workers = []
        with pytest.raises(zoo.InputError, match=f"the worker tcp://{LOOPBACK}:.* {message}") as refusal:
            workers.extend(result["process"] for _, result in results)
    assert first not in str(refusal.value)
    assert set(workers) <= {os.getpid()}
