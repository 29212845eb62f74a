"""What lanes and greens say about the traffic that nobody counted.

They are laid out for it. A log-linear model gives the pattern of the turns at signals, and the
counted turns give the level. And no road carries much more than its capacity.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._counts.observations import Contradiction, Count
from simgrad.traffic._fit.misfit import Capacities, Guesses, Term
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.task import Task
from simgrad.traffic._network.roads import Connection, Edges, Lane

# The powers of a turn's own lanes, its green share, the speeds of its two roads, and their lanes.
_POWERS = np.array([0.45, 0.4, 0.9, 0.9, 0.2, 0.5])
_FACTORS = {"l": 0.75, "r": 0.5, "t": 0.2, "T": 0.2}
_IF_PERMITTED, _TOWN_SPEED = 0.6, 13.89
# An actuated signal may show more green than its plan says.
_LANE_FLOW, _SPARE_GREEN = 1900 / 3600, 0.1
_SURELY_PAST, _LONG_CYCLE = 1.4, 120.0
_SHAPE, _FLOOR = 1.5, 0.1


def usual_turns(task: Task) -> tuple[list[Edges], Term]:
    patterns = _patterns(task.graph, task.setting.city.running)
    of_road: dict[int, float] = defaultdict(float)
    for turn, pattern in patterns.items():
        of_road[turn[0]] += pattern
    counted, expected = 0.0, 0.0
    for own in task.counts:
        known = (patterns.get(p[:2], 0.0) if p[1:] else of_road[p[0]] for p in own.site.paths)
        if pattern := sum(known):
            counted, expected = counted + own.vehicles, expected + pattern * (own.end - own.begin)
    if not counted:
        return [], Guesses(np.empty(0), _SHAPE, 1.0)
    seen = {path[:2] for own in task.counts for path in own.site.paths}
    left = [turn for turn in patterns if turn not in seen]
    scale = counted / expected * task.busy_seconds.sum()
    floor = _FLOOR * scale * float(np.mean(list(patterns.values())))
    return left, Guesses(scale * np.array([patterns[turn] for turn in left]), _SHAPE, floor)


def capacities_of(task: Task) -> tuple[list[Edges], Term]:
    roads = np.flatnonzero(task.graph.lanes)
    most = _capacities(task.graph, task.setting.city.running)[roads] * task.busy_seconds.sum()
    return [(edge,) for edge in roads.tolist()], Capacities(most, np.zeros(len(roads)))


def past_capacity(graph: RoadGraph, plan: Plan, counts: Sequence[Count]) -> list[Contradiction]:
    """Return the sites at fixed-time signals that counted far more than their green can pass."""
    fixed = {signal: own for signal, own in plan.items() if not controller_of(own).uses_detectors}
    most, rows = _SURELY_PAST * _capacities(graph, fixed), defaultdict(list)
    for row, (site, begin, end, vehicles, _) in enumerate(counts):
        rate = sum(most[edge] for edge in {path[0] for path in site.paths})
        # A short count may hold more than its share of greens.
        if vehicles > rate * (end - begin + _LONG_CYCLE) and graph.lanes[site.paths[0][0]]:
            rows[site].append(row)
    return [
        Contradiction(
            f"{site.name} has {counts[own[0]].vehicles:,.0f} vehicles ({counts[own[0]].where}), "
            "which is more than its lanes and its signal's green can pass.",
            tuple(own),
            tuple(own),
        )
        for site, own in rows.items()
    ]


def _capacities(graph: RoadGraph, plan: Plan) -> Floats:
    """Return the vehicles a second that can leave each edge."""
    greens: dict[Lane, float] = {}
    for way in (way for turn in graph.turns() for way in graph.network.turns[turn]):
        green = min(sum(_greens(way, plan)) + _SPARE_GREEN, 1.0) if way.signal in plan else 1.0
        greens[way.origin] = max(green, greens.get(way.origin, 0.0))
    lanes = graph.lanes.astype(float)
    for lane, green in greens.items():
        lanes[lane.edge] -= 1 - green
    return np.asarray(lanes.clip(_SPARE_GREEN) * _LANE_FLOW)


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
        green = protected + permitted + _SPARE_GREEN / 2
        lanes = sum(1 / max(uses[way.origin], 1) for way in own)
        speeds = (graph.speed[list(turn)] / _TOWN_SPEED).clip(1 / math.e, 1)
        pattern = np.prod(np.array([lanes, green, *speeds, *graph.lanes[list(turn)]]) ** _POWERS)
        pattern *= _IF_PERMITTED ** (permitted / (protected + permitted or 1))
        patterns[turn] = float(pattern * _FACTORS.get(own[0].turn, 1.0))
    return patterns
