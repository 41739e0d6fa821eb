"""The manual's examples work as they are written."""

import re
from pathlib import Path

import pytest

from zoo.data.reader import read_observations
from zoo.registry import find_card
from zoo.studies.study import read_study

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "outcome"),
    [
        pytest.param(
            "extending", lambda names: abs(names["modulus"].mean() / 172e9 - 1) < 0.05, marks=pytest.mark.slow
        ),
        ("using", lambda names: Path("my-run/report.html").exists()),
        ("plate-gp", lambda names: names["covariance"][0, 0] == 1),
        ("emulator", lambda names: names["run"].diagnostics["loo_error"] < 0.05),
        ("graded", lambda names: 0.5 < names["chaos"].mean() < 1),
        ("spruce", lambda names: len(list(Path("textures").glob("*.png"))) == 6),
    ],
)
def test_the_python_examples_run(page, outcome, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks(f"docs/{page}.md", "python")[0], names := {})
    assert outcome(names)


def test_the_tables_are_read_by_their_models(tmp_path):
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    tables = re.findall(r"```csv (\S+)\n(.*?)```", pages, re.DOTALL)
    assert tables
    for model, text in tables:
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        assert len(read_observations(tmp_path / "table.csv", find_card(model).schema)) >= text.count("\n") - 1


def test_the_study_file_is_valid(tmp_path):
    (tmp_path / "study.toml").write_text(blocks("docs/studies.md", "toml")[0], encoding="utf-8")
    assert len(list(read_study(tmp_path / "study.toml").cells())) == 3


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((.+?)\)", page.read_text(encoding="utf-8"))
    ):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.+)", (page.parent / (target or page.name)).read_text(encoding="utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
