"""When the vehicles of each route and period would pass each place, if the roads were calm."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._fit.gauges import Counters, Window
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._network.roads import Edges

_SHORTEST_PERIOD, _MAX_PERIODS = 900.0, 24


def periods_of(observations: Observations, begin: float, end: float) -> Floats:
    """Return the times between which flows are steady. They follow the data's intervals."""
    given = [rows for rows in (observations.counts, observations.speeds) if rows]
    usual = min(float(np.median([own.end - own.begin for own in rows])) for rows in given)
    shortest = max(_SHORTEST_PERIOD, (end - begin) / _MAX_PERIODS)
    length = usual * math.ceil(shortest / usual - 1e-9)
    first = min(own.begin for own in observations.counts)
    inner = np.arange(first - length * math.floor((first - begin) / length), end, length)
    # A short rest, such as a warm-up, joins the period beside it.
    inner = inner[(inner > begin + length / 2) & (inner < end - length / 2)]
    return np.array([begin, *inner, end])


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
    for period, (begin, end) in enumerate(zip(periods, periods[1:], strict=False)):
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
