"""Fastest routes on empty roads, with SUMO's penalties for yielding and turning round."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from simgrad.traffic._network.roads import Connection, Edges, Network

_YIELD_PENALTY = 1.5
_U_TURN_PENALTY = 5.0


class Traveller(NamedTuple):
    vehicle_class: int
    top_speed: float


class Leg(NamedTuple):
    """A trip from any of the `origins` to any of the `targets`."""

    traveller: Traveller
    origins: Edges
    targets: Edges


def fastest_routes(network: Network, legs: Iterable[Leg]) -> dict[Leg, Edges]:
    """Return the edges of each leg that has a way. Legs with one origin share one search."""
    grouped: dict[Traveller, dict[Edges, set[Leg]]] = defaultdict(dict)
    for leg in legs:
        grouped[leg.traveller].setdefault(leg.origins, set()).add(leg)
    routes = {}
    for traveller, by_origins in grouped.items():
        graph = turn_graph(network, traveller)
        for origins, sharing in by_origins.items():
            usable = [e for e in origins if network.edges[e].allows(traveller.vehicle_class)]
            if not usable:
                continue
            times, previous, _ = dijkstra(
                graph, indices=usable, return_predecessors=True, min_only=True
            )
            for leg in sharing:
                target = min(leg.targets, key=lambda edge: times[edge], default=None)
                if target is not None and times[target] < math.inf:
                    backwards = [target]
                    while (edge := int(previous[backwards[-1]])) >= 0:
                        backwards.append(edge)
                    routes[leg] = tuple(reversed(backwards))
    return routes


def turn_graph(network: Network, traveller: Traveller) -> csr_matrix:
    """Edges are the nodes. A turn costs the junction and the edge after it."""
    costs = {}
    for turn, connections in network.turns.items():
        usable = [c for c in connections if c.classes & traveller.vehicle_class]
        if usable:
            costs[turn] = min(_cost(connection, traveller.top_speed) for connection in usable)
    ends = np.array(list(costs), dtype=np.int32).reshape(-1, 2).T
    size = len(network.edges)
    return csr_matrix((list(costs.values()), (ends[0], ends[1])), shape=(size, size))


def _cost(connection: Connection, top_speed: float) -> float:
    lanes = (*connection.inside, connection.target)
    seconds = sum(lane.length / min(lane.speed, top_speed) for lane in lanes)
    return seconds + penalty(connection)


def penalty(connection: Connection) -> float:
    """Return the seconds for each place where a driver must yield, other than at a signal."""
    yields = connection.signal is None and not connection.aspect.isupper()
    places = yields + (len(connection.inside) == 2)
    return places * (_U_TURN_PENALTY if connection.turn in "tT" else _YIELD_PENALTY)
