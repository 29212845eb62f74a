"""A damaged file is read, or refused with an InputError. SIMGRAD_FUZZ sets the tries for each."""

import json
import os
import random
from pathlib import Path

import pytest

import simgrad as sg
from simgrad import traffic
from simgrad._io.data.series import Reading, read_series
from simgrad._io.settings_file import read_settings
from simgrad._schedule.reader import read_project
from support.damage import damaged
from support.scenarios import STEADY, flow, program, road, write
from support.schedules import PSPLIB

TRIES = int(os.environ.get("SIMGRAD_FUZZ", "150"))
STORED = Path(__file__).parent / "stored"


def series(path):
    read_series(path, ["cases"], set(), Reading())


def shown(load):
    def read(path):
        result = load(path)
        return str(result), json.dumps(result.to_dict())

    return read


FILES = {
    "dates.csv": (series, "date,cases\n2020-03-13,1\n2020-03-14,4\n2020-03-16,NA\n2020-03-17,9\n"),
    "weeks.csv": (series, "year;week;cases\n2020;52;1,5\n2020;53;4\n2021;1;7\n2021;2;9\n"),
    "days.csv": (series, "day\tcases\n1\t1\n2\t4\n3\t7\n4\t9\n"),
    "links.csv": (sg.read_contacts, "source,target,weight\na,b,1\nb,c,2.5\nc,a,1\n"),
    "timed.txt": (sg.read_contacts, "120 1 2 A B\n140 1 3 A B\n140 2 3 B B\n160 1 2 A B\n"),
    "tasks.csv": (read_project, "task,duration,predecessors\na,2,\nb,3 days,a\nc,1,a;b\n"),
    "three.csv": (
        read_project,
        "task,optimistic,likely,pessimistic,predecessors\n1,1,2,3,\n2,1,1,4,1\n",
    ),
    "project.sm": (read_project, PSPLIB),
    "settings.yaml": (
        read_settings,
        "leak: 5e-1\nday: 2020-01-01\nparameters:\n  inflow: [0.5, 1]\n",
    ),
    "settings.toml": (read_settings, 'leak = 0.5\nlabel = "no"\n[parameters]\ninflow = [0.5, 1]\n'),
    "solution-1.json": (shown(sg.Solution.load), None),
    "fit-1.json": (shown(sg.Fit.load), None),
    "schedule-1.json": (shown(sg.Schedule.load), None),
    "exploration-1.json": (shown(sg.Exploration.load), None),
    "structures-1.json": (shown(sg.Structures.load), None),
    "retiming-1.json": (shown(traffic.Retiming.load), None),
}


# The tries that once ended in a traceback.
FOUND = {"t.sumocfg": [1476], "t.add.xml": [1582], "settings.toml": [199], "schedule-1.json": [59]}


def fuzz(path, read):
    whole, refused = path.read_bytes(), 0
    read()
    for number in [*range(TRIES), *FOUND.get(path.name, ())]:
        path.write_bytes(damaged(whole, random.Random(number)))
        try:
            read()
        except sg.InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"try {number}; the file is {path}")
            raise
    assert refused


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file(name, tmp_path):
    (read, text), path = FILES[name], tmp_path / name
    path.write_text(text or (STORED / name).read_text())
    fuzz(path, lambda: read(path))


@pytest.mark.parametrize("name", ["t.sumocfg", "t.net.xml", "t.rou.xml", "t.add.xml"])
def test_a_damaged_scenario(name, tmp_path):
    logic = program(
        (20, "G", 'minDur="5" maxDur="40"', 'next="1"'),
        (3, "y"),
        (9, "r"),
        name="b",
        kind="actuated",
    )
    schedule = (
        '<WAUT id="w" refTime="0" startProg="0"><wautSwitch time="30" to="b"/></WAUT>'
        '<wautJunction wautID="w" junctionID="J"/>'
    )
    routes = STEADY + flow("f", "a", "b", 900, 60) + '<trip id="t" depart="3" from="a" to="b"/>'
    config = write(
        tmp_path, road(program((9, "G"), (3, "y"), (9, "r"))), routes, logic + schedule, end=90
    )
    fuzz(tmp_path / name, lambda: traffic.simulate(config))
