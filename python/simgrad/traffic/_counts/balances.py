"""Sets of sites such that every vehicle which passes the first must pass the second."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import NamedTuple

from simgrad.traffic._counts.observations import Zone
from simgrad.traffic._counts.paths import RoadGraph, car_lanes
from simgrad.traffic._counts.series import Paths
from simgrad.traffic._network.roads import Edges

_MAX_EDGES = 150
_FAST = 22.0
# The metres that a vehicle takes up in a queue, and in the stop-and-go of a freeway.
_QUEUED, _CRAWLING = 7.0, 20.0

_Point = tuple[int, bool]
"""An edge, and whether this is its end. A road's counter lies between its start and its end."""


class Balance(NamedTuple):
    """The vehicles at `some` are among those at `all`, but for the two allowances."""

    some: frozenset[Edges]
    all: frozenset[Edges]
    is_forward: bool
    """Whether they pass `all` later."""
    storage: float
    """The vehicles that the roads between them hold."""
    open_edges: frozenset[int]
    """The roads between them on which trips may end, or start. With zones there are none."""


class _Reach(NamedTuple):
    sites: frozenset[Edges]
    stored_on: frozenset[int]
    open_edges: frozenset[int]


def balances(
    graph: RoadGraph, sites: Iterable[Paths], zones: Mapping[str, Zone] | None
) -> Iterator[Balance]:
    """Find the balances among roads and plain turns. With `zones`, trips end only in those."""
    plain = dict.fromkeys(own[0] for own in sites if len(own) == 1 and len(own[0]) <= 2)
    for is_forward in (True, False):
        ends = zones and {e for z in zones.values() for e in (z.sinks if is_forward else z.sources)}
        search = _Search(graph, plain, ends or None, is_forward)
        reaches = {site: reach for site in plain if (reach := search.reach(site))}
        for members in _groups(reaches):
            own = [reaches[site] for site in members]
            reached, stored_on, open_edges = (
                frozenset().union(*part) for part in zip(*own, strict=True)
            )
            if reached and members.isdisjoint(reached):
                storage = sum(_storage(graph, edge) for edge in stored_on)
                yield Balance(members, reached, is_forward, storage, open_edges)


def is_fast(graph: RoadGraph, edge: int) -> bool:
    return graph.network.edges[edge].lanes[-1].speed >= _FAST


def _storage(graph: RoadGraph, edge: int) -> float:
    room = _CRAWLING if is_fast(graph, edge) else _QUEUED
    return len(car_lanes(graph.network.edges[edge])) * (1 + graph.length(edge) / room)


def _groups(reaches: Mapping[Edges, _Reach]) -> list[frozenset[Edges]]:
    """Group each site with those that reach no other sites, and then all that share any."""
    reaching = defaultdict(list)
    for site, reach in reaches.items():
        for other in reach.sites:
            reaching[other].append(site)
    groups = [
        frozenset(s for other in own for s in reaching[other] if reaches[s].sites <= own)
        for own in dict.fromkeys(reach.sites for reach in reaches.values())
    ]
    seen: set[Edges] = set()
    for site in reaches:
        linked = [] if site in seen else [site]
        seen.add(site)
        for member in linked:
            new = {s for other in reaches[member].sites for s in reaching.pop(other, ())} - seen
            seen |= new
            linked += new
        groups.append(frozenset(linked))
    return [group for group in dict.fromkeys(groups) if group]


class _Search:
    """Follows the vehicles of a site with the traffic, or against it, to the next sites."""

    def __init__(
        self, graph: RoadGraph, sites: Container[Edges], ends: set[int] | None, is_forward: bool
    ) -> None:
        self._graph, self._sites, self._ends, self._is_forward = graph, sites, ends, is_forward

    def reach(self, site: Edges) -> _Reach | None:
        """Return None if some may leave the network, or enter it, before they are counted."""
        is_forward = self._is_forward
        waiting: list[_Point] = [(site[-1 if is_forward else 0], (len(site) == 1) == is_forward)]
        found, stored_on, open_edges, seen = set(), set(), set(), set(waiting)
        steps: list[tuple[Edges, _Point]]
        for edge, is_end in waiting:
            if not is_end:
                stored_on.add(edge)
            if is_end != is_forward:
                steps = [((edge,), (edge, is_forward))]
            else:
                steps = self._turns(edge)
                u_turns = [own for own in steps if self._graph.turns_round(own[0][0], own[0][1])]
                is_border = len(u_turns) == len(steps)
                if self._ends is None:
                    open_edges.add(edge)
                    # Few count U-turns, and the allowance for trips that end holds them too.
                    steps = [own for own in steps if own not in u_turns or own[0] in self._sites]
                if is_border or edge in (self._ends or ()) or len(stored_on) > _MAX_EDGES:
                    return None
            for step, point in steps:
                if step in self._sites:
                    found.add(step)
                elif point not in seen:
                    seen.add(point)
                    waiting.append(point)
        return _Reach(frozenset(found), frozenset(stored_on), frozenset(open_edges))

    def _turns(self, edge: int) -> list[tuple[Edges, _Point]]:
        if self._is_forward:
            return [((edge, other), (other, False)) for other in self._graph.after[edge]]
        return [((other, edge), (other, True)) for other in self._graph.before[edge]]
