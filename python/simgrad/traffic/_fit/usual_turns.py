"""What a turn at a signal usually carries, for those that nobody counted.

Lanes and greens are laid out for their traffic, so they say something about it. A log-linear model
gives the pattern, and the counted turns give the level.
"""

import math
from collections import Counter

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._fit.gauges import Window
from simgrad.traffic._fit.misfit import Capacities, Guesses
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._network.roads import Connection, Edges, Lane

# The powers of a turn's own lanes, its green share, the speeds of its two roads, and their lanes.
_POWERS = np.array([0.45, 0.4, 0.9, 0.9, 0.2, 0.5])
_FACTORS = {"l": 0.75, "r": 0.5, "t": 0.2, "T": 0.2}
_IF_PERMITTED, _TOWN_SPEED = 0.6, 13.89
_LANE_FLOW = 1900 / 3600
_SHAPE, _FLOOR = 1.5, 0.1


def usual_turns(
    graph: RoadGraph, plan: Plan, observations: Observations, begin: float, end: float
) -> tuple[list[Window], Guesses]:
    patterns = _patterns(graph, plan)
    of_road = Counter[int]()
    for turn, pattern in patterns.items():
        of_road[turn[0]] += pattern
    counted, expected = 0.0, 0.0
    for own in observations.counts:
        known = (patterns.get(p[:2], 0.0) if p[1:] else of_road[p[0]] for p in own.site.paths)
        if pattern := sum(known):
            counted, expected = counted + own.vehicles, expected + pattern * (own.end - own.begin)
    if not counted:
        return [], Guesses(np.empty(0), _SHAPE, 1.0)
    seen = {path[:2] for own in observations.counts for path in own.site.paths}
    left = [turn for turn in patterns if turn not in seen]
    scale = counted / expected * (end - begin)
    values: Floats = scale * np.array([patterns[turn] for turn in left])
    floor = _FLOOR * scale * float(np.mean(list(patterns.values())))
    return [Window((turn,), begin, end) for turn in left], Guesses(values, _SHAPE, floor)


def capacities_of(graph: RoadGraph, plan: Plan, begin: float, end: float) -> tuple[list[Window], Capacities]:
    greens: dict[Lane, float] = {}
    for turn in graph.turns():
        for way in graph.network.turns[turn]:
            green = min(sum(_greens(way, plan)) + 0.1, 1.0) if way.signal in plan else 1.0
            greens[way.origin] = max(green, greens.get(way.origin, 0.0))
    roads = np.flatnonzero(graph.lanes)
    red = np.bincount([lane.edge for lane in greens], [1 - own for own in greens.values()], graph.size)
    most = (graph.lanes - red)[roads].clip(0.1) * _LANE_FLOW * (end - begin)
    return [Window(((edge,),), begin, end) for edge in roads.tolist()], Capacities(most, np.zeros(len(roads)))


def _greens(way: Connection, plan: Plan) -> tuple[float, float]:
    """Return the shares of the cycle with the right of way, and with leave to go."""
    program = plan[way.signal or ""]
    protected, permitted = (
        sum(phase.duration for phase in program.phases if phase.state[way.link] in letters)
        for letters in ("G", "gsoO")
    )
    return protected / program.cycle, permitted / program.cycle


def _patterns(graph: RoadGraph, plan: Plan) -> dict[Edges, float]:
    ways: dict[Edges, list[Connection]] = {
        turn: own for turn in graph.turns() if (own := graph.network.turns[turn])[0].signal in plan
    }
    uses = Counter(way.origin for own in ways.values() for way in own if way.turn not in "tT")
    patterns = {}
    for turn, own in ways.items():
        protected, permitted = _greens(own[0], plan)
        green = protected + permitted + 0.05
        lanes = sum(1 / max(uses[way.origin], 1) for way in own)
        speeds = (graph.speed[list(turn)] / _TOWN_SPEED).clip(1 / math.e, 1)
        pattern = np.prod(np.array([lanes, green, *speeds, *graph.lanes[list(turn)]]) ** _POWERS)
        pattern *= _IF_PERMITTED ** (permitted / (protected + permitted or 1))
        patterns[turn] = float(pattern * _FACTORS.get(own[0].turn, 1.0))
    return patterns
