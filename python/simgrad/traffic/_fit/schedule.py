"""When the vehicles of each route and period would pass each place, if the roads were calm."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.gauges import Counters, Window
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._network.roads import Edges


def passing(
    graph: RoadGraph, routes: Sequence[Edges], sites: Sequence[Sequence[Edges]]
) -> sparse.csr_array:
    """Return how often each route passes each site, which is any of some paths."""
    numbers = {path: i for i, path in enumerate(dict.fromkeys(p for own in sites for p in own))}
    ways = Ways.of(routes)
    places, paths = PathFinder(list(numbers), graph.size).find(ways)
    shape = len(numbers), len(routes)
    driven = sparse.csr_array((np.ones(len(paths)), (paths, ways.way[places])), shape=shape)
    parts = Ways.of([tuple(numbers[path] for path in own) for own in sites])
    sums = sparse.csr_array((np.ones(len(parts.way)), parts), shape=(len(sites), len(numbers)))
    return sparse.csr_array(sums @ driven)


def assignment(
    graph: RoadGraph, routes: Sequence[Edges], periods: Floats, windows: Sequence[Window]
) -> sparse.csr_array:
    """Return the share of each route and period's vehicles that each window sees.

    A column is a route's number times the count of periods, plus the period's.
    """
    counters, ways, count = Counters(windows, graph.size), Ways.of(routes), len(periods) - 1
    places, paths = counters.finder.find(ways)
    lags, bounds = graph.seconds_along(ways)[places], counters.bounds
    rows, columns, shares = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
    for period, (begin, end) in enumerate(itertools.pairwise(periods)):
        first = (np.searchsorted(bounds, begin + lags, side="right") - 1).clip(0)
        last = np.minimum(np.searchsorted(bounds, end + lags), counters.intervals)
        for step in range((last - first).max(initial=0)):
            own = np.flatnonzero(first + step < last)
            interval, lag = first[own] + step, lags[own]
            overlap = np.minimum(bounds[interval + 1], end + lag)
            overlap -= np.maximum(bounds[interval], begin + lag)
            rows.append(paths[own] * counters.intervals + interval)
            columns.append(ways.way[places[own]] * count + period)
            shares.append(overlap / (end - begin))
    cells = sparse.csr_array(
        (np.concatenate(shares), (np.concatenate(rows), np.concatenate(columns))),
        shape=(counters.sums.shape[1], len(routes) * count),
    )
    return sparse.csr_array(counters.sums @ cells)
