"""The built-in scenario: a small grid of signals, written as SUMO's files and read like any."""

import itertools
import math
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from simgrad._base.errors import InputError
from simgrad.traffic._city.city import City
from simgrad.traffic._city.scenario import Scenario
from simgrad.traffic._network.roads import Point
from simgrad.traffic._sumo.scenario import read_scenario

_MAX_ROWS = 20
_BLOCK = 200.0
_SETBACK = 10.0
_LANE_WIDTH = 3.2
_SPEED = 13.89
_SECONDS = 1800
# East, north, west, south.
_HEADINGS = ((1, 0), (0, 1), (-1, 0), (0, -1))
# Vehicles an hour that enter each road with that heading: a morning peak towards the east.
_INFLOWS = (560, 220, 340, 220)
_TURNING_SHARE = 0.12

_Node = tuple[int, int]


class _GridTurn(NamedTuple):
    letter: str
    quarters: int
    lane: int
    speed: float


_TURNS = (_GridTurn("r", -1, 0, 6.5), _GridTurn("s", 0, 0, _SPEED), _GridTurn("l", 1, 1, 8.0))
_LINKS = list(itertools.product(range(4), _TURNS))


def grid(rows: int = 3, columns: int = 4) -> Scenario:
    """Return a grid of crossings 200 m apart, each on the same 90 s plan with even greens.

    Args:
        rows: The number of crossings from south to north, at most 20.
        columns: The number of crossings from west to east, at most 20.
    """
    if not (1 <= rows <= _MAX_ROWS and 1 <= columns <= _MAX_ROWS):
        raise InputError(f"a grid has from 1 to {_MAX_ROWS} rows and columns.")
    crossings = list(itertools.product(range(1, columns + 1), range(1, rows + 1)))
    config = ET.Element("configuration")
    options = {"net-file": "grid.net.xml", "route-files": "grid.rou.xml", "end": str(_SECONDS)}
    for name, value in options.items():
        ET.SubElement(config, name, value=value)
    files = {
        "grid.net.xml": _network(crossings),
        "grid.rou.xml": _demand(crossings),
        "grid.sumocfg": config,
    }
    folder = tempfile.TemporaryDirectory(prefix="simgrad-")
    for name, root in files.items():
        ET.indent(root, "    ")
        ET.ElementTree(root).write(Path(folder.name, name), encoding="utf-8", xml_declaration=True)
    return Scenario(City(read_scenario(Path(folder.name, "grid.sumocfg")), folder))


def _name(node: _Node) -> str:
    return f"{chr(ord('A') + node[0])}{node[1]}"


def _beyond(node: _Node, heading: int) -> _Node:
    east, north = _HEADINGS[heading % 4]
    return node[0] + east, node[1] + north


def _into(node: _Node, heading: int) -> str:
    return _name(_beyond(node, heading + 2)) + _name(node)


def _out_of(node: _Node, heading: int) -> str:
    return _name(node) + _name(_beyond(node, heading))


def _point(node: _Node, heading: int, lane: int, along: float) -> Point:
    east, north = _HEADINGS[heading % 4]
    right = (1.5 - lane) * _LANE_WIDTH
    x, y = node[0] * _BLOCK, node[1] * _BLOCK
    return x + east * along + north * right, y + north * along - east * right


def _add_lane(edge: ET.Element, speed: float, shape: list[Point]) -> None:
    length = sum(itertools.starmap(math.dist, itertools.pairwise(shape)))
    points = " ".join(f"{x:.2f},{y:.2f}" for x, y in shape)
    name, index = f"{edge.get('id')}_{len(edge)}", len(edge)
    _add(edge, "lane", id=name, index=index, speed=speed, length=round(length, 2), shape=points)


def _add(parent: ET.Element, tag: str, **attributes: object) -> ET.Element:
    return ET.SubElement(parent, tag, {k.rstrip("_"): str(v) for k, v in attributes.items()})


def _network(crossings: list[_Node]) -> ET.Element:
    net = ET.Element("net", version="1.20")
    right, top = ((max(axis) + 1) * _BLOCK for axis in zip(*crossings, strict=True))
    box = f"0,0,{right},{top}"
    _add(net, "location", netOffset="0,0", convBoundary=box, origBoundary=box, projParameter="!")
    for node, (i, (heading, turn)) in itertools.product(crossings, enumerate(_LINKS)):
        edge = _add(net, "edge", id=f":{_name(node)}_{i}", function="internal")
        _add_lane(edge, turn.speed, _curve(node, heading, turn))
    roads = {(node, heading) for node in crossings for heading in range(4)}
    roads |= {(_beyond(node, heading), (heading + 2) % 4) for node, heading in roads}
    for node, heading in sorted(roads):
        end = _beyond(node, heading)
        edge = _add(net, "edge", id=_out_of(node, heading), from_=_name(node), to=_name(end))
        for lane in range(2):
            ends = [_point(node, heading, lane, _SETBACK), _point(end, heading, lane, -_SETBACK)]
            _add_lane(edge, _SPEED, ends)
    for node in crossings:
        _add_program(net, node)
    for node in sorted({node for node, _ in roads}):
        headings = [h for h in range(4) if (_beyond(node, h + 2), h) in roads]
        _add_junction(net, node, headings)
    for node in crossings:
        _add_connections(net, node)
    return net


def _curve(node: _Node, heading: int, turn: _GridTurn) -> list[Point]:
    start = _point(node, heading, turn.lane, -_SETBACK)
    end = _point(node, heading + turn.quarters, turn.lane, _SETBACK)
    corner = (end[0], start[1]) if heading % 2 == 0 else (start[0], end[1])
    middle = ((start[0] + 2 * corner[0] + end[0]) / 4, (start[1] + 2 * corner[1] + end[1]) / 4)
    return [start, middle, end]


def _add_program(net: ET.Element, node: _Node) -> None:
    logic = _add(net, "tlLogic", id=_name(node), type="static", programID="0", offset=0)
    for axis in range(2):
        for seconds, letters in ((33, "GGg"), (3, "yyg"), (6, "rrG"), (3, "rry")):
            state = "".join(letters if heading % 2 == axis else "rrr" for heading in range(4))
            _add(logic, "phase", duration=seconds, state=state)


def _add_junction(net: ET.Element, node: _Node, headings: list[int]) -> None:
    is_crossing = len(headings) == 4
    junction = _add(
        net,
        "junction",
        id=_name(node),
        type="traffic_light" if is_crossing else "dead_end",
        x=node[0] * _BLOCK,
        y=node[1] * _BLOCK,
        incLanes=" ".join(f"{_into(node, h)}_{lane}" for h in headings for lane in range(2)),
        intLanes=" ".join(f":{_name(node)}_{i}_0" for i in range(len(_LINKS) * is_crossing)),
    )
    for i, link in enumerate(_LINKS * is_crossing):
        foes = [_meet(link, other) for other in _LINKS]
        yields = [_meet(link, other) and _rank(other) > _rank(link) for other in _LINKS]
        _add(junction, "request", index=i, response=_bits(yields), foes=_bits(foes), cont=0)


def _meet(link: tuple[int, _GridTurn], other: tuple[int, _GridTurn]) -> bool:
    """Whether two ways through a crossing cross or merge."""
    # Where the other comes from: 1 is the right, 2 ahead and 3 the left.
    side = (other[0] - link[0]) % 4
    meetings = {"ss": (1, 3), "sl": (1, 2), "ls": (2, 3), "ll": (1, 3), "sr": (1,), "rs": (3,)}
    return side in meetings.get(link[1].letter + other[1].letter, ())


def _rank(link: tuple[int, _GridTurn]) -> tuple[bool, bool]:
    return link[0] % 2 == 0, link[1].letter != "l"


def _bits(flags: Iterable[bool]) -> str:
    return "".join("01"[flag] for flag in flags)[::-1]


def _add_connections(net: ET.Element, node: _Node) -> None:
    for i, (heading, turn) in enumerate(_LINKS):
        inside = f":{_name(node)}_{i}"
        start, end = _into(node, heading), _out_of(node, heading + turn.quarters)
        onward = {"to": end, "toLane": turn.lane, "dir": turn.letter}
        signalled = {"via": f"{inside}_0", "tl": _name(node), "linkIndex": i, "state": "o"}
        _add(net, "connection", from_=start, fromLane=turn.lane, **onward, **signalled)
        _add(net, "connection", from_=inside, fromLane=0, **onward, state="M")


def _demand(crossings: list[_Node]) -> ET.Element:
    """From each road into the grid, most drive straight through, and the others turn once."""
    routes = ET.Element("routes")
    inside = set(crossings)

    def straight_on(node: _Node, heading: int) -> list[_Node]:
        return [node, *straight_on(_beyond(node, heading), heading)] if node in inside else []

    for node, heading in itertools.product(crossings, range(4)):
        if _beyond(node, heading + 2) in inside:
            continue
        period = f"exp({_INFLOWS[heading] / 3600:.5f})"
        flow = _add(routes, "flow", id=_into(node, heading), begin=0, end=_SECONDS, period=period)
        choices = _add(flow, "routeDistribution")
        road = straight_on(node, heading)
        ways = [(len(road) - 1, 0, 1 - 2 * _TURNING_SHARE)]
        share = _TURNING_SHARE / len(road)
        ways += [(i, side, share) for i in range(len(road)) for side in (-1, 1)]
        for turns_at, side, probability in ways:
            after = straight_on(road[turns_at], heading + side)
            edges = [_into(passed, heading) for passed in road[: turns_at + 1]]
            edges += [_out_of(passed, heading + side) for passed in after]
            _add(choices, "route", edges=" ".join(edges), probability=round(probability, 4))
    return routes
