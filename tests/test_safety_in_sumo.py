"""What SUMO really shows under a plan keeps every safety time of today's program.

SIMGRAD_RANDOM_CASES sets how many random scenarios each property is tried on.
"""

import itertools
import os
import random
from dataclasses import replace

import numpy as np
import pytest

from simgrad import traffic
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._periods import timetable
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.ranges import Ranges
from simgrad.traffic._search.space import TimingSpace
from simgrad.traffic._sumo.plan_file import plan_xml
from support.random_junctions import (
    SECONDS,
    SIGNALS,
    audit_faults,
    random_scenario,
    recorded,
    street,
    xml,
)
from support.scenarios import flow, needs_sumo, write

pytestmark = needs_sumo

CASES = range(int(os.environ.get("SIMGRAD_RANDOM_CASES", "10")))
LIFTED = {"max_worsening": None, "max_red": None, "robust": False}
CROSSINGS = ("--sidewalks.guess", "--crossings.guess", "--tls.crossing-clearance.time", 18)


def assert_offsets_are_reached(scenario, plan, log):
    """The last period is long enough for that."""
    for signal, program in plan.periods[max(plan.periods)].items():
        starts = [time for time, _, name, i in log[signal] if (name, i) == (program.program_id, 0)]
        assert program.program_id == log[signal][-1][2]
        if not controller_of(program).uses_detectors:
            error = (starts[-1] - program.offset + 2) % program.cycle - 2
            assert abs(error) < (1e-6 if all(p.duration % 1 == 0 for p in program.phases) else 2)


@pytest.mark.parametrize("seed", CASES)
def test_a_retimed_random_scenario_passes_the_audit(seed, tmp_path):
    rng, config = random.Random(seed), random_scenario(tmp_path, seed)
    scenario, shortens = city_of(config), rng.random() < 0.3
    periods = rng.choice([None, ["0:00", "0:07:30"]])
    result = traffic.optimize(
        scenario,
        iterations=30,
        threads=1,
        verify=False,
        periods=periods,
        control=rng.choice(["keep", "fixed", "actuated", "keep" if periods else "best"]),
        limits=traffic.Limits(shorten_pedestrian_greens=shortens, **LIFTED),
    )
    log = recorded(config, plan_xml(result.outcome.verdict.plan))
    assert audit_faults(scenario, log, times_walks=not shortens) == []


def harshest_plan(scenario, rules, rng):
    """Each signal gets any kind, and most of its times the least that the rules allow."""
    kinds, fixed, actuated = {}, rules.converted("fixed"), rules.converted("actuated")
    for signal in rules.retimable:
        if rng.random() < 0.5 and signal in fixed:
            kinds[signal] = fixed[signal]
        elif rng.random() < 0.4 and rules.range_bounds(signal):
            kinds[signal] = actuated.get(signal, scenario.plan[signal])
    changed = scenario.with_programs(scenario.renamed(kinds))
    if (ranges := Ranges(changed, rules)).signals:
        kinds |= ranges.plan(ranges.projected(ranges.start * rng.uniform(0, 1, len(ranges.start))))
    if any(not controller_of(changed.plan[signal]).uses_detectors for signal in rules.retimable):
        space = TimingSpace(changed, rules)
        timing = space.with_cycles(space.today, rng.choice([1.0, 80.0], len(space.signals)))
        kinds |= space.plan(space.rounded(replace(timing, offsets=rng.uniform(0, 99, len(space.signals)))))  # fmt: skip
    return kinds


@pytest.mark.parametrize("seed", CASES)
def test_the_harshest_plans_and_changes_between_them_pass_the_audit(seed, tmp_path):
    rng, config = np.random.default_rng(seed), random_scenario(tmp_path, seed)
    scenario, shortens = city_of(config), seed % 3 == 0
    limits = traffic.Limits(min_cycle=1, shorten_pedestrian_greens=shortens, **LIFTED)
    rules = Rules(scenario, limits, "best", has_periods=True)
    starts = [0.0, *sorted(rng.choice(SECONDS // 2 - 100, 3, replace=False) + 1.0)]
    plans = {start: harshest_plan(scenario, rules, rng) if rng.random() < 0.8 else {} for start in starts}  # fmt: skip
    plans[0.0] = harshest_plan(scenario, rules, rng)
    plan = timetable(scenario, rules, plans, 0.0)
    rules.check(plan)
    # Each of the three changes may take two cycles, of up to five minutes.
    log = recorded(config, plan_xml(plan), end=3 * SECONDS)
    assert audit_faults(scenario, log, times_walks=not shortens) == []
    assert_offsets_are_reached(scenario, plan, log)


@pytest.mark.parametrize("seed", range(4))
def test_times_between_steps_are_shown_as_long_as_today(seed, tmp_path):
    """Splits are whole seconds, as on a real sheet, and yellows and all-reds are not."""
    rng, logics = np.random.default_rng(seed), []
    for logic in street(tmp_path, "--tls.allred.time", 2).iter("tlLogic"):
        states, times = [phase.get("state") for phase in logic.iter("phase")], []
        for state in states:
            times.append((20 if "G" in state and "y" not in state else 3) + rng.integers(10) / 10)
        times[0] += -sum(times) % 1
        phases = "".join(f'<phase duration="{t:.1f}" state="{s}"/>' for t, s in zip(times, states, strict=True))  # fmt: skip
        head = f'id="{logic.get("id")}" type="static" programID="today" offset="{seed * 1.3:.1f}"'
        logics.append(f"<tlLogic {head}>{phases}</tlLogic>")
    xml(tmp_path / "t.add.xml", "additional", logics)
    routes, programs = flow("main", "WJ0", "J1E", 900, 600), "".join(logics)
    config = write(tmp_path, (tmp_path / "t.net.xml").read_text(), routes, programs, end=600)
    result = traffic.optimize(config, iterations=20, verify=False)

    def shown(plan):
        return {
            (signal, a[3], b[0] - a[0])
            for signal, rows in recorded(config, plan_xml(plan)).items()
            for a, b in itertools.pairwise(rows[1:])
            if "y" in a[1] or "G" not in a[1]
        }

    assert result.improved and shown(result.outcome.verdict.plan) == shown({})
    for program in result.plan.values():
        assert program.cycle == pytest.approx(round(program.cycle))
        assert all(phase.duration == round(phase.duration, 1) for phase in program.phases)


def test_the_conflicts_of_links_are_those_that_sumos_own_library_reads(tmp_path):
    from sumo import SUMO_HOME

    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(f"{SUMO_HOME}/tools")
        import sumolib
    street(tmp_path, *CROSSINGS, arms=("NS", "S"))
    config = write(tmp_path, (tmp_path / "t.net.xml").read_text(), flow("f", "WJ0", "J1E", 99))
    ours = city_of(config).contents.network.link_foes
    net = sumolib.net.readNet(str(tmp_path / "t.net.xml"), withPedestrianConnections=True)
    for node in map(net.getNode, SIGNALS):
        links = {c.getTLLinkIndex(): c.getJunctionIndex() for c in node.getConnections() if c.getTLSID()}  # fmt: skip
        assert len(links) > 9
        for link, index in links.items():
            foes = {other for other, i in links.items() if node.areFoes(index, i)}
            assert ours.get((node.getID(), link), set()) == foes


def crossing_street(folder):
    street(folder, *CROSSINGS, lanes=3)
    routes = flow("main", "WJ0", "J1E", 1500, 600) + flow("side", "N0J0", "J0S0", 60, 600)
    return write(folder, (folder / "t.net.xml").read_text(), routes, "<!-- -->", end=600)


@pytest.mark.slow
def test_shortening_pedestrian_greens_touches_the_walk_and_not_its_clearance(tmp_path):
    limits = traffic.Limits(shorten_pedestrian_greens=True)
    result = traffic.optimize(crossing_street(tmp_path), iterations=60, limits=limits)
    durations = [phase.duration for phase in result.plan["J0"].phases]
    assert result.verified and "pass the safety audit" in str(result)
    assert durations[1::3] == [18, 18] and min(durations[::3]) < 20


@pytest.mark.slow
def test_a_plan_that_fails_the_audit_is_never_written(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "simgrad.traffic._controllers.phase_rules.intergreen_phases", lambda *_: set()
    )
    config = crossing_street(tmp_path)
    unchecked = traffic.optimize(config, iterations=60, verify=False)
    assert min(phase.duration for phase in unchecked.plan["J0"].phases[1::3]) < 18
    result = traffic.optimize(config, iterations=60)
    assert result.improved is False and result.plan == city_of(config).plan
    assert "fails the safety audit" in str(result) and "of intergreen" in str(result)
