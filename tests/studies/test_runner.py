import os
import signal
import threading
import time

import pandas as pd
import pytest

import zoo
from zoo.studies import runner
from zoo.studies.case import run_case
from zoo.studies.study import shipped_titles

STUDY = """
model = "beam-static"
inference = "exact"
repeats = 4
field = "flexibility"
metrics = ["field_error", "band_width"]
settings = { exact.draws = 200, elements = 10 }

[grid]
simulate.snr = [30, 70]
prior = ["gaussian-flexibility", "log-normal"]

[[claim]]
text = "Less noise, <i>narrower</i> band"
published = 0.5
metric = "band_width"
where = { simulate.snr = 70 }
against = { simulate.snr = 30 }
below = 1
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "noise.toml"
    path.write_text(STUDY)
    return path


def backwards(cases, device, _):
    return ((one, run_case(one, device)) for one in cases[::-1])


@pytest.fixture(scope="module")
def reference(study):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "in_processes", lambda cases, *rest: backwards(cases[::-1], *rest))
        return zoo.experiment(study, out=study.with_name("reference"))


@pytest.fixture
def in_this_process(monkeypatch):
    """Spares each test the start of its own workers, and runs the cases backwards."""
    monkeypatch.setattr(runner, "in_processes", backwards)


@pytest.mark.slow
def test_local_workers_give_the_table_of_one_process(study, reference, tmp_path):
    result = zoo.experiment(study, workers=2, out=tmp_path / "out")
    assert (result.path / "results.csv").read_text() == (reference.path / "results.csv").read_text()


def test_failed_cases_are_recorded_and_the_rest_go_on(reference):
    results = pd.read_csv(reference.path / "results.csv")
    failed = results[results["error"].notna()]
    assert list(failed["prior"]) == ["log-normal"] * 8
    assert failed["error"].str.contains("linear-Gaussian only").all()
    assert (results["metric"] == "field_error").sum() == 8
    assert "8 CASES FAILED" in repr(reference)


def test_the_report_sets_ours_beside_the_published_figure(reference):
    assert list(reference.claims["verdict"]) == ["holds"]
    page = (reference.path / "report.html").read_text()
    assert "&lt;i&gt;narrower" in page
    assert "<td>0.5</td>" in page
    assert (reference.path / "figure-1.png").exists()


@pytest.mark.usefixtures("in_this_process")
def test_a_stopped_study_resumes_and_the_order_does_not_matter(study, reference, tmp_path, monkeypatch):
    def stopping(cases, device, _):
        yield from ((one, run_case(one, device)) for one in cases[:6])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(runner, "in_processes", stopping)
        with pytest.raises(KeyboardInterrupt):
            zoo.experiment(study, out=tmp_path / "out")
    resumed = zoo.experiment(study, out=tmp_path / "out")
    assert resumed.computed == 16 - 3  # three of the six had failed, and are tried again
    assert (resumed.path / "results.csv").read_text() == (reference.path / "results.csv").read_text()


@pytest.mark.usefixtures("in_this_process")
def test_an_edited_study_reuses_only_the_cases_that_did_not_change(tmp_path):
    path, text = tmp_path / "noise.toml", STUDY.replace(', "log-normal"', "").replace("repeats = 4", "repeats = 1")
    path.write_text(text)
    zoo.experiment(path, out=tmp_path / "out")
    path.write_text(text.replace("[30, 70]", "[30, 60]"))
    assert zoo.experiment(path, out=tmp_path / "out").computed == 1
    with pytest.raises(zoo.InputError, match="another study"):
        zoo.experiment("beam-paper", out=tmp_path / "out")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_that_loses_a_worker_gives_the_same_table(study, reference, tmp_path):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=100, **options) as cluster:
        left_at_the_kill = []

        def kill():
            while not list(tmp_path.glob("out/cases/*.json")):
                time.sleep(0.01)
            busiest = max(cluster.scheduler.workers.values(), key=lambda one: len(one.processing))
            left_at_the_kill.append(len(busiest.processing))
            os.kill(busiest.pid, signal.SIGKILL)

        threading.Thread(target=kill, daemon=True).start()
        result = zoo.experiment(study, scheduler=cluster.scheduler_address, out=tmp_path / "out")
    assert left_at_the_kill[0] > 0
    assert (result.path / "results.csv").read_text() == (reference.path / "results.csv").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("repeats", "repeets", "unknown key 'repeets'. Did you mean 'repeats'"),
        ("repeats = 4", "repeats = 0", "repeats: it should be greater"),
        ('model = "beam-static"', "", "'model' is missing"),
        ('"field_error"', '"feild_error"', "Did you mean 'field_error'"),
        ("prior =", "priour =", "Did you mean 'prior'"),
        ("[30, 70]", "30", "grid.simulate.snr: it should be a valid list"),
        ("where = { simulate.snr", "where = { snr", "unknown column 'snr'"),
    ],
)
def test_a_bad_study_is_refused_before_any_case_runs(tmp_path, old, new, message):
    (tmp_path / "bad.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(zoo.InputError, match=f"bad.toml: .*{message}"):
        zoo.experiment(tmp_path / "bad.toml", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize("name", shipped_titles())
def test_each_shipped_study_runs_by_name_at_its_quick_size(name, cli, tmp_path):
    result = cli("experiment", name, "--quick")
    assert result.exit_code == 0
    assert "FAILED" not in result.stdout
    assert list((tmp_path / f"studies/{name}-quick").glob("*.png"))


@pytest.mark.slow
@pytest.mark.usefixtures("in_this_process")
def test_calibration_passes_a_right_model_and_fails_a_wrong_noise_level(tmp_path):
    (tmp_path / "sbc.toml").write_text(
        'model = "beam-static"\ninference = "exact"\ntruth = "prior"\nrepeats = 40\nmetrics = ["rank"]\n'
        "settings = { exact.draws = 400, elements = 10, terms = 3 }\ngrid = { stated.noise = [1, 0.333] }\n"
    )
    calibration = zoo.experiment(tmp_path / "sbc.toml", out=tmp_path / "out").calibration
    assert list(calibration["calibrated"]) == [True, False]
    assert len(list((tmp_path / "out").glob("ranks-*.png"))) == 2
