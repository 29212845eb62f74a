"""The safety rules, and that every timing of the search keeps them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simgrad as sg
from scenarios import connection, edge, program, road, write
from simgrad import traffic
from simgrad.traffic._plan import retimed
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.space import Space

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
    (12, "Grr"),  # 9: gains nothing, but is too long for a clearance
]


def rules_for(folder, phases=PHASES, begin=0, **limits):
    net = road(program(*phases)) + CROSSING + edge("unused", "U", "V")
    scenario = traffic.load(write(folder, net, TRIP, begin=begin))
    return scenario, Rules(scenario, traffic.Limits(**limits))


def with_phase(scenario, index, seconds):
    durations = [phase.duration for phase in scenario.plan["J"].phases]
    durations[index] = seconds
    return {"J": retimed(scenario.plan["J"], 17, durations)}


def test_each_phase_is_told_by_what_it_shows(tmp_path):
    _, rules = rules_for(tmp_path)
    assert [rule.kind for rule in rules.phases["J"]] == [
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
    space, rng = Space(scenario, rules), np.random.default_rng(seed)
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
        written, scored = scenario._vector(plan), space.vector(whole)
        assert written[1:] == pytest.approx(scored[1:])
        cycle = whole.cycles[0]
        assert (written[0] - scored[0] + 0.5) % cycle == pytest.approx(0.5, abs=1e-6)
