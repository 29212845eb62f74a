"""The roads that new vehicles may use, and plausible routes on them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._demand.demand import Kind
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._network.routing import Traveller, turn_graph

_SIGNAL_DELAY = 10.0
# Drivers disagree about the time of a turn and its road by this standard deviation of its log.
_DISAGREEMENT = 0.5
_REVERSAL = math.cos(math.radians(135))
_CELLS_AT_ONCE = 2_000_000


class RoadGraph:
    """Arrays have a value per edge, or if they are named for turns, per turn that may be driven."""

    def __init__(self, network: Network, kind: Kind) -> None:
        self.network, self.size = network, len(network.edges)
        top_speed = min(kind.type.max_speed, kind.type.desired_max_speed)
        usable = [[a for a in e.lanes if a.classes & kind.vehicle_class] for e in network.edges]
        self.lanes = np.array([len(own) for own in usable])
        outer = [edge.lanes[-1] for edge in network.edges]
        self.length = np.array([lane.length for lane in outer])
        self.speed = np.minimum([lane.speed for lane in outer], top_speed)
        self.start, self.end = (np.array([lane.shape[i] for lane in outer]) for i in (0, -1))

        graph = turn_graph(network, Traveller(kind.vehicle_class, top_speed)).tocoo()
        order = np.lexsort((graph.col, graph.row))
        self.turn_from, self.turn_to = graph.row[order].astype(int), graph.col[order].astype(int)
        self._keys = self.turn_from * self.size + self.turn_to
        ways = [network.turns[turn][0] for turn in self.turns()]
        self.turn_has_signal = np.array([way.signal is not None for way in ways], bool)
        self.turn_is_back = np.array([way.turn in ("t", "T") for way in ways], bool)
        self.turn_is_back |= self._is_tip()
        self.turn_is_sharp = np.array([way.turn in ("l", "r") for way in ways], bool)
        self.turn_seconds = graph.data[order] + _SIGNAL_DELAY * self.turn_has_signal

        neighbours = defaultdict(set)
        for edge in (network.edges[i] for i in np.flatnonzero(self.lanes)):
            neighbours[edge.start].add(edge.end)
            neighbours[edge.end].add(edge.start)
        onward = ~self.turn_is_back
        self.ways_in = np.bincount(self.turn_to[onward], minlength=self.size)
        self.ways_out = np.bincount(self.turn_from[onward], minlength=self.size)
        self.enters = (self.ways_in == 0) | [len(neighbours[e.start]) == 1 for e in network.edges]
        self.exits = (self.ways_out == 0) | [len(neighbours[e.end]) == 1 for e in network.edges]

    def _is_tip(self) -> NDArray[np.bool_]:
        """Return whether each turn only joins the two sides of a dual carriageway, at its end."""
        heading = self.end - self.start
        heading /= np.linalg.norm(heading, axis=1, keepdims=True).clip(1e-9)
        reverses = (heading[self.turn_from] * heading[self.turn_to]).sum(axis=1) < _REVERSAL
        is_only = [np.bincount(own)[own] == 1 for own in (self.turn_from, self.turn_to)]
        return np.asarray(reverses & is_only[0] & is_only[1])

    def turns(self) -> Iterator[tuple[int, int]]:
        return zip(self.turn_from.tolist(), self.turn_to.tolist(), strict=True)

    def closed(self, paths: Sequence[Edges]) -> list[Edges]:
        """Return the paths that may not be driven."""
        turns = set(self.turns())
        return [p for p in paths if not self.lanes[p[0]] or not turns.issuperset(pairwise(p))]

    def turns_along(self, ways: Ways) -> Ints:
        """Return the turn that leads to each place of the ways. A start, or no turn, has -1."""
        keys = np.append(-1, ways.edge[:-1] * self.size + ways.edge[1:])
        keys[np.diff(ways.way, prepend=-1) != 0] = -1
        found = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -2)[found] == keys, found, -1)

    def seconds_along(self, ways: Ways) -> Floats:
        """Return how long after its departure a vehicle leaves each edge, if the roads are calm."""
        turn = self.turns_along(ways)
        driving = (self.length / self.speed)[ways.edge]
        waits = np.append(_SIGNAL_DELAY * self.turn_has_signal, 0.0)[turn]
        steps = np.where(turn < 0, driving, np.append(self.turn_seconds, 0.0)[turn] - waits)
        steps[:-1] += waits[1:]
        total = np.cumsum(steps)
        return np.asarray(total - (total - steps)[np.searchsorted(ways.way, ways.way)])

    def costs(self, rng: np.random.Generator | None = None) -> sparse.csr_array:
        """Return the times of the turns as they are, or with `rng` as one driver sees them."""
        seconds = self.turn_seconds
        if rng is not None:
            seconds = seconds * rng.lognormal(0.0, _DISAGREEMENT, len(seconds))
        ends = self.turn_from.astype(np.int32), self.turn_to.astype(np.int32)
        return sparse.csr_array((seconds, ends), shape=(self.size, self.size))


def trees(costs: sparse.csr_array, roots: Ints) -> Iterator[tuple[slice, Floats, Ints]]:
    """Yield some of the roots at a time, with their times to all edges and the predecessors."""
    step = max(_CELLS_AT_ONCE // costs.shape[0], 1)
    for first in range(0, len(roots), step):
        part = slice(first, first + step)
        times, previous = dijkstra(costs, indices=roots[part], return_predecessors=True)
        yield part, times, previous


def fastest(costs: sparse.csr_array, origins: Ints, targets: Ints) -> list[Edges]:
    """Return the route of each pair, which is empty if there is none."""
    roots, tree = np.unique(origins, return_inverse=True)
    found: list[Edges] = [()] * len(origins)
    for part, times, previous in trees(costs, roots):
        pairs = np.flatnonzero((part.start <= tree) & (tree < part.stop))
        pairs = pairs[np.isfinite(times[tree[pairs] - part.start, targets[pairs]])]
        rows, at, steps = tree[pairs] - part.start, targets[pairs], []
        while (at >= 0).any():
            steps.append(at)
            at = np.where(at >= 0, previous[rows, at.clip(0)], -1)
        table = np.array(steps[::-1]).reshape(len(steps), len(pairs)).T
        for pair, row, skip in zip(pairs, table.tolist(), (table < 0).sum(axis=1), strict=True):
            found[pair] = tuple(row[skip:])
    return found
