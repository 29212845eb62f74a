"""Reads SUMO's files of edge, lane, turn and detector data."""

import re
from collections.abc import Iterator
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._base.files import note_read
from simgrad.traffic._counts.headings import class_of
from simgrad.traffic._counts.merging import grouped
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._counts.places import Context, descendants, where_of
from simgrad.traffic._counts.readings import UNTIMED, Counted, Reading, Spot
from simgrad.traffic._network.roads import Edges
from simgrad.traffic._sumo.xml import Element, chunks_of, read_xml

# A count is of those who leave an edge or end their trips on it, so that pair comes first.
_COUNTS = (("count",), ("left", "arrived"), ("entered", "departed"))
_SHARES = ("probability", "ratio")
_STARTS_AS_XML = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s\0]*<")


def xml_in(path: Path) -> Element | None:
    """Return the root of a file, or None if it is not XML, whatever its name says."""
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: the file is empty.\nCheck that it was saved.")
    if not _STARTS_AS_XML.match(next(chunks_of(path), b"")):
        return None
    note_read(path)
    return read_xml(path)


def timed(root: Element, *tags: str) -> Iterator[tuple[Element, float, float, str]]:
    """Yield elements with the times and the id of their interval, which may name a class."""
    for interval in [root] if root.tag == "interval" else descendants(root, "interval"):
        begin, end = _span_of(interval)
        if (part := class_of(interval.text("id", ""))) is not None:
            yield from ((element, begin, end, part) for element in descendants(interval, *tags))
    yield from ((element, *UNTIMED, "") for element in root.children if element.tag in tags)


def read_sumo_counts(root: Element, context: Context) -> tuple[list[Counted], list[Reading[Site]]]:
    """Return the counts, and the shares of turns that have no count."""
    places = context.places
    counts: list[Counted] = []
    for loop, spot in _loops(root, context):
        counts.append(
            Reading(spot, *_span_of(loop), loop.number("nVehContrib", low=0), where_of(loop))
        )
    for edge, begin, end, part in timed(root, "edge"):
        for element, place, vehicles in _edge_counts(edge, context):
            counts.append(Reading(place, begin, end, vehicles, where_of(element), part=part))
    weighted: list[Reading[Site]] = []
    for element, first, last, begin, end, part in _turns(root):
        where, counted = where_of(element), _vehicles(element)
        weight = next((element.number(name, low=0) for name in _SHARES if name in element), None)
        if (value := weight if counted is None else counted) is None:
            continue
        if (site := places.turn(first, last, where, value)) and counted is None:
            weighted.append(Reading(site, begin, end, value, where, part=part))
        elif site:
            counts.append(Reading(site, begin, end, value, where, part=part))
    if (shares := _as_shares(weighted)) is not None:
        return counts, shares
    context.notes.add(
        str(root.path), "its probabilities are no shares, so they were read as counts."
    )
    return counts + [Reading(own.place, *own[1:]) for own in weighted], []


def read_sumo_speeds(root: Element, context: Context) -> list[Reading[Edges]]:
    found: list[Reading[Edges]] = []

    def add(element: Element, edge: int, begin: float, end: float, vehicles: float) -> None:
        # A loop gives -1 when nobody passed. Its harmonic mean is the mean over space.
        speed = element.number("harmonicMeanSpeed", element.number("speed", 0.0))
        if "speed" not in element and (seconds := element.number("traveltime", 0.0)) > 0:
            speed = context.places.graph.length(edge) / seconds
        if speed > 0 and vehicles > 0:
            found.append(Reading((edge,), begin, end, speed, where_of(element), weight=vehicles))

    for loop, spot in _loops(root, context):
        add(loop, spot.edge, *_span_of(loop), loop.number("nVehContrib"))
    for edge, begin, end, _ in timed(root, "edge"):
        if not edge.text("id").startswith(":"):
            number = context.places.edge(edge.text("id"), where_of(edge))
            for element in edge.all("lane") or [edge]:
                # The weight is the distance driven. SUMO gives an empty road its limit as a speed.
                driven = element.number("sampledSeconds", 1.0) * element.number("speed", 1.0)
                add(element, number, begin, end, driven if "sampledSeconds" in element else 1.0)
    return found


def _span_of(interval: Element) -> tuple[float, float]:
    if "begin" not in interval and "end" not in interval:
        return UNTIMED
    begin, end = interval.time("begin"), interval.time("end")
    if not 0 <= begin < end:
        interval.fail("does not end after it begins", "Correct its begin and its end.")
    return begin, end


def _loops(root: Element, context: Context) -> Iterator[tuple[Element, Spot]]:
    for loop in root.all("interval"):
        if "nVehContrib" in loop and (spot := context.places.loop(loop.text("id"), where_of(loop))):
            yield loop, spot


def _vehicles(element: Element) -> float | None:
    names = next((own for own in _COUNTS if own[0] in element), None)
    return sum(element.number(name, 0.0, low=0) for name in names) if names else None


def _edge_counts(edge: Element, context: Context) -> Iterator[tuple[Element, Site | Spot, float]]:
    if edge.text("id").startswith(":"):
        return
    places = context.places
    road, lanes = places.road(places.edge(edge.text("id"), where_of(edge))), edge.all("lane")
    if (vehicles := _vehicles(edge)) is not None:
        yield edge, road, vehicles
    elif lanes and all("sampledSeconds" in lane and "left" in lane for lane in lanes):
        # SUMO measured every lane, and with excludeEmpty it left out those on which nobody drove.
        yield edge, road, sum(_vehicles(lane) or 0.0 for lane in lanes)
    else:
        for lane in lanes:
            if (vehicles := _vehicles(lane)) is not None:
                yield lane, places.lane(lane.text("id"), where_of(lane)), vehicles


def _turns(root: Element) -> Iterator[tuple[Element, str, str, float, float, str]]:
    for element, begin, end, part in timed(root, "edgeRelation", "fromEdge"):
        if element.tag == "edgeRelation":
            yield element, element.text("from"), element.text("to"), begin, end, part
        for target in element.all("toEdge"):
            yield target, element.text("id"), target.text("id"), begin, end, part


def _as_shares(turns: list[Reading[Site]]) -> list[Reading[Site]] | None:
    """Return shares of 1, or None for counts, which older turn files also call probabilities."""
    roads = grouped(turns, lambda turn: (turn.place.paths[0][0], turn.begin, turn.end, turn.part))
    totals = [sum(turn.value for turn in road) for road in roads]
    if any(turn.value > 1 for turn in turns) and any(abs(total - 100) > 2 for total in totals):
        return None
    return [
        turn._replace(value=turn.value / max(total, 1.0))
        for road, total in zip(roads, totals, strict=True)
        for turn in road
    ]
