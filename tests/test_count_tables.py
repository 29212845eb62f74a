"""Tables of counts, speeds and trips, in the forms that people have them."""

import datetime
import gzip
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from simgrad._base.errors import InputError
from simgrad.traffic._network.classes import BITS
from support.counts import crossroads, drawn, named, network_in, read, rows_of, workbook
from support.paths import ROOT
from support.scenarios import grid_network

CROSS = crossroads()
SEVEN = 25_200
TWO_QUARTERS = {("NJ", SEVEN, SEVEN + 900): 40, ("NJ", SEVEN + 900, SEVEN + 1800): 50}


def counted(folder, counts, network=CROSS, **options):
    return rows_of(network, read(folder, network, counts, **options))


@pytest.mark.parametrize(
    "text",
    [
        "edge,begin,end,count\nNJ,25200,26100,40\nNJ,26100,27000,50",
        "Link ID;Start Time;End Time;Volume\nNJ;7:00;7:15;40\nNJ;7:15;7:30;50",
        "road,time,vehicles\nNJ,7:00 AM,40\nNJ,7:15 a.m.,50",
        "road,time,vehicles\nNJ,0700,40\nNJ,0715,50",
        'road,time,vehicles\nNJ,="0700",40\nNJ,="0715",50',
        "EDGEID,STARTTIME,VOL\nNJ,7:00,40\nNJ,7:15,50",
        "road,time,vehicles\nNJ,700,40\nNJ,715,50",
        "road;time;vehicles\nNJ;7.00;40\nNJ;7.15;50",
        "edge,begin (min),count\nNJ,420,40\nNJ,435,50",
        "edge,hour,minute,count\nNJ,7,0,40\nNJ,7,15,50",
        "edge,timestamp,count\nNJ,2024-03-05T07:00:00+01:00,40\nNJ,2024-03-05T07:15:00+01:00,50",
        "edge,date,count\nNJ,3/5/2024 7:00,40\nNJ,3/5/2024 7:15,50",
        "edge,date,time,count\nNJ,05.03.2024,07:00:00,40\nNJ,05.03.2024,07:15:00,50",
        "edge,time,count\nNJ,45356.2916667,40\nNJ,45356.3020833,50",
        "edge,interval,count\nNJ,7:00-7:15,40\nNJ,7:15 - 7:30 AM,50",
        "edge,from,to,count\nNJ,07:00,07:14,40\nNJ,07:15,07:29,50",
        "edge,period ending,count\nNJ,7:15,40\nNJ,7:30,50",
        "edge,start,duration,count\nNJ,7:00,15,40\nNJ,7:15,15,50",
        "edge,time,Flow (veh/h)\nNJ,7:00,160\nNJ,7:15,200",
        "edge,time,count\n,hh:mm,veh/h\nNJ,7:00,160\nNJ,7:15,200",
        "edge,time,count (veh/15 min),count (veh/h)\nNJ,7:00,40,160\nNJ,7:15,50,200",
        "edge,time,cars,trucks,bikes,% trucks\nNJ,7:00,30,10,7,25\nNJ,7:15,50,0,7,0",
        "edge,time,cars,trucks,peds,total\nNJ,7:00,30,10,7,47\nNJ,7:15,50,0,7,57",
        "edge,time,count,trucks\nNJ,7:00,40,10\nNJ,7:15,50,0",
        "edge,time,class,count\nNJ,7:00,car,30\nNJ,7:00,HGV,10\nNJ,7:00,bicycle,9\nNJ,7:15,car,45\nNJ,7:15,all,50",
        "edge,7:00,7:15,Total\nNJ,40,50,90\nTotal,40,50,90",
        "edge,street,25200-26100,26100-27000\nNJ,Main St,40,50",
        "edge,count_0700,count_0715\nNJ,40,50",
        "edge,7:00,7:15\n,veh/h,veh/h\nNJ,160,200",
        "time,NJ,SJ\n7:00,40,\n7:15,50,",
        "Counts of 5 March\n\nid,site,time,count\n1,NJ,7:00,40\n2,NJ,7:15,50\n3,NJ,Total,90\nSource: the city",
        "interval_begin;interval_end;interval_id;edge_id;edge_entered\n25200.00;26100.00;x;NJ;40\n26100.00;27000.00;x;NJ;50",
        "from_node,to_node,time,count\nN,J,7:00,40\nN,J,7:15,50",
        "edge,time,count\nNJ,7:00,40\nNJ,7:15,50\nNJ,7:30,-1\nNJ,7:45,n/a\nSJ,7:00,",
        "edge,begin,end,count\nNJ,7:00,7:15,40\nNJ,7:15,7:30,50\nNJ,7:00,7:30,90\nNJ,7:00,7:15,40",
    ],
)  # fmt: skip
def test_each_form_gives_the_same_two_counts(tmp_path, text):
    assert counted(tmp_path, text) == TWO_QUARTERS


def test_a_gzipped_file_and_a_workbook_with_times_are_read(tmp_path):
    zipped = tmp_path / "c.csv.gz"
    zipped.write_bytes(gzip.compress(b"edge,time,count\nNJ,7:00,40\nNJ,7:15,50"))
    assert counted(tmp_path, zipped) == TWO_QUARTERS
    head, seven, later = ["edge", "time", "count"], datetime.time(7), datetime.time(7, 15)
    book = workbook(
        tmp_path / "c.xlsx",
        About=[["Counted by hand"]],
        Cars=[head, ["NJ", seven, 30], ["NJ", later, 45]],
        Trucks=[head, ["NJ", seven, 10], ["NJ", later, 5]],
        Bicycles=[head, ["NJ", seven, 99], ["NJ", later, 99]],
    )
    assert counted(tmp_path, book) == TWO_QUARTERS


def test_turns_and_roads_share_a_file_and_a_stated_zero_is_a_count(tmp_path):
    text = "from,to,begin,end,count\nNJ,JS,0,900,30\nNJ,JE,0,900,0\nNJ,JW,0,900,\nSJ,,0,900,12"
    assert counted(tmp_path, text) == {("NJ JS", 0, 900): 30, ("NJ JE", 0, 900): 0, ("SJ", 0, 900): 12}  # fmt: skip


def test_ids_stay_text(tmp_path):
    network = crossroads(ids={"NJ": "-23283579#1", "SJ": "007", "EJ": "7", "WJ": "1e3", "JN": "12"})
    text = "edge,count\n'-23283579#1,1\n007,2\n7,3\n1e3,4\n12.0,5"
    found = {name: n for (name, _, _), n in counted(tmp_path, text, network).items()}
    assert found == {"-23283579#1": 1, "007": 2, "7": 3, "1e3": 4, "12": 5}


def test_rows_without_times_span_the_scenario_or_else_an_hour(tmp_path):
    assert counted(tmp_path, "edge,count\nNJ,90", begin=600, end=2400) == {("NJ", 600, 2400): 90}
    assert counted(tmp_path, "edge,vph\nNJ,90", begin=600, end=2400) == {("NJ", 600, 2400): 45}
    alone = read(tmp_path, CROSS, "link_id,interval_nVehContrib\nNJ,90.0")
    assert rows_of(CROSS, alone) == {("NJ", 0, 3600): 90}
    assert "from 0 to 3600 s" in alone.notes[0]


def test_an_absent_row_does_not_lengthen_the_one_before(tmp_path):
    text = "edge,time,count\nNJ,7:00,1\nNJ,7:15,2\nSJ,7:00,3\nSJ,7:30,4\nEJ,7:00,5\nEJ,8:00,6\nEJ,9:00,7"
    lengths = {(name, end - begin) for name, begin, end in counted(tmp_path, text)}
    assert lengths == {("NJ", 900), ("SJ", 900), ("EJ", 3600)}


def test_seconds_that_look_like_times_of_day_stay_seconds(tmp_path):
    for step in (100, 300, 900):
        text = "edge,begin,count\n" + "".join(f"NJ,{step * i},5\n" for i in range(3))
        assert list(counted(tmp_path, text)) == [("NJ", step * i, step * (i + 1)) for i in range(3)]


def test_counts_run_past_midnight(tmp_path):
    text = "edge,begin,end,count\nNJ,23:45,0:00,4\nNJ,0:00,0:15,5"
    found = counted(tmp_path, text, begin=85_500, end=87_300)
    assert found == {("NJ", 85_500, 86_400): 4, ("NJ", 86_400, 87_300): 5}


def test_days_are_averaged_without_those_on_which_the_detector_failed(tmp_path):
    days = {
        "2024-03-05": (30, 60),
        "2024-03-06": (50, 0),
        "2024-03-07": (40, 40),
        "2024-03-08": (400, 50),
    }
    text = "".join(f"NJ,{day} 7:00,{a}\nNJ,{day} 7:15,{b}\n" for day, (a, b) in days.items())
    found = read(tmp_path, CROSS, "edge,time,count\n" + text)
    assert rows_of(CROSS, found) == TWO_QUARTERS
    assert "line 8 and 1 more: a day's count was left out" in found.notes[0]
    assert "4 days were averaged" in found.notes[1]


def test_rows_are_cut_to_the_scenario(tmp_path):
    text = "edge,begin,count\n" + "".join(f"NJ,{900 * i},90\n" for i in range(6))
    found = read(tmp_path, CROSS, text, begin=1200, end=2800)
    assert rows_of(CROSS, found) == {("NJ", 1200, 1800): 60, ("NJ", 1800, 2700): 90}
    assert [note for note in found.notes if "left out" in note] == [
        f"{tmp_path}/counts.csv, line 2 and 3 more: counts outside the scenario's time were left out."
    ]
    with pytest.raises(InputError, match=r"0 to 5400 s \(0:00 to 1:30\).*25200 to 28800 s"):
        read(tmp_path, CROSS, text, begin=SEVEN, end=SEVEN + 3600)


def test_an_empty_cell_of_the_main_class_makes_the_row_unknown(tmp_path):
    text = "edge,time,cars,buses\nNJ,7:00,38,2\nNJ,7:15,50,\nNJ,7:30,,2"
    assert counted(tmp_path, text) == TWO_QUARTERS


@pytest.mark.parametrize("lanes", ["lane\nNJ_0|NJ_1|SJ_0", "edge,lane\nNJ,1|NJ,2|SJ,1"])
def test_lanes_are_summed_and_some_lanes_are_not_the_road(tmp_path, lanes):
    head, cells = lanes.split("\n")
    text = f"{head},count\n" + "".join(f"{cell},20\n" for cell in cells.split("|"))
    network = crossroads(lanes=2)
    found = read(tmp_path, network, text, end=900)
    assert rows_of(network, found) == {("NJ", 0, 900): 40}
    assert found.notes == (f'{tmp_path}/counts.csv, line 4 ("SJ"): counts that cover only some lanes of a road were left out.',)  # fmt: skip
    network.edge_by_id["SJ"].lanes[1].classes = BITS["bicycle"]
    assert counted(tmp_path, text, network, end=900)["SJ", 0, 900] == 20


def test_as_many_detectors_as_a_road_has_lanes_are_summed(tmp_path):
    text = "edge,detector,count\nNJ,a,20\nNJ,b,21\nSJ,c,30"
    assert counted(tmp_path, text, crossroads(lanes=2), end=9e2) == {("NJ", 0, 900): 41, ("SJ", 0, 900): 30}  # fmt: skip


def test_a_pair_of_roads_that_do_not_meet_is_the_short_ways_between_them(tmp_path):
    nodes = {"A": (-99, 0), "B": (0, 0), "U": (20, 9), "D": (20, -9), "F": (20, 150), "C": (40, 0), "Z": (99, 0)}  # fmt: skip
    network = drawn(nodes, "A>B B>U B>D B>F U>C D>C F>C C>Z")
    found = counted(tmp_path, "from,to,count\nAB,CZ,7\nCZ,AB,0", network)
    assert found == {("AB BU UC CZ | AB BD DC CZ", 0, 3600): 7}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("edge,count\nNJ,1\nnj,2", r'counts.csv, line 3: there is no road "nj".\nDid you mean "NJ"'),
        ("from,to,count\nNJ,JX,1", r'line 2: there is no road "JX"'),
        ("from,to,count\nNJ,SJ,1", r'line 2: no way .* "NJ" leads to "JE", "JS", "JW"'),
        ("edge,count\nMain St,1", "That is a street's name. Give one of its edges: NJ, JN"),
        ("edge,count\n#NAME?,1", "took the id for a formula"),
        ("edge,count\nNJ,1\n,2", "line 3: the row names no road"),
        ("detector,count\nd1,1", 'no detector "d1".\nGive the file that defines'),
        ("time,NJ,XJ\n7:00,1,2", 'no road "XJ"'),
        ("edge,count\nNJ,many", 'line 2: "many" in column "count" is not a number'),
        ("edge,cars,vans\nNJ,about 5,1\nSJ,5,1", 'line 2: "about 5" in column "cars" is not a number'),
        ("edge,count\nNJ,-5", "line 2: -5 .* is negative"),
        ("edge;count\nNJ;1.234\nSJ;12", "over a thousand\\?\nWrite the column with no mark"),
        ("edge,begin,end,count\nNJ,900,900,1", "line 2: the interval does not end after"),
        ("edge,begin,count\nNJ,soon,1", 'line 2: "soon" is not a time'),
        ("edge,begin,count\nNJ,7,1\nNJ,8,1", "seconds, minutes or hours"),
        ("edge,begin,count\nNJ,1709622000,1", "not a time on the scenario's clock"),
        ("edge,AM volume,PM volume\nNJ,1,2", '"AM volume" and "PM volume" could both be'),
        ("edge,AADT\nNJ,9000", "no table of counts. Line 1 has edge, AADT"),
        ("edge,begin,end,count\nNJ,0,60,900", r"more than 1 lane can carry.*\n.*veh/h"),
        ("edge,count\nNJ,", "there are no counts of motor vehicles in it"),
        ("", "the file is empty"),
    ],
)  # fmt: skip
def test_bad_counts_get_an_error_that_says_where_and_what_to_do(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, crossroads(names={"NJ": "Main St"}), text)


@given(
    st.integers(1, 85),
    st.sampled_from([5, 15, 30]),
    st.sampled_from(["%H:%M", "%H%M", "%I:%M %p", "%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M"]),
    st.permutations(range(4)),
)
def test_any_start_in_any_spelling_and_order_gives_its_seconds(
    tmp_path_factory, quarter, minutes, form, order
):
    starts = [quarter * 900 + i * minutes * 60 for i in range(4)]
    moments = [datetime.datetime(2024, 3, 5) + datetime.timedelta(seconds=s) for s in starts]
    text = "edge,time,count\n" + "".join(f"NJ,{moments[i]:{form}},{i}\n" for i in order)
    found = counted(tmp_path_factory.getbasetemp(), text)
    assert found == {("NJ", s, s + minutes * 60): i for i, s in enumerate(starts)}


@pytest.mark.parametrize(
    ("text", "edges", "speed"),
    [
        ("edge,begin,end,speed\nNJ,0,900,10\nSJ,0,900,0\nEJ,0,900,", "NJ", 10),
        ("edge,Avg Speed (km/h),speed limit\nNJ,36,50", "NJ", 10),
        ("edge,speed_mph\nNJ,25", "NJ", 11.176),
        ("edge,speed\nNJ,36 km/h", "NJ", 10),
        ("edge,speed,unit\nNJ,36,kph", "NJ", 10),
        ("Speeds in km/h\nedge,0:00-0:15\nNJ,36", "NJ", 10),
        ("edge,lane,count,speed\nNJ,1,30,15\nNJ,2,10,5", "NJ", 10),
        ("edge,travel time\nNJ,40", "NJ", 5),
        ("from,to,travel time (min)\nNJ,JE,2", "NJ JE", 400 / 120),
        ("from,to,duration\nNJ,JE,1:20", "NJ JE", 5),
    ],
)
def test_speeds_and_travel_times_become_metres_a_second(tmp_path, text, edges, speed):
    (found,) = read(tmp_path, CROSS, "edge,begin,end,count\nNJ,0,900,1", speeds=text).speeds
    assert (named(CROSS, [found.edges]), *found[1:4]) == (edges, 0, 900, approx(speed))


def test_a_travel_time_follows_the_roads_between(tmp_path):
    network = drawn({name: (300 * i, 0) for i, name in enumerate("ABCDE")}, "A>B B>C C>D D>E")
    (found,) = read(tmp_path, network, "edge,count\nAB,1", speeds="from,to,tt\nAB,DE,150").speeds
    assert (found.edges, found.speed) == ((0, 1, 2, 3), 8)
    with pytest.raises(InputError, match='line 2: no way leads from "DE" to "AB"'):
        read(tmp_path, network, "edge,count\nAB,1", speeds="from,to,tt\nDE,AB,150")


def test_speeds_in_an_unnamed_unit_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'line 3: that is 28 m/s(.|\n)*"speed \(mph\)"'):
        read(tmp_path, CROSS, "edge,count\nNJ,1", speeds="edge,speed\nNJ,12\nSJ,28\nEJ,15")


ZONES = """<additional><taz id="1"><tazSource id="NJ" weight="3"/><tazSource id="EJ" weight="1"/>
<tazSink id="JN" weight="1"/></taz><taz id="2" edges="SJ JS"/><taz id="far" edges="gone"/></additional>"""


@pytest.mark.parametrize(
    "text",
    [
        '<data><interval id="car" begin="7:0:0" end="27000"><tazRelation from="1" to="2" count="25"/><tazRelation from="2" to="1" count="8"/><tazRelation from="far" to="1" count="5"/></interval>'
        '<interval id="truck" begin="25200" end="27000"><tazRelation from="1" to="2" count="5"/></interval></data>',
        "origin,destination,begin,end,trips\n1,2,7:00,7:30,30\n2,1,7:00,7:30,8",
        "from;to;purpose;veh/h\n1;2;work;40\n1;2;shops;20\n2;1;work;16",
        "Trips in the peak\nfrom\\to,1,2,Total\n1,,30,30\n2,8,-,8\nTotal,8,30,38",
        ",1,2,far\n1,,30,4\n2,8,,4\nfar,4,4,4",
        "Trips per hour\n1,2,zone,remark\n,60,1,checked\n16,,2,checked",
        "to/from,1,2\n1,,8\n2,30,",
        "$OR;D2\n* From-Time To-Time\n7.00 7.30\n* Factor\n2.00\n 1 2 15.00\n 2 1 4.00\n$NAMES\n1 \"North\"",
        "$VMR\n* type\n4\n7.00 7.30\n1.00\n* zones\n2\n 1\n 2\n* 1\n 0 30\n* 2\n 8 0",
    ],
)  # fmt: skip
def test_each_form_of_a_matrix_gives_the_same_trips(tmp_path, text):
    found = read(tmp_path, CROSS, "edge,count\nNJ,1", od=text, zones=ZONES, begin=SEVEN, end=27_000)
    trips = {cell[:4]: cell.vehicles for cell in found.matrix if cell.vehicles}
    assert trips == {("1", "2", SEVEN, 27_000): 30, ("2", "1", SEVEN, 27_000): 8}
    assert found.zones == {"1": ({0: 3, 2: 1}, {1: 1}), "2": ({4: 1, 5: 1}, {4: 1, 5: 1})}


def test_a_zone_may_be_an_edge_or_a_junction_and_zeros_only_list_pairs(tmp_path):
    od = "from,to,begin,end,count\nNJ,S,0,3600,0"
    found = read(tmp_path, CROSS, "edge,time,count\nNJ,7:00,40\nNJ,7:15,50", od=od)
    assert [cell[:5] for cell in found.matrix] == [("NJ", "S", SEVEN, 27_000, 0)]
    assert (found.zones["NJ"].sources, found.zones["S"].sinks) == ({0: 1}, {5: 1})


@pytest.mark.parametrize(
    ("od", "zones", "message"),
    [
        ("from,to,trips\n1,2,3\n1,02,3", ZONES, 'od.txt, line 3: there is no zone.*"02".\nDid you mean "2"'),
        ("$O\n7.00 8.00\n1\n1 2\n2 1 5", ZONES, "line 4: expected an origin, a destination and"),
        ("$V\n0.00 1.00\n1\n2\n1 2\n5 5 5", ZONES, 'line 6: expected the trips from "2" to "2"'),
        ("from,to,trips\nfar,1,3", ZONES, "no trips between zones that are on the network"),
        (None, '<additional>\n<taz id="1" shape="0,0 1,1"/></additional>', "line 2: taz \"1\" has no edge"),
    ],
)  # fmt: skip
def test_a_bad_matrix_gets_an_error(tmp_path, od, zones, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CROSS, "edge,count\nNJ,1", od=od, zones=zones)


def test_the_files_in_the_manual_are_read(tmp_path):
    (tmp_path / "grid.net.xml").write_text(grid_network())
    network = network_in(tmp_path / "grid.net.xml")
    page = (ROOT / "docs/counts.md").read_text(encoding="utf-8")
    (zones,) = re.findall(r"```xml\n(.*?)```", page, re.DOTALL)
    tables, sizes = re.findall(r"```csv\n(.*?)```", page, re.DOTALL), []
    for name, text in zip(["counts"] * 3 + ["speeds"] * 2 + ["od"], tables, strict=True):
        given = {"counts": "edge,begin,end,count\nA1B1,7:00,8:00,400", name: text}
        found = read(tmp_path, network, zones=zones, **given)
        assert not found.contradictions
        sizes.append(len(found.matrix or found.speeds or found.counts))
    assert sizes == [3, 4, 12, 2, 1, 2]
