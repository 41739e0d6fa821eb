"""No finished fit is lost while its folder is written."""

import os
import signal
import subprocess
import sys
import tempfile

import matplotlib
import pandas as pd
import pytest

import zoo
from zoo.errors import ReportWarning
from zoo.reports import report
from zoo.runs import saving
from zoo_models.beam.static import StaticBeam

RUN = ["run", "beam-static", "--inference", "exact", "--out", "run", "--quiet"]
NUMBERS = {"summary.json", "config.toml", "field.csv", "data.csv", "state.npz", "posterior.nc"}


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def undrawn(monkeypatch):
    """Figures take most of these tests' time."""
    monkeypatch.setattr(report, "write_report", lambda run, folder: None)


@pytest.mark.parametrize(("accident", "status"), [(KeyboardInterrupt(), 1), (RuntimeError("no latex"), 0)])
def test_a_report_that_fails_costs_only_the_report(cli, tmp_path, monkeypatch, exact_run, accident, status):
    monkeypatch.setattr(report, "write_report", failing(accident))
    result = cli(*RUN)
    assert result.exit_code == status
    assert result.stderr.endswith("zoo report run\n")
    assert {path.name for path in (tmp_path / "run").iterdir()} - {"charts.json"} == NUMBERS
    assert zoo.load("run").parameters.equals(exact_run.parameters)


def test_the_report_is_drawn_again_whatever_the_users_matplotlibrc_says(cli, tmp_path, exact_run):
    saving.write_numbers(zoo.load(exact_run.path), tmp_path / "run")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40, "savefig.format": "svg"}):
        assert cli("report", "run").exit_code == 0
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "run/field.png").read_bytes() == (exact_run.path / "field.png").read_bytes()
    assert "can be trusted" in (tmp_path / "run/report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("undrawn")
def test_a_models_charts_that_fail_cost_only_themselves(tmp_path, monkeypatch):
    monkeypatch.setattr(StaticBeam, "charts", failing(IndexError("a slip")))
    with pytest.warns(ReportWarning, match="charts failed.*a slip"):
        zoo.run("beam-static", inference="exact", out=tmp_path / "run")
    assert "charts failed" in repr(zoo.load(tmp_path / "run"))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_latin_1_are_kept_as_text(tmp_path, exact_run):
    name = os.fsdecode(b"pr\xfcfung")
    exact_run.data.to_csv(file := tmp_path / f"{name}.csv", index=False)
    settings = {key: value for key, value in exact_run.config.items() if key != "run"}
    zoo.run("beam-static", file, inference="exact", settings=settings, out=tmp_path / name)
    assert zoo.load(tmp_path / name).summary["about"]["data"] == "prüfung.csv"
    assert "prüfung.csv" in (tmp_path / name / "report.html").read_text(encoding="utf-8")


def test_a_full_disk_sends_the_run_to_the_temporary_files(cli, tmp_path, monkeypatch, exact_run):
    def write_csv(frame, path, write=saving.write_csv):
        return write(frame, path) if "spare" in path.parts else failing(OSError(28, "No space left on device"))()

    (tmp_path / "spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spare"))
    monkeypatch.setattr(saving, "write_csv", write_csv)
    result = cli(*RUN)
    (rescued,) = tmp_path.glob("spare/*/run")
    assert result.exit_code == 1
    assert f"No space left on device. The run is in {rescued}" in result.stderr
    assert zoo.load(rescued).parameters.equals(exact_run.parameters)
    assert [path.name for path in tmp_path.iterdir()] == ["spare"]


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="limits the size of files")
def test_with_no_room_anywhere_the_summary_is_printed_and_the_small_files_are_kept(tmp_path):
    command = ["sh", "-c", 'ulimit -f 300; exec "$@"', "sh", sys.executable, "-m", "zoo", *RUN]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "mean_modulus" in done.stdout
    assert done.stderr.startswith("zoo: run: cannot be written: File too large. run-incomplete holds")
    assert len(pd.read_csv(tmp_path / "run-incomplete/field.csv"))


@pytest.mark.usefixtures("undrawn")
def test_ctrl_c_waits_until_the_numbers_are_saved(cli, monkeypatch, exact_run, request):
    def write_csv(frame, path, write=saving.write_csv):
        signal.raise_signal(signal.SIGINT)
        write(frame, path)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(saving, "write_csv", write_csv)
    assert "interrupted. The run is saved." in cli(*RUN).stderr
    assert zoo.load("run").parameters.equals(exact_run.parameters)
