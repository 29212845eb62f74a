"""Reads from a run what the counters and probe vehicles of the observations would have seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Count, Observations
from simgrad.traffic._demand.demand import Measured
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._network.roads import Edges, Network

_SLOWEST = 0.05
_MOST_COUNT_BOUNDS, _MOST_SPEED_BOUNDS = 3000, 300


class Window(NamedTuple):
    """The vehicles that drive any of some paths in a span of time."""

    paths: tuple[Edges, ...]
    begin: float
    end: float


def _intervals(spans: Sequence[Sequence[float]], most: int) -> tuple[Floats, Ints]:
    """Return rising bounds, and where each span's lie among them. Too many times are rounded."""
    times = np.array(spans, float).reshape(-1, 2)
    bounds = np.unique(times)
    if len(bounds) <= most:
        return bounds, np.searchsorted(bounds, times)
    places = np.rint((times - bounds[0]) / np.ptp(bounds) * (most - 1)).astype(np.int64)
    places[:, 0] = places[:, 0].clip(max=most - 2)
    places[:, 1] = places[:, 1].clip(places[:, 0] + 1)
    return np.linspace(bounds[0], bounds[-1], most), places


class Counters:
    """Counts by path and interval, and sums those into windows."""

    def __init__(self, windows: Sequence[Window], edges: int) -> None:
        numbers = {p: i for i, p in enumerate(dict.fromkeys(p for w in windows for p in w.paths))}
        self.finder = PathFinder(list(numbers), edges)
        self.bounds, places = _intervals([own[1:] for own in windows], _MOST_COUNT_BOUNDS)
        self.intervals = max(len(self.bounds) - 1, 0)
        cells = [
            (row, numbers[path] * self.intervals + interval)
            for row, own in enumerate(windows)
            for path in own.paths
            for interval in range(*places[row])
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

    def __init__(self, observations: Observations, network: Network) -> None:
        """The bounds also take in the time of the counts, in which queues are looked for."""
        speeds, counts = observations.speeds, observations.counts
        counted = min(own.begin for own in counts), max(own.end for own in counts)
        self.bounds, places = _intervals([*(o[1:3] for o in speeds), counted], _MOST_SPEED_BOUNDS)
        self._row, self._edge = Ways.of([own.edges for own in speeds])
        self._first, self._last = places[self._row].T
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


def windows_of(counts: Sequence[Count]) -> list[Window]:
    return [Window(own.site.paths, own.begin, own.end) for own in counts]


class Gauges:
    def __init__(self, observations: Observations, network: Network) -> None:
        self._counters = Counters(windows_of(observations.counts), len(network.edges))
        self._probes = Probes(observations, network)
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


def known_mean(runs: Floats) -> Floats:
    """Return each column's mean without its NaNs. Unlike numpy's, it is silent if all are NaN."""
    known = np.isfinite(runs).sum(axis=0)
    return np.where(known > 0, np.nansum(runs, axis=0) / known.clip(1), np.nan)


def mean_of(runs: Sequence[Measured]) -> Measured:
    counts, speeds, *totals = map(np.array, zip(*runs, strict=True))
    return Measured(counts.mean(axis=0), known_mean(speeds), *(float(own.mean()) for own in totals))
