import importlib
import os
import shutil
from pathlib import Path

# The tests run side by side, so each gets one core.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"

import pytest  # noqa: E402
from typer.testing import CliRunner  # noqa: E402

import zoo  # noqa: E402
from helpers import BRIEF  # noqa: E402
from zoo.cli import app  # noqa: E402
from zoo.posterior.variational import Trainer  # noqa: E402


class BriefTrainer(Trainer):
    def train(self, steps, rate):
        return super().train(min(steps, 10), rate)


@pytest.fixture
def brief(monkeypatch):
    """The settings `BRIEF`, with the work that no setting reaches cut too. A name that has moved raises here."""
    monkeypatch.setattr("zoo.posterior.peaks._STARTS", 2)
    monkeypatch.setattr("zoo.posterior.flow.Trainer", BriefTrainer)
    monkeypatch.setattr("zoo.runs.judgement._PRIOR_DRAWS", 100)
    monkeypatch.setattr("zoo.runs.judgement._FEWEST_REPEATS", 100)
    return dict(BRIEF)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Calls the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, [str(one) for one in arguments], catch_exceptions=False)


@pytest.fixture(scope="session")
def exact_run(tmp_path_factory):
    """The static example's closed-form posterior, saved. Tests must not change it."""
    return zoo.run("beam-static", inference="exact", out=tmp_path_factory.mktemp("runs") / "exact")


@pytest.fixture(scope="session")
def ccx():
    """The path of CalculiX's solver."""
    return shutil.which("ccx") or pytest.skip("needs CalculiX: Debian's calculix-ccx")


@pytest.fixture(scope="session")
def calculix_examples():
    """The folder of CalculiX's example decks and their reference results."""
    folder = Path("/usr/share/doc/calculix-ccx-test/examples/test")
    return folder if folder.is_dir() else pytest.skip("needs CalculiX's examples: Debian's calculix-ccx-test")


@pytest.fixture(scope="session")
def gmsh():
    """Gmsh's module. Without the system's libraries it raises OSError, which `pytest.importorskip` lets through."""
    try:
        return importlib.import_module("gmsh")
    except (ImportError, OSError) as error:
        pytest.skip(f"needs Gmsh, and the libraries that .ci/install-programs lists: {error}")
