import os
import subprocess
import sys
import time

import psutil
import pytest

from zoo.studies import workers

PARENT = """
import os, time
from zoo.studies import workers

def work(case, device):
    print(os.getpid(), flush=True)
    time.sleep(600)

workers.run_case = work
list(workers.in_processes(range(2), "cpu", 2))
"""


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_case_that_kills_its_process_fails_alone(monkeypatch):
    monkeypatch.setattr(workers, "run_case", lambda case, _: os._exit(1) if case == 1 else {"rows": case})
    results = dict(workers.in_processes(range(4), "cpu", 2))
    assert "died" in results.pop(1)["error"]
    assert results == {case: {"rows": case} for case in (0, 2, 3)}


@pytest.mark.slow
def test_busy_workers_end_when_their_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        try:
            busy = {int(parent.stdout.readline()) for _ in range(2)}
            children = psutil.Process(parent.pid).children(recursive=True)
        finally:
            parent.kill()
    assert busy <= {one.pid for one in children}
    deadline = time.monotonic() + 60
    while (left := list(filter(running, children))) and time.monotonic() < deadline:
        time.sleep(0.05)
    for one in left:
        one.kill()
    assert not left
