"""A third party's model: the example of docs/extending.md, installed beside a broken one. And its algorithm."""

import re
from pathlib import Path

import numpy as np
import pytest

import zoo
import zoo.inference
from zoo.registry import algorithm_names

PAGE = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    for name, code in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(code, encoding="utf-8")
    info = tmp_path / "spring-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: spring\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[zoo.models]\nspring = spring_card:CARD\nbroken = absent_module:CARD\n")
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.usefixtures("installed")
def test_a_plugin_is_listed_and_a_broken_one_does_not_hide_the_rest(cli):
    result = cli("list")
    assert result.exit_code == 0
    assert "spring" in result.stdout
    assert "beam-modal" in result.stdout
    assert "'broken' is installed but does not load" in result.stderr


@pytest.mark.usefixtures("installed")
def test_a_plugin_gets_every_verb(tmp_path):
    truth = zoo.simulate("spring", seed=1)
    run = zoo.run("spring", truth.data, settings=truth.settings, inference="laplace", out=tmp_path / "run")
    found = run.parameters.loc["stiffness"]
    assert abs(found["mean"] - truth.parameters["stiffness"]) < 4 * found["sd"]
    predicted = zoo.predict(tmp_path / "run", truth.data.head(1))
    assert predicted["mean"][0] == pytest.approx(np.mean(truth.data["value"]), rel=0.01)


@pytest.mark.usefixtures("installed")
def test_a_new_algorithm_is_one_file(tmp_path, monkeypatch, request):
    (folder := tmp_path / "algorithms").mkdir()
    code = re.findall(r"```python\n# zoo/inference/importance.py\n(.*?)```", PAGE, re.DOTALL)[0]
    (folder / "importance.py").write_text(code, encoding="utf-8")
    monkeypatch.setattr(zoo.inference, "__path__", [*zoo.inference.__path__, str(folder)])
    algorithm_names.cache_clear()
    request.addfinalizer(algorithm_names.cache_clear)
    run = zoo.run("spring", inference="importance")
    assert run.diagnostics["ok"]
    # Two stretches of 10 mm ± 1% under 10 N, and at least 400 effective draws.
    found, sd = run.parameters.loc["stiffness"], 10 / np.sqrt(2)
    assert (found["mean"], found["sd"]) == pytest.approx((1000, sd), abs=4 * sd / 20)
