"""The safety rules, and that every timing of the search keeps them."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simgrad as sg
from simgrad import traffic
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.phase_rules import phase_rules
from simgrad.traffic._controllers.program import retimed, with_param
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.space import TimingSpace
from simgrad.traffic._validate.audit import Audit
from support.scenarios import (
    connection,
    edge,
    flow,
    grid_network,
    program,
    retime,
    road,
    shown,
    write,
)

TRIP = '<trip id="t" from="a" to="b" depart="100"/>'
CROSSING = (
    '<edge id=":J_w" function="walkingarea"><lane id=":J_w_0" speed="1" length="3" shape="0,0"/></edge>'
    '<edge id=":J_c" function="crossing"><lane id=":J_c_0" speed="1" length="9" shape="0,0"/></edge>'
    + connection(":J_w", ":J_c", more='tl="J" linkIndex="2"')
)
PHASES = [
    (30, "Ggr", 'minDur="10" maxDur="40"'),  # 0
    (3, "ygr"),
    (6, "rGr"),  # 2: gains priority, so it is a green
    (4, "rgr"),  # 3: gains nothing
    (2, "rrr"),
    (20, "rrG"),  # 5: for pedestrians
    (1, "urr"),
    (4, "Grr"),  # 7: already too short
    (60, "GGr", 'maxDur="50"'),  # 8: already too long
    (12, "Grr"),  # 9: gains nothing, and link 1 turns green again before any conflict does
]


def rules_for(folder, phases=PHASES, begin=0, **limits):
    net = road(program(*phases)) + CROSSING + edge("unused", "U", "V")
    scenario = city_of(write(folder, net, TRIP, begin=begin))
    return scenario, Rules(scenario, traffic.Limits(**limits))


def with_phase(scenario, index, seconds):
    durations = [phase.duration for phase in scenario.plan["J"].phases]
    durations[index] = seconds
    return {"J": retimed(scenario.plan["J"], 17, durations)}


def test_each_phase_is_told_by_what_it_shows(tmp_path):
    _, rules = rules_for(tmp_path)
    assert [rule.role for rule in rules["J"].phases] == [
        *("green", "yellow", "green", "clearance", "all-red"),
        *("pedestrian green", "red-yellow", "green", "green", "green"),
    ]


@pytest.mark.parametrize(
    ("index", "allowed", "forbidden"),
    [
        (0, [10, 40], [9, 41, 20.5]),
        (1, [3], [2, 4]),
        (2, [5, 90], [4]),
        (3, [4], [3, 5]),
        (4, [2], [1, 3]),
        (5, [20, 30], [19]),
        (6, [1], [2]),
        (7, [4, 9], [3]),
        (8, [5, 55, 60], [61]),
        (9, [5, 30], [4]),
    ],
)
def test_the_check_passes_just_what_the_rules_allow(tmp_path, index, allowed, forbidden):
    scenario, rules = rules_for(tmp_path)
    for seconds in allowed:
        rules.check(with_phase(scenario, index, seconds))
    for seconds in forbidden:
        with pytest.raises(sg.SimgradError, match=f"phase {index}"):
            rules.check(with_phase(scenario, index, seconds))


def test_states_and_their_order_never_change(tmp_path):
    scenario, rules = rules_for(tmp_path)
    today = scenario.plan["J"]
    for phases in (
        today.phases[::-1],
        today.phases[1:],
        (replace(today.phases[0], state="GGG"), *today.phases[1:]),
    ):
        with pytest.raises(sg.SimgradError, match="other phases"):
            rules.check({"J": replace(today, phases=phases)})


def test_the_user_may_tighten_the_rules_or_free_the_pedestrian_green(tmp_path):
    scenario, rules = rules_for(tmp_path, min_green=12, shorten_pedestrian_greens=True)
    rules.check(with_phase(scenario, 5, 12))
    with pytest.raises(sg.SimgradError, match="phase 0"):
        rules.check(with_phase(scenario, 0, 11))
    scenario, rules = rules_for(tmp_path, frozen=["J"])
    with pytest.raises(sg.SimgradError, match="frozen"):
        rules.check(with_phase(scenario, 0, 30))


@pytest.mark.parametrize(
    "limits",
    [
        {"min_green": 4},
        {"min_cycle": 90, "max_cycle": 60},
        {"max_cycle": -1},
        {"cycles": "x"},
        {"frozen": "J"},
        {"frozen": ["K"]},
    ],
)
def test_limits_that_make_no_sense_are_refused(tmp_path, limits):
    with pytest.raises(sg.InputError):
        rules_for(tmp_path, **limits)


def test_a_signal_that_cannot_change_its_period_is_named(tmp_path):
    scenario, _ = rules_for(tmp_path, [(30, "yyr", ""), (30, "rry", "")])
    result = traffic.optimize(scenario, iterations=1, periods=["0:00", "0:10"], verify=False)
    reason = "it has no green in which a period could safely change"
    assert f'Signal "J" is left alone: {reason}.' in result.warnings and reason in str(result)


seconds = st.integers(2, 140).map(lambda halves: halves / 2) | st.sampled_from([3.3, 7.7])
limit = st.sampled_from(
    ["", 'minDur="7.5"', 'maxDur="20"', 'minDur="9" maxDur="9"', 'minDur="30" maxDur="8"']
)
state = st.text("Ggyr", min_size=3, max_size=3)


@given(
    phases=st.lists(st.tuples(seconds, state, limit), min_size=2, max_size=8),
    begin=st.sampled_from([0, 77, 12.5]),
    limits=st.sampled_from(
        [{}, {"min_green": 9}, {"min_cycle": 60, "max_cycle": 70}, {"cycles": "keep"}]
    ),
    seed=st.integers(0, 99),
)
def test_whatever_the_search_tries_is_safe_and_is_what_gets_written(
    tmp_path_factory, phases, begin, limits, seed
):
    scenario, rules = rules_for(tmp_path_factory.getbasetemp() / "any", phases, begin, **limits)
    space, rng = TimingSpace(scenario, rules), np.random.default_rng(seed)
    timing = space.with_cycles(space.today, rng.uniform(1, 300, 1))
    assert space.min_cycles - 1e-6 <= timing.cycles <= space.max_cycles + 1e-6
    moved = space.project(timing.durations + rng.normal(0, 20, len(phases)), timing.cycles)
    assert moved.sum() == pytest.approx(timing.cycles[0])
    for chance in (None, rng):
        whole = space.rounded(
            replace(timing, durations=moved, offsets=rng.normal(0, 99, 1)), chance
        )
        plan = space.plan(whole)
        rules.check(plan)
        written, scored = scenario.timing(plan), space.vector(whole)
        assert written[1:] == pytest.approx(scored[1:])
        cycle = whole.cycles[0]
        assert (written[0] - scored[0] + 0.5) % cycle == pytest.approx(0.5, abs=1e-6)


def ranges(*phases, foes, walks=(), kind="static", **limits):
    rows = tuple(traffic.Phase(duration=d, state=s, **(more[0] if more else {})) for d, s, *more in phases)  # fmt: skip
    conflicts = {a: {b for pair in foes if a in pair for b in pair} - {a} for a in range(9)}
    today = traffic.Program(phases=rows, kind=kind)
    return [
        (r.low, r.high)
        for r in phase_rules(controller_of(today), conflicts, walks, traffic.Limits(**limits))
    ]


@pytest.mark.parametrize("clearance", [4, 18, 45])
def test_a_walks_clearance_keeps_its_time_whatever_its_length(clearance):
    phases = (20, "GrG"), (clearance, "Grr"), (3, "yrr"), (30, "rGr"), (3, "ryr")
    found = ranges(*phases, foes=[(0, 1), (1, 2)], walks=[2], shorten_pedestrian_greens=True)
    assert found[:2] == [(5, inf), (clearance, clearance)] and found[3] == (5, inf)


@pytest.mark.parametrize(
    ("between", "least"),
    [
        pytest.param([(3, "yrrr"), (18, "rrrG"), (3, "rrry")], 5, id="a whole stage"),
        pytest.param([(3, "Grrr"), (18, "GrrG"), (3, "yrry")], 18, id="an arrow in the same stage"),
        pytest.param([(3, "Grrr"), (18, "GrrG"), (3, "yrrG")], 18, id="an early start"),
    ],
)
def test_only_a_whole_stage_within_an_intergreen_is_a_green_like_any_other(between, least):
    after = "rGr" + between[-1][1][-1].replace("y", "r")
    phases = (20, "GrGr"), *between, (30, after), (3, after.replace("G", "y"))
    assert ranges(*phases, foes=[(0, 1), (1, 2)], walks=[2])[2] == (least, inf)


def test_a_green_that_runs_on_while_another_link_clears_may_only_grow():
    phases = (20, "GGr"), (3, "Gyr"), (14, "Grr"), (3, "yrr"), (30, "rrG"), (3, "rry")
    assert ranges(*phases, foes=[(0, 2), (1, 2)])[2] == (14, inf)


def test_a_program_that_is_made_fixed_keeps_the_times_that_sumo_runs(tmp_path):
    phases = (6, "G", 'minDur="20" maxDur="60"'), (3, "y", 'minDur="5" maxDur="5"'), (9, "r")
    scenario = city_of(write(tmp_path, road(program(*phases, kind="actuated")), TRIP))
    rules = Rules(scenario, traffic.Limits(), "fixed")
    assert [phase.duration for phase in rules.converted("fixed")["J"].phases] == [20, 5, 9]
    with pytest.raises(sg.SimgradError, match="6 s of green in phase 0"):
        rules.check({"J": replace(scenario.plan["J"], kind="static")})


UNSAFE = (20, "GGGrrrGGGrrr"), (3, "yyyrrryyyrrr"), (54, "rrrGGgrrrGGg"), (3, "rrrryyrrryyy")


def unsafe_crossing(folder, phases=UNSAFE, **more):
    routes = flow("main", "A1B1", "B1C1", 500, 900) + flow("side", "B0B1", "B1B2", 60, 900)
    logic = program(*phases, signal="B1", name="own", **more)
    return write(folder, grid_network(), routes, logic, end=900, eager_insert="true")


@pytest.mark.parametrize("control", ["keep", "best"])
def test_a_program_that_is_unsafe_as_given_is_named_first_and_gains_no_share(control, tmp_path):
    result = retime(unsafe_crossing(tmp_path), iterations=200, control=control)
    named = (
        "phase 0 gives priority green to links that conflict (1 and 8, 2 and 7); "
        "after phase 2, green turns red with no yellow (link 3)"
    )
    assert result.warnings[0] == f'Signal "B1" is unsafe as given: {named}.'
    assert "eager-insert" in result.warnings[1]
    new = result.plan["B1"]
    assert new.kind == "static" and new.phases[0].duration / new.cycle <= 20 / 80
    result.save(tmp_path / "out")
    assert "1 and 8" in (tmp_path / "out/timings.csv").read_text()
    assert "Unsafe as given: phase 0" in (tmp_path / "out/report.html").read_text()


def test_an_actuated_signal_keeps_a_new_timing_only_if_its_conflict_gets_less_time(tmp_path):
    phases = [(*phase, 'minDur="15" maxDur="60"' * (phase[0] > 3)) for phase in UNSAFE]
    scenario = city_of(unsafe_crossing(tmp_path, phases, kind="actuated"))
    limits = traffic.Limits(max_worsening=None, max_red=None, robust=False)
    audit, today = Audit(scenario, Rules(scenario, limits), range(8), 2), scenario.plan["B1"]
    longer = replace(today.phases[2], min_duration=50)
    less = replace(today, phases=(*today.phases[:2], longer, today.phases[3]))
    # No time on its sheet changes, but the busy road holds its green for longer.
    more = with_param(today, "max-gap", 6)
    plans = [scenario.renamed({"B1": own}) for own in (less, more)]
    shares = [shown(scenario.with_programs(plan), "B1", 7).count("G") for plan in ({}, *plans)]
    assert shares[1] < shares[0] < shares[2]
    assert audit.passed(plans[0]) is plans[0] and "conflicting greens" in audit.passed(plans[1])


@given(
    st.lists(
        st.tuples(seconds, st.sampled_from([own[1] for own in UNSAFE] + ["yGGrrryGGrrr"]), limit),
        min_size=2,
        max_size=6,
    ),
    st.sampled_from([{}, {"min_green": 9}, {"min_cycle": 60, "max_cycle": 70}]),
    st.integers(0, 99),
)
def test_no_timing_gives_conflicting_greens_a_larger_share(tmp_path_factory, phases, limits, seed):
    scenario = city_of(unsafe_crossing(tmp_path_factory.getbasetemp() / "unsafe", phases))
    rules, rng = Rules(scenario, traffic.Limits(**limits)), np.random.default_rng(seed)
    space, today = TimingSpace(scenario, rules), scenario.plan["B1"]
    timing = space.with_cycles(space.today, rng.uniform(1, 300, 1))
    moved = space.project(timing.durations + rng.normal(0, 20, len(phases)), timing.cycles)
    plan = space.plan(space.rounded(replace(timing, durations=moved), rng))
    rules.check(plan)
    for new, old in zip(plan["B1"].phases, today.phases, strict=True):
        if old.state[2] == "G":
            assert new.duration / plan["B1"].cycle <= old.duration / today.cycle + 1e-7
