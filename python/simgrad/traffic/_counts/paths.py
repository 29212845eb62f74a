"""The roads as a graph, and the short ways across a junction of several nodes."""

import heapq
from collections import defaultdict
from collections.abc import Container

from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.roads import Edge, Edges, Lane, Network

MOTOR_VEHICLES = BITS["passenger"] | BITS["bus"] | BITS["truck"]
MAX_BETWEEN = 500.0
"""The metres of road that may lie between the two edges of a turn."""

_MAX_PATHS = 8
_DETOUR = 1.25
_DETOUR_METRES = 20.0
# Edges inside a cluster of nodes may have next to no length, though the nodes are wide.
_JUNCTION_METRES = 5.0


def car_lanes(edge: Edge) -> list[Lane]:
    """Return the lanes that a count of the whole road must cover."""
    for classes in (BITS["passenger"], MOTOR_VEHICLES):
        if lanes := [lane for lane in edge.lanes if lane.classes & classes]:
            return lanes
    return edge.lanes


class RoadGraph:
    """The turns that motor vehicles may take, and the edges at each node."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.after: list[list[int]] = [[] for _ in network.edges]
        self.before: list[list[int]] = [[] for _ in network.edges]
        for (first, second), connections in network.turns.items():
            if any(connection.classes & MOTOR_VEHICLES for connection in connections):
                self.after[first].append(second)
                self.before[second].append(first)
        leaving: dict[str, list[Edge]] = defaultdict(list)
        reaching: dict[str, list[Edge]] = defaultdict(list)
        for edge in network.edges:
            if edge.allows(MOTOR_VEHICLES):
                leaving[edge.start].append(edge)
                reaching[edge.end].append(edge)
        self.nodes = list(leaving | reaching)
        self.leaving = {node: leaving[node] for node in self.nodes}
        self.reaching = {node: reaching[node] for node in self.nodes}

    def length(self, edge: int) -> float:
        return self.network.edges[edge].lanes[0].length

    def turns_round(self, first: int, second: int) -> bool:
        return any(c.turn in ("t", "T") for c in self.network.turns.get((first, second), ()))

    def short_paths(
        self, first: int, last: int, through: Container[int] | None = None
    ) -> tuple[Edges, ...]:
        """Return the shortest path and those nearly as short. None turns round on its way."""
        if (first, last) in self.network.turns:
            return ((first, last),)
        driven = self._distances(first, last, through)
        paths: list[Edges] = []
        # The search runs backwards, and `driven` is the exact rest, so the shortest come first.
        heap: list[tuple[float, float, Edges]] = [(0.0, 0.0, (last,))]
        limit = MAX_BETWEEN
        while heap and heap[0][0] <= limit and len(paths) < _MAX_PATHS:
            total, behind, path = heapq.heappop(heap)
            if path[0] == first and len(path) > 1:
                paths.append(path)
                limit = min(limit, total * _DETOUR + _DETOUR_METRES)
                continue
            for edge in self.before[path[0]]:
                if edge in driven and edge not in path and not self.turns_round(edge, path[0]):
                    step = (round(behind + driven[edge], 6), behind + self._cost(edge))
                    heapq.heappush(heap, (*step, (edge, *path)))
        return tuple(sorted(paths))

    def _cost(self, edge: int) -> float:
        return self.length(edge) + _JUNCTION_METRES

    def _distances(self, first: int, last: int, through: Container[int] | None) -> dict[int, float]:
        """Return the metres from the end of the first edge to the end of each one near it."""
        driven: dict[int, float] = {}
        heap = [(0.0, first)]
        while heap and heap[0][0] <= MAX_BETWEEN:
            metres, edge = heapq.heappop(heap)
            if edge in driven:
                continue
            driven[edge] = metres
            for other in self.after[edge]:
                is_open = other != last and (through is None or other in through)
                if is_open and not self.turns_round(edge, other):
                    heapq.heappush(heap, (metres + self._cost(other), other))
        return driven
