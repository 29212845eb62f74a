"""Stops, scales, schedules and dropped vehicles. The independent answer is SUMO's own run."""

import itertools
import subprocess
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from simgrad import InputError, traffic
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._city.variants import between, without_dropping
from simgrad.traffic._sumo.installation import Sumo
from support.scenarios import connection, edge, needs_sumo, outputs, program, road, shown, write

LOGIC = program((42, "G"), (3, "y"), (45, "r"))
BASE = '<vType id="DEFAULT_VEHTYPE" sigma="0" speedDev="0"/><route id="r" edges="a b"/>'
CARS = '<flow id="cars" route="r" begin="101" end="900" period="9"/>'
PLACES = (
    '<busStop id="s" lane="a_0" startPos="100" endPos="130"/>'
    '<parkingArea id="one" lane="a_0" startPos="100" endPos="130"/>'
    '<parkingArea id="two" lane="a_0" startPos="100" endPos="130" roadsideCapacity="2"/>'
    '<parkingArea id="kerb" lane="a_0" startPos="100" endPos="130" roadsideCapacity="3" onRoad="1"/>'
)
MIX = (
    '<vTypeDistribution id="mix"><vType id="x" probability="0.3" scale="3" length="4"/>'
    '<vType id="y" probability="0.7" scale="0.5"/></vTypeDistribution>'
)


def run(name, folder, *arguments):
    sumo = Sumo()
    command = [Path(sumo.program).with_name(name), *map(str, arguments)]
    subprocess.run(command, cwd=folder, env=sumo.environment, check=True, capture_output=True)


def converted(folder, places, roads, *flags):
    """Each node is (x, y, type). Each road is named by its two nodes, and has a priority."""
    nodes = (f'<node id="{n}" x="{x}" y="{y}" type="{t}"/>' for n, (x, y, t) in places.items())
    edges = (f'<edge id="{e}" from="{e[0]}" to="{e[1]}" priority="{r}"/>' for e, r in roads.items())
    (folder / "n.xml").write_text(f"<nodes>{''.join(nodes)}</nodes>")
    (folder / "e.xml").write_text(f"<edges>{''.join(edges)}</edges>")
    run("netconvert", folder, "-n", "n.xml", "-e", "e.xml", "-o", "net.xml", *flags)
    return (folder / "net.xml").read_text()


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Edges a and b, of 300 m each, with the signal J between them."""
    places = {"A": (0, 0, "priority"), "J": (300, 0, "traffic_light"), "B": (600, 0, "priority")}
    net = converted(tmp_path_factory.mktemp("street"), places, {"AJ": 1, "JB": 1})
    net = net.replace("AJ", "a").replace("JB", "b")
    return net[: net.index("<tlLogic")] + LOGIC + net[net.index("</tlLogic>") + 10 :]


def trips_in_sumo(config, *arguments):
    counted = [f"--tripinfo-output.write-{who}" for who in ("unfinished", "undeparted")]
    run("sumo", config.parent, "-c", config, "--tripinfo-output", "trips.xml", *counted, *arguments)
    return ET.parse(config.with_name("trips.xml")).findall("tripinfo")


def delay_of(trips):
    return np.mean([float(t.get("timeLoss")) + float(t.get("departDelay")) for t in trips])


def stopping(attributes, spacing='period="40"'):
    return f'<flow id="f" route="r" begin="100" end="900" {spacing}><stop {attributes}/></flow>'


CASES = {
    "until in a named route": '<route id="line" edges="a b"><stop busStop="s" until="60"/></route>'
    '<flow id="f" route="line" begin="100" end="900" period="120"/>',
    "until in a flow's own route": '<flow id="f" begin="100" end="900" period="120">'
    '<route edges="a b"><stop busStop="s" until="160"/></route></flow>',
    "until in a random flow": stopping('busStop="s" until="200"', 'probability="1"').replace(
        "900", "103"
    ),
    "one parking space": stopping('parkingArea="one" duration="100"'),
    "two parking spaces": stopping('parkingArea="two" duration="100"'),
    "parking on the road": stopping('parkingArea="kerb" duration="20"'),
    "on demand": stopping('busStop="s" duration="30" onDemand="true"'),
    "on demand and early": stopping('busStop="s" until="135" onDemand="true"'),
    "on demand and late": stopping('busStop="s" until="101" duration="30" onDemand="true"'),
    **{
        f"index {index}": '<route id="line" edges="a b"><stop lane="b_0" duration="9"/></route>'
        + stopping(f'busStop="s" duration="20" index="{index}"').replace('"r"', '"line"')
        for index in (0, "fit")
    },
}


@needs_sumo
@pytest.mark.parametrize("case", CASES)
def test_stops_hold_up_the_traffic_as_in_sumo(tmp_path, street, case):
    config = write(tmp_path, street, BASE + CASES[case] + CARS, PLACES, end=900)
    ours, theirs = traffic.simulate(config), trips_in_sumo(config)
    assert (ours.vehicles, ours.warnings) == (len(theirs), ())
    assert ours.mean_delay_s == approx(delay_of(theirs), rel=0.12)


def test_a_later_start_keeps_a_timetable_that_counts_from_each_departure(tmp_path):
    routes = BASE + CASES["until in a named route"] + CARS
    whole = city_of(write(tmp_path, road(), routes, PLACES, end=900))
    late = write(tmp_path / "late", road(), routes, PLACES, begin=300, end=900)
    cut = traffic.simulate(between(whole, 300, 900)).mean_delay_s
    assert cut == traffic.simulate(late).mean_delay_s > 5


def test_an_index_past_the_last_stop_skips_passes_of_a_loop(tmp_path):
    net = edge("a", "A", "B") + edge("b", "B", "A") + connection("a", "b") + connection("b", "a")
    routes = (
        '<vehicle id="v" depart="0"><route edges="a b a b a"/><stop edge="a" index="{}"/></vehicle>'
    )
    (flow,) = city_of(write(tmp_path, net, routes.format(1))).contents.flows
    assert [stop.leg for stop in flow.options[0].route.stops] == [2]
    with pytest.raises(InputError, match='index="first"'):
        city_of(write(tmp_path, net, routes.format("first")))


@needs_sumo
@pytest.mark.parametrize("spacing", ['period="20"', 'period="exp(0.05)"', 'probability="0.05"', ""])
def test_each_type_of_a_distribution_has_its_own_scale(tmp_path, street, spacing):
    vehicles = (f'<vehicle id="{i}" type="mix" route="r" depart="{20 * i}"/>' for i in range(1500))
    flow = f'<flow id="f" type="mix" route="r" end="30000" {spacing}/>'
    config = write(tmp_path, street, BASE + MIX + (flow if spacing else "".join(vehicles)))
    theirs = trips_in_sumo(config)
    assert outputs(config, range(3))["vehicles"].mean() == approx(len(theirs), rel=0.1)
    options = city_of(config).contents.flows[0].options
    share = sum(option.probability for option in options if option.type.length == 4)
    assert share == approx(np.mean([trip.get("vType") == "x" for trip in theirs]), abs=0.05)


@pytest.mark.parametrize(
    ("attributes", "shares"),
    [
        ('departEdge="random"', {(0, 1): 0.5, (1,): 0.5}),
        ('arrivalEdge="random"', {(0,): 0.5, (0, 1): 0.5}),
        ('departEdge="random" arrivalEdge="random"', {(0,): 0.25, (0, 1): 0.25, (1,): 0.5}),
        ('departEdge="1" arrivalEdge="0"', {(1,): 1}),
    ],
)
def test_the_first_and_the_last_edge_may_be_random(tmp_path, attributes, shares):
    routes = f'{BASE}<flow id="f" route="r" end="900" period="9" {attributes}/>'
    (flow,) = city_of(write(tmp_path, road(), routes)).contents.flows
    assert {option.route.edges: option.probability for option in flow.options} == shares


def test_a_long_route_draws_its_random_ends_from_a_sample(tmp_path):
    net = edge("a", "A", "B") + edge("b", "B", "A") + connection("a", "b") + connection("b", "a")
    routes = (
        '<flow id="f" end="9000" period="9" departEdge="random" arrivalEdge="random">'
        '<route edges="a b" repeat="199"/></flow>'
    )
    (flow,) = city_of(write(tmp_path, net, routes)).contents.flows
    assert len(flow.options) <= 256
    assert sum(o.probability * len(o.route.edges) for o in flow.options) == approx(
        400 / 4, rel=0.15
    )


@needs_sumo
@pytest.mark.parametrize("patience", [0, 10, 100])
def test_vehicles_that_wait_too_long_are_dropped_as_in_sumo(tmp_path, street, patience):
    routes = BASE + '<flow id="f" route="r" end="900" period="2"/>'
    config = write(tmp_path, street, routes, end=900, max_depart_delay=patience)
    ours, theirs = traffic.simulate(config), trips_in_sumo(config)
    assert ours.vehicles == approx(len(theirs), abs=3) and ours.vehicles < 400
    assert ours.mean_delay_s == approx(delay_of(theirs), rel=0.05)


def test_dropping_can_be_lifted_and_that_is_said(tmp_path):
    routes = BASE + '<flow id="f" route="r" end="900" period="2"/>'
    plain = city_of(write(tmp_path / "plain", road(LOGIC), routes))
    dropping = city_of(write(tmp_path, road(LOGIC), routes, max_depart_delay=10))
    dropped, lifted = traffic.simulate(dropping), traffic.simulate(without_dropping(dropping))
    assert dropped.arrived == dropped.vehicles < lifted.vehicles == 450
    assert lifted.mean_delay_s == traffic.simulate(plain).mean_delay_s
    assert "max-depart-delay of 10 s is lifted" in lifted.warnings[0] and not dropped.warnings
    assert without_dropping(plain) is plain


@needs_sumo
@pytest.mark.parametrize(("delay", "step"), [(0.4, 1), (1.5, 1), (1, 0.5)])
def test_a_startup_delay_slows_the_discharge_as_in_sumo(tmp_path, street, delay, step):
    routes = BASE.replace("sigma", f'startupDelay="{delay}" sigma')
    routes += '<flow id="f" route="r" period="3"/>'
    config = write(tmp_path, street, routes, end=900, step_length=step)
    assert traffic.simulate(config).mean_delay_s == approx(delay_of(trips_in_sumo(config)), rel=0.1)


@needs_sumo
@pytest.mark.parametrize(
    "flows",
    [[("AJ", "MZ", 1)], [("AJ", "JC", 3), ("KJ", "JA", 6)], [("AJ", "MZ", 6), ("DM", "ME", 6)]],
    ids=["a short road", "a left turn", "a yield"],
)
def test_a_network_without_internal_links_lets_as_many_through_as_in_sumo(tmp_path, flows):
    spots = {"A": (-300, 0), "K": (35, 0), "M": (200, 0), "Z": (400, 0)}
    spots |= {"B": (0, -99), "C": (0, 99), "D": (200, -99), "E": (200, 99)}
    places = {n: (*spot, "priority") for n, spot in spots.items()} | {"J": (0, 0, "traffic_light")}
    roads = dict.fromkeys(["AJ", "JA", "JK", "KJ", "KM", "MZ", "BJ", "JC"], 1) | {"DM": 2, "ME": 2}
    routes = '<vType id="slow" accel="0.8" minGap="1"/>' + "".join(
        f'<flow id="{a}" type="slow" from="{a}" to="{b}" period="{period}"/>'
        for a, b, period in flows
    )
    net = converted(tmp_path, places, roads, "--no-internal-links")
    config = write(tmp_path, net, routes, end=900)
    arrived = sum(float(trip.get("arrival")) >= 0 for trip in trips_in_sumo(config))
    assert outputs(config, range(4))["arrived"].mean() == approx(arrived, rel=0.1)


def waut(switches, attributes="", name="w"):
    rows = "".join(f'<wautSwitch time="{time}" to="{to}"/>' for time, to in switches)
    return (
        f'<WAUT id="{name}" startProg="G" {attributes}>{rows}</WAUT>'
        f'<wautJunction wautID="{name}" junctionID="J"/>'
    )


def steady(letter):
    """A program that is known by the one letter that it shows."""
    return program((50, letter), (50, letter), name=letter)


def runs_of(letters):
    return [(letter, len(list(own))) for letter, own in itertools.groupby(letters)]


@needs_sumo
@pytest.mark.parametrize("with_plan", [False, True])
@pytest.mark.parametrize(
    ("begin", "schedule"),
    [
        (0, waut([(60, "G")])),
        (0, waut([(0, "r"), (200, "G")])),
        (0, waut([(100, "r"), (200, "y")], 'period="300"')),
        (150, waut([(100, "r"), (200, "y")], 'period="300"')),
        (350, waut([(100, "r"), (200, "y")], 'period="300"')),
        (0, waut([(100, "r"), (200, "y")], 'period="300" refTime="150"')),
        (0, waut([(200, "r"), (100, "y"), (300, "G")])),
        (0, waut([(100, "r"), (100, "y"), (300, "G")])),
        (0, waut([(100, "r")], 'period="300"') + waut([(200, "y")], name="second")),
    ],
    ids=["same", "at begin", "repeats", "late", "too late", "wraps", "unsorted", "tie", "two"],
)
def test_a_schedule_switches_as_in_sumo(tmp_path, street, begin, schedule, with_plan):
    more = "".join(map(steady, "ryG")) + schedule
    more += '<timedEvent type="SaveTLSStates" source="J" dest="states.xml"/>'
    routes = BASE + '<flow id="f" route="r" period="400"/>'
    config = write(tmp_path, street, routes, more, begin=begin, end=1000)
    (plan := tmp_path / "plan.xml").write_text(f"<additional>{steady('g')}</additional>")
    trips_in_sumo(config, "-a", "t.add.xml" + ",plan.xml" * with_plan)
    theirs = [state.get("state") for state in ET.parse(tmp_path / "states.xml").getroot()]
    scenario = city_of(config)
    ours = shown(scenario.with_plan(plan) if with_plan else scenario, "J", 0)
    assert runs_of(ours) == runs_of(theirs)
    if with_plan:
        assert ("J" in scenario.switched) == (set(theirs) != {"g"})
