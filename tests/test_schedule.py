"""`simgrad schedule`, and the files that it reads."""

import gzip
import json
import math
import os
from pathlib import Path

import openpyxl
import pytest
from pytest import approx

import simgrad as sg
from support.commands import command
from support.schedules import PSPLIB

SHARED = Path(__file__).parents[2] / "shared/data/projects"
TABLE = 'task,duration,predecessors\nA,2.5,\nB,4,A\nC,3,A\nD,1,"B, C"\n'


def scheduled(tmp_path, text, **settings):
    path = tmp_path / "tasks.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return sg.schedule(path, **{"replications": 2000} | settings)


def test_two_parallel_exponential_jobs_have_their_closed_form(tmp_path):
    (tmp_path / "two.sm").write_text(PSPLIB, newline="\r")
    flags = ["--distribution", "exponential", "--deadline", 10, "--replications", 400_000]
    done = command("schedule", "two.sm", *flags, "--out", "o", "--json", cwd=tmp_path)
    found = json.loads(done.stdout)
    assert found["critical_path_length"] == 8
    assert found["mean_makespan"] == approx(12 - 32 / 12, abs=3 * found["stderr"])
    assert [t["sensitivity"] for t in found["tasks"][1:3]] == approx([8 / 9, 5 / 9], abs=0.006)
    assert found["tasks"][1]["criticality"] == approx(2 / 3, abs=0.003)
    chance = (1 - math.exp(-10 / 8)) * (1 - math.exp(-10 / 4))
    assert found["on_time_probability"] == approx(chance, abs=0.003)
    assert "Resource limits are ignored" in done.stderr
    assert json.loads(json.dumps(sg.Schedule.load(tmp_path / "o").to_dict())) == found


@pytest.mark.skipif(not SHARED.exists(), reason="PSPLIB's files are not here")
@pytest.mark.parametrize(("name", "length"), [("j301_1", 38), ("j601_1", 77), ("j1201_1", 99)])
def test_psplibs_projects_have_the_critical_path_that_they_state(name, length):
    found = sg.schedule(SHARED / f"{name}.sm", replications=2000)
    assert found.critical_path_length == length < found.mean_makespan


@pytest.mark.parametrize(
    "text",
    [
        gzip.compress(TABLE.encode("utf-8-sig")),
        "My plan\n\nTask;Duration (days);Depends on\nA;2,5;-\n\nB;4;a\nC;3;A\nD;1;B,C\nTotal;10,5;\n",
        "ID\tName\tDuration\tPredecessors\n1\tA\t2.5 d\t\n2\tB\t4 days\t1FS\n3\tC\t3d\t1\n4\tD\t1 day\t2;3\n",
        "activity,successors,time\nA,B C,2.5\nB,D,4\nC,D,3\nD,,1\n",
    ],
    ids=range(4),
)
def test_a_table_as_people_save_it_gives_the_clean_result(text, tmp_path):
    clean = scheduled(tmp_path, TABLE)
    assert clean.critical_path_length == 7.5
    assert scheduled(tmp_path, text).quantiles == clean.quantiles


def test_a_workbook_with_three_point_estimates(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Task", "Optimistic", "Most likely", "Pessimistic", "Predecessors"])
    book.active.append([1, 1, 2, 6, None])
    book.active.append([2, 4, 4, 4, 1])
    book.save(tmp_path / "plan.xlsx")
    found = sg.schedule(tmp_path / "plan.xlsx")
    assert found.critical_path_length == approx(7)
    assert found.quantiles["0.5"] == approx(10 - math.sqrt(10), abs=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("A,2.5,", "A,2.5,D"), r'line \d: .*cycle: "\w" -> "\w" -> "\w" -> "\w"'),
        (TABLE.replace("B, C", "B, E"), 'line 5: there is no task "E"'),
        (TABLE.replace("C,3", "B,3"), 'line 4: two tasks are called "B"'),
        (TABLE.replace("C,3", "C,-3"), "line 4: .*negative"),
        (TABLE.replace("C,3", "C,"), 'line 4: task "C" has no duration'),
        (TABLE.replace("B,4", "B,4 weeks").replace("C,3", "C,3 days"), "one unit"),
        ("id,duration,predecessors\n1,2,\n2,3,1XS+2\n", 'line 3: there is no task "1XS'),
        ("task,duration\nA,1\n", 'no column "predecessors"'),
        (PSPLIB.replace("2   3", "2   7"), "line 4: job 1 has the unknown successor 7"),
        (PSPLIB[: PSPLIB.index("  3      1     4")], "job 3 needs a line"),
    ],
    ids=range(10),
)
def test_a_fault_is_named(text, message, tmp_path):
    with pytest.raises(sg.InputError, match=message):
        scheduled(tmp_path, text)


def test_a_text_like_1_200_among_numbers_gets_a_question():
    with pytest.raises(sg.InputError, match="about one, or over a thousand"):
        sg.schedule({"task": ["a", "b"], "duration": [900, "1.200"], "predecessors": ["", "a"]})


def test_a_budget_goes_to_the_cheapest_tasks_that_matter(tmp_path):
    text = (
        "task,duration,predecessors,cost per day,crash duration\n"
        "A,10,,100,8\nB,10,A,200,5\nC,10,B,900,5\nslack,2,,50,1\n"
    )
    plan = scheduled(tmp_path, text, budget=600).shortening
    assert {cut.task: cut.shorten_by for cut in plan.tasks} == approx({"A": 2, "B": 2}, abs=0.05)
    assert plan.spent <= 600 + 1e-6 and plan.gain == approx(4, abs=0.05)


def test_names_stay_text_in_each_output(tmp_path):
    found = scheduled(tmp_path, "task,duration,predecessors\n<b>$x^$,1,\n=1+1,2,\n")
    found.save(out := tmp_path / "out")
    assert "<b>" not in (out / "report.html").read_text()
    assert "\n=" not in (out / "tasks.csv").read_text()


def test_format_1_still_opens():
    path = Path(__file__).parent / "stored/schedule-1.json"
    stored = json.loads(json.dumps(sg.Schedule.load(path).to_dict()))
    assert stored.items() >= json.loads(path.read_text()).items()


def test_a_table_is_read_once_so_that_it_may_come_from_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"task,duration,predecessors\ndig,5,\nwalls,12,dig\n")
    os.close(sink)
    try:
        assert sg.schedule(f"/dev/fd/{source}", replications=10).critical_path_length == 17
    finally:
        os.close(source)
