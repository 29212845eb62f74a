"""What it says about a road's volume that probe vehicles did, or did not, give it a speed.

Probe data leave out the roads on which too few vehicles drove. Where the counted roads prove that
the speeds cover all busy roads, a road without one is a quiet road. Otherwise it says nothing.
"""

from collections import defaultdict

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.misfit import Term, Thresholds
from simgrad.traffic._fit.task import Task
from simgrad.traffic._network.roads import Edges

_LEAST_ROADS, _MOST_MISSED = 3, 0.05
# Roads in a row, and the periods of one road, say much the same.
_WEIGHT, _MOST_PERIODS = 0.3, 4


def coverage_of(task: Task) -> tuple[list[Edges], Term]:
    nothing = list[Edges](), Thresholds(*np.empty((3, 0)))
    is_probed = np.zeros((task.graph.size, len(task.periods) - 1), bool)
    for own in task.observations.speeds:
        is_probed[own.edges[0]] |= len(own.edges) == 1 and _overlap(task, own.begin, own.end) > 0
    periods = is_probed.any(axis=0)
    is_probed, rates = is_probed[:, periods], _counted_rates(task)[:, periods]
    is_counted = np.isfinite(rates)
    # It takes roads with a speed both among the counted ones and beyond them.
    if min(np.bincount(is_counted[is_probed.any(axis=1)].any(axis=1), minlength=2)) < _LEAST_ROADS:
        return nothing
    with_speed, without = rates[is_counted & is_probed], rates[is_counted & ~is_probed]
    high, usual = np.quantile(with_speed, [_MOST_MISSED, 0.5]) if len(with_speed) else (0.0, 0.0)
    if not high or (without > min(2 * high, usual / 2)).sum() > _MOST_MISSED * len(with_speed):
        return nothing
    low = min(float(np.quantile(without, 1 - _MOST_MISSED)), high) if len(without) else high / 4
    roads = np.flatnonzero(task.graph.lanes)
    share, weight = is_probed[roads].mean(axis=1), _WEIGHT * min(periods.sum(), _MOST_PERIODS)
    # The threshold lies between the two, and each road gets the benefit of that doubt.
    threshold = (share * low + (1 - share) * high) * task.busy_seconds.sum()
    term = Thresholds(threshold, weight * share, weight * (1 - share))
    return [(edge,) for edge in roads.tolist()], term


def _overlap(task: Task, begin: float, end: float) -> Floats:
    return np.diff(task.periods.clip(begin, end))


def _counted_rates(task: Task) -> Floats:
    """Return the vehicles a second on each road in each period, or NaN where nobody counted."""
    count = len(task.periods) - 1
    sums: dict[tuple[Edges, ...], Floats] = defaultdict(lambda: np.zeros((2, count)))
    for own in task.counts:
        rate = own.vehicles / (own.end - own.begin)
        sums[own.site.paths] += np.outer([rate, 1], _overlap(task, own.begin, own.end))
    on_road, turning = np.full((2, task.graph.size, count), np.nan)
    for ((edge, *onward), *_), (vehicles, seconds) in sums.items():
        own, rates = seconds > 0, turning if onward else on_road
        rates[edge, own] = np.nan_to_num(rates[edge, own]) + vehicles[own] / seconds[own]
    return np.asarray(np.fmax(on_road, turning))
