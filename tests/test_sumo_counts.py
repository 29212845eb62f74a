"""SUMO's own files of counts and speeds. The routes that it drove are the independent answer."""

import xml.etree.ElementTree as ET
from collections import Counter

import pytest
from pytest import approx

from simgrad._base.errors import InputError
from support.counts import crossroads, drawn, named, network_in, read, rows_of
from support.random_junctions import street, sumo_program, xml
from support.scenarios import needs_sumo

FLOWS = {"WJ0 J0J1 J1E": 700, "WJ0 J0N0": 90, "S0J0 J0J1": 200, "J0J1 J1S1": 120}
LOOPS = {"a0": ("WJ0_0", -2), "a1": ("WJ0_1", -2), "b0": ("WJ0_0", 20), "b1": ("WJ0_1", 22), "half": ("J1E_0", 50)}  # fmt: skip


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    street(folder)
    flows = (f'<flow id="{i}" end="800" vehsPerHour="{n}" departLane="best"><route edges="{edges}"/></flow>' for i, (edges, n) in enumerate(FLOWS.items()))  # fmt: skip
    xml(folder / "r.xml", "routes", flows)
    loops = (f'<inductionLoop id="{name}" lane="{lane}" pos="{pos}" period="600" file="loops.xml"/>' for name, (lane, pos) in LOOPS.items())  # fmt: skip
    xml(folder / "a.xml", "additional", [
        *loops,
        '<edgeData id="e" file="edges.xml" period="600" withInternal="true"/>',
        '<laneData id="l" file="lanes.xml" period="600" excludeEmpty="true"/>',
    ])  # fmt: skip
    options = "-n t.net.xml -r r.xml -a a.xml -e 1200 --vehroute-output v.xml --vehroute-output.exit-times"
    sumo_program("sumo", *options.split(), folder=folder)
    left = Counter()
    for route in ET.parse(folder / "v.xml").iter("route"):
        for edge, time in zip(route.get("edges").split(), route.get("exitTimes").split(), strict=True):  # fmt: skip
            begin = float(time) // 600 * 600
            left[edge, begin, begin + 600] += 1
    return folder, network_in(folder / "t.net.xml"), left


@needs_sumo
def test_edge_data_count_those_who_leave_a_road_or_end_on_it(run):
    folder, network, left = run
    found = read(folder, network, folder / "edges.xml")
    assert rows_of(network, found) == {
        (edge.id, t, t + 600): left[edge.id, t, t + 600] for edge in network.edges for t in (0, 600)
    }
    assert (found.contradictions, found.notes) == ([], ())


@needs_sumo
def test_what_exclude_empty_omits_is_unknown_for_a_road_and_nothing_for_a_lane(run):
    folder, network, left = run
    assert 1 in {len(edge) for edge in ET.parse(folder / "lanes.xml").iter("edge")}
    assert rows_of(network, read(folder, network, folder / "lanes.xml")) == left


@needs_sumo
def test_loops_side_by_side_are_summed_and_those_in_a_row_are_not(run):
    folder, network, left = run
    found = read(folder, network, [folder / "loops.xml", folder / "a.xml"])
    assert rows_of(network, found) == approx(
        {k: n for k, n in left.items() if k[0] == "WJ0"}, abs=2
    )
    assert '("J1E") and 1 more: counts that cover only some lanes' in found.notes[0]
    defined = read(folder, network, folder / "loops.xml", scenario_files=[folder / "a.xml"])
    assert defined.counts == found.counts
    with pytest.raises(InputError, match=r'loops.xml, line \d+: there is no detector "a0"'):
        read(folder, network, folder / "loops.xml")


@needs_sumo
def test_the_same_files_give_speeds(run):
    folder, network, left = run

    def speeds(name):
        found = read(
            folder, network, folder / "edges.xml", speeds=[folder / name, folder / "a.xml"]
        )
        return {
            (named(network, [own.edges]), own.begin, own.end): own.speed for own in found.speeds
        }

    by_edge = speeds("edges.xml")
    assert by_edge.keys() == left.keys()
    assert speeds("lanes.xml") == approx(by_edge, rel=0.03)
    written = ET.parse(folder / "loops.xml").find("interval[@id='half']").get("harmonicMeanSpeed")
    assert speeds("loops.xml")["J1E", 0, 600] == approx(float(written))


CROSS = crossroads()


@pytest.mark.parametrize(
    "turns",
    [
        '<edgeRelation from="NJ" to="JS" count="150"/><edgeRelation from="NJ" to="JE" count="50"/>',
        '<fromEdge id="NJ"><toEdge id="JS" probability="150"/><toEdge id="JE" probability="50"/></fromEdge>',
        '<fromEdge id="NJ"><toEdge id="JS" probability="75"/><toEdge id="JE" probability="25"/></fromEdge>',
        '<edgeRelation from="NJ" to="JS" probability=".75"/><edgeRelation from="NJ" to="JE" ratio=".25"/>',
    ],
)
def test_turn_files_hold_counts_or_shares_of_a_counted_road(tmp_path, turns):
    files = [
        f'<data><interval begin="0" end="0:15:00">{own}</interval></data>'
        for own in (turns, '<edge id="NJ" entered="190" departed="10"/>')
    ]
    found = rows_of(CROSS, read(tmp_path, CROSS, files))
    assert found == {("NJ", 0, 900): 200, ("NJ JS", 0, 900): 150, ("NJ JE", 0, 900): 50}


def test_shares_alone_are_no_counts(tmp_path):
    text = '<data><interval begin="0" end="9"><edgeRelation from="NJ" to="JS" probability="1"/></interval></data>'
    with pytest.raises(InputError, match=r"no count that can be used.\n.*whose road has no count"):
        read(tmp_path, CROSS, text)


def test_dfrouter_tables_are_in_minutes_and_kilometres_an_hour(tmp_path):
    network = crossroads(lanes=2)
    loops = "".join(f'<detectorDefinition id="d{i}" lane="NJ_{i}" pos="9"/>' for i in (0, 1))
    table = "Detector;Time;qPKW;qLKW;vPKW;vLKW\nd0;0;9;1;36;30\nd1;0;5;0;36;0\nd0;60;20;2;18;9\nd1;60;0;0;0;0"
    found = read(tmp_path, network, [table, f"<detectors>{loops}</detectors>"], speeds=table)
    assert rows_of(network, found) == {("NJ", 0, 3600): 15, ("NJ", 3600, 7200): 22}
    assert [speed.speed for speed in found.speeds] == approx([10, 5])
    assert found.notes == ()


def test_a_loop_at_the_stop_line_of_a_turning_lane_counts_that_turn(tmp_path):
    network = drawn({"A": (0, 0), "J": (200, 0), "L": (200, 99), "T": (300, 0)}, "A>J J>L J>T", lanes=2)  # fmt: skip
    network.turns[0, 1].pop(0)
    network.turns[0, 2].pop(1)
    for position, expected in [(-5, {("AJ JL", 0, 3600): 7}), (100, {})]:
        loop = f'<additional><e1Detector id="d" lane="AJ_1" pos="{position}"/></additional>'
        found = read(tmp_path, network, ["id,count\nd,7\nJT,1", loop])
        assert rows_of(network, found) == expected | {("JT", 0, 3600): 1}
