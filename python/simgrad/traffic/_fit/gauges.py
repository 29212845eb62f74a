"""Reads from a run what the counters and probe vehicles of the observations would have seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations, Speed
from simgrad.traffic._demand.demand import Measured
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._network.roads import Edges, Network

_SLOWEST = 0.05


class Window(NamedTuple):
    """The vehicles that drive any of some paths in a span of time."""

    paths: tuple[Edges, ...]
    begin: float
    end: float


class Counters:
    """Counts by path and interval, and sums those into windows."""

    def __init__(self, windows: Sequence[Window], edges: int) -> None:
        numbers = {p: i for i, p in enumerate(dict.fromkeys(p for w in windows for p in w.paths))}
        self.finder = PathFinder(list(numbers), edges)
        self.bounds = np.unique([time for own in windows for time in own[1:]]).astype(float)
        self.intervals = max(len(self.bounds) - 1, 0)
        place = {bound: i for i, bound in enumerate(self.bounds.tolist())}
        cells = [
            (row, numbers[path] * self.intervals + interval)
            for row, own in enumerate(windows)
            for path in own.paths
            for interval in range(place[own.begin], place[own.end])
        ]
        rows, columns = np.array(cells, np.int64).reshape(-1, 2).T
        shape = len(windows), len(numbers) * self.intervals
        self.sums = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    def count(self, passages: Passages) -> Floats:
        places, paths = self.finder.find(Ways(passages.vehicle, passages.edge))
        interval = np.searchsorted(self.bounds, passages.left[places], side="right") - 1
        cells = (paths * self.intervals + interval)[(interval >= 0) & (interval < self.intervals)]
        return np.asarray(self.sums @ np.bincount(cells, minlength=self.sums.shape[1]))


class Probes:
    """A row's speed is its length over the time that its edges take at their mean speeds."""

    def __init__(self, speeds: Sequence[Speed], network: Network, span: Sequence[float]) -> None:
        self.bounds = np.unique([*span, *(time for own in speeds for time in (own.begin, own.end))])
        parts = [
            (row, edge, own.begin, own.end) for row, own in enumerate(speeds) for edge in own.edges
        ]
        row, edge, *times = np.array(parts).reshape(-1, 4).T
        self._row, self._edge = row.astype(int), edge.astype(int)
        self._first, self._last = np.searchsorted(self.bounds, times)
        lanes = [network.edges[edge].lanes[-1] for edge in self._edge]
        self._length, self._limit = np.array([(a.length, a.speed) for a in lanes]).reshape(-1, 2).T

    def speeds(self, passages: Passages) -> Floats:
        if not len(self._row):
            return np.empty(0)
        metres, seconds = map(self._summed, (passages.metres, passages.seconds))
        is_driven = seconds > 1e-9
        speeds = np.divide(metres, seconds, out=self._limit.copy(), where=is_driven)
        length, time, driven = (
            np.bincount(self._row, own)
            for own in (self._length, self._length / speeds.clip(_SLOWEST), is_driven)
        )
        return np.where(driven > 0, length / time, np.nan)

    def _summed(self, cells: Floats) -> Floats:
        before = np.cumsum(np.pad(cells, ((1, 0), (0, 0))), axis=0)
        return np.asarray(before[self._last, self._edge] - before[self._first, self._edge])


def windows_of(observations: Observations) -> list[Window]:
    return [Window(own.site.paths, own.begin, own.end) for own in observations.counts]


class Gauges:
    def __init__(self, observations: Observations, network: Network) -> None:
        self._counters = Counters(windows_of(observations), len(network.edges))
        self._probes = Probes(observations.speeds, network, self._counters.bounds[[0, -1]].tolist() if observations.counts else [])
        self.bounds = self._probes.bounds
        """The times between which a run must take its speeds."""

    def read(self, passages: Passages) -> Measured:
        return Measured(
            self._counters.count(passages),
            self._probes.speeds(passages),
            passages.mean_delay_s,
            passages.vehicles,
            passages.never_inserted,
            passages.teleports,
        )


def mean_of(runs: Sequence[Measured]) -> Measured:
    counts, speeds, *totals = map(np.array, zip(*runs, strict=True))
    driven = np.isfinite(speeds).sum(axis=0)
    mean = np.where(driven > 0, np.nansum(speeds, axis=0) / driven.clip(1), np.nan)
    return Measured(counts.mean(axis=0), mean, *(float(own.mean()) for own in totals))
