"""Turns a network and its demand into the engine's tables."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from simgrad import _core
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.conflicts import Path, find_conflict, setback
from simgrad.traffic._network.demand import NO_AREA, Flow, Route, Stop, VehicleType
from simgrad.traffic._network.roads import Connection, Network
from simgrad.traffic._network.routing import penalty

NONE = -1


Tables = dict[str, Any]


def packed(**rows: Sequence[Any]) -> Tables:
    return {name: np.array(own, dtype=_core.table_dtypes[name]) for name, own in rows.items()}


def road_tables(network: Network, connections: list[Connection], signals: Iterable[str]) -> Tables:
    """`signals` are those that run, in the order of the parameters."""
    lanes = [(lane.length, lane.speed, lane.classes, lane.edge) for lane in network.lanes]
    edges = [((e.lanes[0].number, e.lanes[-1].number + 1), e.in_roundabout) for e in network.edges]
    return packed(lanes=lanes, edges=edges) | _junction_tables(network, connections, signals)


def usable_connections(network: Network, flows: Sequence[Flow]) -> list[Connection]:
    """Return the connections that some vehicle may use. The others need no geometry or foes."""
    routes = {option.route for flow in flows for option in flow.options}
    driven = {turn for route in routes for turn in itertools.pairwise(route.edges)}
    roaming = sum({route.vehicle_class for route in routes if route.adapts})
    return [
        connection
        for connection in network.connections
        if connection.classes & roaming
        or (connection.origin.edge, connection.target.edge) in driven
    ]


def appended(table: list[Any], rows: Iterable[Any]) -> tuple[int, int]:
    """Add rows to a table, and return their range."""
    begin = len(table)
    table.extend(rows)
    return begin, len(table)


def demand_tables(flows: Sequence[Flow], weights: Mapping[str, float]) -> Tables:
    by_bit = {BITS[name]: weight for name, weight in weights.items()}
    routes: dict[Route, int] = {}
    types: dict[VehicleType, int] = {}
    options: list[tuple[int, int, float]] = []
    rows = []
    for flow in flows:
        totals = itertools.accumulate(option.probability for option in flow.options)
        choices = [
            (routes.setdefault(o.route, len(routes)), types.setdefault(o.type, len(types)), total)
            for o, total in zip(flow.options, totals, strict=True)
        ]
        *times, spacing = flow.timing
        rows.append((*times, appended(options, choices), spacing, *flow.entry))
    edges: list[int] = []
    stops: list[Stop] = []
    spans = [
        (appended(edges, own), appended(stops, halts), bit, by_bit.get(bit, 1.0), adapts)
        for own, halts, bit, adapts in routes
    ]
    areas = {area: i for i, area in enumerate(sorted({s.area for s in stops} - {NO_AREA}))}
    stops = [s._replace(area=areas[s.area]) if s.area in areas else s for s in stops]
    return packed(
        flows=rows, options=options, types=list(types), routes=spans, route_edges=edges, stops=stops
    )


def demand_rows(sizes: Sequence[tuple[int, int]]) -> Tables:
    """`sizes` are the numbers of each demand's flows, of vehicles and of people on foot."""
    ends = np.cumsum([(0, 0), *sizes], axis=0).tolist()
    return packed(demands=[tuple(zip(*pair, strict=True)) for pair in itertools.pairwise(ends)])


def _junction_tables(
    network: Network, connections: list[Connection], signals: Iterable[str]
) -> Tables:
    number = {connection: i for i, connection in enumerate(connections)}
    programs = {signal: i for i, signal in enumerate(signals)}
    paths = {connection: Path(connection) for connection in connections if connection.inside}
    at_junction = defaultdict(list)
    for connection in connections:
        at_junction[network.edges[connection.origin.edge].end].append(connection)

    has_inside = any(connection.inside for connection in network.connections)
    rows: list[Any] = []
    yields: list[int] = []
    conflicts: list[Any] = []
    for connection in connections:
        junction = at_junction[network.edges[connection.origin.edge].end]
        touching = [
            (number[other], *conflict)
            for other in junction
            if other is not connection and other in paths and _may_touch(connection, other)
            if (conflict := find_conflict(paths[connection], paths[other]))
        ]
        via, second_via, *_ = [*(lane.number for lane in connection.inside), NONE, NONE]
        # A rail crossing has a signal but no program. Without trains, the road is open.
        is_open = connection.signal is not None and not connection.yields_to
        across = math.dist(connection.origin.shape[-1], connection.target.shape[0])
        rows.append(
            (
                connection.origin.number,
                connection.target.number,
                via,
                second_via,
                number[junction[0]],
                programs.get(connection.signal or "", NONE),
                connection.link,
                appended(yields, (number[foe] for foe in connection.yields_to if foe in number)),
                appended(conflicts, touching),
                connection.classes,
                connection.visibility,
                0.0 if connection.inside else across,
                penalty(connection),
                ord("M" if is_open else connection.aspect),
                # SUMO keeps no junction clear where there are no lanes inside it.
                connection.keeps_clear and bool(connection.foes) and has_inside,
                connection.slows_at_exit,
                setback(connection),
            )
        )
    return packed(connections=rows, yields=yields, conflicts=conflicts)


def _may_touch(own: Connection, other: Connection) -> bool:
    return bool(own.inside) and (own.origin is other.origin or other in own.foes)
