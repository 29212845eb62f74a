"""How vehicles behave in the exact engine. Figures of SUMO's were measured on version 1.29."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from simgrad import _core, traffic
from support.scenarios import (
    STEADY,
    connection,
    edge,
    flow,
    fork,
    grid_network,
    outputs,
    program,
    road,
    write,
)

TRIP = '<trip id="car" type="steady" from="a" to="b" depart="0"/>'
SATURATING = (
    '<flow id="f" from="a" to="b" begin="0" end="3600" vehsPerHour="3000" departSpeed="max"/>'
)


def delay(config):
    return traffic.simulate(config).mean_delay_s


def edge_delays(config, seeds=range(3)):
    names = [e.id for e in traffic.load(config)._city.contents.network.edges]
    return dict(zip(names, outputs(config, seeds)["edge_delay_s"].mean(axis=0), strict=True))


@pytest.mark.parametrize("model", ["Krauss", "IDM"])
def test_a_steady_driver_alone_loses_no_time(tmp_path, model):
    kind = f'<vType id="steady" sigma="0" speedDev="0" carFollowModel="{model}"/>'
    run = traffic.simulate(write(tmp_path, road(), kind + TRIP))
    assert (run.vehicles, run.arrived, run.mean_delay_s) == (1, 1, approx(0, abs=1e-6))


def test_dawdling_costs_what_it_does_in_sumo(tmp_path):
    routes = '<vType id="t" speedDev="0"/><flow id="f" type="t" from="a" to="b" period="30" number="50"/>'
    assert delay(write(tmp_path, road(), routes)) == approx(3.6, rel=0.06)


def test_a_car_waits_out_a_red_and_pulls_away(tmp_path):
    config = write(tmp_path, road(program((100, "r"), (100, "G"))), STEADY + TRIP)
    free_time = (499 - 5.1) / 13.89
    pulling_away = sum(1 - 2.6 * step / 13.89 for step in range(1, 6))
    assert delay(config) == approx(99 - free_time + pulling_away, abs=0.05)


@pytest.mark.parametrize(
    ("begin", "offset", "waits"),
    [(0, 0, False), (0, 50, True), (950, 0, True), (950, "begin", False)],
)
def test_an_offset_counts_from_time_zero(tmp_path, begin, offset, waits):
    logic = program((50, "G"), (50, "r"), offset=offset)
    config = write(tmp_path, road(logic), STEADY + TRIP.replace('"0"', f'"{begin}"'), begin=begin)
    assert (delay(config) > 10) == waits


@pytest.mark.parametrize(("green", "cars"), [(5, 2.0), (10, 4.5), (20, 9.9), (40, 20.2)])
def test_a_green_passes_as_many_cars_as_in_sumo(tmp_path, green, cars):
    logic = program((97 - green, "r"), (green, "G"), (3, "y"))
    config = write(tmp_path, road(logic, second=10), SATURATING, end=3005)
    assert outputs(config, range(3))["arrived"].mean() / 30 == approx(cars, abs=0.35)


def test_vehicles_that_cannot_enter_count_with_their_wait(tmp_path):
    routes = STEADY + '<flow id="f" type="steady" from="a" to="b" begin="0" end="100" period="1"/>'
    run = traffic.simulate(
        write(tmp_path, road(program((900, "r"), (9, "G")), first=16), routes, end=100)
    )
    assert (run.vehicles, run.never_inserted, run.arrived) == (100, 98, 0)
    assert run.mean_delay_s == approx(50.5, abs=0.1)


def test_a_full_edge_spills_back_into_the_one_before(tmp_path):
    def upstream_delay(length):
        net = (
            edge("z", "Z", "A")
            + connection("z", "a")
            + road(program((60, "r"), (60, "G")), first=length)
        )
        return edge_delays(write(tmp_path, net, flow("f", "z", "b", 600), end=1800))["z"]

    assert upstream_delay(20) > 15 > 5 > upstream_delay(500)


@pytest.mark.parametrize(("oncoming", "in_sumo"), [(1, 1410), (300, 960), (600, 650), (900, 420)])
def test_left_turns_yield_on_a_permissive_green(tmp_path, oncoming, in_sumo):
    routes = flow("left", "A1B1", "B1B2", 1800, 3600) + flow("on", "C1B1", "B1A1", oncoming, 3600)
    logic = program((3600, "GGgrrrGGgrrr"), signal="B1", name="1")
    found = outputs(write(tmp_path, grid_network(), routes, logic, end=3600), range(3))
    # SUMO's figures are for a junction with a place to wait inside it, which this one lacks.
    assert found["arrived"].mean() - oncoming == approx(in_sumo, rel=0.25)


def test_a_minor_road_waits_for_the_major_one(tmp_path):
    net = (
        edge("major", "A", "J") + edge("minor", "M", "J") + edge("b", "J", "B")
        + '<junction id="J" type="priority" incLanes="major_0 minor_0">'
        '<request index="0" response="00" foes="10"/><request index="1" response="01" foes="01"/></junction>'
        + connection("major", "b") + connection("minor", "b", more='state="m"')
    )  # fmt: skip
    routes = flow("f", "major", "b", 700) + flow("g", "minor", "b", 700)
    delays = edge_delays(write(tmp_path, net, routes, end=1800))
    assert delays["minor"] > 3 * delays["major"]


def test_drivers_change_to_the_lane_that_serves_their_turn(tmp_path):
    routes = flow("left", "A1B1", "B1B2", 200, 600, 'departLane="0"') + flow(
        "right", "A1B1", "B1B0", 200, 600, 'departLane="1"'
    )
    found = outputs(write(tmp_path, grid_network(), routes), range(5))
    assert np.array_equal(found["arrived"], found["vehicles"])
    assert found["teleports"].sum() == 0


@pytest.mark.parametrize(
    ("lanes", "parking", "held_up"), [(1, "false", True), (1, "true", False), (2, "false", False)]
)
def test_a_bus_at_its_stop_holds_up_only_those_who_cannot_pass(tmp_path, lanes, parking, held_up):
    routes = (
        STEADY + '<trip id="bus" type="steady" from="a" to="b" depart="0">'
        f'<stop busStop="s" duration="100" parking="{parking}"/></trip>'
        '<trip id="car" type="steady" from="a" to="b" depart="20" departLane="0"/>'
    )
    stop = '<busStop id="s" lane="a_0" startPos="200" endPos="220"/>'
    total = 2 * delay(write(tmp_path, road(lanes=lanes), routes, stop))
    assert total == (approx(88, abs=5) if held_up else approx(0, abs=5))


def test_a_stop_at_the_very_start_is_no_negative_delay(tmp_path):
    routes = STEADY + TRIP.replace(
        "/>", ' departSpeed="0"><stop lane="a_0" endPos="6" until="500"/></trip>'
    )
    assert 0 <= delay(write(tmp_path, road(), routes, end=100)) < 1


@pytest.mark.parametrize(("patience", "teleports"), [(300, 1), (-1, 0)])
def test_a_vehicle_that_is_stuck_jumps_ahead_and_keeps_its_delay(tmp_path, patience, teleports):
    net = road(program((2000, "r"), (9, "G")))
    run = traffic.simulate(write(tmp_path, net, STEADY + TRIP, end=1000, time_to_teleport=patience))
    assert (run.teleports, run.arrived) == (teleports, teleports)
    assert run.mean_delay_s == approx(303 if teleports else 963, abs=3)


def test_trips_go_round_a_jam_but_vehicles_keep_their_route(tmp_path):
    net = fork(program((80, "r"), (10, "G")))
    trips = write(tmp_path / "trips", net, flow("f", "a", "z", 500), end=1800)
    routes = '<flow id="f" begin="0" end="1800" period="7.2"><route edges="a short z"/></flow>'
    fixed = write(tmp_path / "fixed", net, routes, end=1800)
    assert edge_delays(fixed)["long"] == 0 < edge_delays(trips)["long"]
    assert delay(trips) < delay(fixed) / 3


def test_a_run_in_pieces_is_the_same_run_and_a_clone_goes_its_own_way():
    scenario = traffic.grid(2, 2)
    engine, x = scenario.simulation(), scenario._city.timing({})
    run = engine.start(x, seed=4)
    assert run.advance(700) == 700
    clones = [run.clone(1), run.clone(1), run.clone(2)]
    assert clones[2].observe()["mean_delay_s"] == run.observe()["mean_delay_s"]
    assert [each.advance(10**12) for each in (run, *clones)] == [1100] * 4
    whole, first, again, other = (each.observe()["mean_delay_s"] for each in (run, *clones))
    assert whole == engine.run(x, [4])["mean_delay_s"][0]
    assert first == again and len({float(whole), float(first), float(other)}) == 3


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.lists(st.floats(1, 60), min_size=36, max_size=36))
def test_under_any_plan_no_vehicle_is_lost_and_none_overlaps_another(seed, x):
    scenario = traffic.grid(2, 2)
    found = scenario.simulation().run(x, [seed])
    assert found["arrived"] + found["never_inserted"] <= found["vehicles"]
    assert found["edge_delay_s"].min() >= 0
    assert found["edge_delay_s"].sum() == approx(found["mean_delay_s"][0])
    edges = range(len(scenario._city.contents.network.edges))
    seen = _core.CityEngine(scenario._city.core).tracks(np.array(x), seed, edges, [], 1800, 1800)[0]
    assert (
        len(seen) == found["vehicles"] - found["arrived"] - found["never_inserted"]
        or found["teleports"]
    )
    for road_number in edges:
        places = np.sort(seen["place"][(seen["edge"] == road_number) & (seen["place"] < 180)])
        assert np.all(places[2:] - places[:-2] >= 5)  # Two lanes hold at most two abreast.


@pytest.mark.parametrize("x", [[0, 30, 0], [0, 30, -1], [np.nan, 30, 30], [0, 30]])
def test_a_plan_that_means_nothing_is_refused(tmp_path, x):
    scenario = traffic.load(write(tmp_path, road(program((30, "G"), (30, "r"))), STEADY + TRIP))
    with pytest.raises(ValueError, match=r"positive time|NaN|shape"):
        scenario.simulation().run(x, [0])
