"""Checkpoints and results: a search resumes, and what was stored opens again."""

import gzip
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._optim.methods import METHODS
from support import toys
from support.commands import command

STORED = Path(__file__).parent / "stored"


def bowl(centre=(1.0, -2.0, 0.5)):
    return toys.problem(toys.bowl(np.array(centre)), np.zeros(3))


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_search_ends_where_an_unbroken_one_does(method, tmp_path):
    settings = {"runs": 1500, "replications": 2, "checkpoint": tmp_path / "state.npz"}
    first = sg.optimize(bowl(), method, callback=lambda step: step.number == 3, **settings)
    told = []
    resumed = sg.optimize(bowl(), method, callback=told.append, **settings)
    whole = sg.optimize(bowl(), method, runs=1500, replications=2)
    assert (told[0].number, resumed.history[0]) == (4, first.history[0])
    if method == "cma" or METHODS[method].fixes_seeds:
        assert resumed.x == approx(whole.x, abs=0.15)
    else:
        assert (resumed.x.tolist(), resumed.runs) == (whole.x.tolist(), whole.runs)


@pytest.mark.slow
def test_the_command_resumes_after_a_kill(tmp_path):
    arguments = [
        "optimize",
        "grid",
        "--set",
        "size=6",
        "--runs",
        "2500",
        "--threads",
        "1",
        "--json",
    ]
    killed = subprocess.Popen(
        [sys.executable, "-m", "simgrad", *arguments, "--out", tmp_path / "a"]
    )
    while killed.poll() is None and not (tmp_path / "a" / "checkpoint.npz").exists():
        time.sleep(0.01)
    killed.kill()
    assert killed.wait() == -signal.SIGKILL
    resumed, whole = (command(*arguments, "--out", tmp_path / folder) for folder in "ab")
    assert "Resuming" in resumed.stderr
    assert json.loads(resumed.stdout)["parameters"] == json.loads(whole.stdout)["parameters"]
    assert not (tmp_path / "a" / "checkpoint.npz").exists()


def test_a_checkpoint_of_another_search_or_a_damaged_one_is_refused_and_kept(tmp_path):
    path = tmp_path / "state.npz"
    sg.optimize(bowl(), runs=100, checkpoint=path)
    whole = path.read_bytes()
    with pytest.raises(sg.InputError, match="another method"):
        sg.optimize(bowl(), "cne", runs=100, checkpoint=path)
    with pytest.raises(sg.InputError, match="another model"):
        sg.optimize(bowl((0, 0, 9)), runs=100, checkpoint=path)
    assert path.read_bytes() == whole
    for damaged in (b"", b"text", whole[: len(whole) // 2], b"\x80\x04K\x01."):
        path.write_bytes(damaged)
        with pytest.raises(sg.InputError, match="damaged"):
            sg.optimize(bowl(), runs=100, checkpoint=path)


def test_a_solution_comes_back_whole_however_it_was_saved_since(tmp_path):
    found = sg.optimize(bowl(), runs=300)
    found.save(tmp_path)
    text = (tmp_path / "result.json").read_text()
    assert "<svg" in (tmp_path / "history.svg").read_text()
    for data in (
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(text.encode()),
    ):
        (tmp_path / "result.json").write_bytes(data)
        assert sg.Solution.load(tmp_path).to_dict() == found.to_dict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1 is not JSON"),
        ("[]", "not a result"),
        ('{"kind": "solution", "format_version": 1}', "damaged"),
        ('{"kind": "solution", "format_version": 99}', "Upgrade"),
        ("[" * 100_000, "not JSON"),
    ],
    ids=range(5),
)
def test_a_file_that_is_no_solution_is_named(text, message, tmp_path):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(sg.InputError, match=f"result.json.*{message}|{message}"):
        sg.Solution.load(tmp_path)


def test_the_plot_shows_the_history(tmp_path):
    found = sg.optimize(bowl(), runs=1000)
    line = found.plot(tmp_path / "search.png").axes[0].lines[0]
    assert list(line.get_ydata()) == [milestone.value for milestone in found.history]
    assert (tmp_path / "search.png").read_bytes().startswith(b"\x89PNG")


def test_files_of_format_1_still_open(tmp_path):
    stored = sg.Solution.load(STORED / "solution-1.json")
    assert stored.to_dict().items() >= json.loads((STORED / "solution-1.json").read_text()).items()
    copy = tmp_path / "state.npz"
    copy.write_bytes((STORED / "checkpoint-1.npz").read_bytes())
    told = []
    problem = toys.problem(toys.bowl(1.0, noise=0), np.zeros(3))
    assert sg.optimize(problem, runs=3000, checkpoint=copy, callback=told.append).x == approx(
        np.ones(3), abs=0.01
    )
    assert told[0].number == stored.iterations + 1
