import json
import os
import signal
import subprocess
import sys

import pytest

BEAM = ["--set=length=759 mm", "--set=width=0.05066", "--set=height=0.00514", "--set=density=7850"]
CANTILEVER = [*BEAM, "--set=supports=clamped-free"]


def python(*arguments, **more):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False, **more)


@pytest.mark.parametrize("arguments", [["list"], ["--help"], ["run", "--help"], ["show", "beam-modal"]])
def test_looking_around_imports_nothing_heavy(arguments, tmp_path):
    done = python("-X", "importtime", "-m", "zoo", *arguments, cwd=tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "zoo" in imported
    assert not imported & {"torch", "numpy", "pandas", "matplotlib"}


def test_list_gives_json(cli):
    models = {model["name"]: model["inference"] for model in json.loads(cli("list", "--json").stdout)}
    assert {"nuts", "svi", "filter", "map", "laplace", "slice", "metropolis", "smc"} == set(models["beam-modal"])
    assert "exact" in models["beam-static"]
    assert {"kalman", "enkf"} <= set(models["statfem-bar"])


def test_show_names_settings_with_units_and_an_algorithms_too(cli):
    assert "density (kg/m^3)" in cli("show", "beam-modal").stdout
    assert "nuts.target_accept" in cli("show", "nuts").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "beam-model"], "unknown model 'beam-model'. Did you mean 'beam-modal'?"),
        (["show", "bean-static"], "Did you mean 'beam-static'?"),
        (["run", "beam-modal", "--inference", "nut"], "Did you mean 'nuts'?"),
        (["run", "beam-modal", "--inference", "exact"], "linear-gaussian"),
        (["run", "beam-static", "--inference", "exact", "--set", "prior=log-normal"], "prior=gaussian-flexibility"),
        (["run", "beam-modal", "--set", "lenght=2"], "unknown setting 'lenght'. Did you mean 'length'?"),
        (["run", "beam-modal", "--set", "draws=20"], "Did you mean 'nuts.draws'?"),
        (["run", "beam-modal", "--set", "nutz.draws=20"], "Did you mean 'nuts'?"),
        (["run", "beam-modal", "--set", "svi.guide=full_rank"], "Did you mean 'full-rank'?"),
        (["run", "beam-modal", "--set", "supports=clamped-fre"], "Did you mean 'clamped-free'?"),
        (["run", "beam-modal", "--set", "length=-1"], "length = -1: it should be greater than 0"),
        (["run", "beam-modal", "--set", "length=nan"], "finite"),
        (["run", "beam-modal", "--set", "length=3 kg"], "'kg' cannot be converted to m"),
        (["run", "beam-modal", "--set", "length"], "KEY=VALUE"),
        (["run", "beam-modal", "--seed", "-1"], "seed"),
        (["report", "absent"], "absent is not a run folder"),
        (["run", "beam-modal", "--config", "absent.toml"], "absent.toml: cannot be read"),
        (["run", "beam-modal", "--config", "data.csv"], "data.csv: is not valid TOML"),
        (["run", "beam-modal", "--data", "data.csv"], "no default: length (m), supports"),
        (["run", "beam-modal", "--data", "data.csv", *BEAM], "no default: supports"),
        (["run", "beam-modal", "--data", "absent.csv", *CANTILEVER], "absent.csv: cannot be read"),
        (["run", "beam-modal", "--data", "data.csv", *CANTILEVER], "data.csv, row 3: mode 99"),
        (["run", "beam-modal", "--out", "data.csv"], "never overwritten"),
        (["run", "beam-modal", "--out", "data.csv/run"], "cannot be written"),
        (["predict", "absent", "--at", "data.csv"], "absent is not a run folder"),
        (["experiment", "beam-papr"], "Did you mean 'beam-paper'?"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(cli, tmp_path, arguments, message):
    (tmp_path / "data.csv").write_text("quantity,mode,value\nfrequency,1,6.6\nfrequency,99,41\n")
    result = cli(*arguments, *["--quiet"] * (arguments[0] == "run"))
    assert result.exit_code == 2
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


def test_a_run_that_did_not_converge_is_saved_and_says_so(cli, tmp_path):
    result = cli(
        "run", "beam-static", "--inference", "metropolis", "--set", "metropolis.draws=20", "--set", "metropolis.thin=1"
    )
    assert result.exit_code == 0
    assert "Sampling" in result.stderr
    assert "DO NOT RELY" in result.stdout
    assert "DO NOT RELY" in (tmp_path / "runs/beam-static-metropolis/report.html").read_text()


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_while_sampling_leaves_nothing(tmp_path):
    command = [sys.executable, "-m", "zoo", "run", "beam-static", "--set", "nuts.draws=1000000"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731 - a background shell ignores it
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        next(line for line in process.stderr if line.startswith("Sampling"))
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1)
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
    assert process.returncode == 1
    assert said == "zoo: interrupted. Nothing was written.\n"
    assert not list(tmp_path.iterdir())
