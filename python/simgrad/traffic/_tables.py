"""Turns a network, its demand and a plan into the engine's tables."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from simgrad import _core
from simgrad.traffic._conflicts import Path, find_conflict
from simgrad.traffic._demand import Flow, Route, VehicleType
from simgrad.traffic._network import Connection, Network
from simgrad.traffic._plan import Plan
from simgrad.traffic._routing import penalty

_NONE = -1


def make_tables(
    network: Network, connections: list[Connection], flows: Sequence[Flow], plan: Plan
) -> _core.CityTables:
    """`plan` holds the signals that run, in the order of the parameters."""
    tables = _core.CityTables()
    _set(tables, "lanes", [(l.length, l.speed, l.classes, l.edge) for l in network.lanes])  # noqa: E741
    edges = [((e.lanes[0].number, e.lanes[-1].number + 1), e.in_roundabout) for e in network.edges]
    _set(tables, "edges", edges)
    _set(tables, "programs", [(len(p.phases), len(p.phases[0].state)) for p in plan.values()])
    tables.states = "".join(phase.state for program in plan.values() for phase in program.phases)
    _set_demand(tables, flows)
    _set_connections(tables, network, connections, plan)
    return tables


def usable_connections(network: Network, flows: Sequence[Flow]) -> list[Connection]:
    """The engine's connections. Leaving out the others saves their geometry and their foes."""
    routes = {option.route for flow in flows for option in flow.options}
    driven = {turn for route in routes for turn in itertools.pairwise(route.edges)}
    roaming = sum({route.vehicle_class for route in routes if route.adapts})
    return [
        connection
        for connection in network.connections
        if connection.classes & roaming
        or (connection.origin.edge, connection.target.edge) in driven
    ]


def _set(tables: _core.CityTables, name: str, rows: Sequence[Any]) -> None:
    setattr(tables, name, np.array(rows, dtype=_core.table_dtypes[name]))


def _append(table: list[Any], rows: Iterable[Any]) -> tuple[int, int]:
    begin = len(table)
    table.extend(rows)
    return begin, len(table)


def _set_demand(tables: _core.CityTables, flows: Sequence[Flow]) -> None:
    routes: dict[Route, int] = {}
    types: dict[VehicleType, int] = {}
    options: list[tuple[int, int, float]] = []
    rows = []
    for flow in flows:
        totals = itertools.accumulate(option.chance for option in flow.options)
        choices = [
            (routes.setdefault(o.route, len(routes)), types.setdefault(o.type, len(types)), total)
            for o, total in zip(flow.options, totals, strict=True)
        ]
        *times, spacing = flow.timing
        rows.append((*times, _append(options, choices), spacing, *flow.entry))
    edges: list[int] = []
    stops: list[Any] = []
    spans = [
        (_append(edges, r.edges), _append(stops, r.stops), r.vehicle_class, r.adapts)
        for r in routes
    ]
    _set(tables, "flows", rows)
    _set(tables, "options", options)
    _set(tables, "types", list(types))
    _set(tables, "routes", spans)
    _set(tables, "route_edges", edges)
    _set(tables, "stops", stops)


def _set_connections(
    tables: _core.CityTables, network: Network, connections: list[Connection], plan: Plan
) -> None:
    number = {connection: i for i, connection in enumerate(connections)}
    programs = {signal: i for i, signal in enumerate(plan)}
    paths = {connection: Path(connection) for connection in connections if connection.inside}
    at_junction = defaultdict(list)
    for connection in connections:
        at_junction[network.edges[connection.origin.edge].end].append(connection)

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
        via, second_via, *_ = [*(lane.number for lane in connection.inside), _NONE, _NONE]
        # A rail crossing has a signal but no program. Without trains, the road is open.
        is_open = connection.signal is not None and not connection.yields_to
        rows.append(
            (
                connection.origin.number,
                connection.target.number,
                via,
                second_via,
                number[junction[0]],
                programs.get(connection.signal or "", _NONE),
                connection.link,
                _append(yields, (number[foe] for foe in connection.yields_to if foe in number)),
                _append(conflicts, touching),
                connection.classes,
                connection.visibility,
                0.0
                if connection.inside
                else math.dist(connection.origin.shape[-1], connection.target.shape[0]),
                penalty(connection),
                ord("M" if is_open else connection.aspect),
                connection.keeps_clear and bool(connection.foes),
            )
        )
    _set(tables, "connections", rows)
    _set(tables, "yields", yields)
    _set(tables, "conflicts", conflicts)


def _may_touch(own: Connection, other: Connection) -> bool:
    return bool(own.inside) and (own.origin is other.origin or other in own.foes)
