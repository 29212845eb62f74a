"""What it says about a road's volume that probe vehicles did, or did not, give it a speed.

Probe data leave out the roads on which too few vehicles drove. Where the counted roads prove that
the speeds cover all busy roads, a road without one is a quiet road. Otherwise it says nothing.
"""

from collections import defaultdict

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._fit.gauges import Window
from simgrad.traffic._fit.misfit import Thresholds
from simgrad.traffic._fit.road_graph import RoadGraph

_LEAST_ROADS, _MOST_MISSED = 3, 0.05
# Roads in a row, and the intervals of one road, say much the same.
_WEIGHT = 0.3


def coverage_of(graph: RoadGraph, observations: Observations) -> tuple[list[Window], Thresholds]:
    nothing = list[Window](), Thresholds(*np.empty((3, 0)))
    probed = {
        (own.edges[0], own.begin, own.end) for own in observations.speeds if len(own.edges) == 1
    }
    intervals = sorted({own[1:] for own in probed})
    rates = _counted_rates(graph, observations, intervals)
    with_speed, without = (
        np.array([rate for key, rate in rates.items() if (key in probed) == has])
        for has in (True, False)
    )
    counted = {key[0] for key in rates}
    if (
        min(
            len({own[0] for own in rates.keys() & probed}),
            len({own[0] for own in probed} - counted),
        )
        < _LEAST_ROADS
    ):
        return nothing
    high = float(np.quantile(with_speed, _MOST_MISSED))
    if (without > 2 * high).sum() > _MOST_MISSED * len(with_speed):
        return nothing
    low = min(float(np.quantile(without, 1 - _MOST_MISSED)), high) if len(without) else high / 4
    roads = np.flatnonzero(graph.lanes)
    share = np.bincount([own[0] for own in probed], minlength=graph.size)[roads] / len(intervals)
    begin, end = intervals[0][0], max(own[1] for own in intervals)
    weight = _WEIGHT * min(len(intervals), 4)
    threshold = np.full(len(roads), (low + high) / 2 * (end - begin))
    windows = [Window(((edge,),), begin, end) for edge in roads.tolist()]
    return windows, Thresholds(threshold, weight * share, weight * (1 - share))


def _counted_rates(
    graph: RoadGraph, observations: Observations, intervals: list[tuple[float, float]]
) -> dict[tuple[int, float, float], float]:
    """Return the vehicles a second on each counted road, in those intervals that were counted."""
    begins, ends = np.array(intervals).reshape(-1, 2).T
    sums: dict[object, Floats] = defaultdict(lambda: np.zeros((2, len(intervals))))
    for own in observations.counts:
        overlap = (np.minimum(ends, own.end) - np.maximum(begins, own.begin)).clip(0)
        sums[own.site.paths] += [overlap * own.vehicles / (own.end - own.begin), overlap]
    turns, roads = defaultdict(float), {}
    for paths, (vehicles, seconds) in sums.items():
        for i in np.flatnonzero(seconds):
            key, rate = (paths[0][0], *intervals[i]), vehicles[i] / seconds[i]
            if len(paths[0]) == 1:
                roads[key] = rate
            else:
                turns[key] += rate
    return turns | roads
