"""`simgrad demand` around its fit, which these tests replace with a stated outcome."""

import json
from pathlib import Path

import pytest

from simgrad import traffic
from simgrad._cli import main
from simgrad.traffic import _fit_demand
from support.fit_outcomes import EAST, outcome_of, run
from support.scenarios import grid_network, write

COMMAND = "demand in/t.sumocfg --counts east.csv"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("simgrad.traffic._fit_report.folder.report_html", lambda found: "")
    write(Path("in"), grid_network(), "")
    Path("east.csv").write_text("from,to,begin,end,count\nA1B1,B1C1,25200,26100,100\n")


@pytest.fixture
def stated(monkeypatch):
    """Return the changes to the outcome, and the arguments of each fit."""
    changes, calls = {}, []

    def fit(setting, observations, *, progress, demands=5, iterations=None, seed=0, verify=None):
        calls.append((setting.city.span, observations, demands, iterations, seed, verify))
        runs = [run([changes.get("simulated", 100)])] * demands
        more = {name: value for name, value in changes.items() if name != "simulated"}
        return traffic.DemandFit.of(outcome_of(setting, [(EAST, 25200, 26100, 100)], runs, **more))

    monkeypatch.setattr(_fit_demand, "fit_inputs", fit)
    return changes, calls


def test_flags_reach_the_fit_and_only_json_is_on_standard_output(stated, capsys):
    Path("north.csv").write_text("edge,begin,end,count\nB0B1,25200,26100,40\n")
    Path("speeds.csv").write_text("edge,begin,end,speed\nB0B1,25200,26100,9\n")
    flags = "--counts north.csv --speeds speeds.csv --begin 6:55:30 --end 27000 --demands 2"
    assert main(f"{COMMAND} {flags} --iterations 3 --seed 4 --no-verify --json".split()) == 0
    ((span, seen, *settings),) = stated[1]
    assert (span, settings) == ((24930, 27000), [2, 3, 4, False])
    assert ([own.vehicles for own in seen.counts], seen.speeds[0].speed) == ([100, 40], 9)
    said = capsys.readouterr()
    assert json.loads(said.out) == json.loads(Path("fitted/result.json").read_text())
    assert said.err.splitlines()[-2:] == [
        "Wrote fitted.sumocfg, 1 more demand, result.json and report.html in fitted.",
        "To retime the signals on the 2 demands: simgrad signals optimize fitted",
    ]


@pytest.mark.parametrize(
    ("changes", "status"), [({"interrupted": True}, 130), ({"sumo_failure": "SUMO died."}, 1)]
)
def test_a_fit_that_ends_early_is_saved_and_has_its_status(stated, capsys, changes, status):
    stated[0].update(changes, warnings=("SUMO died.",))
    assert main(COMMAND.split()) == status
    assert Path("fitted/fitted-5.sumocfg").exists()
    assert capsys.readouterr().err.count("SUMO died.") == 1


def test_a_stop_with_nothing_to_show_says_that_the_earlier_fit_stays(stated, capsys):
    main(COMMAND.split())
    stated[0].update(interrupted=True, simulated=0)
    assert main(COMMAND.split()) == 130
    assert capsys.readouterr().out.endswith("Wrote nothing: the earlier fit in fitted stays.\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demand fitted/fitted-4.sumocfg --counts east.csv --demands 1", "this job reads that"),
        ("demand fitted --counts east.csv", "this job reads that file"),
        (f"{COMMAND} --out in", "report.html: this is not from an earlier `simgrad demand`"),
        (f"{COMMAND} --out east.csv/more", "files cannot be written there"),
        (f"{COMMAND} --out other", "fitted-2.rou.xml: this is not from an earlier"),
    ],
)
def test_the_command_refuses_before_the_fit(stated, capsys, arguments, message):
    main(COMMAND.split())
    Path("in/report.html").write_text("mine")
    Path("other").mkdir()
    Path("other/fitted-2.rou.xml").write_text("mine")
    assert main(arguments.split()) == 1
    assert message in capsys.readouterr().err
    assert len(stated[1]) == 1


@pytest.mark.parametrize("time", ["7:60", "nan", "seven", "1e99", "2026-03-01 7:00"])
def test_a_time_is_seconds_or_on_the_clock(capsys, time):
    with pytest.raises(SystemExit, match="2"):
        main([*COMMAND.split(), "--begin", time])
    assert "give seconds, or a time such as 7:30" in capsys.readouterr().err
