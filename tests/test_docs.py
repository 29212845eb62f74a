"""The examples of today's manual, and of the last release's, run as they are written.

Run as a script, this prints today's examples. A release keeps them in stored/manual-examples.txt.
"""

import ast
import re
import shlex

import pytest

from support.commands import command
from support.paths import ROOT, STORED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = r"```(python|sh)\n(.*?)```"

# These are the steps of CHANGELOG.md that a released example needs.
UPGRADES = {"estimate(m, replications=100)": 'estimate(m, replications=100, gradient="pathwise")'}
# The released tutorial's search would take a minute.
SHORTENED = {"policy = sg.optimize(problem, runs=400)": "policy = sg.optimize(problem, runs=100)"}
# The README's job is the first of signals.md, which runs on the whole grid for half a minute.
SMALLER = {
    "optimize(traffic.grid(), iterations=200)": "optimize(traffic.grid(1, 2), iterations=200)"
}


def examples_of(page):
    found = re.findall(BLOCK, page.read_text(encoding="utf-8"), re.DOTALL)
    is_one_script = page.name == "tutorial.md"
    return [("python", "".join(code for _, code in found))] if is_one_script else found


def replaced(text, changes):
    for old, new in changes.items():
        text = text.replace(old, new)
    return text


def without_layout(language, code):
    return list(map(ast.unparse, ast.parse(code).body)) if language == "python" else code.split()


def at_most_prints_more(new, old):
    return [part for part in new if part in old or not part.startswith("print(")] == old


def changed_since_the_release(today):
    text = (STORED / "manual-examples.txt").read_text(encoding="utf-8")
    text = replaced(text, UPGRADES | SHORTENED)
    released = re.findall(rf"^## (\S+)\n{BLOCK}", text, re.DOTALL | re.MULTILINE)
    current = [without_layout(*example) for example in today.values()]
    return {
        f"released-{name}": example
        for name, *example in released
        for old in [without_layout(*example)]
        if not any(at_most_prints_more(new, old) for new in current)
    }


TODAY = {
    f"{page.name}-{number}": example
    for page in PAGES
    for number, example in enumerate(examples_of(page))
}
EXAMPLES = TODAY | changed_since_the_release(TODAY)


@pytest.mark.parametrize(("language", "code"), EXAMPLES.values(), ids=EXAMPLES)
@pytest.mark.slow
def test_an_example_runs(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "simopt" in code:
        pytest.importorskip("simopt", reason="SimOpt does not install beside the oldest numpy")
    if language == "python":
        exec(replaced(code, SMALLER), {})
        return
    for program, *arguments in map(shlex.split, code.splitlines()):
        done = command(*arguments)
        assert (program, done.returncode) == ("simgrad", 0), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


if __name__ == "__main__":
    for name, (language, code) in TODAY.items():
        print(f"## {name}\n```{language}\n{code}```\n")
