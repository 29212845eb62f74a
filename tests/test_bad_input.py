"""Bad input gets one error that says where, what, and what to do."""

import gzip
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simgrad as sg
from simgrad import traffic
from simgrad.traffic._sumo import xml
from support.scenarios import flow, grid_network, program, road, write

TRIP = '<trip id="t" from="a" to="b" depart="0"/>'
LOGIC = program((30, "G"), (30, "r"))


def refusal(config):
    with pytest.raises(sg.InputError) as caught:
        traffic.simulate(config)
    problem, advice = str(caught.value).split("\n")
    assert advice
    return problem


@pytest.mark.parametrize(
    ("routes", "problem"),
    [
        ('<trip id="t" from="a" to="x" depart="0"/>', 'trip "t" names the unknown edge "x"'),
        ('<trip id="t" from="b" to="a" depart="0"/>', 'no passenger vehicle can reach from "b"'),
        ('<vehicle id="v" depart="0"><route edges="b a"/></vehicle>', 'goes to "a"'),
        ('<vehicle id="v" depart="0" route="r"/>', 'unknown route "r"'),
        ('<trip id="t" from="a" to="b" depart="0" type="x"/>', 'unknown type "x"'),
        ('<trip id="t" from="a" to="b" depart="7:30"/>', 'depart="7:30"'),
        ('<trip id="t" from="a" to="b" depart="1,5"/>', 'depart="1,5"'),
        ('<trip id="t" from="a" to="b" depart="nan"/>', 'depart="nan"'),
        ('<trip id="t" from="a" to="b" Depart="0"/>', '"Depart" in the wrong letter case'),
        ('<trip id="t" from="a" to="b" depart="0"><STOP/></trip>', '"STOP" in the wrong'),
        ('<trip id="t" from="a" to="b"/>', 'has no "depart"'),
        ('<trip id="t" from="a" to="b" depart="0" departLane="4"/>', "lane 4"),
        ('<trip id="t" fromTaz="q" to="b" depart="0"/>', 'unknown zone or junction "q"'),
        (TRIP + TRIP, "id of an earlier one"),
        ('<vType id="t" accel="-1"/>', 'accel="-1"'),
        ('<vType id="t" vClass="hovercraft"/>', "hovercraft"),
        ('<flow id="f" from="a" to="b" begin="0" end="9"/>', "does not have one rate"),
        ('<flow id="f" from="a" to="b" period="0"/>', 'period="0"'),
        ('<flow id="f" from="a" to="b" period="0.0001"/>', "limit of 2,000,000 vehicles"),
        (
            '<trip id="t" from="a" to="b" depart="0"><stop busStop="s"/></trip>',
            'unknown busStop "s"',
        ),
        (
            '<routeDistribution id="d" routes="d"/><vehicle id="v" depart="0" route="d"/>',
            "refers back",
        ),
        ('<include href="t.rou.xml"/>', "leads back"),
        ('<include href="gone.xml"/>', "not a file"),
        ("<a>" * 99 + "</a>" * 99, "nested more than"),
        ("<trip id=t/>", "not well-formed"),
    ],
)
def test_a_bad_route_file(tmp_path, routes, problem):
    message = refusal(write(tmp_path, road(), routes))
    assert "t.rou.xml, line 2: " in message and problem in message


@pytest.mark.parametrize(
    ("more", "problem"),
    [
        (LOGIC, 'repeats the programID "0"'),
        (program((0, "G"), name="1"), 'duration="0"'),
        (program((9, "G"), (9, "rr"), name="1"), "2 letters, not 1"),
        (program((9, "X"), name="1"), 'state="X"'),
        (program((9, "G"), signal="K"), "network does not have"),
        ('<tlLogic id="J" programID="9" offset="1"/>', "has no phases"),
    ],
)
def test_a_bad_program(tmp_path, more, problem):
    message = refusal(write(tmp_path, road(LOGIC), TRIP, more))
    assert "t.add.xml, line 2: " in message and problem in message


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"net_file": "gone.xml"}, "gone.xml, which is not a file"),
        ({"net_file": ""}, "names 0 networks"),
        ({"net_file": "t.rou.xml"}, "not a SUMO network"),
        ({"begin": 50, "end": 10}, "not after the begin"),
        ({"begin": 50}, "no vehicle departs"),
        ({"end": 1e12}, "limit of 10,000,000 steps"),
        ({"step_length": 0}, 'value="0"'),
    ],
)
def test_a_bad_configuration(tmp_path, options, problem):
    assert problem in refusal(write(tmp_path, road(), TRIP, **options))


@pytest.mark.parametrize(
    ("contents", "problem"),
    [
        (b"", "not well-formed"),
        (b"\x00\x01\x02", "not well-formed"),
        (gzip.compress(b"<routes/>" * 99, mtime=0)[:-9], "cannot be read"),
        (b'<!DOCTYPE r [<!ENTITY a "aa">]><routes>&a;</routes>', "entity"),
        (b'<?xml version="1.0" encoding="klingon"?><routes/>', "klingon"),
    ],
)
def test_a_file_that_is_not_xml(tmp_path, contents, problem):
    config = write(tmp_path, road(), TRIP)
    (tmp_path / "t.rou.xml").write_bytes(contents)
    assert problem in refusal(config)


def test_a_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "MAX_BYTES", 1 << 20)
    config = write(tmp_path, road(), TRIP)
    (tmp_path / "t.rou.xml").write_bytes(gzip.compress(b"<routes>" + b" " * (3 << 20)))
    assert "more than 1 MiB" in refusal(config)


def test_a_network_in_place_of_its_configuration(tmp_path):
    write(tmp_path, road(), TRIP)
    assert "not a configuration" in refusal(tmp_path / "t.net.xml")


ODD_VALUES = [
    "",
    "0",
    "-1",
    "1",
    "2",
    "0.001",
    "1e9",
    "1e400",
    "nan",
    "x",
    "A1B1",
    ":B1_1_0",
    "B1",
    "0 0",
]
NETWORK = grid_network()
ROUTES = (
    '<vType id="v" length="5" accel="2" decel="4" tau="1" minGap="2" maxSpeed="20" speedFactor="1" sigma="0.5"/>'
    + flow(
        "f",
        "A1B1",
        "B1B2",
        900,
        60,
        'type="v" departLane="0" departPos="9" departSpeed="3" arrivalPos="50"',
    )
    + '<vehicle id="b" depart="1"><route edges="C1B1 B1A1" repeat="0"/>'
    '<stop lane="B1A1_0" startPos="5" endPos="20" duration="5" until="9"/></vehicle>'
)


@settings(max_examples=400)
@given(st.booleans(), st.floats(0, 1, exclude_max=True), st.sampled_from(ODD_VALUES))
def test_any_one_odd_value_gives_a_run_or_an_error(tmp_path_factory, in_network, place, value):
    texts = [ROUTES, NETWORK]
    values = list(re.finditer(r'="([^"]*)"', texts[in_network]))
    start, end = values[int(place * len(values))].span(1)
    texts[in_network] = texts[in_network][:start] + value + texts[in_network][end:]
    config = write(tmp_path_factory.getbasetemp() / "odd", texts[1], texts[0], end=200)
    try:
        run = traffic.simulate(config)
    except sg.InputError as error:
        assert re.match(r".*t\.(net\.xml|rou\.xml|sumocfg)", str(error))
    else:
        assert -1 < run.mean_delay_s <= 200
