"""A third party's model: the example of docs/extending.md, installed beside a broken one."""

import re
from pathlib import Path

import numpy as np
import pytest

import zoo


@pytest.fixture
def installed(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs/extending.md").read_text(encoding="utf-8")
    for name, code in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL):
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
