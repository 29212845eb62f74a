"""Pedestrians, buses, slow starters and capacities. The independent answer is SUMO's own run."""

import re

import pytest
from pytest import approx

from simgrad import traffic
from simgrad.traffic._city.approaches import movements_of, survey
from simgrad.traffic._city.measurement import engine_evaluator
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._city.variants import with_weights
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator
from support.crossings import people
from support.random_junctions import street
from support.scenarios import flow, needs_sumo, retime, write

pytestmark = needs_sumo

ON_FOOT = ("--sidewalks.guess", "--crossings.guess")
TURNING = flow("right", "WJ0", "J0S0", 480, 1200)


def city_with(folder, routes, *flags, edit=str, **options):
    street(folder, *flags, arms=("NS", ""), lanes=1)
    return city_of(write(folder, edit((folder / "t.net.xml").read_text()), routes, **options))


def both(city, seeds=(1, 2)):
    (ours,), (theirs,) = (
        engine_evaluator(city, 1)([{}], range(12)),
        SumoEvaluator(city, 1)([{}], seeds),
    )
    return ours, theirs


def even(routes):
    """Evenly spaced flows need fewer seeds."""
    return re.sub(
        r'period="exp\((.*?)\)"', lambda rate: f'period="{1 / float(rate[1]):.2f}"', routes
    )


def test_people_hold_up_turning_vehicles_and_wait_as_in_sumo(tmp_path):
    # The last take either of two ways to the opposite corner, whichever has a green.
    walkers = people(150, "WJ0", "J0J1", 1200) + people(150, "S0J0", "WJ0", 1200)
    walkers += people(100, "S0J0", "N0J0", 1200)
    city = city_with(tmp_path, even(TURNING + walkers), *ON_FOOT, end=1200)
    ours, theirs = both(with_weights(city, {"pedestrian": 2}), seeds=(1, 2, 3))
    for name in ("passenger", "pedestrian"):
        assert ours.classes[name].counts.mean() == approx(theirs.classes[name].counts.mean(), abs=2)
        assert ours.classes[name].mean_delay == approx(theirs.classes[name].mean_delay, rel=0.15)
    assert ours.delays.mean() == approx(theirs.delays.mean(), rel=0.15)
    (alone,) = engine_evaluator(city.changed(walkers=[]), 1)([{}], range(12))
    assert alone.delays.mean() < 0.85 * theirs.classes["passenger"].mean_delay


def test_with_no_crossings_people_obey_the_signal_of_their_lane(tmp_path):
    routes = even(flow("on", "N0J0", "J0S0", 60, 1200) + people(90, "WJ0", "J0J1", 1200))
    routes = routes.replace("<personFlow", '<personFlow departPos="50"')
    ours, theirs = (own.classes["pedestrian"] for own in both(city_with(tmp_path, routes)))
    assert ours.mean_delay == approx(theirs.mean_delay, rel=0.25) and ours.mean_delay > 8


def test_scale_multiplies_people_as_in_sumo(tmp_path):
    routes = even(flow("on", "N0J0", "J0S0", 60, 300) + people(120, "WJ0", "J0J1", 300))
    routes += "".join(
        f'<person id="p{i}" depart="{i}"><walk edges="WJ0"/></person>' for i in range(4)
    )
    ours, theirs = both(city_with(tmp_path, routes, *ON_FOOT, scale=2.5), seeds=(1,))
    assert ours.classes["pedestrian"].counts[0] == theirs.classes["pedestrian"].counts[0]


@pytest.mark.parametrize("step", [1, 0.5])
def test_slow_starters_gap_out_as_in_sumo(tmp_path, step):
    routes = '<vType id="DEFAULT_VEHTYPE" startupDelay="1.5" sigma="0" speedDev="0"/>'
    routes += even(flow("on", "WJ0", "J0J1", 900, 300) + flow("across", "N0J0", "J0S0", 600, 300))
    city = city_with(tmp_path, routes, "--tls.default-type", "actuated", end=400, step_length=step)
    ours, theirs = both(city, seeds=(1,))
    assert ours.delays[0] == approx(theirs.delays[0], rel=0.03) and not city.warnings


def on_red(net):
    """The right turn from the west may also go while the side road has its green."""
    link = int(re.search(r'from="WJ0" to="J0S0".*? linkIndex="(\d+)"', net)[1])
    return re.sub(rf'(<phase duration="42" +state="G.{{{link - 1}}})r', r"\1s", net)


SATURATED = {
    "through": ("J0J1", "", (), str),
    "actuated": ("J0J1", flow("x", "N0J0", "J0S0", 300), ("--tls.default-type", "actuated"), str),
    "shared with a left turn": ("J0J1", flow("l", "WJ0", "J0N0", 150) + flow("o", "J1J0", "J0W", 300), (), str),
    "permitted left": ("J0N0", flow("o", "J1J0", "J0W", 300), (), str),
    "right across people": ("J0S0", people(300, "WJ0", "J0J1", 1800), ON_FOOT, str),
    "right on red": ("J0S0", flow("x", "N0J0", "J0S0", 300), (), on_red),
}  # fmt: skip


@pytest.mark.parametrize("case", SATURATED)
def test_the_capacity_is_what_a_saturated_movement_carries_in_sumo(tmp_path, case):
    target, others, flags, edit = SATURATED[case]
    routes = '<vType id="counted" vClass="hov"/>' + others
    routes += flow("full", "WJ0", target, 1500, more='type="counted" departSpeed="max"')
    city = city_with(tmp_path, routes, *flags, edit=edit, end=1800)
    found = survey(city, {}, range(3), 1)
    (own,) = (
        m.before for m in movements_of(city, found, found) if (m.edge, m.to_edge) == ("WJ0", target)
    )
    (run,) = SumoEvaluator(city, 1)([{}], [1])
    # All the others arrive, but for the few that share its queue.
    carried = 2 * (
        run.classes["hov"].counts[0] - run.stranded[0] * (10 / 11 if "shared" in case else 1)
    )
    assert own.capacity_per_hour == approx(carried, rel=0.15)
    assert own.demand_per_hour == approx(1500, rel=0.1) and own.level_of_service == "F"
    assert own.volume_to_capacity == approx(own.demand_per_hour / own.capacity_per_hour)


@pytest.mark.slow
@pytest.mark.parametrize("favoured", ["bus", "pedestrian"])
def test_a_weight_helps_those_who_cross_the_main_road(tmp_path, favoured):
    routes = '<vType id="b" vClass="bus"/>' + flow("main", "WJ0", "J1E", 800, 900)
    routes += flow("buses", "N0J0", "J0S0", 40, 900, 'type="b"') + people(100, "N0J0", "J0S0", 900)
    city = city_with(tmp_path, routes, *ON_FOOT)
    limits = traffic.Limits(shorten_pedestrian_greens=True)
    found = (
        retime(city, iterations=40, threads=1, limits=limits, weights=weights)
        for weights in ({}, {favoured: 30})
    )
    plain, weighted = SumoEvaluator(city, 1)([own.outcome.verdict.plan for own in found], [1, 2])
    assert weighted.classes[favoured].mean_delay < 0.8 * plain.classes[favoured].mean_delay
