"""Turning-count sheets, and how their movements find their roads."""

import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simgrad._base.errors import InputError
from support.counts import crossroads, drawn, named, read, rows_of, star, workbook

STREETS = {"NJ": "North Main Street", "SJ": "South Main Street", "EJ": "1st Avenue", "WJ": "1st Avenue"}  # fmt: skip
CROSS = crossroads(names=STREETS, signals={"J": "tl7"})
# The nodes that each movement comes from and goes to.
ENDS = {
    "NBL": "SW", "NBT": "SN", "NBR": "SE", "SBL": "NE", "SBT": "NS", "SBR": "NW",
    "EBL": "WN", "EBT": "WE", "EBR": "WS", "WBL": "ES", "WBT": "EW", "WBR": "EN",
}  # fmt: skip
ALL = f"junction,{','.join(ENDS)}\nJ,{','.join(map(str, range(11, 23)))}"
FIRST = {"SJ JW": 1, "SJ JN": 20, "SJ JE": 3, "WJ JN": 4, "WJ JE": 50, "WJ JS": 6}
EXPECTED = {
    (turn, 25_200 + 900 * i, 26_100 + 900 * i): n + i for turn, n in FIRST.items() for i in (0, 1)
}
HEAD, ROWS = "NBL,NBT,NBR,EBL,EBT,EBR", "7:00,1,20,3,4,50,6\n7:15,2,21,4,5,51,7\n"


def by_site(folder, network, text):
    return {named(network, c.site.paths): c.vehicles for c in read(folder, network, text).counts}


@pytest.mark.parametrize(
    "text",
    [
        f"Junction: J\ntime,{HEAD}\n{ROWS}Total,3,41,7,9,101,13\nPHF,0.75,0.98,0.88,0.9,0.99,0.93",
        f"Intersection:,Main St & First Ave\nDate:,3/5/2024\nTime,{HEAD}\n{ROWS}",
        f"Turning counts at tl7\n,{HEAD}\n{ROWS}",
        f"N/S Street:,Main\nE/W Street:,1st\nStart,{HEAD}\n{ROWS}",
        f"time,{HEAD}\n{ROWS}",
        f'Turning Movement Count\n15 Minute Counts\nDATE,TIME,INTID,{HEAD},SBL\n10/11/2025,="0700",J,1,20,3,4,50,6,*,\n10/11/2025,="0715",J,2,21,4,5,51,7,*,',
        "signal,from,to,NB Left,NB Thru,NB Right,NB Peds,EB_LT,EB_TH,EB_RT,Total\ntl7,7:00,7:15,1,20,3,9,4,50,6,84\n,7:15,7:30,2,21,4,9,5,51,7,90\n,7:00,7:30,3,41,7,18,9,101,13,174",
        ",Main St,,,,,1st Ave\n,Northbound,,,,,Eastbound,,,,\nStart Time,Left,Thru,Right,Peds,App. Total,Left,Thru,Right,U-Turn,Int. Total\n07:00 AM,1,20,3,9,33,4,50,6,0,93\n07:15 AM,2,21,4,9,36,5,51,7,0,99\nGrand Total,3,41,7,18,69,9,101,13,0,192\nCars,3,41,7,0,51,9,101,13,0,174",
        "Junction J\nTime,,From the south,,,From the west,\n,R,T,L,R,T,L\n7:00-7:15,3,20,1,6,50,4\n7:15-7:30,4,21,2,7,51,5",
        f"Junction J\nLeg,South,,,West,,\nTime,Left,Ahead,Right,Left,Ahead,Right\n{ROWS}",
        f"Junction J\ntime,{HEAD}\n{ROWS}Peak hour\ntime,{HEAD}\n7:00,3,41,7,9,101,13",
        f"Junction J\nCars\ntime,{HEAD}\n7:00,1,18,3,4,45,6\n7:15,2,21,4,5,51,7\nHeavy vehicles\ntime,{HEAD}\n7:00,0,2,0,0,5,0\n7:15,0,0,0,0,0,0\nBicycles\n{ROWS}",
        "junction,time,NBL,NBT,NBR,NB RTOR,eb_cars_l,eb_truck_l,eb_bike_l,EBT,EBR\nJ,7:00,1,20,2,1,3,1,9,50,6\nJ,7:15,2,21,4,0,5,0,9,51,7",
        "junction,time,approach,movement,count\n" + "".join(
            f"J,{time},{side},{turn},{n + i}\n" for i, time in enumerate(["7:00", "7:15"])
            for side, turn, n in [("NB", "L", 1), ("South", "Through", 20), ("Northbound", "R", 3), ("", "EBL", 4), ("W", "T", 50), ("EB", "Right", 6), ("EB", "Peds", 9)]
        ),
        "Main St & 1st Ave\napproach,time,Left,Thru,Right,Total\nNB,7:00,1,20,3,24\nEB,7:00,4,50,6,60\nNB,7:15,2,21,4,27\nEB,7:15,5,51,7,63",
        "edge,time,left,straight,right\nSJ,7:00,1,20,3\nWJ,7:00,4,50,6\nSJ,7:15,2,21,4\nWJ,7:15,5,51,7",
        f"Junction J\ntime,{HEAD}\n{ROWS}Peak hour,3,41,7,9,101,13\nAM peak (7:00-7:30),3,41,7,9,101,13",
        f"Junction J\nperiod,time,{HEAD}\nAM,7:00,1,20,3,4,50,6\nAM,7:15,2,21,4,5,51,7\nPeak,7:00,3,41,7,9,101,13",
        f"Location:,Main St & 1st Ave,,Project ID:,17\n,NORTHBOUND,,,EASTBOUND\nLanes,1,2,0,1,1,0\nAM,NL,NT,NR,EL,ET,ER,TOTAL\n{ROWS}TOTAL VOLUMES :,3,41,7,9,101,13\nAPPROACH %'s :,6%,80%,14%,7%,82%,11%",
        f"LOCATION: Main St -- 1st Ave\nPeak-Hour: 7:00 AM -- 8:00 AM\n15-Min Count Period Beginning At,Main St (Northbound),,,1st Ave (Eastbound),,,Total\n,Left,Thru,Right,Left,Thru,Right,\n{ROWS}Peak 15-Min Flowrates,Northbound,,,Eastbound\n,Left,Thru,Right,Left,Thru,Right\nAll Vehicles,8,84,16,20,204,28\nHeavy Trucks,0,4,0,0,4,0",
        "location,time_start,time_end,s_appr_cars_l,s_appr_cars_t,s_appr_cars_r,w_appr_cars_l,w_appr_cars_t,w_appr_cars_r,s_appr_peds\nMain St at 1st Ave (PX 9),2024-03-05T07:00:00,2024-03-05T07:15:00,1,20,3,4,50,6,9\nMain St at 1st Ave (PX 9),2024-03-05T07:15:00,2024-03-05T07:30:00,2,21,4,5,51,7,9",
        "junction,movement,7:00,7:15\nJ,NBL,1,2\nJ,NBT,20,21\nJ,NBR,3,4\nJ,EBL,4,5\nJ,EBT,50,51\nJ,EBR,6,7",
    ],
)  # fmt: skip
def test_each_form_of_sheet_gives_the_same_turns(tmp_path, text):
    found = read(tmp_path, CROSS, text)
    assert rows_of(CROSS, found) == EXPECTED
    assert any("no junction is named" in note for note in found.notes) == text.startswith("time,")


def test_a_row_of_classes_may_stand_below_the_turns(tmp_path):
    text = "J\n,Northbound\nTime,Left,,,Thru\n,Cars,HGV,Cycles,Cars,HGV,Cycles\n7:00,5,1,9,20,2,9"
    assert by_site(tmp_path, CROSS, text) == {"SJ JW": 6, "SJ JN": 22}


def test_a_sheet_with_only_the_peak_hour_spans_the_scenario(tmp_path):
    found = read(tmp_path, CROSS, "J\nTime,NBL,NBT\nPeak hour,5,6\nPHF,0.9,0.9", begin=60, end=3660)
    assert rows_of(CROSS, found) == {("SJ JW", 60, 3660): 5, ("SJ JN", 60, 3660): 6}


def test_whole_approaches_may_be_counted(tmp_path):
    assert by_site(tmp_path, CROSS, "junction,NB,Westbound\nJ,5,6") == {"SJ": 5, "EJ": 6}


def two_junctions(**options):
    nodes = {"W": (-200, 0), "A": (0, 0), "B": (300, 0), "E": (500, 0), "P": (0, 200), "Q": (300, 200)}  # fmt: skip
    names = dict.fromkeys(["WA", "AB", "BE"], "Hauptstraße") | {"AP": "Oak Rd", "BQ": "Elm Rd"}
    return drawn(nodes, "W-A A-B B-E A-P B-Q", names=names, **options)


def test_a_file_or_a_workbook_may_hold_several_junctions(tmp_path):
    network, expected = two_junctions(), {"WA AP": 1, "WA AB": 2, "AB BQ": 3, "AB BE": 4}
    text = "Oak Road / Hauptstr.\ntime,EBL,EBT\n7:00,1,2\n\nHauptstrasse at Elm\n7:00,3,4"
    assert by_site(tmp_path, network, text) == expected
    head, seven = ["Time", "EBL", "EBT"], datetime.time(7)
    book = workbook(tmp_path / "c.xlsx", A=[head, [seven, 1, 2]], Second=[["Node", "B"], head, [seven, 3, 4]])  # fmt: skip
    assert by_site(tmp_path, network, book) == expected


@given(st.integers(-15, 15), st.lists(st.integers(-15, 15), min_size=4, max_size=4))
def test_a_skewed_junction_matches_as_a_square_one_does(tmp_path_factory, rotation, skews):
    network = star({name: 90 * i + rotation + skews[i] for i, name in enumerate("NESW")})
    expected = {f"{a}J J{b}": n for n, (a, b) in enumerate(ENDS.values(), 11)}
    assert by_site(tmp_path_factory.getbasetemp(), network, ALL) == expected


def test_a_side_road_at_a_sharp_angle_is_told_from_the_main_road(tmp_path):
    network = star({"N": 55, "E": 90, "S": 235, "W": 270})
    expected = {f"{a}J J{b}": n for n, (a, b) in enumerate(ENDS.values(), 11)}
    assert by_site(tmp_path, network, ALL) == expected
    assert 'check that NB is "SJ" (bearing 55°)' in read(tmp_path, network, ALL).notes[0]


def test_an_exit_that_soon_bends_is_matched_by_its_start(tmp_path):
    network = crossroads()
    network.edge_by_id["JW"].lanes[0].shape = [(0, 0), (-6, 0), (-8, 200)]
    assert by_site(tmp_path, network, "junction,NBL,NBT\nJ,5,6") == {"SJ JW": 5, "SJ JN": 6}


def test_two_exits_at_a_narrow_angle_are_one_road_unless_both_are_counted(tmp_path):
    network = star({"N": 0, "X": 18, "S": 180})
    assert by_site(tmp_path, network, "junction,NBT\nJ,5") == {"SJ JN | SJ JX": 5}
    network = star({"N": 5, "X": 23, "S": 180})
    assert by_site(tmp_path, network, "junction,NBT,NBR\nJ,5,6") == {"SJ JN": 5, "SJ JX": 6}


def test_a_t_junction_ignores_the_zeros_of_its_missing_arm(tmp_path):
    network = star({"E": 80, "S": 190, "W": 275})
    text = f"junction,{','.join(ENDS)}\nJ,5,0,6,0,0,0,0,70,0,9,80,0"
    expected = {"SJ JW": 5, "SJ JE": 6, "WJ JE": 70, "WJ JS": 0, "EJ JS": 9, "EJ JW": 80}
    assert by_site(tmp_path, network, text) == expected


def test_five_arms_take_diagonal_names_and_sharp_turns(tmp_path):
    network = star({"N": 0, "E": 90, "S": 180, "X": 225, "W": 270})
    text = "junction,NBL2,NBL,NBT,NET,NER\nJ,1,2,3,,4"
    with pytest.raises(InputError, match=r'NER could be "JE" \(bearing 90°\) or "JS"'):
        read(tmp_path, network, text)
    text = "junction,NBL2,NBL,NBT,NER,NER2\nJ,1,2,3,4,5"
    assert by_site(tmp_path, network, text) == {"SJ JX": 1, "SJ JW": 2, "SJ JN": 3, "XJ JE": 4, "XJ JS": 5}  # fmt: skip


@pytest.mark.parametrize(("name", "signals"), [("tl", {"U": "tl", "D": "tl"}), ("U", {})])
def test_the_nodes_of_a_divided_road_are_one_junction(tmp_path, name, signals):
    nodes = {"N": (0, 200), "S": (0, -200), "U": (0, 10), "D": (0, -10)}
    nodes |= {"a": (200, 10), "b": (-200, 10), "c": (-200, -10), "d": (200, -10)}
    network = drawn(nodes, "N-U U-D D-S a>U U>b c>D D>d", signals=signals)
    text = f"junction,NBL,NBT,NBR,EBL,EBU,WBT\n{name},11,12,13,14,15,16"
    assert by_site(tmp_path, network, text) == {
        "SD DU Ub": 11, "SD DU UN": 12, "SD Dd": 13, "cD DU UN": 14, "cD DU Ub": 15, "aU Ub": 16,
    }  # fmt: skip


def test_two_streets_may_reach_different_nodes_of_a_signal(tmp_path):
    nodes = {"S": (0, -200), "D": (0, 0), "U": (0, 20), "W": (-200, 20), "E": (200, 0)}
    names = {"SD": "Elm St", "UW": "Oak St"}
    network = drawn(nodes, "S-D D-U U-W D-E", names=names, signals={"D": "tl", "U": "tl"})
    text = "junction,NBL,NBR\nElm & Oak,5,6"
    assert by_site(tmp_path, network, text) == {"SD DU UW": 5, "SD DE": 6}


def test_a_roundabout_is_one_junction(tmp_path):
    nodes = {"n": (0, 40), "w": (-40, 0), "s": (0, -40), "e": (40, 0)}
    nodes |= {name.upper(): (5 * x, 5 * y) for name, (x, y) in nodes.items()}
    network = drawn(nodes, "s>e e>n n>w w>s N-n E-e S-s W-w")
    for edge in network.edges[:4]:
        edge.in_roundabout = True
    assert by_site(tmp_path, network, "junction,NBL,NBT,NBR,NBU\nn,1,2,3,4") == {
        "Ss se en nw wW": 1, "Ss se en nN": 2, "Ss se eE": 3, "Ss se en nw ws sS": 4,
    }  # fmt: skip


def test_a_few_banned_turns_get_a_note_and_many_an_error(tmp_path):
    network = crossroads(banned=["SJW"])
    found = read(tmp_path, network, "junction,NBL,NBT,NBU\nJ,2,300,9", end=3600)
    assert rows_of(network, found) == {("SJ JN", 0, 3600): 300}
    assert "has no NBL (2 vehicles), NBU (9 vehicles), so that was left out" in found.notes[0]
    with pytest.raises(InputError, match=r'line 2: the junction "J" has no NBL \(80 vehicles\)'):
        read(tmp_path, network, "junction,NBL,NBT\nJ,80,300")


@pytest.mark.parametrize(
    ("network", "text", "message"),
    [
        (star({"N": 45, "E": 135, "S": 225, "W": 315}), ALL, r"NB could be .*\nName diagonal approaches"),
        (two_junctions(signals={"A": "tl", "B": "tl"}), "junction,SBL,SBR\ntl,5,5", 'SB could be "PA"'),
        (CROSS, "junction,NBL,NBT\ntl77,1,2", 'line 2: there is no junction "tl77".\nDid you mean "tl7"'),
        (CROSS, "Main St & 2nd Ave\ntime,NBL,NBT\n7:00,1,2", 'no junction "Main St & 2nd Ave"'),
        (CROSS, "Intersection: Main Rd and 1st Ave\ntime,NBL,NBT\n7:00,1,2", "there is no junction"),
        (two_junctions(), "time,EBL,EBT\n7:00,1,2", "the counts name no junction"),
        (CROSS, "J\n,North,,South\ntime,L,R,L,R\n7:00,1,2,3,4", 'line 3: is "North" where the traffic comes from'),
        (CROSS, "[Lanes]\nRECORDNAME,INTID,NBL,NBT\nLanes,J,1,2", "Synchro's export of a whole network"),
        (star({"S": 215, "N": 0}), "junction,NBT,EBL\nJ,5,5", "has no EBL"),
        (CROSS, "junction,movement,count\nJ,NBL,1\nJ,NBX,2", 'line 3: "NBX" is not a movement'),
        (CROSS, "J\ntime,NBL,NBT\n7:00,1,2\n7;15,1,2", 'line 4: "7;15" is not a time'),
    ],
)  # fmt: skip
def test_what_cannot_be_matched_gets_an_error(tmp_path, network, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, network, text)
