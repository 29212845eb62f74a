"""Matches movements such as NBL to the roads of a junction, by their bearings."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from simgrad.traffic._counts.directions import HEADINGS, TURNS
from simgrad.traffic._counts.junctions import Nodes
from simgrad.traffic._counts.paths import RoadGraph
from simgrad.traffic._counts.readings import some
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.roads import Edge, Edges, Point

_PARALLEL_METRES = 30.0
_MAX_DEGREES = 70.0
# A name under which nothing was counted may stand for a road that is not there.
_MAX_DEGREES_IF_EMPTY = 44.0
_MAX_DEGREES_OF_U_TURN = 30.0
_CLEAR_MARGIN = 10.0
_SKEWED = 30.0


class View(NamedTuple):
    stretch: float
    """The metres over which a road's bearing is taken."""
    parallel: float
    """Edges side by side, at no more than these degrees to each other, are one road."""


VIEWS = (View(40.0, 20.0), View(40.0, 5.0), View(5.0, 5.0))
"""A road's last few metres often flare, so they decide only if the counts fit in no other way."""


class Leg(NamedTuple):
    """Edges that run side by side into a junction, or out of it."""

    edges: list[Edge]
    heading: float
    point: Point

    def __str__(self) -> str:
        return f'"{self.edges[0].id}" (bearing {(90 - self.heading) % 360:.0f}°)'


class Matched(NamedTuple):
    paths: dict[tuple[str, str], tuple[Edges, ...]]
    """By approach and turn. The turn "" is the whole approach."""
    doubt: str
    """What could be matched just as well in another way, if anything."""
    approaches: str
    """The junction's approaches, for messages."""
    skewed: str
    """The approaches that lie far from their points of the compass, if any do."""


def match_movements(
    graph: RoadGraph, nodes: Nodes, volumes: Mapping[tuple[str, str], float], view: View
) -> Matched:
    """Match each approach and turn that has a volume. Those that fit no road are left out."""
    ordered = sorted(nodes)
    reaching = [edge for node in ordered for edge in graph.reaching[node]]
    leaving = [edge for node in ordered for edge in graph.leaving[node]]
    inside = {edge.number for edge in reaching if edge.start in nodes}
    entries = _legs(graph, (e for e in reaching if e.start not in nodes), view, is_entry=True)
    exits = _legs(graph, (e for e in leaving if e.end not in nodes), view, is_entry=False)
    turns: dict[str, dict[str, float]] = defaultdict(dict)
    for (approach, turn), volume in volumes.items():
        turns[approach][turn] = volume

    @functools.cache
    def turns_from(approach: str, index: int) -> tuple[dict[str, tuple[Edges, ...]], str]:
        entry = entries[index]
        ways = [(leg, own) for leg in exits if (own := _paths(graph, entry, leg, inside))]
        angles = [_angle(graph, entry, leg) for leg, _ in ways]
        wanted = {turn: volume for turn, volume in turns[approach].items() if turn}
        taken, doubt = _assign(wanted, TURNS, [leg for leg, _ in ways], angles)
        found = {turn: ways[way][1] for turn, way in taken.items()}
        whole = {"": tuple((edge.number,) for edge in entry.edges)} if "" in turns[approach] else {}
        return found | whole, doubt and approach + doubt

    def lost(approach: str, index: int) -> float:
        found = turns_from(approach, index)[0]
        missing = sum(v for turn, v in turns[approach].items() if turn not in found and turn != "U")
        # A few stray turns are no reason to prefer a road that fits the compass worse.
        return missing if missing > totals[approach] / 10 else 0.0

    totals = {approach: sum(own.values()) for approach, own in turns.items()}
    chosen, doubt = _assign(totals, HEADINGS, entries, [leg.heading for leg in entries], lost)
    paths: dict[tuple[str, str], tuple[Edges, ...]] = {}
    for approach, index in chosen.items():
        found, unclear = turns_from(approach, index)
        paths |= {(approach, turn): own for turn, own in found.items()}
        doubt = doubt or unclear
    skewed = (
        f"{approach} is {entries[index]}"
        for approach, index in chosen.items()
        if _apart(HEADINGS[approach], entries[index].heading) > _SKEWED
    )
    return Matched(paths, doubt, some(map(str, entries), 8), some(skewed))


def approach_name(graph: RoadGraph, edge: Edge) -> str:
    heading, _ = _bearing(graph, edge, VIEWS[0].stretch, is_entry=True)
    return min(HEADINGS, key=lambda name: _apart(HEADINGS[name], heading))


def _paths(graph: RoadGraph, entry: Leg, leg: Leg, inside: set[int]) -> tuple[Edges, ...]:
    pairs = itertools.product(entry.edges, leg.edges)
    return tuple(sorted(p for a, b in pairs for p in graph.short_paths(a.number, b.number, inside)))


def _angle(graph: RoadGraph, entry: Leg, leg: Leg) -> float:
    pairs = itertools.product(entry.edges, leg.edges)
    if any(graph.turns_round(a.number, b.number) for a, b in pairs):
        return TURNS["U"]
    return leg.heading - entry.heading


def _apart(one: float, other: float) -> float:
    return abs((one - other + 180) % 360 - 180)


def _legs(graph: RoadGraph, edges: Iterable[Edge], view: View, *, is_entry: bool) -> list[Leg]:
    legs: list[Leg] = []
    for edge in sorted(edges, key=lambda edge: -len(edge.lanes)):
        heading, point = _bearing(graph, edge, view.stretch, is_entry)
        for leg in legs:
            is_parallel = _apart(leg.heading, heading) <= view.parallel
            if is_parallel and math.dist(leg.point, point) <= _PARALLEL_METRES:
                leg.edges.append(edge)
                break
        else:
            legs.append(Leg([edge], heading, point))
    return [leg for leg in legs if any(e.allows(BITS["passenger"]) for e in leg.edges)] or legs


def _bearing(graph: RoadGraph, edge: Edge, stretch: float, is_entry: bool) -> tuple[float, Point]:
    """Return the way that an edge heads near the junction, and its end there."""
    points: list[Point] = []
    for _ in range(4):
        points += edge.lanes[-1].shape[:: -1 if is_entry else 1]
        pairs = (
            [(other, edge.number) for other in graph.before[edge.number]]
            if is_entry
            else [(edge.number, other) for other in graph.after[edge.number]]
        )
        onward = [pair[not is_entry] for pair in pairs if graph.network.turns[pair][0].turn == "s"]
        if math.dist(points[0], points[-1]) > stretch / 2 or len(onward) != 1:
            break
        edge = graph.network.edges[onward[0]]
    (x, y), (far_x, far_y), left = points[0], points[-1], stretch
    for a, b in itertools.pairwise(points):
        if (step := math.dist(a, b)) >= left:
            far_x, far_y = (a[i] + (b[i] - a[i]) * left / step for i in (0, 1))
            break
        left -= step
    return math.degrees(math.atan2(far_y - y, far_x - x)) + 180 * is_entry, (x, y)


def _assign(
    volumes: Mapping[str, float],
    ideal: Mapping[str, int],
    legs: Sequence[Leg],
    angles: Sequence[float],
    lost_on: Callable[[str, int], float] = lambda *_: 0.0,
) -> tuple[dict[str, int], str]:
    """Give each name a leg of its own, so that most vehicles have one, at the least squared angle.

    `lost_on` gives the vehicles of a name that a leg has no way for. The second result says
    which name has two legs that fit about as well.
    """
    names = list(volumes)

    def off(name: str, leg: int) -> float:
        return _apart(ideal[name], angles[leg])

    def choices(name: str) -> list[int | None]:
        limit = _MAX_DEGREES if volumes[name] else _MAX_DEGREES_IF_EMPTY
        limit = _MAX_DEGREES_OF_U_TURN if name == "U" else limit
        near = sorted(range(len(legs)), key=lambda leg: off(name, leg))[:3]
        return [*(leg for leg in near if off(name, leg) <= limit), None]

    def cost(own: dict[str, int]) -> tuple[float, int, float]:
        lost = sum(lost_on(name, own[name]) if name in own else volumes[name] for name in names)
        return lost, -len(own), sum(off(name, leg) ** 2 for name, leg in own.items())

    options = (
        {name: leg for name, leg in zip(names, picked, strict=True) if leg is not None}
        for picked in itertools.product(*map(choices, names))
    )
    best, *others = sorted((o for o in options if len(set(o.values())) == len(o)), key=cost)
    for other in itertools.takewhile(lambda own: cost(own)[:2] == cost(best)[:2], others):
        moved = [n for n in best if volumes[n] and other.get(n, best[n]) != best[n]]
        margin = sum(off(n, other[n]) - off(n, best[n]) for n in moved)
        if moved and margin < _CLEAR_MARGIN * len(moved):
            return best, f"{moved[0]} could be {legs[best[moved[0]]]} or {legs[other[moved[0]]]}"
    return best, ""
