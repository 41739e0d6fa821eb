"""The manual's examples work as they are written."""

import re
from pathlib import Path

import pytest

from zoo.studies.study import read_study

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/using.md", "python")[0], {})
    assert (tmp_path / "my-run/report.html").exists()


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
