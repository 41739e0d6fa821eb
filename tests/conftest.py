import os

# The tests run side by side, so each gets one core.
for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"

import pytest  # noqa: E402
from typer.testing import CliRunner  # noqa: E402

import zoo  # noqa: E402
from zoo.cli import app  # noqa: E402


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Calls the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(app, [str(one) for one in arguments], catch_exceptions=False)


@pytest.fixture(scope="session")
def exact_run(tmp_path_factory):
    """The static example's closed-form posterior, saved. Tests must not change it."""
    return zoo.run("beam-static", inference="exact", out=tmp_path_factory.mktemp("runs") / "exact")
