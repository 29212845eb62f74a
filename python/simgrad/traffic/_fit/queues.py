"""Finds the queues of a run that no speed has shown, and puts a price on their bottlenecks.

Flows that nobody counted are free, and could jam a ramp and with it all that was counted. Of the
demands that fit, one without such a jam is likelier.
"""

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._fit.misfit import count_variances
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._fit.road_graph import RoadGraph

_SLOW, _LEAST_SHARE, _LONGEST_QUEUE = 0.5, 0.05, 40
# A toll is in deviations of a count: about how far it would pull one on its road.
_USUAL_WAIT, _KEPT, _RISE, _HIGHEST = 90.0, 0.9, 0.3, 2.0


class Queues:
    def __init__(self, graph: RoadGraph, observations: Observations, seconds: float) -> None:
        self._graph, self._seconds = graph, seconds
        self._is_unseen = np.ones(graph.size, bool)
        self._is_unseen[[edge for own in observations.speeds for edge in own.edges]] = False

    def waits(self, demand: Demand, passages: Passages) -> Floats:
        """Return for each edge how long its vehicles queued on average to get onto it.

        The time lost on slow edges is handed downstream, to the first edges that flow again.
        """
        graph, size = self._graph, self._graph.size
        seconds, free = passages.seconds.sum(axis=0), passages.metres.sum(axis=0) / graph.speed
        is_slow = free < _SLOW * seconds
        ways, has_left = Ways(passages.vehicle, passages.edge), np.isfinite(passages.left)
        turn = graph.turns_along(ways)
        turned = np.bincount(turn[1:][has_left[:-1]] + 1, minlength=len(graph.turn_to) + 1)[1:]
        leaving = np.bincount(graph.turn_from, turned, size)[graph.turn_from].clip(1)
        # Where one way on is slow too, the queue comes from there.
        blocks = is_slow[graph.turn_to] & (turned >= _LEAST_SHARE * leaving)
        is_blocked = np.bincount(graph.turn_from, blocks, size) > 0
        turned = turned * is_slow[graph.turn_from] * (blocks | ~is_blocked[graph.turn_from])
        shares = turned / np.bincount(graph.turn_from, turned, size)[graph.turn_from].clip(1)
        onward = sparse.csr_array((shares, (graph.turn_to, graph.turn_from)), shape=(size, size))

        is_first = np.diff(passages.vehicle, prepend=-1) != 0
        used, counts = np.unique(demand.route, return_counts=True)
        due = np.bincount([demand.routes[i][0] for i in used.tolist()], counts, size)
        kept_out = (due - np.bincount(passages.edge[is_first], minlength=size)).clip(0)
        lost = self._is_unseen * (is_slow * (seconds - free) + kept_out * self._seconds / 2)
        stays = np.bincount(graph.turn_from, turned, size) == 0
        found = np.zeros(size)
        for _ in range(_LONGEST_QUEUE):
            found, lost = found + stays * lost, onward @ lost
        vehicles = np.bincount(passages.edge[has_left], minlength=size)
        return np.asarray((found + lost) / (vehicles + 1))


class Tolls:
    """They rise while a road has a long wait, and else fade."""

    def __init__(self, graph: RoadGraph) -> None:
        self._roads = np.flatnonzero(graph.lanes)
        self._tolls = np.zeros(len(self._roads))

    def prices(self, waits: Floats, volumes: Floats) -> Floats:
        """Return what a vehicle now pays on each road that cars may use, which have `volumes`."""
        excess = np.log((waits[self._roads] / _USUAL_WAIT).clip(1))
        self._tolls = np.minimum(_KEPT * self._tolls + _RISE * excess, _HIGHEST)
        return np.asarray(self._tolls / np.sqrt(count_variances(volumes)))
