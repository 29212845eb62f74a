"""Finds where some short paths lie on many long ways."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Ints
from simgrad.traffic._network.roads import Edges


class Ways(NamedTuple):
    """Ways laid end to end: for each of their edges, the way that it belongs to, and the edge."""

    way: Ints
    edge: Ints

    @classmethod
    def of(cls, ways: Sequence[Edges]) -> "Ways":
        lengths = np.array([len(way) for way in ways], np.int64)
        edges = np.fromiter(itertools.chain.from_iterable(ways), np.int64)
        return cls(np.repeat(np.arange(len(ways)), lengths), edges)


class PathFinder:
    """A trie of the paths, which all places of all ways descend at once."""

    def __init__(self, paths: Sequence[Edges], edges: int) -> None:
        """No path may be there twice."""
        self._edges = edges
        nodes: dict[Edges, int] = {}
        for path in paths:
            for depth in range(1, len(path) + 1):
                nodes.setdefault(path[:depth], len(nodes))
        self._roots = np.full(edges, -1)
        self._path = np.full(len(nodes), -1)
        self._path[[nodes[path] for path in paths]] = np.arange(len(paths))
        steps = [(-1, -1)]
        for prefix, node in nodes.items():
            if len(prefix) == 1:
                self._roots[prefix[0]] = node
            else:
                steps.append((nodes[prefix[:-1]] * edges + prefix[-1], node))
        self._keys, self._children = np.array(sorted(steps)).T
        self._depth = max(map(len, paths), default=1)

    def find(self, ways: Ways) -> tuple[Ints, Ints]:
        """Return each place at which a path starts, and that path."""
        nodes = self._roots[ways.edge]
        places = np.flatnonzero(nodes >= 0)
        found = [(places, nodes := nodes[places])]
        for depth in range(1, self._depth):
            further = np.minimum(places + depth, len(ways.way) - 1)
            keys = nodes * self._edges + ways.edge[further]
            step = np.searchsorted(self._keys, keys, side="right") - 1
            goes_on = (ways.way[further] == ways.way[places]) & (further == places + depth)
            goes_on &= self._keys[step] == keys
            places, nodes = places[goes_on], self._children[step[goes_on]]
            found.append((places, nodes))
        places, nodes = map(np.concatenate, zip(*found, strict=True))
        paths = self._path[nodes]
        return places[paths >= 0], paths[paths >= 0]
