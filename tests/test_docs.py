"""The manual's examples run as they are written."""

import re
import shlex
from pathlib import Path

import pytest

from support.commands import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples_of(page):
    found = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    is_one_script = page.name == "tutorial.md"
    return [("python", "".join(code for _, code in found))] if is_one_script else found


EXAMPLES = [
    pytest.param(language, code, id=f"{page.name}-{number}")
    for page in PAGES
    for number, (language, code) in enumerate(examples_of(page))
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "simopt" in code:
        pytest.importorskip("simopt", reason="SimOpt does not install beside the oldest numpy")
    if language == "python":
        exec(code, {})
        return
    for program, *arguments in map(shlex.split, code.splitlines()):
        done = command(*arguments)
        assert (program, done.returncode) == ("simgrad", 0), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
