"""A gain is claimed only where a simulator with all of the scenario's traffic measured it."""

import json
import math
from dataclasses import replace

import pytest

import simgrad as sg
from simgrad import traffic
from simgrad._base.errors import SumoError
from simgrad._cli import main
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator
from support.scenarios import flow, grid_network, lopsided, needs_sumo, write


def people_who_drive(folder):
    """The engine sees no one on the side road, and takes its green away."""
    people = '<personFlow id="p" begin="0" end="600" perHour="600"><personTrip from="B0B1" to="B1B2" modes="car"/></personFlow>'
    return write(folder, grid_network(), flow("e", "A1B1", "B1C1", 600, 600) + people, end=600)


@needs_sumo
def test_by_default_sumo_refuses_a_gain_that_only_the_engine_sees(tmp_path):
    result = traffic.optimize(people_who_drive(tmp_path), iterations=100)
    assert result.verified and result.improved is False


def test_without_sumo_such_a_scenario_stops_before_the_search(tmp_path, monkeypatch):
    monkeypatch.setattr(Sumo, "is_installed", lambda: False)
    with pytest.raises(sg.InputError, match=r"(?s)people who drive.*eclipse-sumo.*--no-verify"):
        traffic.optimize(people_who_drive(tmp_path), seconds=3600)


def test_unverified_it_gets_a_plan_and_no_gain(tmp_path, capsys):
    config, out = people_who_drive(tmp_path), tmp_path / "out"
    flags = ["--iterations", "100", "--no-verify", "--out", str(out)]
    assert main(["signals", "optimize", str(config), *flags]) == 0
    printed, stored = capsys.readouterr().out, json.loads((out / "result.json").read_text())
    assert "No gain is claimed" in printed and "%" not in printed
    claims = ("improved", "gain_percent", "gain_s", "delay_before_s", "delay_after_s")
    assert [stored[key] for key in claims] == [None] * 5
    assert stored["approaches"] == stored["movements"] == stored["robustness"] == []
    assert len((out / "movements.csv").read_text().splitlines()) == 1
    assert "Delay before and after" not in (out / "report.html").read_text()
    assert city_of(config).with_plan(out / "plan.add.xml").plan["B1"].phases[4].duration < 10


@needs_sumo
def test_a_stop_before_sumo_has_measured_such_a_scenario_claims_nothing(tmp_path):
    def stop_in_sumo(stage, _):
        if stage == "Checking in SUMO":
            raise KeyboardInterrupt

    result = traffic.optimize(people_who_drive(tmp_path), iterations=50, progress=stop_in_sumo)
    assert result.interrupted and result.improved is None and math.isnan(result.delay_after_s)


@needs_sumo
def test_if_sumo_fails_after_the_search_the_plan_is_kept(tmp_path, monkeypatch, capsys):
    def full_disk(*_):
        raise SumoError("the disk is full.")

    monkeypatch.setattr(SumoEvaluator, "__call__", full_disk)
    flags = ["--iterations", "100", "--out", str(tmp_path / "out")]
    assert main(["signals", "optimize", str(lopsided(tmp_path)), *flags]) == 1
    assert capsys.readouterr().err.count("the disk is full") == 1
    stored = json.loads((tmp_path / "out/result.json").read_text())
    assert stored["improved"] and not stored["verified"]


@pytest.fixture
def three_gridlocks(monkeypatch):
    """SUMO finds that the first three plans it sees teleport vehicles. Gives those plans."""
    locked, measure = [], SumoEvaluator.__call__

    def with_gridlocks(judge, plans, seeds):
        locked.extend([plan for plan in plans if plan and plan not in locked][: 3 - len(locked)])
        runs = zip(plans, measure(judge, plans, seeds), strict=True)
        return [replace(run, teleports=run.teleports + 50 * (plan in locked)) for plan, run in runs]

    monkeypatch.setattr(SumoEvaluator, "__call__", with_gridlocks)
    return locked


@needs_sumo
@pytest.mark.slow
def test_if_all_finalists_gridlock_another_candidate_is_proved(tmp_path, three_gridlocks):
    result = traffic.optimize(lopsided(tmp_path), iterations=400)
    assert len(three_gridlocks) == 3 and result.verified and result.improved
    assert result.outcome.verdict.plan not in three_gridlocks


@needs_sumo
def test_a_stop_does_not_bring_back_a_plan_that_sumo_refused(tmp_path, three_gridlocks):
    def stop_after_the_finalists(stage, _):
        if three_gridlocks and stage == "Checking the limits":
            raise KeyboardInterrupt

    result = traffic.optimize(lopsided(tmp_path), iterations=400, progress=stop_after_the_finalists)
    assert result.interrupted and result.improved is False and "teleports 50" in str(result)
