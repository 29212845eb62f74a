"""The scenario around a fitted demand: what becomes the prior, and what is written."""

import gzip
import shutil
import subprocess
import threading
import xml.etree.ElementTree as ET
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import traffic
from simgrad._base.errors import SumoError
from simgrad._base.files import write_files
from simgrad.traffic._demand.demand import Demand, Driving
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._demand.writing import file_names, scenario_files
from simgrad.traffic._sumo import scenario as reading
from simgrad.traffic._sumo.installation import Sumo
from support.scenarios import STEADY, grid_network, needs_sumo, write

NET = grid_network()
EAST, NORTH = 'from="A1B1" to="B1C1"', 'from="B0B1" to="B1B2"'
ROUTE = '<route edges="A1B1 B1C1"/>'
STOP = '<stop lane="B1C1_0" endPos="100" duration="5"/>'
BUS = '<vType id="bus" vClass="bus"/>'
BUSES = f'<flow id="bus" type="bus" {EAST} begin="0" end="300" period="100"/>'
CARS = f'<flow id="cars" {NORTH} begin="0" end="300" period="10"/>'


def setting_of(scenario, first=0, last=300, **span):
    return open_scenario(scenario, **span).setting(first, last)


def written(setting, folder, *demands):
    demands = demands or [setting.prior]
    files = scenario_files(setting, demands, folder)
    assert list(files) == file_names(setting, len(demands))
    write_files(folder, files)
    return folder / "fitted.sumocfg"


def vehicles(setting, demand):
    kinds = [setting.kinds[number] for number in demand.kind]
    return [
        (time, demand.routes[route], demand.driving.applied(kind.type), kind.entry)
        for time, route, kind in zip(demand.depart, demand.route, kinds, strict=True)
    ]


def staying(setting):
    return sum(flow.timing.expected(setting.city.span[1]) for flow in setting.city.contents.flows)


def in_sumo(config, scratch, is_sorted=True):
    """Run it as a user would, from another folder. Return each trip by its id."""
    sumo = Sumo()
    scratch.mkdir(exist_ok=True)
    command = [sumo.program, "-c", config, "--tripinfo-output", "trips.xml"]
    command += ["--tripinfo-output.write-unfinished", "--tripinfo-output.write-undeparted"]
    done = subprocess.run(command, cwd=scratch, env=sumo.environment, capture_output=True)
    assert done.returncode == 0 and (b"sorted" not in done.stderr) == is_sorted, done.stderr
    return {trip.get("id"): trip.attrib for trip in ET.parse(scratch / "trips.xml").getroot()}


def due(trips, kind):
    own = (trip for trip in trips.values() if trip.get("vType") == kind)
    return sorted(round(float(trip["depart"]) - float(trip["departDelay"])) for trip in own)


@pytest.mark.parametrize(
    ("options", "given", "first", "span"),
    [
        ({}, {}, 1000, (700, 2000)),
        ({}, {}, 100, (0, 2000)),
        ({"step_length": 0.5}, {}, 1000.7, (700.5, 2000)),
        ({"begin": 0}, {}, 1000, (0, 2000)),
        ({"end": 5000}, {}, 1000, (700, 5000)),
        ({"begin": 10, "end": 5000}, {"begin": 900, "end": 2500}, 1000, (900, 2500)),
    ],
)
def test_the_scenarios_own_hours_stay_and_the_counts_fill_in(tmp_path, options, given, first, span):
    setting = setting_of(write(tmp_path, NET, "", **options), first, 2000, **given)
    assert setting.city.span == span
    again = open_scenario(written(setting, tmp_path / "out"))
    assert (again.begin, again.end) == span


@pytest.mark.parametrize("span", [{"begin": 400}, {"end": -1}, {"begin": float("nan")}])
def test_impossible_hours_are_refused(tmp_path, span):
    with pytest.raises(sg.InputError, match=r"not after the begin|must be a number of seconds"):
        open_scenario(write(tmp_path, NET, CARS, end=300), **span)


def test_a_bare_network_is_a_scenario_and_is_read_once(tmp_path, monkeypatch):
    (path := tmp_path / "town.net.xml.gz").write_bytes(gzip.compress(NET.encode()))
    reads, read_xml = [], reading.read_xml
    monkeypatch.setattr(reading, "read_xml", lambda own: reads.append(own) or read_xml(own))
    setting = setting_of(path)
    assert reads == [path] and setting.city.input_files() == {path}
    assert (setting.city.name, len(setting.prior.depart)) == ("town", 0)
    assert "only town.net.xml.gz is read" in setting_of(tmp_path).city.warnings[0]


def test_a_prior_on_another_clock_is_named(tmp_path):
    config = write(tmp_path, NET, CARS)
    assert "cars departs from 24900 to 28800 s" in setting_of(config, 25200, 28800).city.warnings[0]
    assert setting_of(config, 400, 900).city.warnings == ()


def test_a_scenario_with_no_vehicles_points_to_the_fit(tmp_path):
    for path in (write(tmp_path, NET, ""), tmp_path / "t.net.xml"):
        with pytest.raises(sg.InputError, match=f"simgrad demand {path} --counts"):
            traffic.simulate(path)


@pytest.mark.parametrize(
    "other",
    [
        f'{BUS}<trip id="v" type="bus" depart="1" {EAST}/>',
        f'<trip id="v" type="DEFAULT_BIKETYPE" depart="1" {EAST}/>',
        f'<vType id="e" vClass="emergency"/><trip id="v" type="e" depart="1" {EAST}/>',
        f'<trip id="v" line="7" depart="1" {EAST}/>',
        f'<trip id="v" depart="1" {EAST}>{STOP}</trip>',
        f'<route id="r" edges="A1B1 B1C1">{STOP}</route><vehicle id="v" depart="1" route="r"/>',
        f'<trip id="v" depart="1" {EAST}><param key="has.taxi.device" value="true"/></trip>',
        f'<trip id="v" depart="1" {EAST}/><person id="p" depart="1"><ride {EAST} lines="v"/></person>',
    ],
)
def test_only_cars_become_the_prior(tmp_path, other):
    setting = setting_of(write(tmp_path, NET, CARS + other))
    again = setting_of(written(setting, tmp_path / "out"))
    assert (len(setting.prior.depart), staying(setting)) == (30, 1)
    assert again.city.contents.flows[0].options == setting.city.contents.flows[0].options


def test_flows_are_expanded_with_their_scale_and_their_shares(tmp_path):
    routes = f"""<vTypeDistribution id="mix"><vType id="car" probability="6"/>
        <vType id="lorry" vClass="truck" probability="3"/>
        <vType id="bike" vClass="bicycle" probability="1"/></vTypeDistribution>
        <flow id="f" type="mix" {EAST} begin="0" end="1000" period="exp(0.1)"/>"""
    setting = setting_of(write(tmp_path, NET, routes, begin=500, end=1000, scale=2))
    kinds = Counter(setting.kinds[number].type_id for number in setting.prior.kind)
    assert (kinds, staying(setting)) == ({"car": 60, "lorry": 30}, 10)
    assert setting.prior.depart[0] >= 500 and np.diff(setting.prior.depart).min() >= 0


@pytest.mark.parametrize(
    ("routes", "name", "attributes"),
    [
        ("", "DEFAULT_VEHTYPE", {}),
        (f'<vType id="car"/>{BUS}', "car", {}),
        ('<vType id="a"/><vType id="b"/>', "DEFAULT_VEHTYPE", {}),
        ('<vType id="DEFAULT_VEHTYPE" tau="2"/><vType id="a"/>', "DEFAULT_VEHTYPE", {}),
        (
            f'<vType id="a"/><trip id="v" type="a" line="1" depart="0" {EAST}/>',
            "DEFAULT_VEHTYPE",
            {},
        ),
        (
            '<vTypeDistribution id="d"><vType id="a"/><vType id="b" probability="2"/>'
            "</vTypeDistribution>",
            "b",
            {},
        ),
        (
            f'<vType id="a"/><vType id="t" vClass="truck"/><flow id="t" type="t" number="9" {EAST}/>'
            f'<flow id="a" type="a" number="2" {EAST} departLane="1" departSpeed="desired"/>',
            "a",
            {"departSpeed": "max"},
        ),
    ],
)
def test_new_vehicles_are_the_usual_car_and_suit_any_road(tmp_path, routes, name, attributes):
    kind = setting_of(write(tmp_path, NET, routes, end=300)).kinds[0]
    assert (kind.type_id, kind.attributes) == (name, attributes)
    assert kind.type.tau == (2 if "tau" in routes else 1)


ODD = f"""<vType id="é.c" tau="1.2" scale="2" speedFactor="normc(1.1,0.05,0.8,1.4)"/>
    <vType id="é.c_fitted" speedDev="0"><carFollowing-IDM tau="1.4"/></vType>{BUS}
    <flow id="a" type="é.c" {EAST} begin="0" end="200" probability="0.05" departLane="1"/>
    <flow id="fitted_" type="bus" {EAST} begin="0" end="300" period="100"/>
    <trip id="fitted_0" type="bus" depart="2" {NORTH}/>
    <vehicle id="b" type="é.c_fitted" depart="3.25" speedFactor="1.3" arrivalPos="-9">{ROUTE}
        <param key="note" value="&lt;&quot;&amp;'"/></vehicle>"""


@pytest.mark.parametrize("seed", range(4))
def test_a_written_demand_reads_back_the_same_again_and_again(tmp_path, seed):
    generator = np.random.default_rng(seed)
    setting = setting_of(write(tmp_path, NET, ODD, end=300))
    for folder in ("first", "second"):
        driving = Driving(*generator.choice([0.9, 1.0, 1.25], 4)) if seed else Driving()
        demand = replace(setting.prior, driving=driving)
        again = setting_of(written(setting, tmp_path / folder, demand, setting.prior).parent)
        assert vehicles(again, again.prior) == vehicles(setting, demand)
        assert staying(again) == 4 and again.city.warnings == ()
        assert list(again.kept.params.values()) == [(("note", "<\"&'"),)]
        setting = again


@needs_sumo
@pytest.mark.parametrize("scale", [1, 2])
def test_sumo_runs_the_same_traffic_from_the_written_files(tmp_path, scale):
    (tmp_path / "more.xml").write_text(f'<routes><trip id="x" depart="120" {NORTH}/></routes>')
    (tmp_path / "late.rou.xml").write_text(
        f'<routes><flow id="bikes" type="DEFAULT_BIKETYPE" {NORTH} number="4"/>'
        f'<trip id="b" type="bus" depart="150" {NORTH}/><trip id="lost" type="bus" depart="140" '
        f"{NORTH}/></routes>"
    )
    additional = f'{BUS}<include href="more.xml"/><trip id="a" type="bus" depart="130" {EAST}/>'
    routes = f'{CARS}{BUSES}<route id="r" edges="A1B1 B1C1"/><vehicle id="v" type="bus" route="r" depart="330"/>'
    files = {"route_files": "t.rou.xml,late.rou.xml"}
    config = write(tmp_path, NET, routes, additional, end=400, scale=scale, **files)
    before = in_sumo(config, tmp_path / "run", is_sorted=False)
    after = in_sumo(written(setting_of(config, 400, 400), tmp_path / "out"), tmp_path / "run")
    for kind in ("bus", "DEFAULT_BIKETYPE", "DEFAULT_VEHTYPE"):
        assert due(after, kind) == [time for time in due(before, kind) if time >= 100] != []


@needs_sumo
@pytest.mark.parametrize("name", ["in put", "a,b%20;$c"])
def test_the_written_scenario_runs_and_leaves_the_inputs_alone(tmp_path, name):
    additional = (
        '<edgeData id="e" file="../edges.xml"/><include href="loops.xml"/>'
        '<vType id="DEFAULT_VEHTYPE" speedDev="0"/>'
    )
    fast = f'<trip id="fast" depart="9" departSpeed="13.89" {EAST}/>'
    config = write(tmp_path / name, NET, ODD + fast, additional, end=200, step_length=0.5)
    (tmp_path / name / "loops.xml").write_text(
        '<additional><inductionLoop id="l" lane="A1B1_0" pos="9" file="t.rou.xml"/></additional>'
    )
    inputs = {path: path.read_bytes() for path in config.parent.iterdir()}
    setting = setting_of(config)
    slower = replace(setting.prior, driving=Driving(speed=0.8))
    folder = written(setting, tmp_path / "out", setting.prior, slower).parent
    for stem in ("fitted", "fitted-2"):
        trips = in_sumo(folder / f"{stem}.sumocfg", tmp_path / "run")
        assert len(trips) == len(setting.prior.depart) + 3
    assert {path: path.read_bytes() for path in config.parent.iterdir()} == inputs
    assert {path.name for path in tmp_path.iterdir()} == {name, "out", "run"}
    assert "<detector" in (folder / "scenario/output-t.rou.xml").read_text()
    assert traffic.load(folder / "fitted.sumocfg")._city.contents.config.step == 0.5


def test_a_project_can_move_and_other_files_are_named_in_full(tmp_path, monkeypatch):
    setting = setting_of(write(tmp_path / "project/in", NET, CARS))
    written(setting, tmp_path / "project/results/fit")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert f'"{tmp_path}/project/in/t.net.xml"' in written(setting, tmp_path / "far").read_text()
    shutil.move(tmp_path / "project", tmp_path / "moved")
    assert len(setting_of(tmp_path / "moved/results/fit").prior.depart) == 30


def test_a_generated_scenario_is_written_with_its_network(tmp_path):
    setting = setting_of(traffic.grid(1, 1))
    config, count = written(setting, tmp_path), len(setting.prior.depart)
    del setting
    assert traffic.simulate(config).vehicles == count > 100
    assert all(path.is_relative_to(tmp_path) for path in open_scenario(config).input_files())


def eastwards(setting, times):
    edges = setting.city.contents.network.edge_by_id
    zeros = np.zeros(len(times), int)
    return Demand([(edges["A1B1"].number, edges["B1C1"].number)], zeros, np.array(times), zeros)


def green_road(folder, routes="", **options):
    green = (
        '<tlLogic id="B1" type="static" programID="g"><phase duration="999" state="{}"/></tlLogic>'
    )
    config = write(
        folder, NET, STEADY + routes, green.format("g" * 12), begin=100, end=300, **options
    )
    return setting_of(config)


@needs_sumo
@pytest.mark.parametrize("options", [{}, {"mesosim": "true"}, {"step_length": 0.1}])
def test_a_run_gives_each_vehicles_times_and_each_intervals_distance(tmp_path, options):
    setting = green_road(tmp_path, **options)
    demand = eastwards(setting, [100.0, 200.0, 280.0])
    (first, second), lane = demand.routes[0], setting.city.contents.network.lane_by_id["A1B1_0"]
    runs = SumoRuns(setting)
    runs.check()
    passages = runs.run(demand, 1, [100, 150, 191.3, 270, 300])
    assert passages.edge.tolist() == [first, second] * 3 and len(set(passages.vehicle)) == 3
    assert passages.left == approx([114, 128, 214, 228, 294, np.inf], abs=2.5)
    assert passages.metres[:, first] == approx(np.array([1, 0, 1, 1]) * lane.length, rel=0.06)
    assert passages.seconds[:, first] == approx([13.5, 0, 13.5, 13.5], rel=0.1)
    assert passages[-3:] == (3, 0, 0) and passages.mean_delay_s < 3


@needs_sumo
def test_runs_count_those_who_wait_to_enter_and_do_not_disturb_each_other(tmp_path):
    setting = green_road(tmp_path, BUS + BUSES, max_depart_delay=1)
    runs, before = SumoRuns(setting), set(tmp_path.iterdir())
    demands = [eastwards(setting, [290.0] * count) for count in (50, 0)]
    with ThreadPoolExecutor(2) as pool:
        crowd, buses = pool.map(lambda demand: runs.run(demand, 1, [100, 300]), demands)
    assert (crowd.vehicles, buses.vehicles, buses.never_inserted) == (52, 2, 0)
    # The one lane that leads on takes a vehicle in about two seconds.
    assert crowd.never_inserted == approx(45, abs=1) and crowd.mean_delay_s > 8
    (stop := threading.Event()).set()
    assert runs.run(demands[0], 1, [100, 300], stop) is None
    assert set(tmp_path.iterdir()) == before


@needs_sumo
def test_the_check_finds_what_sumo_would_only_read_later(tmp_path):
    late = "".join(f'<trip id="{t}" type="bus" depart="{t}" {EAST}/>' for t in (0, 500, 600))
    late += f'<trip id="bad" type="bus" depart="900" arrivalLane="leftish" {EAST}/>'
    with pytest.raises(SumoError, match="arrivalLane"):
        SumoRuns(setting_of(write(tmp_path, NET, BUS + late, end=1000))).check()
