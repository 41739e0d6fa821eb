import subprocess
import sys
from types import SimpleNamespace

import pytest

from zoo_experiments.benchmarks import process

CHILD = """
from zoo_experiments.benchmarks.process import peak_bytes
before = peak_bytes()
block = b"x" * 100_000_000
del block
print(before, peak_bytes())
"""


def test_the_peak_counts_bytes_that_were_freed_and_none_of_the_parents():
    assert process.peak_bytes() > 150e6  # this process holds torch
    before, after = map(int, subprocess.check_output([sys.executable, "-c", CHILD]).split())
    assert before < 50e6
    assert after - before == pytest.approx(100e6, rel=0.02)


@pytest.mark.parametrize(("platform", "reported"), [("darwin", 3 * 2**20), ("freebsd14", 3 * 2**10)])
def test_getrusage_counts_bytes_on_macos_and_kibibytes_elsewhere(monkeypatch, platform, reported):
    resource = SimpleNamespace(RUSAGE_SELF=0, getrusage=lambda _: SimpleNamespace(ru_maxrss=reported))
    monkeypatch.setitem(sys.modules, "resource", resource)
    monkeypatch.setattr(process, "sys", SimpleNamespace(platform=platform))
    assert process.peak_bytes() == 3 * process.MIB


def test_windows_needs_no_resource_module(monkeypatch):
    own = SimpleNamespace(memory_info=lambda: SimpleNamespace(peak_wset=12345))
    monkeypatch.setitem(sys.modules, "psutil", SimpleNamespace(Process=lambda: own))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(process, "sys", SimpleNamespace(platform="win32"))
    assert process.peak_bytes() == 12345


@pytest.mark.slow
def test_a_timed_run_reports_its_own_memory_and_verdict(tmp_path, monkeypatch):
    monkeypatch.delattr("os.wait4", raising=False)  # as on Windows
    run = process.timed_run(tmp_path / "run", "beam-static", "--inference=exact")
    assert 150 < run.peak_mib < 3000
    assert run.verdict == "passes"
