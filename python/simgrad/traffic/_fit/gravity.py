"""How much traffic a route is expected to have, from the map alone.

The log of its flow is linear in traits of its two ends and of its way. The coefficients here only
start the fit: the counts move them by about their deviations.
"""

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._fit.road_graph import RoadGraph

_TOWN_SPEED, _BLOCK, _SHORT_TRIP = 13.89, 100.0, 60.0

END_TRAITS = {
    "is at the rim": (2.3, 0.7),
    "rim: log of its lanes": (1.1, 0.4),
    "rim: log of its speed": (1.5, 0.7),
    "rim: has a signal": (0.5, 0.5),
    "inside: log of its length": (0.5, 0.2),
    "inside: log of its speed": (1.0, 0.7),
}
WAY_TRAITS = {
    "log of its time": (-0.6, 0.5),
    "log of its length over the beeline": (-3.0, 0.8),
    "U-turns": (-1.2, 0.5),
    "root of its left and right turns": (-0.4, 0.3),
    "passes no signal and no counter": (-1.5, 0.0),
}
COEFFICIENTS, DEVIATIONS = np.array([*END_TRAITS.values(), *WAY_TRAITS.values()]).T


def end_traits(graph: RoadGraph, *, of_origins: bool) -> Floats:
    """Return a row per edge."""
    rim = graph.enters if of_origins else graph.exits
    lanes, speed = np.log(graph.lanes.clip(1, 4)), np.log(graph.speed / _TOWN_SPEED).clip(-1, 1)
    length = np.log(graph.length / _BLOCK).clip(-3, 1.5)
    signal = _meets_signal(graph, forwards=of_origins)
    return np.column_stack(
        [rim, rim * lanes, rim * speed, rim * signal, ~rim * length, ~rim * speed]
    )


def _meets_signal(graph: RoadGraph, *, forwards: bool) -> Floats:
    """Return whether the first junction from each edge has a signal. Bends do not count."""
    near, far = (graph.turn_from, graph.turn_to) if forwards else (graph.turn_to, graph.turn_from)
    meets = np.bincount(near, graph.turn_has_signal, graph.size) > 0
    is_bend = (graph.ways_out[graph.turn_from] == 1) & (graph.ways_in[graph.turn_to] == 1)
    is_bend &= ~graph.turn_is_back
    while (new := near[is_bend & meets[far] & ~meets[near]]).size:
        meets[new] = True
    return meets.astype(float)


def trip_traits(seconds: Floats, metres: Floats, beeline: Floats) -> list[Floats]:
    """Return the first of the `WAY_TRAITS`, which are known before the way itself."""
    return [np.log1p(seconds / _SHORT_TRIP), np.log((metres + _BLOCK) / (beeline + _BLOCK)).clip(0)]


def route_traits(
    graph: RoadGraph, ways: Ways, is_counted: NDArray[np.bool_], *, has_zones: bool
) -> Floats:
    """Return a row per way: the traits of its two ends together, and then those of the way."""
    last = np.flatnonzero(np.diff(ways.way, append=-1))
    origin, target = ways.edge[np.append(0, last[:-1] + 1)], ways.edge[last]
    turn = graph.turns_along(ways)
    back, sharp, signals = (
        np.bincount(ways.way, np.append(own, False)[turn])
        for own in (graph.turn_is_back, graph.turn_is_sharp, graph.turn_has_signal)
    )
    beeline = np.linalg.norm(graph.end[target] - graph.start[origin], axis=1)
    metres = np.bincount(ways.way, graph.length[ways.edge]).astype(float)
    ends = end_traits(graph, of_origins=True)[origin] + end_traits(graph, of_origins=False)[target]
    trip = trip_traits(graph.seconds_along(ways)[last], metres, beeline)
    traits = np.column_stack([ends, *trip, back, np.sqrt(sharp), signals + is_counted == 0])
    if has_zones:  # They say where trips start, and their routes have shares of their own.
        traits[:, : len(END_TRAITS)] = traits[:, len(END_TRAITS) + 1 : -1] = 0.0
    return traits
